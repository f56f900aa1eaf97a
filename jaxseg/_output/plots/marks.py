"""The common changes and their confidence sets, drawn so as not to hide the data."""

import numpy as np
from matplotlib.axes import Axes

from jaxseg._output.findings import Findings
from jaxseg._output.plots.axis import Axis
from jaxseg._output.plots.canvas import INK, SET

_MOST_LINES = 10
_TICK_INCHES = 0.06


def _shown(result: Findings, axis: Axis) -> np.ndarray:
    return np.flatnonzero(~result.is_boundary & axis.within(result.change_points))


def changes(axes: Axes, result: Findings, axis: Axis, across: bool = True) -> None:
    """Draw thin lines across the axes if there are few, and otherwise ticks above them."""
    places = axis.splits[result.change_points[_shown(result, axis)]]
    if not len(places):
        return
    lines = across and len(places) <= _MOST_LINES
    reach = _TICK_INCHES * axes.figure.dpi / axes.bbox.height
    axes.vlines(
        places,
        ymin=0 if lines else 1,
        ymax=1 if lines else 1 + reach,
        colors=INK,
        linestyles="dashed" if lines else "solid",
        label="common change" if result.profiles else "change",
        linewidth=0.8,
        transform=axes.get_xaxis_transform(),
        clip_on=False,
    )


def confidence_sets(axes: Axes, result: Findings, axis: Axis) -> None:
    shown = _shown(result, axis)
    if not result.confidence_sets or not len(shown):
        return
    points = np.unique(np.concatenate([result.confidence_sets[i] for i in shown]))
    runs = np.split(points, np.flatnonzero(np.diff(points) > 1) + 1)
    spans = [axis.centres[[run[0] - 1, run[-1]]] for run in runs]
    axes.broken_barh(
        [(low, high - low) for low, high in spans],
        (0, 1),
        transform=axes.get_xaxis_transform(),
        color=SET,
        alpha=0.45,
        linewidth=0,
        label=f"{result.request.confidence:.0%} confidence set",
    )
