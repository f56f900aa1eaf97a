"""A few panels' values, each with all that was fitted to it."""

import dataclasses
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxseg._output import calls
from jaxseg._output.findings import Findings
from jaxseg._output.plots import canvas, marks, selection
from jaxseg._output.plots.axis import Axis
from jaxseg._output.plots.canvas import GAIN, INK, LOSS, SET
from jaxseg._runtime import checks

_MOST_PANELS = 12
_MOST_POINTS = 50_000
_REACH = 8  # median distances from the fit, beyond which a value does not widen the axis
_LEAST = 0.5  # the log ratio that the axis always reaches, so that noise looks like noise
_NO_SIGNAL = -6  # the log ratio below which a segment does not widen it


class _Fit(NamedTuple):
    edges: np.ndarray
    means: np.ndarray
    curve: np.ndarray  # at every row, with slopes, trend, season and covariates
    is_flat: bool  # whether the curve is just the means
    deviations: np.ndarray | None = None  # at every row, where it is the variance that changes
    level: np.ndarray | None = None  # the curve without its season, if it has one


def _fit(result: Findings, panel: int, values: np.ndarray) -> _Fit:
    effects = result.effects
    deviations = None
    structure = effects.structure
    means = effects.means[:, [panel]]
    coefficients = effects.coefficients[:, [panel]]
    if result.profiles is not None:
        profile = result.profiles[panel]
        structure = dataclasses.replace(structure, edges=profile.edges)
        means = profile.means[:, None]
        coefficients = profile.coefficients[:, None]
        curve = structure.curves(means, None, coefficients)
    elif effects.around:
        deviations = structure.spread(effects.estimates[:, panel])
        structure = effects.around[0]
        means, slopes, coefficients = structure.fit(values[:, None])[:3]
        curve = structure.curves(means, slopes, coefficients)
    else:
        curve = effects.curves(np.array([panel]))
    is_flat = not (structure.sloped or len(structure.terms))
    waves = 2 * len(structure.frequencies)
    level = curve[:, 0] - coefficients[-waves:, 0] @ structure.terms[-waves:] if waves else None
    return _Fit(structure.edges, means[:, 0], curve[:, 0], is_flat, deviations, level)


def _limits(result: Findings, axis: Axis, values: np.ndarray, fit: _Fit) -> tuple[float, float]:
    """Span the fit and the values near it, but for segments of a row or two."""
    lengths = np.diff(fit.edges)
    x = values[axis.rows]
    curve = fit.curve[axis.rows]
    counted = np.repeat(lengths > 2, lengths)[axis.rows] & ~np.isnan(x)
    if result.source.genome and result.baseline.is_log:
        counted &= curve > _NO_SIGNAL
    counted = counted if counted.any() else ~np.isnan(x)
    if not counted.any():
        return -1, 1
    x = x[counted]
    curve = curve[counted]
    reach = _REACH * np.median(np.abs(x - curve)) + np.ptp(curve) / 2
    if fit.deviations is not None:
        reach = np.fmax(reach, 5 * fit.deviations[axis.rows][counted])
    near = np.append(x[np.abs(x - curve) <= reach], curve)
    if result.source.genome and result.baseline.is_log:
        near = np.append(near, [-_LEAST, _LEAST])
    margin = 0.08 * np.ptp(near) or 0.5 * abs(near[0]) or 1
    return near.min() - margin, near.max() + margin


