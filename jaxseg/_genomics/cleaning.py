"""From the values that were read to tracks, by way of a first partition of each sample alone."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxseg._genomics import artefacts, tracks
from jaxseg._genomics.baseline import Noise
from jaxseg._genomics.tracks import Tracks

SMALLEST = 0.25  # deviations: a change of copy number is larger, and a wave's step need not be
FIRST_RATE = 0.003  # so high that the first partition misses little
_SURE, _LIKELY = 5.0, 3.0  # standard errors of a jump that waves, and that noise, are fitted around
_FLOOR = 1.0  # of one copy's signal, below which log ratios are far noisier
_IMBALANCED = 0.15  # a distance from a half, beyond which an array's noise grows with it
_LONE = 1.5  # deviations that a value may lie beyond both of its neighbours
_WILD = 5.0  # and from which it is left out of the signal


@dataclasses.dataclass(frozen=True)
class Cohort:
    """A stretch of rows. Matrices are (n, samples), in the data's units."""

    values: np.ndarray
    breaks: np.ndarray
    terms: np.ndarray  # (p, n): outside a genome, covariates, trend and season
    noise: Noise = "plain"
    weights: np.ndarray | None = None
    alleles: np.ndarray | None = None  # the heterozygous sites' distances from a half
    waves: bool = True  # whether to learn artefacts from the samples themselves
    centromeres: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))


class Artefacts(NamedTuple):
    """What was taken out of a cohort."""

    waves: np.ndarray  # (k, n)
    loadings: np.ndarray  # (k, samples), in log2
    is_wild: np.ndarray  # (samples, n)
    units: np.ndarray  # (samples,): the tracks' own, in log2


def prepared(y: np.ndarray, noise: Noise) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return centred samples whose noise is about even, and 1 where they were observed.

    Also return the log2 ratio, or the difference, that a unit of each is near its typical level.
    """
    x = np.array(y.T, np.result_type(y, np.float32), order="C")
    seen = ~np.isnan(x)
    x = tracks.filled(x, seen)
    level = np.abs(tracks.sampled(x)).mean(axis=1, keepdims=True) + 1e-30
    gain = np.ones_like(level)
    are_whole = noise == "plain" and np.all(tracks.sampled(x) % 1 == 0) and x.min() >= 0
    if noise == "counts" or are_whole:
        x = np.sqrt(x.clip(0) + 0.375)  # Anscombe's transform
        gain = 2 * np.sqrt(level + 0.375) / (1 if are_whole else level * np.log(2))
    elif noise == "ratio":
        x = np.log2(x.clip(0) + level / 2)
        gain *= 1.5
    elif noise == "sparse":
        x /= level
        gain /= np.log(2)
    x -= np.median(tracks.sampled(x), axis=1, keepdims=True)
    if noise == "plain":
        largest = np.maximum(np.abs(x).max(axis=1, keepdims=True), np.finfo(x.dtype).tiny)
        x /= largest
        gain *= largest
    return x.astype(np.float32, copy=False), seen.astype(np.float32), gain


def _evened(x: np.ndarray, noise: Noise) -> np.ndarray:
    """Compress the losses of more than one copy in two."""
    if noise != "log":
        return x
    x = x.copy()
    is_deep = x < -1
    x[is_deep] = (1 + _FLOOR) * np.log2((np.exp2(x[is_deep] + 1) + _FLOOR) / (1 + _FLOOR)) - 1
    return x


def alone(
    x: np.ndarray, weights: np.ndarray, breaks: np.ndarray, lone: float = _LONE
) -> tuple[Tracks, np.ndarray]:
    """Return samples as tracks with white noise, and the unit of each."""
    z, unit = tracks.standardized(x, weights, lone)
    return Tracks(z[None], weights[None], np.zeros((1, len(z))), breaks), unit


def _long_steps(scores: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Return the plain steps between long stretches of waves: a clone's, which each cell missed."""
    if not len(scores):
        return scores
    even = np.ones_like(scores)
    data = alone(scores, even, breaks)[0]
    data.wave[0] = tracks.white_and_wave(data.values[0], even)[1]
    starts = tracks.merged(data, tracks.partition(data, FIRST_RATE / 10, SMALLEST), 0, _SURE)
    lengths = np.diff(starts, append=scores.size)
    is_change = ~np.isin(starts % scores.shape[1], breaks)
    is_step = (is_change | np.roll(is_change, -1)) & (lengths >= artefacts.LONGEST)
    return np.repeat(tracks.levels(scores, even, starts)[0] * is_step, lengths).reshape(
        scores.shape
    )


