"""Which panels a picture shows, and their values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxseg._output.findings import Findings
from jaxseg._output.plots.axis import Axis
from jaxseg._runtime import blocks


def named(result: Findings, panels: Sequence[Any]) -> np.ndarray:
    names = result.panel_names
    numbers = []
    for panel in [panels] if isinstance(panels, str | int) else panels:
        if panel not in names and panel not in range(len(names)):
            raise ValueError(
                f"no panel is named {panel!r}; give one of panel_names, or a number from 0"
            )
        numbers.append(names.index(panel) if panel in names else panel)
    if not numbers:
        raise ValueError("panels is empty; name one or more, or leave it out")
    return np.array(list(dict.fromkeys(numbers)), int)


def most_changed(result: Findings, axis: Axis, count: int) -> np.ndarray:
    """Return, in rising order, the panels that change most clearly in the part that is shown."""
    if result.profiles is not None:
        changes = result.own_changes
        sizes = np.nan_to_num(np.abs(changes.after - changes.before)) * axis.within(
            changes.change_point
        )
        score = np.bincount(changes.panel, sizes, len(result.profiles))
    else:
        scores = np.abs(result.effects.jumps) if not result.is_tested else -result.effects.p_values
        shown = ~result.is_boundary & axis.within(result.change_points)
        score = np.fmax.reduce(scores[shown], axis=0, initial=-np.inf)
    count = min(count, len(score))
    return np.sort(np.argpartition(-score, count - 1)[:count])


def values(
    result: Findings, wanted: np.ndarray, reduce: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Read some panels in one pass, reducing each block's rows."""
    source = result.source
    parts = []
    start = 0
    wanted, order = np.unique(wanted, return_inverse=True)
    if not source.repeatable:
        raise ValueError(
            "this plot needs the data, which a summary, a one-off stream or a pickled result of "
            "data on disk does not have; plot where the data is segmented"
        )
    width = blocks.block_width(source.n, result.n_panels, source.dtype)
    for block in source.blocks(width, "reading panels"):
        low, high = np.searchsorted(wanted, [start, start + block.shape[1]])
        if high > low:
            parts.append(reduce(block[:, wanted[low:high] - start].astype(float)))
        start += block.shape[1]
    return np.concatenate(parts, axis=1)[:, order]
