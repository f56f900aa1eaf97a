"""What samples learn from each other: where changes recur, and events too faint to see alone."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from jaxseg._core.terms import centred
from jaxseg._genomics import partition, tracks
from jaxseg._genomics.tracks import Tracks

SHARED_COST = 3.5  # on top of log n, for an event that is found in the cohort as a whole
CHANCE = 2.0  # deviations by which the changes at a split must exceed what chance brings together
RIVAL = 0.4  # of the most carriers within 12 rows; fewer are only the errors of their places
AGAINST = 0.2  # twice the share of a faint event's carriers that may go the other way
_WIDTHS = 2, 3, 4, 6, 8, 12, 16, 24, 32, 48
_SUREST = 0.75  # the most chance of a change that other samples can give
_SHARED_ODDS = 100.0  # that a change is at the place of others, and not at one given other row
_FEW = 20  # samples; fewer are each held to the same standard as so many
_ALIKE = 0.5  # the correlation of two samples' profiles, from which they may be one clone's
_NEIGHBOURS, _AT_ONCE = 12, 256  # samples


class Changes(NamedTuple):
    starts: np.ndarray  # of the segments
    chances: np.ndarray  # (d, n): of a change before each row


def _recurring(carriers: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the carriers beyond chance, and the changes for each split that are private."""

    def beyond(background: float) -> np.ndarray:
        excess = np.maximum(carriers - background - CHANCE * math.sqrt(background), 0)
        return excess * (excess >= RIVAL * ndimage.maximum_filter1d(excess, 25))

    private = carriers[beyond(float(carriers.sum() + 1) / len(carriers)) < 1]
    background = float(private.sum() + 1) / len(carriers)
    return beyond(background), background


def _agreement(posterior: np.ndarray, rows: np.ndarray, n: int) -> np.ndarray:
    """Return how well each place suits all the changes that recur near it, against the best.

    Their likelihoods multiply. Their sum can peak at a place that a few of them rule out.
    """
    is_near = ndimage.maximum_filter1d(_recurring(np.bincount(rows, posterior, n))[0], 25) > 2
    evidence = np.bincount(rows, np.log1p(_SHARED_ODDS * posterior), n) * is_near
    return np.exp(np.maximum(evidence - ndimage.maximum_filter1d(evidence, 25), -30))[rows]


