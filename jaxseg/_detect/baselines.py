"""What a statistic would be without a change, under each of three beliefs about the noise.

- steady: the noise has short memory, so the finer scales predict this one. The most powerful.
- usual: the noise is whatever most slots of this scale show. It allows for wandering.
- sides: the noise is what the two windows show within themselves (as in Shao and Zhang 2010).
  It allows for a noise that differs from place to place, and shows other changes nearby.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseg._core.eager import Array, accumulated, extended, fold
from jaxseg._core.forms import matmul, namespace
from jaxseg._detect.grid import BLOCK, Grid
from jaxseg._detect.windows import Statistics

_FLOOR = 1e-4  # of a statistic, so that data without noise has a baseline
# The weight of each next finer scale in the sides' level: for each test, so that the coarse ones
# tell, and then for the dense test again, which gives the pooled variance of a t-test.
_DECAYS = (1 / 3, 1 / 3, 1 / 3, 1 / 3, 1)
_CAP = 5.0  # of a statistic, in the noise's variance
_PRIOR_WEIGHT = 0.15  # of the steady level in a side's, in slots


class Baselines(NamedTuple):
    ratios: Float[Array, "tests slots"]  # of the statistics to their steady level
    steady: Float[Array, "tests scales"]
    usual: Float[Array, "tests scales"]  # of the ratios
    sides: Float[Array, "2 tests+1 slots"]  # of the ratios, before and after each slot
    both_sides: Float[Array, "tests+1 slots"]


def normal_score(ratio: Array, freedom: Array) -> Array:
    """Return about the normal quantile of a mean of squares (Wilson and Hilferty 1931)."""
    xp = namespace(ratio)
    variance = 2 / (9 * freedom)
    return (xp.exp(xp.log(ratio + 1e-9) / 3) - 1 + variance) / xp.sqrt(variance)


def _effective_widths(grid: Grid, rows: Array, dtype: np.dtype) -> Float[Array, " slots"]:
    """Return the h whose statistic has the mean of a slot's, where the data's ends cut it short.

    Under any moving average noise, that mean is linear in 1 / h.
    """
    width = 1 << grid.slot_scale
    a, b = (x.clip(1, width).astype(dtype) for x in (grid.slot_row, rows - grid.slot_row))
    return 1.5 * a * b * (a + b) / (a * a + a * b + b * b)


def _usual(values: Array, weights: Array, freedom: Array, grid: Grid) -> Array:
    """Return each scale's mean away from the changes, by a one-sided M-estimate of cube roots."""
    xp = namespace(values)
    members = (grid.block_scale[:, None] == xp.arange(len(grid.widths))).astype(values.dtype)
    roots = xp.exp(xp.log(values) / 3).reshape(len(values), -1, BLOCK)
    weights = weights.reshape(-1, BLOCK)
    variance = 2 / (9 * freedom[:, None])
    ones = xp.ones(BLOCK, values.dtype)

    def refit(level: Array, _: int) -> Array:
        slope = 1 / (level * 2.5 * xp.sqrt(variance))
        at_blocks, slope = (matmul(x, members.T)[..., None] for x in (level, slope))
        excess = xp.maximum(roots - at_blocks, 0) * slope
        kept = weights / (1 + (excess * excess) ** 2)
        total, count = (matmul(matmul(x, ones), members) for x in (kept * roots, kept))
        return (total + 1e-9) / (count + 1e-9)

    start = xp.full_like(values, 1e5, shape=(len(values), len(grid.widths)))
    usual = (fold(refit, start, np.arange(4)) / (1 - variance)) ** 3
    # Where a few panels often stand still, that settles on zero. A winsorized mean does not.
    capped = xp.minimum(values, _CAP).reshape(roots.shape) * weights
    total, count = (matmul(matmul(x, ones), members) for x in (capped, weights))
    return xp.maximum(usual, 0.7 / xp.sqrt(freedom[:, None]) * total / (count + 1e-9))


