"""Options for compiling a CPU's programs. Only an outermost call may have them."""

from typing import Any

import jax


def quick_options() -> dict[str, Any]:
    """Return options for a program that would take far longer to optimise than to run."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):  # later releases have no other emitters
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def serial_options() -> dict[str, Any]:
    """Return options for a program that `on_cores` runs: to split its kernels too only costs."""
    on_cpu = jax.default_backend() == "cpu"
    return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if on_cpu else {}
