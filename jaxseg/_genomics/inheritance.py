"""The breakpoints of a clone, for those of its cells that are too noisy to show them alone."""

import numpy as np
from scipy import special

from jaxseg._core.means import weighted_means
from jaxseg._genomics import tracks
from jaxseg._genomics.clones import FEWEST, clones
from jaxseg._genomics.tracks import Tracks

_BLOCKS = 256  # of rows, over which the cells are averaged to find the clones
_RATE = 1e-4  # of a clone's changes
_SMALLEST = 0.2  # log2 ratio. All samples share smaller steps, as artefacts.
_TOGETHER = 4.0  # standard errors, by which the cells that lack a change must show it together


def _numbers(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    firsts = np.arange(0, x.shape[1], max(x.shape[1] // _BLOCKS, 4))
    means, mass = weighted_means(x.clip(-4, 4), weights, firsts, axis=1)
    return clones(means * np.sqrt(mass))


def _mean_track(data: Tracks, cells: np.ndarray) -> tuple[Tracks, float]:
    """Return the cells' mean in units of its own noise, and that unit."""
    weights = data.weights[0, cells]
    mass = weights.sum(axis=0, keepdims=True)
    mean = np.einsum("ij,ij->j", data.values[0, cells], weights) / (mass + 1e-9)
    mass /= mass.mean() + 1e-9
    z, unit = tracks.standardized(mean, mass, 1.5)
    track = Tracks(z[None], mass[None], np.zeros((1, 1)), data.breaks)
    fit = tracks.fitted(z, mass, tracks.partition(track, _RATE, 0.25))
    track.wave[0] = tracks.white_and_wave(z - fit, mass)[1]
    return track, float(unit[0, 0])


def _taken(
    data: Tracks, starts: np.ndarray, cells: np.ndarray, edges: np.ndarray, jump: float
) -> np.ndarray:
    """Return the starts that cells gain at a clone's change, the middle one of three `edges`."""
    n = data.values.shape[2]
    low, split, high = edges
    at = np.searchsorted(starts, cells * n + split)
    ends = np.append(starts, data.values[0].size)
    before = np.maximum(ends[at - 1] - cells * n, low)
    after = np.minimum(ends[at] - cells * n, high)
    # One of a cell's own that is near is this change, misplaced.
    reach = min(12 + 30 / jump**2, (split - low) / 2, (high - split) / 2)
    lacks = (split - before > reach) & (after - split > reach)
    members = len(cells)
    cells = cells[lacks]

    rows = np.arange(low, high)
    x = data.values[0, cells, low:high]
    weights = data.weights[0, cells, low:high] * (
        (rows >= before[lacks, None]) & (rows < after[lacks, None])
    )
    means, mass = weighted_means(x, weights, [0, split - low], axis=1)
    jumps = np.diff(means)[:, 0]
    variances = np.sum(tracks.long_run(data.wave[0, cells, None], mass) / (mass + 1e-9), axis=1)
    precision = np.sum(1 / variances) + 1e-9
    pooled = np.sum(jumps / variances) / precision
    if pooled / jump < 0.5 or abs(pooled) * np.sqrt(precision) < _TOGETHER:
        return starts[:0]
    share = 0.9  # of the members that have it, by expectation and maximization
    for _ in range(10):
        size = jump / share
        chances = special.expit(special.logit(share) + size * (jumps - size / 2) / variances)
        share = (members - len(cells) + chances.sum() + 0.9) / (members + 1)
    return cells[chances > 0.5] * n + split


def inherited(data: Tracks, starts: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the starts with those that cells take from their clones. `units` are in log2."""
    n = data.values.shape[2]
    numbers = _numbers(data.values[0], data.weights[0])
    all_starts = [starts]
    for number in np.flatnonzero(np.bincount(numbers) >= FEWEST):
        cells = np.flatnonzero(numbers == number)
        track, unit = _mean_track(data, cells)
        clonal = tracks.partition(track, _RATE, _SMALLEST / np.median(units[cells]) / unit)
        jumps = unit * np.diff(
            tracks.levels(track.values[0], track.weights[0], clonal)[0], prepend=0
        )
        edges = np.append(clonal, n)
        for i in np.flatnonzero(~np.isin(clonal, data.breaks)):
            all_starts.append(_taken(data, starts, cells, edges[i - 1 : i + 2], jumps[i]))
    return np.unique(np.concatenate(all_starts))
