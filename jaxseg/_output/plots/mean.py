"""The mean over panels, with its fit and the band of that fit."""

import numpy as np
from matplotlib.axes import Axes

from jaxseg._output.findings import Findings
from jaxseg._output.plots import canvas, marks
from jaxseg._output.plots.axis import Axis
from jaxseg._output.report import headline


def draw(result: Findings, axis: Axis, ax: Axes | None) -> Axes:
    if not result.is_tested or result.request.change == "variance":
        raise ValueError('the mean is drawn for method="auto", and not for changes of variance')
    axes = canvas.axes(ax, 10, 3.6)
    mean = result.effects.mean
    places = axis.centres[axis.rows]
    edges = result.edges
    size = 5 if len(places) < 300 else 2
    axes.plot(places, mean.values[axis.rows], ".", color="0.55", ms=size, mew=0, rasterized=True)
    cuts = edges[axis.within(edges)] - axis.rows.start
    reach = result.request.normal_quantile * result.effects.structure.spread(mean.level_errors)
    broken = (np.insert(x[axis.rows], cuts, np.nan) for x in (axis.centres, mean.curve, reach))
    places, curve, reach = broken
    axes.plot(places, curve, color=canvas.GAIN, linewidth=1.5, label="fit")
    label = f"{result.request.confidence:.0%} band of each level"
    band = places, curve - reach, curve + reach
    axes.fill_between(*band, color=canvas.GAIN, alpha=0.18, linewidth=0, label=label)
    marks.changes(axes, result, axis)
    marks.confidence_sets(axes, result, axis)
    axes.set_ylabel("mean over panels")
    axes.set_title(headline(result), loc="left", fontsize=11)
    axis.divide(axes)
    axis.label(axes)
    canvas.legend([axes], ax)
    return axes