def _with_alleles(data: Tracks, distances: np.ndarray) -> Tracks:
    x, seen, _ = prepared(np.arcsinh(distances / _IMBALANCED), "plain")
    # The distances are skewed by folding, so their upper tail is no sign of a wild value.
    alleles = alone(x, seen, data.breaks, 2 * _LONE)[0]
    values, weights, wave = map(np.concatenate, zip(data[:3], alleles[:3], strict=True))
    return Tracks(values, weights, wave, data.breaks)


def cleaned(cohort: Cohort) -> tuple[Tracks, np.ndarray, Artefacts]:
    """Return the tracks less what is shared and is no change, the first partition, and that."""
    x, seen, gain = prepared(cohort.values, cohort.noise)
    breaks = np.append(0, cohort.breaks).astype(int)
    weights = seen.copy()
    if cohort.weights is not None:
        weights *= np.nan_to_num(cohort.weights.T)
        weights /= (weights.sum(axis=1) / np.maximum(seen.sum(axis=1), 1) + 1e-30)[:, None]

    x = artefacts.less_terms(x, cohort.terms, None)
    first, unit = alone(_evened(x, cohort.noise), weights, breaks)
    starts = tracks.partition(first, FIRST_RATE, SMALLEST)
    wave = tracks.white_and_wave(first.values[0], weights)[1] / tracks.HEAVY
    sure = tracks.merged(first._replace(wave=wave[None]), starts, 0, _SURE)
    x = x / unit
    fit = tracks.fitted(x, weights, sure)
    residuals = (x - fit) * seen
    x, residuals = (artefacts.less_terms(a, cohort.terms, residuals) for a in (x, residuals))

    loadings = x[:, :0]
    scores = x[:0]
    factors = artefacts.shared_factors(residuals) if cohort.waves else loadings
    if factors.size:
        close = tracks.fitted(x, weights, starts)
        loadings = artefacts.not_clonal(factors, close, (x - close) * seen)
        residuals += artefacts.wave_segments(fit, sure, residuals, loadings)
        scores = artefacts.waves(residuals, loadings)
        scores -= _long_steps(scores, breaks)
        waves = loadings @ scores
        x -= waves
        residuals -= waves + factors @ (factors.T @ (residuals - waves))
    if cohort.waves and len(x) > 1:
        weights *= artefacts.bin_weights(residuals, weights)

    x = _evened(x * unit, cohort.noise)
    data, new_unit = alone(x, weights, breaks)
    z = data.values[0]
    is_wild = (abs(x / new_unit - z) > _WILD - _LONE) & (weights > 0)
    likely = tracks.merged(data, starts, 0, _LIKELY)
    z -= tracks.commonest(z, weights, starts)
    white, wave = tracks.white_and_wave(z - tracks.fitted(z, weights, likely), weights)
    z /= np.sqrt(white, dtype=np.float32)[:, None]
    data.wave[0] = wave / white
    if cohort.alleles is not None:
        data = _with_alleles(data, cohort.alleles)
    return (
        data,
        starts,
        Artefacts(
            scores, (loadings * unit * gain).T, is_wild, (new_unit * gain)[:, 0] * np.sqrt(white)
        ),
    )
