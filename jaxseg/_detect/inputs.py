"""What the network is given for each cell, by name. It never sees the data themselves.

Each test is read at its *peak*, the cell's slot where it is largest. The order, scale, sign and
offset of the panels change nothing here.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxseg._core.eager import Array, each, shifted, top
from jaxseg._core.forms import matmul, namespace, root
from jaxseg._detect import baselines, views, windows
from jaxseg._detect.baselines import Baselines, normal_score
from jaxseg._detect.frame import Frame, framed
from jaxseg._detect.grid import Grid
from jaxseg._detect.periods import Periods
from jaxseg._detect.sketch import Sketch

LONGEST = 8192  # rows that were simulated. Inputs of length stop growing there.
AGAINST_THE_SIDES = (3, 4, 9, 10)  # columns of the evidence, two for each view
_LOCATED = 3  # of the tests: the rival places no change
_LINEAR_EVIDENCE = 12.0  # a log likelihood ratio counts in full up to about here, then as its log
_MOST_COST = 1e8


class Inputs(NamedTuple):
    named: Float[Array, "cells inputs"]
    evidence: Float[Array, "cells 12"]  # log likelihood ratios of a change, which have no bound
    # For each tier, how much worse than a cell's best each of its slots is, by each of 8 tests.
    # Half a cell's slots on each side are included.
    costs: list[Float[Array, "8 slots cells"]]
    rows: Int[Array, ""]


def _score(ratio: Array, freedom: Array) -> Array:
    """Keep a z-score's resolution near zero, and let it grow like a logarithm."""
    return _squashed(normal_score(ratio, freedom))


def _squashed(z: Array) -> Array:
    xp = namespace(z)
    return xp.where(z < 0, -2, 2).astype(z.dtype) * xp.log1p(abs(z) / 3)


def _evidence(z: Array) -> Array:
    xp = namespace(z)
    return _LINEAR_EVIDENCE * xp.log1p(xp.maximum(z, 0) ** 2 / (2 * _LINEAR_EVIDENCE))


def _peaks(ratios: Float[Array, "tests slots"], grid: Grid) -> Int[Array, "tests cells"]:
    xp = namespace(ratios)
    by_tier = [slots[0] + xp.take(ratios, slots, 1).argmax(axis=1) for _, slots in grid.tiers]
    return xp.hstack(by_tier).astype(np.int32)


def _costs(ratios: Array, precisions: Array, grid: Grid) -> list[Array]:
    """Return about the fall in the log likelihood of a change, from each cell's best slot."""
    xp = namespace(ratios)
    finest = ratios[:1, grid.slots[0]]
    by_tier = []
    for cells, slots in grid.tiers:
        half = len(slots) // 2
        around = xp.vstack([slots[:half] - half, slots, slots[half:] + half])
        around = around.clip(0, ratios.shape[1] - 1)
        single_steps = xp.take(finest, grid.slot_row[around].clip(0, grid.n), 1)
        near = xp.concatenate([xp.take(ratios[:_LOCATED], around, 1), single_steps])
        best = top(near[:, half:-half], axis=1)[:, None]
        by_tier.append(((best - near) * precisions[:, None, cells]).clip(-_MOST_COST, _MOST_COST))
    return by_tier


