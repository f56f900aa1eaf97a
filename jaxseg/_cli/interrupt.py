"""Ending quietly on Ctrl-C. The package imports this first, since importing JAX takes a while."""

import os
import signal
import sys
from pathlib import Path

from jaxseg._runtime import files


def _end(*_: object) -> None:
    # An exception could be swallowed by a finalizer, or wait for threads that are computing.
    for path in tuple(files.UNFINISHED):
        path.unlink(missing_ok=True)
    os._exit(128 + signal.SIGINT)


def _is_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # Python is still looking for the module to run
        return sys.orig_argv[-len(sys.argv)] in ("jaxseg", "-mjaxseg")
    return bool(sys.argv) and Path(sys.argv[0]).name in ("jaxseg", "jaxseg.exe")


def reclaim() -> None:
    """Undo Polars' handler, under which a wait for input is not interrupted."""
    if signal.getsignal(signal.SIGINT) is _end:
        import polars  # noqa: F401

        signal.signal(signal.SIGINT, _end)


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _end)
