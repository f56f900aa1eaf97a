"""Running independent calls on a CPU's cores, where each is too small for XLA to spread."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

_T = TypeVar("_T")
_QUEUED = 64  # calls for each thread


def core_count() -> int:
    """Return the cores that this process may use, which under Slurm are not all there are."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cores(work: Callable[[int], _T], items: range, threads: int | None = None) -> Iterator[_T]:
    """Yield `work(item)` for each item in order, computing ahead in threads."""
    x64, threads = jax.enable_x64.value, threads or core_count()

    def run(item: int) -> _T:
        with jax.enable_x64(x64):  # the setting belongs to a thread
            return work(item)

    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(items), _QUEUED * threads):
            yield from pool.map(run, items[first : first + _QUEUED * threads])
