"""A progress bar on standard error, if that is a terminal, once work has taken a while."""

import sys
from typing import Any

_DELAY = 2.0  # seconds


def bar(what: str, total: int | None, shown: bool) -> Any:
    from tqdm import tqdm

    return tqdm(
        desc=what,
        total=total,
        disable=not (shown and sys.stderr and sys.stderr.isatty()),
        delay=_DELAY,
        mininterval=0.5,
        unit="",
        unit_scale=not total or total > 9999,
    )
