"""What samples share that is no change: known terms, waves, and bins that are noisy in all."""

import numpy as np
from scipy import linalg, ndimage

from jaxseg._core.means import squares
from jaxseg._core.terms import centred
from jaxseg._fits.factors import MOST_FACTORS, components
from jaxseg._genomics import tracks

_MOST_WAVES = 3
_WILD = 3.0  # deviations, beyond which a residual counts no further
_CLONAL = 0.3  # the squared jumps along a factor over its squared steps, from which it is no wave
LONGEST = 100  # rows of a segment that may be a wave's
_EXPLAINED = 0.3, 0.5  # of short segments' variance over samples, between which they become wave
_LARGEST = 6.0  # of a factor's deviations, that such a segment may reach


def less_terms(x: np.ndarray, terms: np.ndarray, residuals: np.ndarray | None) -> np.ndarray:
    """Subtract each sample's regression on the terms.

    It is that of the residuals, or until there are any, that of differences at a few lags, which
    are nearly blind to changes.
    """
    if not len(terms):
        return x
    _, sizes, rows = np.linalg.svd(centred(terms), full_matrices=False)
    basis = contrasts = rows[sizes > 1e-9 * sizes.max()]
    if residuals is None:
        contrasts = 0 * basis
        n = x.shape[1]
        for lag in {1, min(8, n // 10) or 1, n // 10 or 1}:
            moves = (basis[:, lag:] - basis[:, :-lag]) / lag
            contrasts[:, lag:] += moves
            contrasts[:, :-lag] -= moves
        contrasts = np.linalg.pinv(contrasts @ basis.T) @ contrasts
    given = x if residuals is None else residuals
    return x - (given @ contrasts.T.astype(x.dtype)) @ basis.astype(x.dtype)


def shared_factors(residuals: np.ndarray) -> np.ndarray:
    """Return the samples' loadings on the factors of the differences of neighbouring bins."""
    if len(residuals) < MOST_FACTORS or residuals.shape[1] < 2 * MOST_FACTORS:
        return residuals[:, :0]
    # A row at which many samples jump must not pass for a wave.
    steps = tracks.steps(residuals)
    sizes = squares(steps)
    steps = np.clip(steps, -4, 4) * (sizes <= np.quantile(sizes, 0.95))
    return components(steps.T, _MOST_WAVES).astype(residuals.dtype)


def not_clonal(loadings: np.ndarray, fit: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Leave out the patterns in which the samples change. What is left there is missed changes."""
    limit = 4 * len(fit) ** 0.5
    jumps, steps = (np.diff(loadings.T @ x).clip(-limit, limit) for x in (fit, residuals))
    shares, turned = linalg.eigh(jumps @ jumps.T, steps @ steps.T + np.eye(len(steps)))
    return np.linalg.qr(loadings @ turned[:, shares < _CLONAL]).Q.astype(fit.dtype)


def wave_segments(
    fit: np.ndarray, starts: np.ndarray, residuals: np.ndarray, loadings: np.ndarray
) -> np.ndarray:
    """Return the short segments of a fit, where they differ between samples as the loadings do.

    An event's carriers have nothing to do with the loadings, so it stays.
    """
    lengths = np.diff(starts, append=fit.size)
    is_long = np.repeat(lengths >= LONGEST, lengths).reshape(fit.shape)
    short = fit - tracks.filled(fit, is_long) * is_long.any(axis=1, keepdims=True)
    smooth = short + ndimage.uniform_filter1d(residuals, 9, axis=1)
    along = loadings.T @ smooth
    usual = (loadings.T @ residuals).std(axis=1, keepdims=True)
    total = squares(smooth)
    share = 1 - (total - squares(along)) / (abs(total - smooth.sum(axis=0) ** 2 / len(fit)) + 1e-3)
    gate = np.interp(share, _EXPLAINED, (0, 1)) * (np.abs(along) < _LARGEST * usual).all(axis=0)
    return short * gate.astype(fit.dtype)


def waves(residuals: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Return each bin's scores, by Huber's regression over the samples: none passes on an event."""
    scores = loadings.T @ residuals
    for _ in range(3):
        left = residuals - loadings @ scores
        scores += loadings.T @ np.clip(left, -_WILD / 2, _WILD / 2, out=left)
    return scores


def bin_weights(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each bin's precision, shrunk to 1 by as much as the bins differ only by chance."""
    sizes = np.minimum(
        (residuals / (tracks.noise(residuals, weights) + 1e-3)) ** 2 * weights, _WILD**2
    )
    count = np.count_nonzero(weights, axis=0)
    mean = sizes.sum(dtype=float) / max(count.sum(), 1) + 1e-9
    variance = sizes.sum(axis=0) / np.maximum(count, 1) / mean
    pairs = np.sum(sizes.sum(axis=0) ** 2 - squares(sizes), dtype=float)
    real = max(pairs / max(np.sum(count * (count - 1.0)), 1) / mean**2 - 1, 0)
    trust = real * count / (real * count + 2)
    return (1 / (1 + trust * (variance - 1))).astype(np.float32)
