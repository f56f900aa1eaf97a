"""What normal samples say of each bin: its bias, its precision, and who has a variant there."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxseg._fits.factors import components
from jaxseg._genomics import bias, sex, tracks
from jaxseg._genomics.baseline import Baseline
from jaxseg._genomics.cleaning import FIRST_RATE, SMALLEST, alone, prepared
from jaxseg._input.panel import Genome

_PATTERNS = 4
_NO_SIGNAL = -2.5  # log2 ratio
_LEAST_WEIGHT = 0.02  # of the mean
_DEPTH_CLASSES = 20
_VARIANT = 0.3  # the least log2 ratio of a germline variant
_LONGEST_VARIANT = 3 * 10**6  # bases
_STANDS_OUT = 3.5  # deviations
_COMMON = 0.1  # the share of the normals, and at least two, that makes a variant a common one


class Reference(NamedTuple):
    offset: np.ndarray  # (n,): the normals' steps in log2, which every sample has in full
    terms: bias.Terms  # the rest of their mean, and the patterns in which they differ
    weights: np.ndarray  # (n,), and 0 where they have no signal or a common variant
    variants: np.ndarray  # (n, normals)


def _mean(x: np.ndarray, axis: int, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Return that of the observed values, or NaN."""
    mass = np.sum((x == x) * weights, axis)
    return np.nansum(x * weights, axis) / np.where(mass > 0, mass, np.nan)


def _median(x: np.ndarray, axis: int) -> np.ndarray:
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(x), axis), np.nan)


def _relative(values: np.ndarray, kinds: np.ndarray, is_log: bool) -> np.ndarray:
    """Take out each normal's depth and sex. X keeps its level in those who do not lack half."""

    def levels(kind: int) -> np.ndarray:
        x = values[kinds == kind]
        return _median(x, 0) if is_log else np.log2(np.maximum(_mean(x, 0), 1e-30))

    shifts = np.tile(levels(sex.AUTOSOME), (4, 1))
    if np.any(kinds == sex.X):
        on_x = levels(sex.X) - shifts[0]
        is_full = on_x > sex.HALF
        shifts[sex.X] += on_x - (
            np.quantile(on_x[is_full], 0.5, method="lower") if is_full.any() else 0
        )
    if np.any(kinds == sex.Y):
        on_y = levels(sex.Y)
        shifts[sex.Y] = np.where(on_y - shifts[0] > sex.ABSENT, on_y, np.nan)
    return values - shifts[kinds] if is_log else values * np.exp2(-shifts[kinds])


