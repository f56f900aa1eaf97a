"""Groups of cells with one profile: too many clusters, which are merged unless a gap parts them."""

import itertools

import numpy as np
from scipy.cluster import hierarchy, vq

from jaxseg._fits.factors import components

FEWEST = 3  # cells in a clone
_GAP = 4.0  # deviations between two clones. The halves of a uniform cloud are 3.46 apart.
_MOST_CLUSTERS = 40
_MOST_COMPONENTS = 24
_MOST_LINKED = 4000


def _separation(a: np.ndarray, b: np.ndarray, noise: float) -> float:
    """Return how far apart two groups lie on the line between them, against what a gap needs."""
    line = a.mean(axis=0) - b.mean(axis=0)
    distance = np.linalg.norm(line) + 1e-12
    variance = np.mean([max(np.var(x @ line / distance), noise) for x in (a, b)])
    return distance / np.sqrt(variance) / (_GAP + 4 / np.sqrt(min(len(a), len(b))))


def clones(profiles: np.ndarray) -> np.ndarray:
    """Number each cell's clone, from 1 for the largest. `profiles` is (cells, blocks of bins).

    Waves and unequal depths stretch a clone but leave no gap in it, so they do not split it.
    """
    x = profiles - profiles.mean(axis=0)
    d = len(profiles)
    if d < 2 * FEWEST or x.shape[1] < 2:
        return np.ones(d, int)
    points = x @ components(x, min(_MOST_COMPONENTS, d // 2))
    if not points.size:
        return np.ones(d, int)
    rest = np.median(np.sum(x**2, axis=1) - np.sum(points**2, axis=1))
    noise = rest / (x.shape[1] - points.shape[1]) * (1 + x.shape[1] / d / 4) + 1e-4
    linked = points[:: d // _MOST_LINKED + 1]
    labels = hierarchy.fcluster(hierarchy.ward(linked), min(_MOST_CLUSTERS, d // 2), "maxclust")
    groups = {label: linked[labels == label] for label in np.unique(labels)}
    gaps: dict[tuple[int, int], float] = {}
    while len(groups) > 1:
        gaps = {
            (a, b): gaps.get((a, b)) or _separation(groups[a], groups[b], noise)
            for a, b in itertools.combinations(groups, 2)
        }
        pair = min(gaps, key=gaps.__getitem__)
        if gaps[pair] > 1:
            break
        groups[pair[0]] = np.vstack([groups[pair[0]], groups.pop(pair[1])])
        gaps = {key: gap for key, gap in gaps.items() if not set(key) & set(pair)}
    centres = [group.mean(axis=0) for group in groups.values() if len(group) >= FEWEST]
    nearest = vq.vq(points, np.array(centres))[0] if centres else np.zeros(d, int)
    return np.argsort(np.argsort(-np.bincount(nearest), kind="stable"))[nearest] + 1
