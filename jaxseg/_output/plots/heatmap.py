"""All panels as colours, above the evidence for a change at each place."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from jaxseg._genomics.calls import THRESHOLD
from jaxseg._output import calls
from jaxseg._output.findings import Findings
from jaxseg._output.plots import canvas, marks, selection
from jaxseg._output.plots.axis import PIXELS, Axis
from jaxseg._output.report import headline, own_headline

AMPLIFIED = 1.1  # the log2 ratio above which there are more than four copies in place of two
_AMPLICON = "#2d004b"
_MOST_SHOWN = 400
_MOST_NAMED = 64
_FEW = 25
_MOST_GENES = 12
_SATURATED = 0.02  # the share of cells beyond the ends of the colour scale
_WILD = 0.01  # the share of a panel's values, at either end, that does not widen its deviation


def _levels(result: Findings, axis: Axis, shown: np.ndarray, highest: bool = False) -> np.ndarray:
    each = (result.segments_of(panel) for panel in shown)
    return np.hstack(
        [axis.pixels(np.repeat(means, np.diff(edges))[:, None], highest) for edges, means in each]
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


def _standardized(result: Findings, axis: Axis, shown: np.ndarray) -> np.ndarray:
    """Return the values or own means in each panel's deviations."""
    x = np.ma.masked_invalid(selection.values(result, shown, axis.pixels))
    low, high = np.quantile(x.filled(x.mean(axis=0).filled(0)), [_WILD, 1 - _WILD], axis=0)
    tame = np.ma.where(high > low, x.clip(low, high), x)
    centre = tame.mean(axis=0).filled(np.nan)
    spread = np.ma.masked_equal(tame.std(axis=0), 0).filled(np.nan)
    drawn = x.filled(np.nan) if result.profiles is None else _levels(result, axis, shown)
    return (drawn - centre) / spread


def _cells(
    result: Findings, axis: Axis, shown: np.ndarray, threshold: float | None
) -> tuple[np.ndarray, float, np.ndarray]:
    """Return the image, the end of its colour scale, and the levels by which to order it."""
    if result.source.genome is None:
        x = _standardized(result, axis, shown)
        return x, _limit(x, 0 if result.profiles is None else 1), x
    x = levels = calls.log_ratios(result, _levels(result, axis, shown), shown)
    if result.profiles is None:
        x = calls.log_ratios(result, selection.values(result, shown, axis.pixels), shown)
    else:  # an amplicon may be narrower than a pixel
        peaks = calls.log_ratios(result, _levels(result, axis, shown, highest=True), shown)
        x = np.where(peaks > AMPLIFIED, peaks, x)
    if result.screen.karyotype is not None:
        each = ((panel, result.segments_of(panel)[0]) for panel in shown)
        neutral = [np.repeat(result.screen.neutral(*sample), np.diff(sample[1])) for sample in each]
        x = x - axis.pixels(np.transpose(neutral))
    return (
        x,
        min(_limit(x, 2.5 * (THRESHOLD if threshold is None else threshold)), AMPLIFIED),
        levels,
    )


def _order(
    result: Findings, axis: Axis, shown: np.ndarray, levels: np.ndarray, clones: np.ndarray
) -> tuple[np.ndarray, str]:
    if result.source.genome is None and result.profiles is None:
        changes = np.flatnonzero(axis.within(result.change_points))
        if not len(changes) or len(shown) <= _FEW:
            return np.arange(len(shown)), ""
        jumps = result.effects.jumps
        sizes = [result.effects.standardized(jumps[i], i)[shown] for i in changes.tolist()]
        return _by_jump(np.array(sizes)), "their jump"
    order = _by_similarity(levels) if len(shown) > 2 else np.arange(len(shown))
    return order[np.argsort(clones[order], kind="stable")], "clone" if np.ptp(
        clones
    ) else "similarity"


def _mark_clones(axes: Axes, clones: np.ndarray, numbers: np.ndarray) -> None:
    """Draw a strip beside the rows, and lines between the clones."""
    strip = axes.inset_axes((1.004, 0, 0.012, 1), sharey=axes)
    colours = colormaps["tab10"]((clones - 1) % 10)[:, None]
    strip.imshow(
        colours, aspect="auto", extent=(0, 1, len(clones) - 0.5, -0.5), interpolation="nearest"
    )
    strip.set_axis_off()
    for edge in np.flatnonzero(np.diff(clones)):
        axes.axhline(edge + 0.5, color=canvas.INK, linewidth=0.6)
    for number in np.unique(clones)[:10]:
        label = f"clone {number} ({np.sum(numbers == number):,})"
        axes.fill_between([], [], color=colormaps["tab10"](number - 1), label=label)


