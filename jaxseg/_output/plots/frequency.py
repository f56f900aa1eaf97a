"""The share of samples with a gain, and with a loss, at each place."""

import numpy as np
from matplotlib.axes import Axes

from jaxseg._genomics.calls import THRESHOLD
from jaxseg._output import calls
from jaxseg._output.findings import Findings
from jaxseg._output.plots import canvas
from jaxseg._output.plots.axis import Axis


def draw(result: Findings, axis: Axis, threshold: float | None, ax: Axes | None) -> Axes:
    edges, *shares = calls.shares(result, threshold)
    gained, lost = np.nan_to_num(shares)
    axes = canvas.axes(ax, 10, 3.4)
    places = axis.splits[edges]
    what = "mean" if result.baseline.is_log else f"log2 ratio to {result.baseline}"
    size = THRESHOLD if threshold is None else threshold
    rules = f" ({what} above {size:g})", f" ({what} below -{size:g})"
    if threshold is None and result.calls:
        rules = "", ""
    for heights, colour, label in (
        (gained, canvas.GAIN, "gained" + rules[0]),
        (-lost, canvas.LOSS, "lost" + rules[1]),
    ):
        # The outline keeps an event that is narrower than a pixel in sight.
        axes.stairs(heights, places, fill=True, color=colour, linewidth=0.4, label=label)
    axis.divide(axes)
    axes.axhline(0, color=canvas.INK, linewidth=0.6)
    shown = (edges[1:] > axis.rows.start) & (edges[:-1] < axis.rows.stop)
    limit = min(1.15 * np.maximum(gained, lost)[shown].max(), 1) or 1
    axes.set(ylim=(-limit, limit), ylabel="share of samples")
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):.3g}%")
    axis.label(axes)
    canvas.legend([axes], ax)
    return axes
