"""Running independent calls on a CPU's cores, where each is too small for XLA to spread."""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

_T = TypeVar("_T")
_Item = TypeVar("_Item")
_LIMITING = threading.Lock()


def core_count() -> int:
    """Return the cores that this process may use, which under Slurm are not all there are."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_first_process = functools.cache(os.getpid)


def require_own_threads() -> None:
    """Refuse to work in a fork of a process that has worked, where it would wait for ever."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "this process was forked after jaxseg had run, and the threads of JAX and Polars do "
            'not survive a fork; start workers with multiprocessing.get_context("spawn")'
        )


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _serial_blas(wanted: bool) -> Iterator[None]:
    """Keep BLAS's threads off the cores that ours need. One caller at a time sets and restores."""
    with contextlib.ExitStack() as stack:
        if wanted and _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


def on_cores(
    work: Callable[[_Item], _T], items: Iterable[_Item], threads: int | None = None
) -> Iterator[_T]:
    """Yield `work(item)` for each item in order, computing ahead in threads.

    No more than `threads` items are unfinished whenever the next one is asked for.
    """
    x64 = jax.enable_x64.value
    device = jax.default_device.value
    threads = threads or core_count()
    pending = collections.deque[Future[_T]]()

    def run(item: _Item) -> _T:
        with jax.enable_x64(x64), jax.default_device(device):  # settings belong to a thread
            return work(item)

    with _serial_blas(threads > 1), ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
