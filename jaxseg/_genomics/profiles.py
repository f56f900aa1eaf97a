"""One panel between its own changes: the segments' means, and how well they are known."""

from typing import NamedTuple

import numpy as np

from jaxseg._core.means import zeroed
from jaxseg._fits.panels import Structure
from jaxseg._genomics import alleles, tracks

_WAVE_ROWS = 2**16  # that measure it
_POOLED = 10  # values' worth of the sample's noise, in a segment's own


class Profile(NamedTuple):
    edges: np.ndarray
    means: np.ndarray  # with every other term at its average, or NaN if unobserved
    counts: np.ndarray  # of observed values
    coefficients: np.ndarray  # of the covariates, the trend and the season
    errors: np.ndarray  # of the means, or NaN if the values are unknown
    noise: float  # the deviation of a value of average weight
    wave: float = 0.0  # and a cautious one of its slow part
    freedom: float = np.inf  # of the Student's t whose tails the noise has
    imbalance: alleles.Imbalance | None = None


def _errors(
    residuals: np.ndarray, weights: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Allow for the sample's wave, and for a segment that is noisier than the rest."""
    noise = float(tracks.noise(residuals[None], weights[None])[0, 0])
    mass = np.add.reduceat(weights, edges[:-1], dtype=float)
    freedom = np.maximum(np.add.reduceat(weights > 0, edges[:-1], dtype=int) - 1, 0)
    squares = np.add.reduceat(weights * residuals**2, edges[:-1], dtype=float)
    variances = np.maximum((squares + _POOLED * noise**2) / (freedom + _POOLED), noise**2)
    wave = tracks.white_and_wave(
        residuals[None, :_WAVE_ROWS] / (noise or 1), weights[None, :_WAVE_ROWS]
    )[1]
    errors = np.sqrt(variances * tracks.long_run(wave, mass) / np.where(mass, mass, np.nan))
    return errors, noise, noise * float(np.sqrt(wave[0]))


def _freedom(residuals: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> float:
    """Match the kurtosis, within the longest segment, less two of its standard errors."""
    longest = np.diff(edges).argmax()
    rows = slice(edges[longest], min(edges[longest + 1], edges[longest] + _WAVE_ROWS))
    squares = (weights[rows] * residuals[rows] ** 2)[weights[rows] > 0]
    if not squares.any():
        return np.inf
    excess = np.mean((squares / squares.mean()) ** 2) - 3 - 2 * np.sqrt(24 / len(squares))
    return 4 + 6 / excess if excess > 0 else np.inf


def fitted(
    values: np.ndarray,
    structure: Structure,
    weights: np.ndarray | None,
    baf: np.ndarray | None,
) -> Profile:
    """Fit one panel's values between the structure's edges."""
    fit = structure.fit(values[:, None].astype(np.float64))
    means = structure.design.weighted_means(fit, None if weights is None else weights[:, None])
    residuals = fit.residuals[:, 0]
    precisions = np.float32(1) * ~np.isnan(residuals)
    if weights is not None:
        precisions *= np.nan_to_num(weights)
    precisions /= precisions.sum() / max(np.count_nonzero(precisions), 1) or 1
    errors, noise, wave = _errors(zeroed(residuals), precisions, structure.edges)
    return Profile(
        edges=structure.edges,
        means=means[:, 0],
        counts=fit.counts[:, 0],
        coefficients=fit.coefficients[:, 0],
        errors=errors,
        noise=noise,
        wave=wave,
        freedom=_freedom(zeroed(residuals), precisions, structure.edges),
        imbalance=None if baf is None else alleles.imbalance(baf, structure.edges),
    )
