"""Compiler options for programs that would take far longer to optimise than to run."""

from typing import Any

import jax


def quick_options() -> dict[str, Any]:
    """Return options for an outermost call. XLA compiles each kernel of a CPU program apart."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):  # later releases have no other emitters
        options["xla_cpu_use_fusion_emitters"] = False
    return options