def _dots(axes: Axes, places: np.ndarray, x: np.ndarray) -> None:
    step = -(-len(x) // _MOST_POINTS)
    size = 5 if len(x) < 300 else 3 if len(x) < 10_000 else 1.8
    axes.plot(places[::step], x[::step], ".", color="0.55", ms=size, mew=0, rasterized=True)


def _points(axes: Axes, result: Findings, axis: Axis, values: np.ndarray) -> None:
    """Draw the values, with those off the scale as arrowheads at its ends."""
    places = axis.centres[axis.rows]
    x = values[axis.rows]
    (low, high) = axes.get_ylim()
    _dots(axes, places, x)
    for beyond, end, marker in ((x < low, low, "v"), (x > high, high, "^")):
        if beyond.any():
            ends = places[beyond], np.full(beyond.sum(), end)
            axes.plot(*ends, marker, color="0.3", ms=3, clip_on=False, label="off the scale")
    rows = result.estimate.outlier_rows[: 0 if result.source.genome else None]
    rows = rows[(rows >= axis.rows.start) & (rows < axis.rows.stop)]
    if len(rows):
        rings = axis.centres[rows], np.clip(values[rows], low, high)
        axes.plot(*rings, "o", color=SET, mfc="none", mew=1.3, clip_on=False, label="outlier row")


def _curve(axes: Axes, result: Findings, axis: Axis, fit: _Fit) -> None:
    """Draw the fit, broken at its changes. Along a genome it lies under the segments."""
    cuts = fit.edges[axis.within(fit.edges)] - axis.rows.start
    places, curve = (np.insert(x[axis.rows], cuts, np.nan) for x in (axis.centres, fit.curve))
    estimate = result.estimate
    genomic = result.source.genome is not None
    terms = ["slopes"] * (result.request.change == "slope") + ["trend"] * estimate.trend
    terms += ["season"] * bool(estimate.periods) + ["covariates"] * (
        result.request.covariates is not None
    )
    colour, width = ("#1b9e77", 0.5) if genomic and result.request.change == "mean" else (GAIN, 1.3)
    label = f"fit with {', '.join(terms)}"
    if fit.level is None:
        axes.plot(places, curve, color=colour, linewidth=width, label=label)
        return
    # A season goes behind the values, and what changes goes in front.
    axes.plot(places, curve, color=colour, linewidth=0.6, alpha=0.3, zorder=1, label=label)
    level = np.insert(fit.level[axis.rows], cuts, np.nan)
    axes.plot(places, level, color=colour, linewidth=width, zorder=3, label="fit without season")


def _band(axes: Axes, axis: Axis, curve: np.ndarray, deviations: np.ndarray) -> None:
    axes.fill_between(
        axis.centres[axis.rows],
        (curve - 2 * deviations)[axis.rows],
        (curve + 2 * deviations)[axis.rows],
        step="mid",
        color=GAIN,
        alpha=0.18,
        linewidth=0,
        rasterized=True,
        label="two standard deviations",
    )


def _called(
    axes: Axes, result: Findings, axis: Axis, panel: int, fit: _Fit, threshold: float | None
) -> None:
    """Draw a sample's segments in the colours of their calls, and its baseline."""
    axes.axhline(calls.level(result, panel), color="0.3", linewidth=0.5)
    signs = calls.of(result, panel, threshold)[1]
    ends = axis.splits[fit.edges]
    shown = (fit.edges[1:] > axis.rows.start) & (fit.edges[:-1] < axis.rows.stop)
    heights = np.clip(fit.means, *axes.get_ylim())
    for sign, colour, name in ((1, GAIN, "gain"), (0, INK, "neutral"), (-1, LOSS, "loss")):
        has_call = shown & (signs == sign)
        if has_call.any():
            lines = heights[has_call], ends[:-1][has_call], ends[1:][has_call]
            axes.hlines(*lines, colour, label=name, lw=2.2, capstyle="projecting", zorder=3)


def _alleles(axes: Axes, result: Findings, axis: Axis, panel: int) -> None:
    """Draw a sample's B-allele frequencies, and the two that each of its segments has."""
    assert result.screen.baf is not None
    axes.set(ylim=(-0.04, 1.04), yticks=[0, 0.5, 1])
    axes.set_ylabel("BAF", fontsize=9)
    _dots(axes, axis.centres[axis.rows], result.screen.baf[axis.rows, panel])
    imbalance = result.profiles[panel].imbalance if result.profiles else None
    if result.profiles and imbalance:
        ends = axis.splits[result.profiles[panel].edges]
        for side in (-1, 1):
            axes.hlines((1 + side * imbalance.values) / 2, ends[:-1], ends[1:], INK, lw=1.6)
    axis.divide(axes)


def draw(
    result: Findings,
    axis: Axis,
    chosen: np.ndarray | None,
    threshold: float | None,
    ax: Axes | None,
) -> Axes:
    shown = selection.most_changed(result, axis, 1 if ax else 5) if chosen is None else chosen
    checks.whole(len(shown), "the number of panels to plot", 1, 1 if ax else _MOST_PANELS)
    columns = selection.values(result, shown, np.asarray).T
    heights = [1.3, 0.8] if result.screen.baf is not None and not ax else [1.3]
    if ax:
        rows = [ax]
    else:
        picture = canvas.figure(10, max(1 + sum(heights) * len(shown), 3.4))
        ratios = heights * len(shown)
        rows = list(
            picture.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
        )
    if len(heights) > 1:
        for axes, panel in zip(rows[1::2], shown, strict=True):
            _alleles(axes, result, axis, panel)
    for axes, panel, values in zip(rows[:: len(heights)], shown, columns, strict=True):
        fit = _fit(result, panel, values)
        axes.set_ylim(_limits(result, axis, values, fit))
        _points(axes, result, axis, values)
        if fit.deviations is not None:
            _band(axes, axis, fit.curve, fit.deviations)
        if not fit.is_flat:
            _curve(axes, result, axis, fit)
        if result.source.genome is not None and result.request.change == "mean":
            _called(axes, result, axis, panel, fit, threshold)
            axes.set_ylabel("log2 ratio" if result.baseline.is_log else "value", fontsize=9)
        elif fit.is_flat:
            steps = fit.means, axis.splits[fit.edges]
            axes.stairs(*steps, baseline=None, color=GAIN, linewidth=1.5, zorder=3, label="mean")
        if result.profiles is None and (result.request.change != "mean" or not fit.is_flat):
            marks.changes(axes, result, axis)
        axes.set_title(canvas.literal(result.panel_names[panel]), loc="left", fontsize=9, pad=5)
        axis.divide(axes)
    axis.label(rows[-1])
    canvas.legend(rows, ax)
    return rows[0]
