"""JAX's settings for a process that only runs a command."""

import contextlib
import os

import jax
import platformdirs

_KEPT_FROM = 0.05  # seconds of compiling
_MOST_BYTES = 2**29  # past which the programs that were used least lately are dropped


def _default(flag: str, value: object) -> None:
    if flag.upper() not in os.environ:
        jax.config.update(flag, value)


def configure(device: str | None) -> None:
    """Keep compiled programs between runs, and leave a GPU to others as far as can be."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = platformdirs.user_cache_path("jaxseg", appauthor=False)
    with contextlib.suppress(OSError):  # without a cache, a run only takes longer
        folder.mkdir(0o700, parents=True, exist_ok=True)  # what is stored there is run
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            _default("jax_persistent_cache_min_compile_time_secs", _KEPT_FROM)
            _default("jax_compilation_cache_max_size", _MOST_BYTES)