def _precisions(ratios: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return each bin's, from the spread of the normals in the bins of about its depth."""
    rows = np.flatnonzero(centre > _NO_SIGNAL * 10)
    rows = rows[np.argsort(centre[rows])]
    weights = np.zeros(len(centre))
    weights[rows] = 1
    if ratios.shape[1] > 1 and len(rows) >= 10 * _DEPTH_CLASSES:
        classes = np.array_split(rows, _DEPTH_CLASSES)
        depths = [centre[x].mean() for x in classes]
        variances = [np.nanmean(np.minimum((ratios[x] - 1) ** 2, 1e4)) + 1e-9 for x in classes]
        weights[rows] = np.exp(-np.interp(centre[rows], depths, np.log(variances)))
    return weights / max(weights.mean(), 1e-30)


def _partition(x: np.ndarray, weights: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    return tracks.partition(alone(x, weights, breaks)[0], FIRST_RATE / 10, SMALLEST)


def _departing(
    departures: np.ndarray,
    z: np.ndarray,
    weights: np.ndarray,
    breaks: np.ndarray,
    genome: Genome | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each normal the bins where it is far from the others, and those of its variants.

    A variant is a short segment, or three bins that stand out together.
    """
    starts = _partition(z, weights, breaks)
    lengths = np.diff(starts, append=z.size)
    is_far = abs(tracks.levels(departures, weights, starts)[0]) > _VARIANT
    z, departures = (ndimage.median_filter(x, (1, 3)) for x in (z * np.sqrt(weights), departures))
    stands_out = (abs(z) > _STANDS_OUT) & (abs(departures) > _VARIANT)
    is_far, is_long = (
        np.repeat(x, lengths).reshape(z.shape)
        for x in (is_far, ~_are_short(starts, lengths, z.shape[1], genome))
    )
    stands_out = ndimage.maximum_filter1d(stands_out, 3) & ~(is_far & is_long)
    return is_far | stands_out, (is_far & ~is_long) | stands_out


def _are_short(
    starts: np.ndarray, lengths: np.ndarray, n: int, genome: Genome | None
) -> np.ndarray:
    """A gap, such as a centromere, adds nothing to a segment's length."""
    if genome is None or genome.start is None:
        return lengths < n / 20
    steps = abs(np.diff(genome.start))
    bases = np.append(0, np.cumsum(np.minimum(steps, np.quantile(steps, 0.9))))
    return (lengths < n / 20) & (
        bases[starts % n + lengths - 1] - bases[starts % n] < _LONGEST_VARIANT
    )


@np.errstate(divide="ignore", invalid="ignore")
def reference(
    values: np.ndarray, baseline: Baseline, genome: Genome | None, kinds: np.ndarray
) -> Reference:
    """Learn from normals, (n, any), on the scale of the `baseline`."""
    is_signed = np.mean(values < 0) > 0.1
    is_large = baseline.level == 0 and _median(values.ravel(), 0) > 0.7
    if genome and (is_large if baseline.is_log else is_signed):
        raise ValueError(
            "the normals are on another scale than the data; give both as log ratios, or as counts"
        )
    breaks = np.zeros(1, int) if genome is None else np.append(0, genome.breaks)
    values = _relative(values.astype(float), kinds, baseline.is_log)
    is_unknown = np.isnan(values).all(axis=1)
    if baseline.is_log:
        centre = _median(values, 1)
        departures = corrected = values - centre[:, None]
        weights = 1.0 * (centre > _NO_SIGNAL) if genome else 1.0 * ~is_unknown
    else:
        # The median of small counts is too coarse.
        centre = np.log2((_mean if np.mean(values == 0) > 0.02 else _median)(values, 1))
        corrected = values * np.exp2(-centre[:, None])
        departures = (corrected - 1) / np.log(2)
        weights = _precisions(corrected, centre)
        weights *= weights > _LEAST_WEIGHT
    if not weights.any():
        raise ValueError("the normals have no signal; give them on the scale of the data")

    x, seen = prepared(corrected, "log" if baseline.is_log else "sparse")[:2]
    seen *= weights.astype(np.float32)
    x = (x - tracks.levels(x, seen, len(centre) * np.arange(len(x)))[0][:, None]) / (
        tracks.noise(x, seen) + 1e-9
    )
    is_far, variants = _departing(np.nan_to_num(departures.T), x, seen, breaks, genome)
    variants &= genome is not None
    x = np.clip(x * np.sqrt(seen), -4, 4) * ~is_far
    patterns = components(x.T, min(_PATTERNS, len(x) // 3) or 1).T @ x
    patterns /= np.sqrt(np.maximum(weights, _LEAST_WEIGHT))

    centre = np.where(weights > 0, centre, 0)
    has_centre = (weights[None] > 0).astype(np.float32)
    level = centre.astype(np.float32)[None]
    offset = tracks.fitted(level, has_centre, _partition(level, has_centre, breaks))[0]
    means = np.append(0.0 if baseline.is_log else 1.0, np.zeros(len(patterns)))
    terms = np.vstack([centre - offset, patterns]) * (weights > 0)
    is_common = variants.sum(axis=0) >= max(_COMMON * len(x), 2)
    # Where no normal has a value, as on the Y of women, the samples stay as they are.
    weights = np.where(is_unknown, 1, weights * ~is_common)
    return Reference(
        offset, bias.Terms(terms, means, np.full(len(means), bias.FREE)), weights, variants.T
    )
