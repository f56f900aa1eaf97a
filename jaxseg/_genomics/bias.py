"""Each sample's bias, in log2, as a regression on terms of the bins that is blind to its changes.

Every block of neighbouring bins has a level of its own, and one that holds a change counts for
little. For ratios and counts the link is the logarithm, so nothing corrected is ever negative.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxseg._genomics.tracks import spread

_BLOCK = 48  # bins
_MOST_BINS = 2**15  # that are fitted
_KNOTS = 8
_CURVED = 0.1, 0.03  # prior deviations of the square of a standardized covariate, and of its bends
FREE = 10.0  # the prior deviation of a coefficient about which nothing is known
_WILD = 5.0  # deviations, beyond which a residual counts no further
_STEPS = 5  # of Gauss and Newton


class Terms(NamedTuple):
    """With a normal prior on each one's coefficient."""

    values: np.ndarray  # (p, n)
    means: np.ndarray
    deviations: np.ndarray

    @classmethod
    def joined(cls, *parts: "Terms") -> "Terms":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _curve(covariate: np.ndarray) -> Terms:
    """Return a penalized quadratic spline (Ruppert, Wand and Carroll 2003), less its mean."""
    x = (covariate - covariate.mean()) / (covariate.std() or 1)
    values = [x]
    deviations = [FREE]
    if len(np.unique(x)) > 2:
        low, high = np.quantile(x, [0.002, 0.998])
        knots = np.linspace(low, high, _KNOTS + 2)[1:-1]
        # Each bends the side away from the middle, so that it moves few bins.
        bends = [np.maximum((x - knot) * np.copysign(1, knot), 0) ** 2 for knot in knots]
        values += [x**2, *bends]
        deviations += [_CURVED[0], *[_CURVED[1]] * _KNOTS]
    centred = values - np.mean(values, axis=1, keepdims=True)
    return Terms(centred, np.zeros(len(values)), np.array(deviations))


def curves(covariates: Mapping[str, np.ndarray]) -> Terms:
    return Terms.joined(*map(_curve, covariates.values()))


def _blocks(usable: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Return rows as (blocks, bins). No block crosses a break."""
    parts = np.split(usable, np.searchsorted(usable, breaks))
    size = int(np.clip(len(usable) // 12, 2, min(_BLOCK, max(map(len, parts)))))
    blocks = np.vstack([rows[: len(rows) // size * size].reshape(-1, size) for rows in parts])
    return blocks[:: blocks.size // _MOST_BINS + 1]


class Regression:
    """What the fits of all samples share."""

    def __init__(
        self, terms: Terms, offset: np.ndarray, weights: np.ndarray, breaks: np.ndarray
    ) -> None:
        self.prior = terms
        self.rows = _blocks(np.flatnonzero(weights), breaks)
        self.offset = offset[self.rows]
        self.weights = weights[self.rows]
        self.terms = terms.values[:, self.rows]
        self.within = self.terms - _block_means(self.terms, self.weights)
        self.information = np.einsum("pbl,qbl->bpq", self.within * self.weights, self.within)

    def coefficients(self, block: np.ndarray, is_log: bool) -> np.ndarray:
        """Return those of each of some samples: (p, samples)."""
        y = np.moveaxis(block[self.rows], 2, 0).astype(float, order="C")
        weights = self.weights * np.isfinite(y)
        y = np.where(weights > 0, y, 0)
        coefficients = np.tile(self.prior.means, (len(y), 1))
        for _ in range(_STEPS):
            bias = self.offset + np.tensordot(coefficients, self.terms, 1)
            coefficients += self._step(coefficients, *_residuals(y, bias, weights, is_log))
        return coefficients.T

    def _step(
        self, coefficients: np.ndarray, residuals: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        scaled = (residuals * np.sqrt(weights)).reshape(len(coefficients), -1)
        noise = np.maximum(spread(scaled, scaled != 0), 1e-9)
        z = (scaled / noise).reshape(weights.shape)
        variances = np.sum(z**2, axis=2) / np.maximum(np.count_nonzero(weights, axis=2), 1)
        trust = 1 / np.maximum(variances / 1.5, 1) ** 2
        pulls = z.clip(-_WILD, _WILD) * np.sqrt(weights) * trust[..., None]
        pulls -= weights * pulls.sum(axis=2, keepdims=True) / (weights.sum(2, keepdims=True) + 1e-9)

        penalty = (noise / self.prior.deviations) ** 2
        score = noise * np.tensordot(pulls, self.within, ((1, 2), (1, 2)))
        score -= penalty * (coefficients - self.prior.means)
        shares = trust * weights.sum(axis=2) / self.weights.sum(axis=1)
        information = np.tensordot(shares, self.information, 1)
        information += (penalty + 1e-9 * self.rows.size)[..., None] * np.eye(coefficients.shape[1])
        return np.linalg.solve(information, score[..., None])[..., 0]


def _block_means(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = np.sum(x * weights, axis=-1, keepdims=True)
    return total / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-30)


def _residuals(
    y: np.ndarray, bias: np.ndarray, weights: np.ndarray, is_log: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return about the log2 ratios to the blocks' levels, and their weights."""
    if is_log:
        return y - bias - _block_means(y - bias, weights), weights
    x = y * np.exp2(-bias.clip(-30, 30))
    levels = _block_means(x, weights)
    return (x / np.where(levels > 0, levels, 1) - 1) / np.log(2), weights * (levels > 0)
