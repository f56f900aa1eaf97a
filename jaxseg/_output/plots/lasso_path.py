"""The LASSO's changes at each penalty."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, ScalarFormatter

from jaxseg._output.findings import Findings
from jaxseg._output.plots import canvas
from jaxseg._output.plots.axis import Axis
from jaxseg._output.plots.canvas import INK, LOSS


def change_sets(
    axes: Axes, penalties: np.ndarray, is_change: np.ndarray, places: np.ndarray
) -> None:
    """Draw each position over the penalties at which it is a change."""
    step, row = np.nonzero(is_change)
    edges = np.exp(
        np.interp(np.arange(len(penalties) + 1) - 0.5, np.arange(len(penalties)), np.log(penalties))
    )
    axes.vlines(
        places[row],
        edges[step + 1],
        edges[step],
        LOSS,
        linewidth=2.5 if is_change.shape[1] < 300 else 0.8,
    )
    axes.set(yscale="log", ylabel="penalty")
    axes.yaxis.set_major_formatter(ScalarFormatter())
    axes.yaxis.set_minor_formatter(
        ScalarFormatter() if penalties.max() < 30 * penalties.min() else NullFormatter()
    )


def draw(result: Findings, axis: Axis, ax: Axes | None) -> Axes:
    if result.estimate.path is None:
        raise ValueError('the path is drawn for method="lasso", on data that is not constant')
    axes = canvas.axes(ax, 10, 4)
    change_sets(axes, *result.estimate.path(), axis.splits[1:-1])
    if result.estimate.penalty:
        axes.axhline(result.estimate.penalty, color=INK, linestyle="dashed", linewidth=1)
    axes.set_title(
        "The LASSO's changes by penalty; dashed: the penalty used", loc="left", fontsize=11
    )
    axis.divide(axes)
    axis.label(axes)
    return axes
