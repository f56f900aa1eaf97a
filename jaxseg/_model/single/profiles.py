"""Panels in units of their own noise, around their own baseline, with shared waves taken out."""

import dataclasses
import functools

import numpy as np

from jaxseg._model.factors import MOST_FACTORS, factors
from jaxseg._model.means import levels, squares
from jaxseg._model.terms import centred

SHORTEST = 2  # rows in a segment; a single row is an outlier
LONE = 1.5  # deviations that a value may lie beyond both of its neighbours
SLIGHT = 0.45  # deviations: levels nearer the baseline than this are unlikely to be events
LEVEL_SPREAD = 1.5  # deviations: the scale of the prior on a segment's level, which has heavy tails
_COMPRESSED = 4.0  # deviations, from which copy numbers are noisier the further out they lie
_MOST_WAVES = 3
_MAD = 1.4826


@dataclasses.dataclass(frozen=True, eq=False)
class Profiles:
    """Arrays are (panels, n). A missing value is 0, with weight 0."""

    values: np.ndarray
    weights: np.ndarray
    excess: np.ndarray  # (panels, 1): the variance of a long mean over white noise's, less 1

    @functools.cached_property
    def sums(self) -> np.ndarray:
        return levels(self.values * self.weights)

    @functools.cached_property
    def masses(self) -> np.ndarray:
        return levels(self.weights)

    def precision(self, mass: np.ndarray) -> np.ndarray:
        """Return the inverse variance of a mean over so much weight."""
        return mass / (1 + self.excess * np.maximum(mass - 1, 0) / (mass + 7))

    def evidence(self, total: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Return the log Bayes factor of a level of its own against the baseline."""
        square, precision = (total / np.maximum(mass, 1e-9)) ** 2, self.precision(mass)
        error = 1 / np.maximum(precision, 1e-9)
        far, near = (
            1 + square / (2 * (LEVEL_SPREAD**2 + error)),
            np.square(1 + SLIGHT**2 / (square + error)),
        )
        odds = (1 + precision * LEVEL_SPREAD**2) * far * np.square(far * near)
        # What a short run gains by its lower variance is bounded, or it would pay to cut long ones.
        lasting = mass / (1 + self.excess)
        return (square * lasting + np.minimum(square, 4) * (precision - lasting) - np.log(odds)) / 2


def _spread(x: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return each row's robust root mean square over the entries in use."""
    sizes, count = np.abs(x) * used, np.maximum(used.sum(axis=1, keepdims=True), 1)
    scale = 1.25 * sizes.sum(axis=1, keepdims=True) / count
    for _ in range(3):  # Huber's proposal 2, at 2.5 deviations
        clipped = np.minimum(sizes, 2.5 * scale)
        scale = np.sqrt(np.einsum("ij,ij->i", clipped, clipped)[:, None] / count / 0.978)
    return scale


def _inflation(x: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """Return the variance of blocks over white noise's, by medians, which changes leave alone."""
    sums, masses = (np.diff(levels(a)[:, ::size]) for a in (x * weights, weights))
    if sums.shape[1] < 3:
        return np.ones((len(x), 1))
    masses = np.maximum(masses, 1e-9)
    steps = np.abs(np.diff(sums / masses)) / np.sqrt(1 / masses[:, 1:] + 1 / masses[:, :-1])
    steps = np.ma.masked_where(np.minimum(masses[:, 1:], masses[:, :-1]) < 1e-6, steps)
    own = 2 * np.log(np.maximum(_MAD * np.ma.median(steps, axis=1).filled(1), 0.1))
    error = 6 / steps.shape[1]  # the variance of that logarithm
    real = max(own.var() - error, 0)
    shrunk = own.mean() + (own - own.mean()) * real / (real + error)
    doubt = np.sqrt(error / len(x))
    return np.maximum(np.exp(shrunk - doubt), 1)[:, None]


def _carried(x: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Fill each gap with the value before it, or at the start with the first."""
    rows = np.where(seen, np.arange(x.shape[1]), seen.argmax(axis=1)[:, None])
    return np.nan_to_num(np.take_along_axis(x, np.maximum.accumulate(rows, axis=1), axis=1))


def _moves(x: np.ndarray) -> np.ndarray:
    """Return differences, which are nearly blind to changes that are not known yet.

    Those between neighbours would take a trend from the first and last values alone, so distant
    ones follow, weighted to matter for slow terms only.
    """
    lag = max(x.shape[1] // 10, 1)
    return np.hstack([np.diff(x), (x[:, lag:] - x[:, :-lag]) / lag**0.5])


class Cleaner:
    """Standardizes panels once, and takes baseline, covariates and waves out given a fit."""

    def __init__(
        self, y: np.ndarray, weights: np.ndarray | None, terms: np.ndarray, genomic: bool
    ) -> None:
        x = np.array(y.T, float, order="C")
        seen = ~np.isnan(x)
        if np.nanmin(x, initial=0) >= 0 and (x[seen] == np.round(x[seen])).all():
            x = np.sqrt(x + 0.375)  # Anscombe's transform, which evens out the noise of counts
        x = x if seen.all() else _carried(x, seen)
        self.weights = seen.astype(float)
        if weights is not None:
            self.weights *= np.nan_to_num(weights.T)
            self.weights /= np.maximum(self.weights.sum(1) / np.maximum(seen.sum(1), 1), 1e-300)[
                :, None
            ]
        x -= np.median(x[:, :: max(x.shape[1] // 2048, 1)], axis=1, keepdims=True)
        x /= np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-300)

        self.basis, self.loadings = np.zeros((0, x.shape[1])), np.zeros((len(x), 0))
        if len(terms):
            _, sizes, rows = np.linalg.svd(centred(terms), full_matrices=False)
            self.basis = rows[sizes > 1e-9 * sizes.max()]
            x -= _moves(x) @ np.linalg.pinv(_moves(self.basis)) @ self.basis
        used = seen[:, 1:]
        noise = 1 / np.maximum(self.weights, 1e-9)
        even = 1 / np.sqrt(noise[:, 1:] + np.where(seen, noise, 1)[:, :-1])
        x /= np.maximum(_spread(np.diff(x) * even, used), 1e-4)
        if len(x) >= MOST_FACTORS:
            # A row at which many panels jump must not pass for a wave.
            steps = np.diff(x[:, : 2**13])
            largest = np.sqrt(squares(steps))
            steps = np.clip(steps, -4, 4) * (largest <= np.quantile(largest, 0.95))
            self.loadings = factors(steps @ steps.T, steps.shape[1], len(x), _MOST_WAVES)
        self.x, self.genomic, self.corrected = x, genomic, x
        self._excess: np.ndarray | None = None

    def profiles(self, fitted: np.ndarray | None) -> Profiles:
        """Return the panels less what their residuals from `fitted` show to be no change."""
        x, weights = self.x, self.weights
        residuals = (x if fitted is None else x - fitted) * (weights > 0)
        if fitted is not None and len(self.basis):
            x = x - residuals @ self.basis.T @ self.basis
        if self.loadings.size:
            x = x - self.loadings @ (self.loadings.T @ residuals)
        self.corrected = x
        if x.shape[1] > 2:
            padded = np.pad(x, ((0, 0), (1, 1)), "reflect")
            before, after = padded[:, :-2], padded[:, 2:]
            x = np.clip(x, np.minimum(before, after) - LONE, np.maximum(before, after) + LONE)
        # The baseline is the commonest level. A median is near it, and then the fit tells.
        near = weights
        if fitted is not None:
            sample = fitted[:, :: max(x.shape[1] // 512, 1)]
            middle = np.quantile(sample, 0.5, axis=1, keepdims=True, method="nearest")
            near = weights * (np.abs(fitted - middle) < 0.2)
            x = x - ((x * near).sum(axis=1) / np.maximum(near.sum(axis=1), 1e-9))[:, None]
        else:
            x = x - np.median(x[:, :: max(x.shape[1] // 4096, 1)], axis=1, keepdims=True)
        if self.genomic:
            far = np.abs(x) > _COMPRESSED
            x[far] = np.sign(x[far]) * (_COMPRESSED + np.log1p(np.abs(x[far]) - _COMPRESSED))
        if self._excess is None:
            size = int(np.clip(x.shape[1] // 25, 4, 16))
            self._scale = np.sqrt(_inflation(x, weights, 3))
            self._excess = (
                (_inflation(x / self._scale, weights, size) - 1) * (size + 7) / (size - 1)
            )
        return Profiles(x / self._scale, weights, self._excess)
