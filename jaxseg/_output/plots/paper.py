"""The paper's figures, drawn from their tables."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseg._output.plots import canvas
from jaxseg._output.plots.lasso_path import change_sets

_LABELS = {"phi": "φ = {:g}", "estimator": "{}", "weights": "{}"}
_SCHEMES = ["exact", "standard", "simple", "estimated", "smoothed"]
# A value looks the same in every figure, whichever others are drawn beside it.
_STYLES: dict[str, list] = {
    "phi": [-2.0, -1.0, -0.5, 0.0, 1.0, -3.5],
    "weights": _SCHEMES,
    "estimator": _SCHEMES,
}
_AXES = {"d": "panels d", "variance": "innovation variance", "i": "i"}


def _curves(axes: Axes, table: pl.DataFrame, x: str, y: str, by: str, title: str) -> None:
    for (value,), curve in table.group_by(by, maintain_order=True):
        style = _STYLES[by].index(value)
        axes.plot(
            curve[x],
            curve[y],
            color=f"C{style}",
            marker="os^vDx"[style] if len(curve) < 40 else "",
            markersize=3.5,
            linewidth=1.1,
            label=_LABELS[by].format(value),
        )
    axes.set(xlabel=_AXES[x], ylabel=y, title=title)
    if y == "accuracy":
        axes.set_ylim(-0.03, 1.03)


def _sheet(title: str, rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    picture = canvas.figure(4.2 * columns + 1.2, 3 * rows + 0.5)
    picture.suptitle(title)
    return picture, picture.subplots(rows, columns, sharey="row", squeeze=False).ravel()


def _with_legend(picture: Figure) -> Figure:
    picture.legend(
        *picture.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    return picture


def path(table: pl.DataFrame, title: str, n: int) -> Figure:
    picture, (axes,) = _sheet(title, 1, 1)
    picture.set_size_inches(9, 4.5)
    penalties, step = np.unique(table["penalty"].to_numpy(), return_inverse=True)
    is_change = np.zeros((len(penalties), n), bool)
    is_change[step, table["change_point"].to_numpy()] = True
    change_sets(axes, penalties, is_change, np.arange(n))
    step, left = np.nonzero(is_change[1:] & ~is_change[:-1])
    axes.scatter(  # a ring, since the change may last for less than a marker's height
        left,
        penalties[step + 1],
        s=260,
        facecolors="none",
        edgecolors=canvas.GAIN,
        label="leaves the set as the penalty falls",
    )
    axes.set(xlim=(0, n), xlabel="change point")
    axes.legend(frameon=False)
    return picture


def critical_curves(table: pl.DataFrame, title: str) -> Figure:
    picture, sheet = _sheet(title, 1, 2)
    for axes, column, name in zip(
        sheet, ("statistic", "critical"), ("t(i), rescaled", "C(i), rescaled"), strict=True
    ):
        _curves(axes, table, "i", column, "weights", name)
        for line in list(axes.lines):
            x, y = map(np.asarray, line.get_data())
            axes.axvline(x[y.argmax()], color=line.get_color(), linestyle="dashed", linewidth=1)
    return _with_legend(picture)


def by_dependence(table: pl.DataFrame, title: str, cells: Sequence[tuple[str, str]]) -> Figure:
    """Draw a measure of an estimator against d in each cell, with a curve for each phi."""
    picture, sheet = _sheet(title, len(cells) // 2, 2)
    for axes, (measure, estimator) in zip(sheet, cells, strict=True):
        _curves(axes, table.filter(estimator=estimator, output=0), "d", measure, "phi", estimator)
        if table["d"].n_unique() < 10:
            axes.set_xscale("log")
    return _with_legend(picture)


def by_variance(table: pl.DataFrame, title: str) -> Figure:
    picture, sheet = _sheet(title, 2, 2)
    for axes, ((phi, d), cell) in zip(
        sheet, table.group_by("phi", "d", maintain_order=True), strict=True
    ):
        _curves(axes, cell, "variance", "accuracy", "estimator", f"d = {d}, φ = {phi:g}")
        axes.set_xscale("log")
    return _with_legend(picture)
