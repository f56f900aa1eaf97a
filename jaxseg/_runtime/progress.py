"""A progress bar on standard error that only appears once work has taken a while."""

from typing import Any

_DELAY = 2.0  # seconds


def bar(what: str, total: int | None, shown: bool) -> Any:
    from tqdm import tqdm

    return tqdm(
        desc=what,
        total=total,
        disable=not shown,
        delay=_DELAY,
        mininterval=0.5,
        unit="",
        unit_scale=not total or total > 9999,
    )
