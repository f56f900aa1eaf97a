"""The serial dependence of the noise, fitted to the distances between rows of one segment.

The model is a variogram with q free increments and, optionally, a geometric tail. That covers
MA(q), ARMA(1, q) and a random walk with added noise.
"""

import dataclasses
import functools

import numpy as np

from jaxseg._analysis.auto.windows import Windows, covariances, response, stationary_variance

_LAGS = np.array([*range(1, 13), 14, 16, 20, 24, 32, 48, 64, 96, 128])
_TEST_BLEND = 0.2
_MAX_ORDER = 10
_RATES = np.concatenate([np.linspace(-0.9, 0.9, 19), 1 - 0.1 / 2.0 ** np.arange(1, 8), [1]])
_ZOOM = np.linspace(0, 1, 17)
_FREQUENCIES = np.pi * (np.arange(512) + 0.5) / 512
_SINES = np.sin((np.arange(3 * _LAGS[-1])[:, None] + 0.5) * _FREQUENCIES)
_GAINS = 1 - np.cos(_LAGS[:, None] * _FREQUENCIES)


def lags_for(n: int) -> np.ndarray:
    return _LAGS[max(n // 2, min(n - 1, 3)) >= _LAGS]


def _tail(lags: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
    """Return 1 + rate + ... + rate^(lag - 1)."""
    near_one = np.abs(1 - rate) < 1e-9
    # Powers past the last that matters are slow to underflow.
    powers = rate ** np.minimum(lags, np.ceil(45 / np.maximum(1 - np.abs(rate), 1e-9)))
    return np.where(near_one, lags, (1 - powers) / np.where(near_one, 1, 1 - rate))


def _basis(lags: np.ndarray, order: int, rate: float | None) -> np.ndarray:
    """Return the model's linear terms, then those along which it is also uncertain."""
    if rate is None:
        return (lags[:, None] > np.arange(order + 1)).astype(float)
    tail = _tail(lags, rate)
    steps = lags[:, None] > np.arange(order)
    doubts = [(tail - _tail(lags, rate - 1e-6)) / 1e-6] + [lags > order] * (rate > 0.3)
    return np.column_stack([steps, tail, *doubts])


def _table(variogram: np.ndarray) -> np.ndarray:
    twice = np.cumsum(np.cumsum(variogram, axis=0), axis=0)
    return np.concatenate([np.zeros_like(twice[:1]), twice])


@dataclasses.dataclass(frozen=True, eq=False)
class Variogram:
    """Half the expected squared distance between rows, summed over panels, by their lag."""

    values: np.ndarray  # at lags 0, ..., n
    order: int = 1
    rate: float | None = None
    reach: int = 1  # the lag at which the variance is read off
    errors: np.ndarray | None = None  # independent directions of error in `values`, as columns
    least_blend: float = 0.0

    @classmethod
    def white(cls, level: float, n: int) -> "Variogram":
        return cls(np.minimum(np.arange(n + 1), 1) * level)

    @functools.cached_property
    def table(self) -> np.ndarray:
        return _table(self.values)

    @functools.cached_property
    def correlation(self) -> float:
        """The correlation of neighbouring rows, as far as the fitted lags show it."""
        return float(1 - self.values[1] / max(self.values[self.reach], self.values[1] / 2))

    @functools.cached_property
    def blend(self) -> float:
        """The CUSUM's share of the contrast. It is best for AR(1) noise of this correlation."""
        rho = max(self.correlation, 0)
        return max((1 - rho) ** 2 / ((1 - rho) ** 2 + rho), self.least_blend)

    @functools.cached_property
    def for_tests(self) -> "Variogram":
        """The same noise with a contrast that also sees a change spread over several rows."""
        return self.blended(_TEST_BLEND)

    def blended(self, least: float) -> "Variogram":
        return self if self.blend >= least else dataclasses.replace(self, least_blend=least)

    def variance(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return stationary_variance(self.table, left, right, self.blend, 1 - self.blend)

    def cautious_variance(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return `variance` one error up, and off the zero that cancelling noise may fit."""
        return np.maximum(
            self.variance(left, right) + self.standard_error(left, right),
            self.values[1] * (response(left, right, self.blend) / 100 + 0.01),
        )

    def covariances(self, one: Windows, other: Windows) -> np.ndarray:
        return covariances(lambda p, q: self.table[np.abs(p - q)], one, other, self.blend)

    @functools.cached_property
    def _error_tables(self) -> np.ndarray:
        return np.zeros((0, 0)) if self.errors is None else _table(self.errors).T

    def standard_error(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the error of `variance`."""
        each = (
            stationary_variance(table, left, right, self.blend, 1 - self.blend) ** 2
            for table in self._error_tables
        )
        return np.sqrt(sum(each, np.zeros(left.shape)))


def _whitener(lags: np.ndarray, observed: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Invert a root of the empirical variogram's covariance, from Bartlett's formula.

    The formula needs a spectral density. It comes from the empirical variogram made monotone,
    which errs towards positive dependence and so towards larger errors.
    """
    rising = np.maximum.accumulate(observed)
    increments = np.diff(np.interp(np.arange(lags[-1] + 1), [0, *lags], [0, *rising]))
    increments = np.minimum(increments, rising[0])  # no more persistent than a random walk
    fading = increments[len(increments) // 2 :].mean() * np.linspace(1, 0, 2 * len(increments))
    increments = np.concatenate([increments, fading * (len(lags) > 2)])
    density = increments @ _SINES[: len(increments)] / np.sin(_FREQUENCIES / 2)
    rho = 1 - rising[0] / rising[-1]
    likeness = rising[0] * (1 + rho) / (1 + rho**2 - 2 * rho * np.cos(_FREQUENCIES))
    gain = _GAINS[np.searchsorted(_LAGS, lags)] * np.maximum(density, likeness / 4)
    covariance = 2 * gain @ gain.T / len(_FREQUENCIES) / np.maximum.outer(pairs, pairs)
    return np.linalg.inv(np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance))))


def _select(
    lags: np.ndarray, whitener: np.ndarray, observed: np.ndarray, penalty: float
) -> tuple[int, float | None, float]:
    """Choose the order and the rate by BIC. Also return the lack of fit, one at the least."""
    count = len(lags)
    orders = np.arange(min(_MAX_ORDER, max(count - 4, min(count, 2))) + 1)
    basis = np.linalg.qr(whitener @ (lags[:, None] > orders[:-1]), mode="complete")[0]
    y, beyond = basis.T @ whitener @ observed, np.arange(count) >= orders[:, None]
    plain, rotation = beyond @ y**2, basis.T @ whitener

    def with_tail(rates: np.ndarray) -> np.ndarray:
        tails = (rotation @ _tail(lags[:, None], rates[:, None, :])) * beyond[:, :, None]
        lean, size = y @ tails, np.sum(tails**2, axis=1)
        # A slow tail that fell would run the variance below zero.
        valid = (size > 1e-12 * np.sum(whitener**2)) & ((lean > 0) | (rates <= 0.7))
        return plain[:, None] - np.where(valid, lean**2 / np.where(valid, size, 1), 0)

    rates = np.tile(_RATES, (len(orders), 1))
    for _ in range(2):
        best = np.argmin(with_tail(rates), axis=1)
        low, high = (rates[orders, np.clip(best + side, 0, rates.shape[1] - 1)] for side in (-1, 1))
        rates = low[:, None] + (high - low)[:, None] * _ZOOM
    rates = rates[orders, np.argmin(with_tail(rates), axis=1), None]
    tailed = with_tail(rates)[:, 0]
    spare = count - orders[-1] - 2
    misfit = max(tailed[-1] / spare, 1) if spare > 0 else 1
    # White noise is AR(1) with rate zero: a dependence too weak to prove is still allowed for.
    scores = np.concatenate(
        [
            np.where(orders >= min(2, count), plain / misfit + penalty * (orders + 0.75), np.inf),
            np.where(
                (orders + 2 <= count) & (tailed < plain),
                tailed / misfit + penalty * (orders + 2),
                np.inf,
            ),
        ]
    )
    has_tail, order = divmod(int(np.argmin(scores)), len(orders))
    loss, size = (tailed[order], order + 2) if has_tail else (plain[order], order)
    spare = count - size
    misfit = max(loss / (spare + 2 * np.sqrt(2 * spare)), 1) if spare > 0 else 1
    return order, float(rates[order, 0]) if has_tail else None, misfit


def fit(observed: np.ndarray, pairs: np.ndarray, n: int, panels: float) -> Variogram:
    """Fit the model by generalised least squares.

    `observed` is the empirical variogram at `lags_for(n)`, a mean over `pairs` pairs of rows.
    """
    known = pairs >= np.minimum(pairs[0], 2)
    lags, observed, pairs = lags_for(n)[known], observed[known], pairs[known]
    level = observed[0]
    whitener = _whitener(lags, observed / level, pairs * panels)
    order, rate, misfit = _select(lags, whitener, observed / level, np.log(panels * pairs[0] + 3))
    design = whitener @ _basis(lags, order, rate)
    terms = order + (rate is not None)
    coefficients = np.linalg.lstsq(design[:, :terms], whitener @ observed, rcond=None)[0]
    everywhere = _basis(np.arange(n + 1), order, rate)
    _, size, directions = np.linalg.svd(design, full_matrices=False)
    spread = np.where(size > 1e-9 * size[0], level * np.sqrt(misfit) / np.maximum(size, 1e-300), 0)
    values = everywhere[:, :terms] @ coefficients
    values[1:] = np.maximum(values[1:], level * 1e-3)
    return Variogram(
        values, order, rate, int(lags_for(n)[-1]), everywhere @ (directions.T * spread)
    )
