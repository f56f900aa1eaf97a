"""Simulating in other processes, ahead of need and in a fixed order."""

import collections
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

from jaxseg._runtime.limits import reuse_freed_memory

_AHEAD = 200
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0, 1]


def prepare(folder: Path, cores: "multiprocessing.SimpleQueue | None" = None) -> None:
    """Keep compiled programs, and keep to one core, on which XLA wastes the least."""
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    reuse_freed_memory()
    if hasattr(os, "sched_setaffinity"):
        os.nice(19 * (cores is not None))  # a worker yields the core that it shares with training
        os.sched_setaffinity(0, {CORES[0] if cores is None else cores.get()})


def results(work: Callable, folder: Path, numbers: Iterable[int]) -> Iterator:
    """Yield `work(folder, number)` for each number, from one process on each core."""
    context, waiting = multiprocessing.get_context("spawn"), collections.deque()
    free = context.SimpleQueue()
    for core in CORES:
        free.put(core)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    pool = ProcessPoolExecutor(len(CORES), context, prepare, (folder, free))
    try:
        for number in numbers:
            waiting.append(pool.submit(work, folder, number))
            if len(waiting) > _AHEAD:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
    finally:
        pool.shutdown(cancel_futures=True)
