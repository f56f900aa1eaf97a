"""B-allele frequencies as a track, and as each segment's allelic imbalance."""

from typing import NamedTuple

import numpy as np

_HOMOZYGOUS = 0.1  # the distance from 0 or 1 within which a site may be
_WINDOW = 100  # sites


class Imbalance(NamedTuple):
    values: np.ndarray  # |major - minor| / (major + minor) for each segment, or NaN without sites
    sites: np.ndarray  # that are heterozygous


def mirrored(baf: np.ndarray) -> np.ndarray:
    """Return each site's distance from a half, or NaN where it is homozygous.

    A run of such sites that is too long for chance is a loss of heterozygosity, and stays.
    """
    distances = np.abs(baf.T - 0.5).astype(np.float32, order="C")
    for sample in distances:
        rows = np.flatnonzero(~np.isnan(sample))
        extreme = sample[rows] > 0.5 - _HOMOZYGOUS
        if not extreme.any():
            continue
        windows = np.array_split(extreme, max(len(rows) // _WINDOW, 1))
        share = np.quantile([x.mean() for x in windows], 0.25)
        if share > 0.05:  # or none was left in
            run = np.cumsum(~extreme)
            shortest = np.log(1e3 * len(rows)) / -np.log(min(share, 0.9))
            sample[rows[extreme & (np.bincount(run)[run] < 1.5 * shortest)]] = np.nan
    return distances.T


def imbalance(baf: np.ndarray, edges: np.ndarray) -> Imbalance:
    """Return that of one sample's segments.

    Mirroring turns noise into imbalance, so its variance is taken off the mean square.
    """
    distances = mirrored(baf[:, None])[:, 0]
    seen = ~np.isnan(distances)
    x = np.nan_to_num(distances).astype(float)
    counts, first, second = (np.add.reduceat(a, edges[:-1]) for a in (1.0 * seen, x, x * x))
    first, second = (a / np.where(counts, counts, np.nan) for a in (first, second))
    # The variance of a folded normal is at least 1 - 2 / pi of the noise's.
    bounds = np.minimum(second, (second - first**2) / (1 - 2 / np.pi))
    noise = np.min(bounds, initial=0.25, where=counts >= max(counts.max() / 4, 1))
    return Imbalance(2 * np.sqrt(np.maximum(second - noise, 0)), counts)