def _steady(usual: Array, windows: Array, freedom: Array) -> Float[Array, "tests scales"]:
    """Follow the usual levels while there are enough windows, and then extrapolate them.

    Under short memory each scale adds half of what the one before it did.
    """
    xp = namespace(usual)
    count = freedom * windows[:, None]
    gains = count / (count + 60) * (windows**2 / (windows**2 + 50))[:, None]
    # The first scales of a short series have little to go on, but nothing else has more.
    gains = xp.maximum(gains, (0.5 ** np.arange(len(windows), dtype=usual.dtype))[:, None] ** 2)

    def filtered(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple, Array]:
        level, rise = state
        seen, gain = given
        predicted = xp.maximum(level + rise / 2, level / 2)
        updated = predicted + gain * (seen - predicted)
        return (updated, updated - level), updated

    return accumulated(filtered, (usual[:, 0], 0 * usual[:, 0]), (usual.T, gains)).T


def _at_widths(levels: Float[Array, "tests scales"], widths: Array) -> Float[Array, "tests slots"]:
    xp = namespace(levels)
    below = xp.floor(xp.log2(widths)).clip(0, levels.shape[1] - 2).astype(np.int32)
    share = 2 - (2 << below).astype(widths.dtype) / widths
    return xp.take(levels, below, 1) * (1 - share) + xp.take(levels, below + 1, 1) * share


def _sides(ratios: Array, is_tested: Array, grid: Grid) -> tuple[Array, Array]:
    """Return the weighted sums of the ratios within each slot's two windows, and their weights.

    A window's is that of its middle slot at the next finer scale, and of its two halves. None of
    them reaches across the slot itself.
    """
    xp = namespace(ratios)
    count = len(_DECAYS)
    terms = xp.vstack([ratios, ratios[:1], xp.ones_like(ratios[:2])]) * is_tested
    decays = np.array([*_DECAYS, *_DECAYS[-2:]], ratios.dtype)[:, None]
    ending = 0 * terms[:, :1]
    by_scale = []
    for width, stride, slots in zip(grid.widths, grid.strides, grid.slots, strict=True):
        reach = width // stride
        length = reach + slots.stop - slots.start
        ending = extended(ending, reach, reach + length)
        before = ending[:, :-reach]
        after = ending[:, reach:]
        by_scale.append(xp.stack([before, after])[..., reach:])
        ending = extended(terms[:, slots], reach, length) + decays * (before + after)
        ending = ending[:, :: grid.step_to_next(width)]
    sums = xp.concatenate(by_scale, axis=2)
    return sums[:, :count], sums[:, np.array([count] * (count - 1) + [count + 1])]


def of(
    statistics: Statistics, freedom: Float[Array, " tests"], rows: Array, grid: Grid
) -> Baselines:
    xp = namespace(freedom)
    dtype = freedom.dtype
    values = statistics.values + _FLOOR
    is_tested = (statistics.coverage > 0).astype(dtype)
    widths = _effective_widths(grid, rows, dtype)
    fullness = widths / (1 << grid.slot_scale).astype(dtype)
    usual = _usual(values, statistics.coverage * (fullness * fullness) ** 2, freedom, grid)
    windows = rows.astype(dtype) / np.array(grid.widths, dtype)
    # A scale that only padding makes must not bend the curve below it.
    steady = _steady(xp.where(windows > 1, usual, usual[:, :1]), windows, freedom)
    ratios = xp.where(is_tested > 0, values / _at_widths(steady, widths), 1)
    sums, weights = _sides(ratios, is_tested, grid)
    return Baselines(
        ratios=ratios,
        steady=steady,
        usual=usual / steady,
        sides=(sums + _PRIOR_WEIGHT) / (weights + _PRIOR_WEIGHT),
        both_sides=(sums[0] + sums[1] + _PRIOR_WEIGHT) / (weights[0] + weights[1] + _PRIOR_WEIGHT),
    )
