"""Options for compiling. Only an outermost call may have them."""

import functools
from collections.abc import Callable
from typing import Any

import jax


def quick_options(device: jax.Device) -> dict[str, Any]:
    """Return options for a program that would take far longer to optimise than to run."""
    if device.platform == "gpu":  # to tune each matrix product by trial takes seconds
        return {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
    if device.platform != "cpu":
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):  # later releases have no other emitters
        options["xla_cpu_use_fusion_emitters"] = False
    return options


@functools.cache
def quick(function: Callable[..., Any], device: jax.Device, *static: str) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static, compiler_options=quick_options(device))


def serial_options() -> dict[str, Any]:
    """Return options for a CPU's program that `on_cores` runs: to split its kernels only costs."""
    return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def one_kernel(
    function: Callable[..., tuple], device: jax.Device, *donated: int
) -> Callable[..., tuple]:
    """Compile a small program, with no scatter or sort, so that a CPU runs it on one thread.

    To wake threads for a hundred tiny kernels takes longer than they do. The marks are those that
    XLA gives its own small loops. They are no public interface, so only a tested release gets them.
    """
    if device.platform != "cpu":
        return jax.jit(function, donate_argnums=donated, compiler_options=quick_options(device))
    if jax.__version__ != "0.10.2":
        return jax.jit(function, donate_argnums=donated, compiler_options=serial_options())
    from jax.experimental.xla_metadata import set_xla_metadata

    def marked(*args: Any) -> tuple:
        first, *rest = jax.jit(function)(*args)
        return set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest

    options = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}
    return jax.jit(marked, donate_argnums=donated, compiler_options=serial_options() | options)
