"""All panels as colours, above the evidence for a change at each place."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxseg._output import calls
from jaxseg._output.findings import Findings
from jaxseg._output.plots import canvas, marks, selection
from jaxseg._output.plots.axis import PIXELS, Axis
from jaxseg._output.report import headline, own_headline

_MOST_SHOWN, _MOST_NAMED, _FEW = 400, 60, 25
_SATURATED = 0.02  # the share of cells beyond the ends of the colour scale
_WILD = 0.01  # the share of a panel's values, at either end, that does not widen its deviation


def _levels(result: Findings, axis: Axis, shown: np.ndarray) -> np.ndarray:
    each = (result.segments_of(panel) for panel in shown)
    return np.hstack(
        [axis.pixels(np.repeat(means, np.diff(edges))[:, None]) for edges, means in each]
    )


def _by_similarity(x: np.ndarray) -> np.ndarray:
    from scipy.cluster import hierarchy  # SciPy is slow to import

    tree = hierarchy.linkage(np.nan_to_num(x.T), "ward", optimal_ordering=True)
    return hierarchy.leaves_list(tree)


def _by_jump(jumps: np.ndarray) -> np.ndarray:
    jumps = np.nan_to_num(jumps)
    return np.argsort(-jumps[np.argmax(np.sum(jumps**2, axis=1))], kind="stable")


def _limit(x: np.ndarray, least: float) -> float:
    sizes = np.abs(x[np.isfinite(x)])
    return max(np.quantile(sizes, 1 - _SATURATED) if len(sizes) else 0, least) or 1


def _standardized(result: Findings, axis: Axis, shown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values or own means in each panel's deviations, and those deviations."""
    x = np.ma.masked_invalid(selection.values(result, shown, axis.pixels))
    low, high = np.quantile(x.filled(x.mean(axis=0).filled(0)), [_WILD, 1 - _WILD], axis=0)
    tame = np.ma.where(high > low, x.clip(low, high), x)
    centre = tame.mean(axis=0).filled(np.nan)
    spread = np.ma.masked_equal(tame.std(axis=0), 0).filled(np.nan)
    drawn = x.filled(np.nan) if result.profiles is None else _levels(result, axis, shown)
    return (drawn - centre) / spread, spread


def _cells(
    result: Findings, axis: Axis, shown: np.ndarray, threshold: float
) -> tuple[np.ndarray, float, np.ndarray | None, str]:
    """Return the image, the end of its colour scale, and any better order with its name."""
    if result.source.genome is not None:
        x = levels = calls.log_ratios(result, _levels(result, axis, shown), shown)
        if result.profiles is None:
            values = selection.values(result, shown, axis.pixels)
            x = calls.log_ratios(result, values, shown)
        limit = _limit(x, 2.5 * threshold)
    else:
        x, spread = _standardized(result, axis, shown)
        levels, limit = x, _limit(x, 0 if result.profiles is None else 1)
        if result.profiles is None:
            jumps = result.jumps[axis.within(result.change_points)][:, shown] / spread
            order = _by_jump(jumps) if len(jumps) and len(shown) > _FEW else None
            return x, limit, order, "their jump"
    order = _by_similarity(np.clip(levels, -limit, limit)) if len(shown) > 2 else None
    return x, limit, order, "similarity"


def _heat(axes: Axes, result: Findings, axis: Axis, shown: np.ndarray, threshold: float) -> None:
    x, limit, order, by = _cells(result, axis, shown, threshold)
    d, genomic = len(result.panel_names), result.source.genome is not None
    title = f"{len(shown)} of {d:,} " * (len(shown) < d) + ("samples" if genomic else "panels")
    if order is not None:
        x, shown, title = x[:, order], shown[order], f"{title}, by {by}"
    image = axes.imshow(
        np.ma.masked_invalid(x.T),
        colormaps["RdBu_r"].with_extremes(bad="0.85"),
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        extent=(*axis.limits, len(shown) - 0.5, -0.5),
        interpolation="nearest",
    )
    unit = "log2 ratio" if genomic else "standard deviations"
    unit = unit if result.profiles is None else f"mean of own segment ({unit})"
    axes.figure.colorbar(image, ax=axes, pad=0.01, aspect=30, label=unit, extend="both")
    named = shown if len(shown) <= (_MOST_NAMED if genomic else _FEW) else shown[:0]
    names = [canvas.literal(result.panel_names[panel]) for panel in named]
    axes.set_yticks(range(len(named)), names, fontsize=8 if len(named) <= _FEW else 5)
    axes.set_ylabel(title if order is not None or not len(named) else "")
    axis.divide(axes, "0.45")
    marks.changes(axes, result, axis, across=not genomic)


def _statistic(axes: Axes, result: Findings, axis: Axis) -> None:
    statistic = result.statistic[axis.rows.start : axis.rows.stop - 1]
    if len(statistic):
        starts = np.unique(np.linspace(0, len(statistic), 6 * PIXELS, endpoint=False).astype(int))
        axes.plot(
            axis.splits[axis.rows.start + 1 + starts],
            np.maximum.reduceat(statistic, starts),
            color=canvas.LOSS,
            linewidth=1.2 if len(statistic) < 600 else 0.7,
        )
    axes.set_ylabel("probability" if result.method == "auto" else "t(i)")
    marks.confidence_sets(axes, result, axis)


def _carriers(axes: Axes, result: Findings, axis: Axis) -> None:
    points = result.own_changes.change_point
    places, counts = np.unique(points[axis.within(points)], return_counts=True)
    axes.vlines(axis.splits[places], 0, counts, canvas.LOSS, linewidth=1.2)
    axes.set(ylabel="carriers", ylim=(0, 1.1 * counts.max(initial=1)))
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def _sample(result: Findings, axis: Axis) -> np.ndarray:
    if (d := len(result.panel_names)) <= _MOST_SHOWN:
        return np.arange(d)
    evenly = np.linspace(0, d - 1, 3 * _MOST_SHOWN // 4).astype(int)
    return np.union1d(selection.most_changed(result, axis, _MOST_SHOWN // 4), evenly)


def draw(result: Findings, axis: Axis, chosen: np.ndarray | None, threshold: float) -> Figure:
    if result.source.repeatable or (result.profiles and result.source.genome):
        shown = _sample(result, axis) if chosen is None else chosen
        picture = canvas.figure(10, 6.4)
        top, axes = picture.subplots(2, sharex=True, height_ratios=[4, 1])
        _heat(top, result, axis, shown, threshold)
    else:
        picture = canvas.figure(10, 2.8)
        top = axes = picture.subplots()
    (_statistic if result.profiles is None else _carriers)(axes, result, axis)
    if result.profiles is None:
        marks.changes(axes, result, axis)
    axis.divide(axes)
    axis.label(axes)
    canvas.legend(picture)
    title = (headline if result.profiles is None else own_headline)(result)
    top.set_title(title, loc="left", fontsize=11, pad=9)
    return picture
