"""Two views of the panels: as they are, and adjusted for a season, strong factors and wild rows.

Whatever the adjustment takes out may have been the signal, so the network sees both.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseg._core.eager import Array, fold, grouped, shifted
from jaxseg._core.forms import column_sums, divide, matmul, namespace, row_products
from jaxseg._detect import periods, season
from jaxseg._detect.frame import Frame
from jaxseg._detect.periods import Periods
from jaxseg._detect.standardize import NORMAL_STEP, noise_scale

NAMES = ("raw", "adjusted")
MOST_PANELS = 20_000  # that were simulated. More count as so many, which errs towards no change.
_FAINTEST = 0.02  # noise that a fit may leave, against what it was given. Below lies its own error.
_ACROSS_A_GAP = 4.0  # noise scales: more of such a step is no factor, but what was missed


class Views(NamedTuple):
    """Along the first axis, those of `NAMES`."""

    values: Float[Array, "2 n m"]  # in units of the noise
    weights: Float[Array, "2 n"]  # of the rows
    panels: Float[Array, " 2"]  # how many independent ones the columns are worth


def effective_panels(steps: Float[Array, "n m"], most: Array) -> Float[Array, ""]:
    """Return tr(C)^2 / tr(C^2), from products of rows three or more apart (Chen and Qin 2010)."""
    xp = namespace(steps)
    twice = np.array([[1], [2], [2]], steps.dtype)
    near = xp.stack([row_products(steps, shifted(steps, lag)) for lag in range(3)])
    sizes = xp.stack([near[0] * shifted(near[0], lag) for lag in range(3)])
    products = (matmul(steps.T, steps) ** 2).sum() - (twice * near**2).sum()
    squares = xp.maximum(near[0].sum() ** 2 - (twice * sizes).sum(), 1e-3)
    has_pairs = squares > 1e-5 * near[0].sum() ** 2  # or both are rounding errors
    return 1 / xp.where(has_pairs, xp.clip(products / squares, 1 / most, 1), 1)


def _worth(steps: Float[Array, "n m"], frame: Frame) -> Float[Array, ""]:
    """Count the independent panels by the steps' directions, about a trend's."""
    xp = namespace(steps)
    weights = frame.inner / (frame.norms(steps) + 0.5)
    centred = steps - divide(matmul(weights, steps), weights.sum())
    directions = centred * weights[:, None] * (frame.shares > 0)
    return effective_panels(directions, xp.minimum(frame.panels, MOST_PANELS))


def _rescaled(steps: Float[Array, "n m"], frame: Frame) -> Float[Array, "n m"]:
    """Put each whole panel, and the pool as one, in units of its noise."""
    xp = namespace(steps)
    whole = len(frame.is_whole)
    is_counted = frame.seen[:, :whole] * frame.inner[:, None]
    of_whole = noise_scale(steps[:, :whole] * is_counted, column_sums(is_counted))
    of_pool = 0.8 * frame.typical(frame.norms(steps)) / NORMAL_STEP
    scales = xp.concatenate([of_whole, xp.full_like(steps[0, whole:], of_pool)])
    return steps / xp.maximum(scales, _FAINTEST)


def _without_factors(steps: Float[Array, "n m"], frame: Frame) -> Float[Array, "n m"]:
    """Subtract a ridge regression on all the panels, which spares the Marchenko-Pastur bulk."""
    xp = namespace(steps)
    is_adjacent = shifted(frame.seen, -1) > 0
    regressors = xp.where(is_adjacent, steps, steps.clip(-_ACROSS_A_GAP, _ACROSS_A_GAP))
    weights = frame.step_weights(frame.norms(regressors)) ** 2
    trend = divide(matmul(weights**2, regressors), (weights**2).sum())
    x = weights[:, None] * (regressors - trend)
    rows = xp.maximum(frame.inner.sum(), 1)
    in_pool = (frame.shares > 0).astype(x.dtype)
    cross = in_pool[:, None] * matmul(x.T, x) / rows
    total = cross.trace() + 1e-3
    edge = (1 + (frame.panels / rows) ** 0.5) ** 2 / frame.panels
    identity = xp.eye(len(cross), dtype=x.dtype)

    def refit(state: tuple[Array, Array], _: int) -> tuple[Array, Array]:
        ridge = 3 * edge * state[0]
        fit = xp.linalg.solve(cross * in_pool + ridge * identity, cross)
        bulk = ridge * (fit * in_pool * (identity - fit)).sum()  # the variance that is left
        return xp.maximum(bulk, total / 300), fit

    _, fit = fold(refit, (total, cross), np.arange(2))
    return steps - matmul(regressors, fit)


def _row_weights(steps: Float[Array, "n m"], frame: Frame, panels: Array) -> Float[Array, " n"]:
    """Weigh a row that is louder than chance allows by the inverse of its variance.

    That is minus the product of the steps into and out of it, to which a jump adds nothing.
    """
    xp = namespace(steps)
    norms = frame.norms(steps)
    product = -matmul(steps * shifted(steps, 1), frame.shares)
    variance = xp.minimum(product, xp.minimum(norms, shifted(norms, 1)) ** 2)
    limit = frame.typical(norms) ** 2 / 2 * (1.1 + 4 / panels**0.5 + 4 / panels)
    return limit / xp.maximum(variance, limit)


def centred_between_breaks(values: Float[Array, "n m"], frame: Frame) -> Float[Array, "n m"]:
    block = frame.is_break.cumsum()
    sums, counts = (grouped("add", x, block, len(block)) for x in (values * frame.seen, frame.seen))
    return values - divide(sums, counts)[block]


def of(
    values: Float[Array, "n m"], frame: Frame, seasonal: bool, longest: int
) -> tuple[Views, Periods]:
    """Return the views, and the periods of the season that the second is without."""
    xp = namespace(values)
    steps = frame.steps(values)
    raw_panels = _worth(steps, frame)
    cycles = Periods.none(values)
    if seasonal:
        cycles = periods.found_in(steps, frame, raw_panels, longest)
        steps = _rescaled(frame.steps(values - season.fitted(values, frame, cycles)), frame)
    if values.shape[1] > 1:
        steps = _rescaled(_without_factors(steps, frame), frame)
    panels = _worth(steps, frame)
    weights = _row_weights(steps, frame, panels)
    views = Views(
        values=xp.stack([values, steps.cumsum(axis=0)]),
        weights=xp.stack([xp.ones_like(weights), weights]),
        panels=xp.stack([raw_panels, panels]),
    )
    return views, cycles
