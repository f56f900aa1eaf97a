"""From the values that were read to tracks, by way of a first partition of each sample alone."""

import dataclasses

import numpy as np

from jaxseg._fits.factors import components
from jaxseg._genomics import artefacts, tracks
from jaxseg._genomics.tracks import Tracks

SMALLEST = 0.25  # deviations: a change of copy number is larger, and a wave's step need not be
_FIRST_RATE = 0.003  # so high that the first partition misses little
_SURE, _LIKELY = 5.0, 3.0  # standard errors of a jump that waves, and that noise, are fitted around
_FLOOR = 0.25  # of the baseline's signal, below which log ratios are far noisier
_IMBALANCED = 0.15  # a distance from a half, beyond which an array's noise grows with it
_LONE = 1.5  # deviations that a value may lie beyond both of its neighbours
_NORMAL_PATTERNS = 4


@dataclasses.dataclass(frozen=True)
class Cohort:
    """A stretch of rows. Matrices are (n, samples), as they were read."""

    values: np.ndarray
    breaks: np.ndarray
    terms: np.ndarray  # (p, n): covariates, trend and season
    scale: str | None = None  # of copy numbers: "log" or "linear"
    weights: np.ndarray | None = None
    alleles: np.ndarray | None = None  # the heterozygous sites' distances from a half
    normals: np.ndarray | None = None
    waves: bool = True  # whether to learn artefacts from the samples themselves


def _prepared(y: np.ndarray, scale: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return centred samples whose noise is about even, and 1 where they were observed."""
    seen = ~np.isnan(x := np.array(y.T, np.result_type(y, np.float32), order="C"))
    x = tracks.filled(x, seen)
    if x.min() >= 0 and (tracks.sampled(x) == np.round(tracks.sampled(x))).all():
        x = np.sqrt(x + 0.375)  # Anscombe's transform, for counts
    elif scale == "linear":
        x = np.log2(x.clip(0) + np.abs(x).mean(axis=1, keepdims=True) / 2 + 1e-30)
    x -= np.median(tracks.sampled(x), axis=1, keepdims=True)
    if scale is None:
        x /= np.maximum(np.abs(x).max(axis=1, keepdims=True), np.finfo(x.dtype).tiny)
    return x.astype(np.float32, copy=False), seen.astype(np.float32)


def _evened(x: np.ndarray, scale: str | None) -> np.ndarray:
    if scale != "log":
        return x
    return (1 + _FLOOR) * np.log2((np.exp2(np.minimum(x, 60)) + _FLOOR) / (1 + _FLOOR))


def _alone(
    x: np.ndarray, weights: np.ndarray, breaks: np.ndarray, lone: float = _LONE
) -> tuple[Tracks, np.ndarray]:
    z, unit = tracks.standardized(x, weights, lone)
    return Tracks(z[None], weights[None], np.zeros((1, len(z))), breaks), unit


def _of_normals(normals: np.ndarray, scale: str | None, breaks: np.ndarray) -> np.ndarray:
    """Return terms for the normals' median and components.

    The steps of each are a term of their own. They have little noise, which would shrink their
    coefficients. No term has a level on a chromosome, so a normal's sex does not matter.
    """
    x, seen = _prepared(normals, scale)
    given = (x.shape[1] * np.arange(len(x))[:, None] + breaks).ravel()
    x = (x - tracks.fitted(x, seen, given)) * seen
    x /= tracks.noise(x, seen) + 1e-9
    x -= (median := np.median(x, axis=0))
    patterns = np.vstack([median, components(x.T, min(_NORMAL_PATTERNS, len(x) // 3) or 1).T @ x])
    patterns = patterns.astype(np.float32)
    data = _alone(patterns, even := np.ones_like(patterns), breaks)[0]
    steps = tracks.fitted(patterns, even, tracks.partition(data, _FIRST_RATE / 10, SMALLEST))
    return np.vstack([steps, patterns - steps])


def cleaned(cohort: Cohort) -> tuple[Tracks, np.ndarray]:
    """Return the tracks less what is shared and is no change, and the first partition."""
    (x, seen), breaks, terms = _prepared(cohort.values, cohort.scale), cohort.breaks, cohort.terms
    breaks, weights = np.append(0, breaks).astype(int), seen.copy()
    if cohort.weights is not None:
        weights *= np.nan_to_num(cohort.weights.T)
        weights /= (weights.sum(axis=1) / np.maximum(seen.sum(axis=1), 1) + 1e-30)[:, None]
    if cohort.normals is not None:
        terms = np.vstack([terms, _of_normals(cohort.normals, cohort.scale, breaks)])

    x = artefacts.less_terms(x, terms, None)
    first, unit = _alone(_evened(x, cohort.scale), weights, breaks)
    starts = tracks.partition(first, _FIRST_RATE, SMALLEST)
    wave = tracks.white_and_wave(first.values[0], weights)[1] / tracks.HEAVY
    sure = tracks.merged(first._replace(wave=wave[None]), starts, 0, _SURE)
    fit = tracks.fitted(x := x / unit, weights, sure)
    residuals = (x - fit) * seen
    x, residuals = (artefacts.less_terms(a, terms, residuals) for a in (x, residuals))
    if cohort.waves and (factors := artefacts.shared_factors(residuals)).size:
        close = tracks.fitted(x, weights, starts)
        loadings = artefacts.not_clonal(factors, close, (x - close) * seen)
        residuals += artefacts.wave_segments(fit, sure, residuals, loadings)
        x -= (waves := artefacts.waves(residuals, loadings))
        residuals -= waves + factors @ (factors.T @ (residuals - waves))
    if cohort.waves and len(x) > 1:
        weights *= artefacts.bin_weights(residuals, weights)

    data = _alone(_evened(x * unit, cohort.scale), weights, breaks)[0]
    z, likely = data.values[0], tracks.merged(data, starts, 0, _LIKELY)
    z -= tracks.commonest(z, weights, starts)
    white, wave = tracks.white_and_wave(z - tracks.fitted(z, weights, likely), weights)
    z /= np.sqrt(white, dtype=np.float32)[:, None]
    data.wave[0] = wave / white
    if cohort.alleles is not None:
        # The distances are skewed by folding, so their upper tail is no sign of a wild value.
        evened = np.arcsinh(cohort.alleles / _IMBALANCED)
        alleles = _alone(*_prepared(evened, None), breaks, 2 * _LONE)[0]
        values, weights, wave = map(np.concatenate, zip(data[:3], alleles[:3], strict=True))
        data = Tracks(values, weights, wave, breaks)
    return data, starts