def placed(data: Tracks, starts: np.ndarray, seeds: np.ndarray) -> Changes:
    """Put each change at its posterior median, under the prior that the other samples give."""
    (count, d, n) = data.values.shape
    level = tracks.levels(data.values, data.weights, starts)[0]
    edges = np.append(starts, d * n)
    chances = np.zeros((d, n), np.float32)
    is_given = np.isin(edges % n, data.breaks)
    at = np.flatnonzero(~is_given)
    if not len(at):
        return Changes(starts, chances)
    here = edges[at]
    jump = np.diff(level)[:, at - 1]
    middle = (level[:, at - 1] + level[:, at]) / 2
    pull = jump / tracks.long_run(data.wave[:, here // n], 6)
    reach = np.minimum(12 + 60 / (np.sum(pull * jump, axis=0) + 1e-3), 256).astype(int)
    # Neighbours may both move, so each keeps to its own half of the segment between them.
    low, high = (np.where(is_given[i], edges[i], (edges[i] + here) // 2) for i in (at - 1, at + 1))
    low = np.clip(low + 1 + is_given[at - 1], here - reach, here)
    lengths = np.clip(high - 1 - is_given[at + 1], here, here + reach) - low + 1
    firsts = lengths.cumsum() - lengths
    change = np.repeat(np.arange(len(at)), lengths)
    places = np.arange(len(change)) + (low - firsts)[change]
    x, weights = (a.reshape(count, -1)[:, places - 1] for a in data[:2])
    fit = np.sum(pull[:, change] * (middle[:, change] - x) * weights, axis=0).cumsum(dtype=float)
    posterior = likelihood = np.exp(fit - np.maximum.reduceat(fit, firsts)[change])

    def normalized(x: np.ndarray) -> np.ndarray:
        return x / np.add.reduceat(x, firsts)[change]

    rows = places % n
    posterior = likelihood * _agreement(normalized(likelihood), rows, n)
    for _ in range(6):
        posterior = normalized(posterior)
        shared, rate = _recurring(np.bincount(rows, posterior, n))
        # A power above 1, so that a cluster of changes settles on one place.
        others = np.maximum(shared[rows] - posterior, 0)
        posterior = likelihood * ((rate + seeds)[rows] + others * np.sqrt(others))
    chances.ravel()[places] = posterior = normalized(posterior)
    edges[at] = places[np.searchsorted(posterior.cumsum(), np.arange(len(at)) + 0.5)]
    return Changes(edges[:-1], chances)


def private_rates(chances: np.ndarray) -> np.ndarray:
    """Return the chance of a change at any one split, for each sample: (d, 1).

    A sample's first event does not count, or a false one would bring more.
    """
    (d, n) = chances.shape
    background = _recurring(chances.sum(axis=0))[1]
    return (chances.sum(axis=1, keepdims=True) - 2).clip(0) / n + background / max(d, _FEW)


def shared_rates(chances: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Return the chance of a change at each split, from those of the other samples: (d, n).

    They count for a sample as far as its own changes are theirs, so an unlike cohort does no harm.
    A faint event's `seeds` count for more, since one that has its start has its end too.
    """
    d = len(chances)
    others = np.maximum(_recurring(chances.sum(axis=0))[0] - chances, 0)
    others *= np.minimum(others / 2, 1) / max(d, _FEW)  # one other sample may be a coincidence
    hits = np.einsum("ij,ij->i", chances, others > 0.5 / max(d, _FEW))
    trust = (hits + 2) / (others.sum(axis=1) + 2)
    return np.minimum((others + (2.5 * seeds / d).astype(np.float32)) * trust[:, None], _SUREST)


def consensus(data: Tracks) -> tuple[np.ndarray, Tracks]:
    """Return the samples that others are much like, as in a clone, and those others' mean."""
    (d, n) = data.values[0].shape
    x = data.values[0]
    weights = data.weights[0]
    firsts = np.arange(0, n, max(n // 256, 4))
    blocks = centred(np.add.reduceat(x.clip(-4, 4) * (weights > 0), firsts, axis=1))
    blocks /= np.linalg.norm(blocks, axis=1, keepdims=True) + 1e-9
    least = max(_ALIKE, 4.5 / len(firsts) ** 0.5)
    count = min(_NEIGHBOURS, d)
    pairs = []
    for first in range(0, d, _AT_ONCE):
        likeness = blocks[first : first + _AT_ONCE] @ blocks.T
        np.fill_diagonal(likeness[:, first:], 0)
        nearest = np.partition(likeness, -count, axis=1)[:, [-count]]
        bar = np.maximum(np.maximum(nearest, least), 0.75 * likeness.max(axis=1, keepdims=True))
        pairs.append(sparse.csr_array(likeness >= bar, dtype=np.float32))
    others = sparse.vstack(pairs)
    alike = np.flatnonzero(others.sum(axis=1) >= 3)
    others = others[alike]
    mass = others @ weights
    mean = others @ (x * weights) / (mass + 1e-9)
    mean = tracks.filled(mean, mass > 0)
    mass /= np.maximum(tracks.noise(mean, mass), 1) ** 2  # noise that they share stays in the mean
    return alike, Tracks(mean[None], mass[None], np.zeros((1, len(alike))), data.breaks)


def faint_events(data: Tracks, starts: np.ndarray) -> np.ndarray:
    """Return the carriers at both ends of short events that some samples have, each too faintly.

    Each window is tested against a mixture in which a share of the samples has the event.
    """
    (_, d, n) = data.values.shape
    weights = data.weights[0]
    events = []
    residuals = data.values[0] - tracks.fitted(data.values[0], weights, starts)
    bar = np.log(n) + SHARED_COST
    breaks = data.breaks
    shares = np.unique(np.clip([3 / d, 0.06, 0.25], 2 / max(d, 4), 0.5)).astype(np.float32)
    weights = weights[:1] if (weights == weights[0]).all() else weights
    sums, masses = (
        np.pad(x.cumsum(axis=1), ((0, 0), (1, 0))) for x in (residuals * weights, weights)
    )
    for width in (w for w in _WIDTHS if 2 * w <= n and d > 1):
        step = max(width // 3, 1)
        total, mass = (x[:, width::step] - x[:, :-width:step] for x in (sums, masses))
        inflation = tracks.long_run(data.wave[0, :, None], width).astype(np.float32)
        total = total / inflation
        spread = 1 + partition.SPREAD**2 * mass / inflation
        evidence = total**2 * (partition.SPREAD**2 / 2 / spread) - np.log(spread) / 2
        # No sample may carry a window alone: that is for its own partition to judge.
        factors = np.exp(np.minimum(evidence, math.log(n * d) / 2 + 1))
        rising = ((total > 0) * np.float32(2 - 2 * AGAINST) + AGAINST) * factors
        for odds in (rising, 2 * factors - rising):  # the carriers mostly move the same way
            # Since log(1 + x) <= x, only windows with enough odds need their logarithms taken.
            at = np.flatnonzero((odds.sum(axis=0) - d) * shares[-1] > bar)
            scores = np.log1p(shares[:, None, None] * (odds[:, at] - 1)).sum(axis=1)
            for i in np.flatnonzero(scores.max(axis=0) > bar):
                share = shares[scores[:, i].argmax()]
                at_window = odds[:, at[i]]
                start = at[i] * step
                carriers = np.sum(share * at_window / (1 - share + share * at_window))
                events.append((scores[:, i].max(), start, start + width, carriers))
    seeds = np.zeros(n + 1)
    taken = np.zeros(n, bool)
    for _, start, stop, carriers in sorted(events, reverse=True):
        whole = np.searchsorted(breaks, start, "right") == np.searchsorted(breaks, stop)
        if whole and not taken[start:stop].any():
            seeds[[start, stop]] += carriers
            taken[start:stop] = True
    return seeds[:n]
