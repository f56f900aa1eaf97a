"""The test statistics: for each slot, four moving sums (Eichinger and Kirch 2018), over all panels.

With a and b observed values in the two windows, a panel's three contrasts are the falls in its
residual sum of squares when

- step: one mean becomes two, which is ab / (a + b) times their squared difference;
- step beside a line: a step is added to one line;
- bend: a continuous change of slope is added to one line.

Each is chi-square under white noise. Missing values only lower the counts.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array, extended, top
from jaxseg._core.forms import matmul, namespace
from jaxseg._detect.frame import Frame
from jaxseg._detect.grid import Grid

# "dense" is the mean over the panels of the contrast that is asked for, and "sparse" its 2-norm,
# which a few panels dominate. "rival" is the contrast that is not asked for.
TESTS = ("dense", "beside a line", "sparse", "rival")
_TINY = 1e-6
_LARGEST = 1e10  # statistic, whose square fits float32
_FOURTH_ROOT = 0.822  # the mean of a chi-square variable's
_GROWTH_ERRORS = 1.7  # by which a panel's statistics must exceed white noise's, to weigh it less


class Moments(NamedTuple):
    """Of a window's observed values x and their times t. Sums of products are about the means."""

    size: Array
    t: Array
    tt: Array
    x: Array
    tx: Array


class Statistics(NamedTuple):
    values: Float[Array, "tests slots"]  # the dense ones are about 1 under white noise
    coverage: Float[Array, " slots"]  # the share of the panels that have values on both sides


def _merged(a: Moments, b: Moments) -> Moments:
    """Pool two windows without cancellation (Chan, Golub and LeVeque 1983)."""
    size = a.size + b.size
    share = b.size / (size + _TINY**3)
    dt = b.t - a.t
    moved = share * (b.x - a.x)
    return Moments(
        size=size,
        t=a.t + share * dt,
        tt=a.tt + b.tt + a.size * share * dt * dt,
        x=a.x + moved,
        tx=a.tx + b.tx + a.size * dt * moved,
    )


def _contrasts(a: Moments, b: Moments, split: Array) -> tuple[Array, Array, Array]:
    """Return the step, the step beside a line, and the bend at the time of the `split`."""
    weight = a.size * b.size / (a.size + b.size + _TINY)
    dx = b.x - a.x
    dt = b.t - a.t
    within = a.tt + b.tt + _TINY
    total = within + weight * dt**2
    beside_a_line = weight * within / total * (dx - (a.tx + b.tx) * (dt / within)) ** 2

    lead = split - a.t
    lag = b.t - split
    information = (a.tt * b.tt + weight * (a.tt * lag**2 + b.tt * lead**2)) / total
    unit = 1 / (total * namespace(dx).sqrt(information + 1e-3))
    score = (
        b.tx * ((a.tt + weight * dt * lead) * unit)
        - a.tx * ((b.tt + weight * dt * lag) * unit)
        + dx * (weight * (lag * a.tt - lead * b.tt) * unit)
    )
    return weight * dx**2, beside_a_line, score**2


def _growth(squares: Array, is_tested: Array, width: int, stride: int) -> Array:
    """Return a lower confidence bound on each panel's usual statistic. Roots keep changes out."""
    xp = namespace(squares)
    ones = xp.ones_like(squares[0])
    count = matmul(is_tested, ones) + _TINY
    roots = matmul(xp.sqrt(xp.sqrt(squares + _TINY**2)) * is_tested, ones)
    error = xp.sqrt(2 * (width / stride) / count)
    return (roots / (_FOURTH_ROOT * xp.maximum(count, 1))) ** 4 * xp.exp(-_GROWTH_ERRORS * error)


def _over_panels(
    contrasts: tuple[Array, Array, Array], is_tested: Array, levels: Array, frame: Frame
) -> Array:
    """Return the `TESTS` and the coverage. A panel weighs less if its noise's level is high."""
    xp = namespace(levels)
    asked, beside_a_line, rival = contrasts
    whole = len(levels)
    of_whole = frame.is_whole / levels
    weights = frame.shares * xp.concatenate([of_whole, xp.ones_like(frame.shares[whole:])])
    mean_weight = (weights.sum() + _TINY**3) / (frame.shares.sum() + _TINY**3)
    is_shared = len(is_tested) == 1
    coverage = (
        is_tested[0] if is_shared else matmul(weights / (weights.sum() + _TINY**3), is_tested)
    )
    unit = 1 / (mean_weight * xp.maximum(coverage, _TINY))
    of_whole = of_whole / (top(of_whole) + _TINY**3)
    sparse = xp.sqrt(matmul(of_whole**2, xp.minimum(asked[:whole], _LARGEST) ** 2) + _TINY**2)
    dense, beside_a_line, rival = (matmul(weights, x) * unit for x in contrasts)
    return xp.stack([dense, beside_a_line, sparse, rival, coverage]).clip(0, _LARGEST)


def statistics(
    values: Float[Array, "n m"],
    row_weights: Float[Array, " n"],
    frame: Frame,
    grid: Grid,
    is_slope: Bool[Array, ""],
) -> Statistics:
    """Take all scales in turn. Two windows that meet at a split are one window of the next."""
    xp = namespace(values)
    whole = len(frame.is_whole)
    size = frame.seen.T * row_weights
    is_seen = (size > 0).astype(size.dtype)
    x = values.T * is_seen
    single_rows = Moments(size, frame.times * is_seen, 0 * size, x, 0 * x)
    # Entry i is the window that ends at slot i.
    ending = Moments(*(extended(x, 1, grid.n + 1) for x in single_rows))
    levels = xp.ones_like(frame.shares[:whole])
    expected = levels
    by_scale = []
    for width, stride, count in zip(grid.widths, grid.strides, grid.slot_counts, strict=True):
        reach = width // stride
        ending = Moments(*(extended(x, reach, 2 * reach + count) for x in ending))
        a = Moments(*(x[:, :-reach] for x in ending))
        b = Moments(*(x[:, reach:] for x in ending))
        before, after = (Moments(*(x[:, reach:] for x in side)) for side in (a, b))
        is_tested = (before.size * after.size > 0).astype(size.dtype)
        split = extended(frame.times[::stride], 0, count)
        step, beside_a_line, bend = _contrasts(before, after, split)
        if width == 1:  # two rows show neither a line nor a bend
            beside_a_line = bend = step
        asked, rival = _swapped(is_slope, step, bend * is_tested)
        by_scale.append(_over_panels((asked, beside_a_line, rival), is_tested, expected, frame))

        usual = xp.maximum(levels, _growth(asked[:whole], is_tested[:whole], width, stride))
        expected = usual * xp.minimum(usual / levels, 4)  # at the next scale, if it grows on
        levels = usual
        ending = Moments(*(x[:, :: grid.step_to_next(width)] for x in _merged(a, b)))
    table = xp.hstack(by_scale)
    return Statistics(table[:-1], table[-1])


def _swapped(is_swapped: Array, one: Array, other: Array) -> tuple[Array, Array]:
    if isinstance(is_swapped, bool | np.bool_):
        return (other, one) if is_swapped else (one, other)
    xp = namespace(one)
    return xp.where(is_swapped, other, one), xp.where(is_swapped, one, other)