def _of_view(
    expected: Baselines, coverage: Array, freedom: Array, rows: Array, grid: Grid
) -> tuple[dict[str, Array], Array, list[Array], Array]:
    """Return a view's named inputs, its evidence and its costs, and the dense test's peaks."""
    xp = namespace(freedom)
    scale = grid.cell_scale
    peaks = _peaks(xp.where(coverage > 0, expected.ratios, -1)[:_LOCATED], grid)
    peak = peaks[0]
    row = grid.slot_row[peaks]
    freedoms = xp.maximum(freedom[:, None] * coverage[peak], 1)
    nu = freedoms[:_LOCATED]

    def at(x: Array, slots: Array) -> Array:
        return xp.take_along_axis(x[:_LOCATED], slots, axis=1)

    ratio = at(expected.ratios, peaks)
    sides = at(expected.both_sides, peaks)
    usual = xp.take(expected.usual, scale, 1)
    steady = xp.take(expected.steady, scale, 1)
    against_steady = normal_score(ratio, nu)
    against_sides = normal_score(ratio / sides, nu)
    windows_ = rows.astype(ratio.dtype).clip(1, LONGEST) / (1 << scale).astype(ratio.dtype)
    each_test = {
        "against the steady level": _squashed(against_steady),
        "against the usual level": _score(ratio / usual[:_LOCATED], nu),
        "against the sides": _squashed(against_sides),
        # A change is abrupt if narrower windows show it in the same place.
        "with half the window": _score(at(expected.ratios, grid.slot_at(scale - 1, row)), nu),
        "with one row on each side": _score(at(expected.ratios, row.clip(0, grid.n)), nu),
        # The noise wanders, or changes are many, if the usual level is above the steady one.
        "wandering": _score(usual[:_LOCATED], nu * xp.maximum(windows_, 1)),
        "memory": xp.log(steady / expected.steady[:, :1])[:_LOCATED] / 2,
    }
    named = {
        f"{test}, {name}": x[i]
        for name, x in each_test.items()
        for i, test in enumerate(windows.TESTS[:_LOCATED])
    }
    # These are all at the dense test's peak.
    variance = expected.both_sides[-1, peak]
    before = expected.sides[0, -1, peak]
    after = expected.sides[1, -1, peak]
    t_test = normal_score(ratio[0] / variance, nu[0])
    others = xp.take(expected.ratios, peak, 1) / usual
    width = (1 << scale).clip(1, 64).astype(ratio.dtype)
    named |= {
        "t-test": _squashed(t_test),
        "step beside a line": _score(others[1], freedoms[1]),
        "rival": _score(others[3], freedoms[3]),
        "unrest of the sides": _score(sides[0], nu[0] * xp.minimum(width, 8)),
        "variance of the sides": _score(variance, nu[0] * width),
        "imbalance of the sides": _squashed(xp.log(after / before) * xp.sqrt(nu[0] * width) / 2),
        "independent panels": xp.log(nu[0]) / 2 - 1.5,
    }
    tests = xp.vstack([against_steady, against_sides[1:], t_test[None]])

    # The less of a statistic is signal, the less its rise from slot to slot says.
    noise = xp.maximum((sides + variance) / 2, 0.2)
    signal = xp.maximum(1 - noise / xp.maximum(ratio, noise), xp.sqrt(0.5 / nu))
    precisions = nu / 2 * signal / noise
    costs = _costs(expected.ratios, xp.vstack([precisions, xp.sqrt(nu[:1]) / noise[:1] / 4]), grid)
    return named, _evidence(tests), costs, row[0]


def _of_steps(adjusted: Array, raw: Array, frame: Frame) -> dict[str, Array]:
    """Say how far the noise is from normal."""
    xp = namespace(raw)
    count = xp.maximum(frame.inner.sum(), 1)
    norms = frame.norms(adjusted)
    is_still = (raw[:, : len(frame.is_whole)] == 0) * frame.seen[:, : len(frame.is_whole)]
    whole = frame.is_whole.astype(raw.dtype)
    return {
        "share of values that repeat": 2
        * matmul(matmul(frame.inner, is_still), whole)
        / (count * whole.sum() + 1e-6),
        "share of large steps": 3 * root(1 - (frame.step_weights(norms) ** 2).sum() / count + 1e-3),
    }


