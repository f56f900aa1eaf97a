"""Memory: reusing it, and refusing work that cannot fit before any is allocated."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from jaxseg._runtime import blocks, checks, route

MAX_GRAM_ROWS = 8192
"""The most positions for which anything n x n is built: 512 MiB a matrix in float64."""


@functools.cache
def reuse_freed_memory() -> None:
    """Keep glibc from handing NumPy's temporaries back to the kernel, to fault them in again.

    It keeps those that are smaller than a block of up to 32 MiB that was freed before.
    """
    np.empty(2**25 - 2**16, np.uint8)


def available_memory() -> int:
    """Return the bytes this process can still take, under any container or address-space cap."""
    import psutil

    room = [psutil.virtual_memory().available]
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS"):
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            cap = process.rlimit(kind)[0]
            if cap != psutil.RLIM_INFINITY:
                room.append(cap - taken)
        room += [cap - used.rss for cap in _control_group_caps()]
    return max(min(room), 0)


def _control_group_caps() -> list[int]:
    """Containers and Slurm cap memory by control groups, which psutil does not read."""
    caps = []
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controller, group = line.split(":", 2)
        name = "memory.limit_in_bytes" if controller else "memory.max"
        folder = Path("/sys/fs/cgroup", controller, group.lstrip("/"))
        for file in (parent / name for parent in (folder, *folder.parents)):
            if controller in ("", "memory") and file.exists():
                caps += [int(cap) for cap in file.read_text().split() if cap.isdigit()]
    return caps


def _takes_host_memory(data: Any) -> bool:
    if data is None:
        return True
    return not checks.is_traced(data) and not blocks.is_tracing() and route.is_on_cpu(data)


def require_memory(size: float, work: str, alternative: str, data: Any = None) -> None:
    """JAX's work on `data` is refused only if it runs now, and on a CPU."""
    if size <= 2**26:
        return
    room = available_memory()
    if size > room and _takes_host_memory(data):
        raise MemoryError(
            f"{work} needs about {size / 1e9:.3g} GB of memory and {room / 1e9:.3g} GB is "
            f"available; {alternative}"
        )


def require_gram(
    n: int, copies: int, alternative: str, what: str = "positions", data: Any = None
) -> None:
    size = 8 * n * n * copies
    if n > MAX_GRAM_ROWS:
        raise ValueError(
            f"{n} {what} is past the limit of {MAX_GRAM_ROWS} for a square matrix of them, which "
            f"would need about {size / 1e9:.3g} GB of memory; {alternative}"
        )
    require_memory(size, f"the {n} x {n} Gram matrix", alternative, data)