def _name_peaks(axes: Axes, result: Findings, axis: Axis, threshold: float | None) -> None:
    """Name above the picture the genes of the narrowest regions, as far as there is room."""
    from jaxseg._output import recurrence

    genes = result.screen.genes
    places = list[float]()
    assert genes is not None
    for region, sign in sorted(
        recurrence.recurrent(result, threshold), key=lambda x: x[0].stop - x[0].first
    ):
        place = axis.splits[list(region[:2])].mean()
        names = genes.within(*region[:2])
        crowded = any(abs(place - other) < np.ptp(axis.limits) / 70 for other in places)
        if (
            0 < len(names) <= _MOST_GENES
            and axis.limits[0] < place < axis.limits[1]
            and not crowded
        ):
            places.append(place)
            text = canvas.literal(", ".join(names[:2]) + f" +{len(names) - 2}" * (len(names) > 2))
            colour = canvas.GAIN if sign > 0 else canvas.LOSS
            span = axes.get_xaxis_transform()
            axes.text(
                place,
                1.02,
                text,
                transform=span,
                color=colour,
                rotation=90,
                fontsize=7,
                ha="center",
                va="bottom",
            )


def _heat(
    axes: Axes, result: Findings, axis: Axis, chosen: np.ndarray | None, threshold: float | None
) -> None:
    d = len(result.panel_names)
    genomic = result.source.genome is not None
    numbers = np.ones(d, int)
    if genomic and result.source.repeatable:
        from jaxseg._output import clones

        numbers = clones.numbers_of(result)
    shown = _sample(result, axis, numbers) if chosen is None else chosen
    x, limit, levels = _cells(result, axis, shown, threshold)
    title = f"{len(shown)} of {d:,} " * (len(shown) < d) + ("samples" if genomic else "panels")
    by = ""
    if chosen is None:
        order, by = _order(result, axis, shown, np.clip(levels, -limit, limit), numbers[shown])
        x = x[:, order]
        shown = shown[order]
    style: Any = {"aspect": "auto", "interpolation": "nearest"}
    style["extent"] = (*axis.limits, len(shown) - 0.5, -0.5)
    colours = ListedColormap(colormaps["RdBu_r"](np.linspace(0.08, 0.92, 255))).with_extremes(
        bad="0.85"
    )
    image = axes.imshow(np.ma.masked_invalid(x.T), colours, vmin=-limit, vmax=limit, **style)
    if genomic and result.profiles is not None and (x > AMPLIFIED).any():
        axes.imshow(
            np.ma.masked_where(~(x.T > AMPLIFIED), x.T), ListedColormap([_AMPLICON]), **style
        )
        axes.fill_between([], [], color=_AMPLICON, label=f"amplified (log2 above {AMPLIFIED:g})")
    unit = "log2 ratio" if genomic else "standard deviations"
    unit = unit if result.profiles is None else f"mean of own segment ({unit})"
    axes.figure.colorbar(image, ax=axes, pad=0.01, aspect=30, label=unit, extend="both")
    points = 72 * axes.bbox.height / axes.figure.dpi  # a user's axes may be too low for names
    named = shown if len(shown) <= min(_MOST_NAMED, points / 5.5) else shown[:0]
    names = [canvas.literal(result.panel_names[panel]) for panel in named]
    axes.set_yticks(range(len(named)), names, fontsize=8 if len(named) <= _FEW else 6)
    axes.set_ylabel(f"{title}, by {by}" if by else title * (not len(named)))
    if np.ptp(numbers):
        _mark_clones(axes, numbers[shown], numbers)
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


def _sample(result: Findings, axis: Axis, clones: np.ndarray) -> np.ndarray:
    d = len(result.panel_names)
    if d <= _MOST_SHOWN:
        return np.arange(d)
    each = [np.flatnonzero(clones == number) for number in np.unique(clones)]
    counts = (max(3 * _MOST_SHOWN // 4 * len(x) // d, 8) for x in each)  # a rare clone must show
    evenly = np.concatenate(
        [x[np.linspace(0, len(x) - 1, k).astype(int)] for x, k in zip(each, counts, strict=True)]
    )
    return np.union1d(selection.most_changed(result, axis, _MOST_SHOWN // 4), evenly)


def draw(
    result: Findings,
    axis: Axis,
    chosen: np.ndarray | None,
    threshold: float | None,
    ax: Axes | None,
) -> Axes:
    """Draw the heat map above the statistic, or in the user's axes the first that there is."""
    has_heat = result.source.repeatable or (result.profiles and result.source.genome)
    if has_heat and not ax:
        rows = len(result.panel_names if chosen is None else chosen)
        picture = canvas.figure(10, 8 if 40 < rows <= _MOST_NAMED else 6.4)
        top, bottom = picture.subplots(2, sharex=True, height_ratios=[4, 1])
    else:
        top = bottom = canvas.axes(ax, 10, 2.8)
    if has_heat:
        _heat(top, result, axis, chosen, threshold)
        if result.screen.genes is not None:
            _name_peaks(top, result, axis, threshold)
    if bottom is not top or not has_heat:
        (_statistic if result.profiles is None else _carriers)(bottom, result, axis)
        if result.profiles is None:
            marks.changes(bottom, result, axis)
        axis.divide(bottom)
    axis.label(bottom)
    canvas.legend([top, bottom], ax)
    title = (headline if result.profiles is None else own_headline)(result)
    names = max((len(text.get_text()) for text in top.texts), default=0)
    top.set_title(title, loc="left", fontsize=11, pad=9 + 5 * names)
    return top