def _design(frame: Frame, periods: Periods, row: Array, grid: Grid) -> dict[str, Array]:
    """Describe the windows at the given row of each cell."""
    xp = namespace(frame.times)
    dtype = frame.times.dtype
    rows = frame.live.sum()
    width = 1 << grid.cell_scale
    before, after = (x.clip(1, width).astype(dtype) for x in (row, rows - row))
    turnover = abs(frame.observed - shifted(frame.observed, -1)) * frame.inner
    terms = xp.stack([frame.observed - frame.live, turnover, frame.is_break.astype(dtype)])
    sums = shifted(terms.cumsum(axis=1), -1, 1, grid.n + 1)
    start, middle, stop = (xp.take(sums, (row + i * width).clip(0, grid.n), 1) for i in (-1, 0, 1))
    row = row.clip(1, grid.n - 1)
    interval = frame.times[row] - frame.times[row - 1]
    span = frame.times[-1] + 1
    h = width.astype(dtype)
    length = rows.astype(dtype).clip(1, LONGEST)
    period = xp.maximum(periods.period, 1).astype(dtype)
    cycles = periods.frequencies[0] * span
    return {
        "window": xp.log(h.clip(1, LONGEST / 2)) / 3 - 1,
        "windows in the series": xp.log((rows.astype(dtype) / h).clip(1, LONGEST / 8)) / 3 - 1,
        "rows": xp.log(length) / 3 - 1.5,
        "share of the window before": xp.log(before / h) / 2,
        "share of the window after": xp.log(after / h) / 2,
        "place in the cell": 2 * (row - grid.cell_row).astype(dtype) / h - 1,
        "missing before": 2 * (middle - start)[0] / before,
        "missing after": 2 * (stop - middle)[0] / after,
        "panels that enter or leave nearby": xp.log1p(5 * (stop - start)[1].clip(0)) / 2,
        "panels that enter or leave here": xp.log1p(20 * turnover[row]),
        "breaks nearby": xp.minimum((stop - start)[2], 2),
        "break here": frame.is_break[row],
        "time since the row before": xp.log(xp.where(interval > 0, interval, 1).clip(0.2, 200)),
        "panels": xp.log(xp.minimum(frame.panels, views.MOST_PANELS)) / 2 - 1.5,
        "whole panels": xp.log1p(frame.is_whole.sum().astype(dtype)) / 2 - 1,
        "repeats of the profile": (periods.period > 0) * xp.log((span / period).clip(1, 300)) / 2,
        "cycles of the first sinusoid": periods.strengths[0] * xp.log(cycles.clip(1, 300)) / 2,
    }


def named_inputs(
    sketch: Sketch,
    breaks: Array | None,
    is_slope: Bool[Array, ""],
    seasonal: bool = True,
    times: Array | None = None,
    longest: int = 0,
) -> tuple[dict[str, Array], Inputs, Frame, Periods]:
    """Return the inputs by name and as a whole, the rows that they are of, and their season."""
    frame, values = framed(sketch, breaks, times)
    xp = namespace(values)
    if breaks is not None:
        values = views.centred_between_breaks(values, frame)
    both, periods = views.of(values, frame, seasonal, longest)
    grid = Grid(len(values), xp)
    rows = frame.live.sum().astype(np.int32)
    # The largest of k chi-square variables is about as steady as the mean of 1 + log k.
    of_sparse = 1 + 1.2 * xp.log(xp.maximum(frame.is_whole.sum(), 1).astype(values.dtype))

    def of_view(view: views.Views) -> tuple:
        statistics = windows.statistics(view.values, view.weights, frame, grid, is_slope)
        freedom = xp.stack(
            [view.panels, view.panels, xp.minimum(view.panels, of_sparse), view.panels]
        )
        expected = baselines.of(statistics, freedom, rows, grid)
        level = xp.log(expected.usual[0] * expected.steady[0])[grid.cell_scale]
        return *_of_view(expected, statistics.coverage, freedom, rows, grid), level

    by_view, evidence, costs, peak_rows, levels = each(of_view, both)
    named = {
        f"{view}: {name}": by_view[name][i]
        for i, view in enumerate(views.NAMES)
        for name in sorted(by_view)
    }
    width = (1 << grid.cell_scale).astype(values.dtype)
    named["what the adjustment takes out"] = (levels[0] - levels[1]) / 2
    named["distance between the views' peaks"] = 2 * abs(peak_rows[0] - peak_rows[1]) / width
    named |= _of_steps(frame.steps(both.values[1]), frame.steps(values), frame)
    named["a change of slope is asked for"] = is_slope
    named |= _design(frame, periods, peak_rows[1], grid)

    is_live = grid.live_cells(rows)
    columns = [xp.broadcast_to(xp.asarray(x, values.dtype), is_live.shape) for x in named.values()]
    inputs = Inputs(
        named=xp.where(is_live, xp.stack(columns).clip(-10, 10), 0).T,
        evidence=xp.where(is_live, evidence.reshape(-1, len(is_live)), 0).T,
        costs=[x.reshape(-1, *x.shape[2:]) for x in costs],
        rows=rows,
    )
    return named, inputs, frame, periods
