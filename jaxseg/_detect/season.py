"""Fitting a season: a profile by phase, sinusoids, and an amplitude that may follow the level.

All are fitted to steps, where a change of level is one row, and that row is weighted down.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxseg._core.eager import Array, fold, grouped, shifted
from jaxseg._core.forms import divide, matmul, namespace
from jaxseg._detect.frame import Frame
from jaxseg._detect.periods import Periods

Smoother = Callable[[Array, Array], Array]  # from steps and their weights, to fitted values
_ROUNDS = 3
_AMPLITUDE_VARIANCE = 0.1  # a priori, relative to the mean amplitude
_FEWEST_ROWS = 8  # on each side, that give the amplitude


def _by_phase(frame: Frame, period: Array) -> Smoother:
    xp = namespace(frame.times)
    n = len(frame.times)
    phase = frame.times.round().astype(np.int32) % xp.maximum(period, 1)
    order = xp.argsort(phase, stable=True)
    bins = xp.arange(1, n + 1, dtype=frame.times.dtype)[:, None]
    length = xp.maximum(period, 1).astype(bins.dtype)
    # A step over missing ticks holds theirs too, so a full correction would overshoot.
    density = (frame.inner.sum() / xp.maximum(frame.times[-1], 1)).clip(0, 1) * (period > 0)

    def fitted(steps: Array, weights: Array) -> Array:
        terms = xp.column_stack([steps * weights[:, None], weights])
        sums = grouped("add", terms[order], phase[order], n)
        profile = (sums[:, :-1] / (sums[:, -1:] + 1e-12)).cumsum(axis=0)
        profile -= profile[-1] * bins / length  # what does not come back is a trend
        profile -= matmul((bins <= length).T / length, profile)
        return density * profile[phase]

    return fitted


def _by_sinusoids(frame: Frame, periods: Periods) -> Smoother:
    """Their amplitudes may drift linearly, which also makes up for an inexact frequency."""
    xp = namespace(frame.times)
    t = frame.times
    turns = periods.frequencies[:, None] * t
    angles = 2 * np.pi * (turns - xp.floor(turns))
    sizes = (periods.strengths / xp.sin(np.pi * xp.maximum(periods.frequencies, 1e-6)))[:, None]
    waves = xp.vstack([sizes * xp.sin(angles), sizes * xp.cos(angles)])
    waves = xp.vstack([waves, (t / xp.maximum(t[-1], 1) - 0.5) * waves])
    basis = xp.vstack([waves, t])  # time itself keeps a trend out of the fit
    basis = basis - shifted(basis, -1, axis=1)

    def fitted(steps: Array, weights: Array) -> Array:
        weighted = basis * weights
        ridge = (1e-3 * weights.sum() + 0.1) * xp.eye(len(basis), dtype=t.dtype)
        coefficients = xp.linalg.solve(matmul(weighted, basis.T) + ridge, matmul(weighted, steps))
        return matmul(waves.T, coefficients[:-1])

    return fitted


def _amplitude(residuals: Array, season: Array, frame: Frame, periods: Periods) -> Array:
    """Regress what is left of the steps on the season's, over a period to each side of a row."""
    xp = namespace(residuals)
    n = len(residuals)
    period = xp.where(periods.period > 0, periods.period, 1 / (periods.frequencies[0] + 1e-6))
    rows = period * frame.inner.sum() / xp.maximum(frame.times[-1], 1)
    reach = rows.round().clip(_FEWEST_ROWS, n + _FEWEST_ROWS).astype(np.int32)
    norms = frame.norms(residuals)
    terms = xp.stack([matmul(x * season, frame.shares) for x in (residuals, season)])
    sums = shifted((terms * frame.step_weights(norms) ** 2).cumsum(axis=1), -1, 1, n + 1)
    row = xp.arange(n)
    products, squares = sums[:, (row + reach + 1).clip(0, n)] - sums[:, (row - reach).clip(0)]
    ridge = frame.typical(norms) ** 2 / (frame.panels * _AMPLITUDE_VARIANCE)
    return 1 + divide(products, squares.clip(0) + ridge).clip(-1, 5)


def fitted(values: Float[Array, "n m"], frame: Frame, periods: Periods) -> Float[Array, "n m"]:
    """Return each column's season, by backfitting with reweighted least squares."""
    xp = namespace(values)
    smoothers = []
    if xp is not np or periods.period:
        smoothers.append(_by_phase(frame, periods.period))
    if xp is not np or periods.strengths.any():
        smoothers.append(_by_sinusoids(frame, periods))
    if not smoothers:
        return 0 * values

    def refit(season: Array, _: int) -> Array:
        for smoother in smoothers:
            residuals = frame.steps(values - season)
            season = season + smoother(residuals, frame.step_weights(frame.norms(residuals)) ** 4)
        return season

    season = fold(refit, 0 * values, np.arange(_ROUNDS))
    steps = frame.steps(season)
    return season * _amplitude(frame.steps(values) - steps, steps, frame, periods)[:, None]
