"""Drawing the kind of picture that was asked for."""

from collections.abc import Sequence
from typing import Any, cast, get_args

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseg._output.choices import Plot
from jaxseg._output.findings import Findings
from jaxseg._output.plots import canvas, fits, frequency, heatmap, lasso_path, mean, selection
from jaxseg._output.plots.axis import Axis
from jaxseg._runtime import checks
from jaxseg._runtime.files import PathArg


def draw(
    result: Findings,
    kind: str,
    panels: Sequence[Any] | None,
    region: str | None,
    threshold: float | None,
    path: PathArg | None,
    ax: Axes | None,
) -> Figure:
    checks.choice(kind, "kind", get_args(Plot))
    axis = Axis(result, region)
    if kind in ("heatmap", "panels"):
        chosen = None if panels is None else selection.named(result, panels)
        axes = (heatmap if kind == "heatmap" else fits).draw(result, axis, chosen, threshold, ax)
    elif kind == "frequency":
        axes = frequency.draw(result, axis, threshold, ax)
    elif kind == "mean":
        axes = mean.draw(result, axis, ax)
    else:
        axes = lasso_path.draw(result, axis, ax)
    picture = cast(Figure, axes.figure.figure)  # the axes may lie in a subfigure
    if path is not None:
        canvas.save(picture, path, result.source.paths)
    return picture
