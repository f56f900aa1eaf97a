"""What the panels learn from each other: where changes recur, and events too weak to see alone."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxseg._model.single.events import AGAINST, Events
from jaxseg._model.single.profiles import SHORTEST, Profiles

REACH = 24  # rows by which a change may move
SHARED_COST = 3.5  # on top of log n, for an event that is found in the cohort as a whole
POWER = 1.5  # above 1, so that a cluster of changes settles on one place
CHANCE = 2.0  # deviations by which the changes at a split must exceed what chance brings together
RIVAL = 0.4  # of the most carriers nearby; a split with fewer only has the errors of their places
_WIDTHS = 2, 3, 4, 6, 8, 12, 16, 24, 32, 48


class Changes(NamedTuple):
    panel: np.ndarray
    split: np.ndarray
    carriers: np.ndarray  # (n + 1,) how many are expected at each split


def recurring(carriers: np.ndarray, background: float) -> np.ndarray:
    """Return the carriers beyond chance, at splits that no split nearby far outnumbers."""
    excess = np.maximum(carriers - background - CHANCE * np.sqrt(background), 0)
    return excess * (excess >= RIVAL * ndimage.maximum_filter1d(excess, REACH + 1))


def background_rate(carriers: np.ndarray) -> float:
    """Return the number of changes for each split that are some panel's alone."""
    rate = (carriers.sum() + 1) / len(carriers)
    return float((np.sum(carriers * (recurring(carriers, rate) < 1)) + 1) / len(carriers))


def placed(profiles: Profiles, events: Events, breaks: np.ndarray, seeds: np.ndarray) -> Changes:
    """Put each change at its posterior median, under the prior that the other panels give."""
    (d, n), sums, masses = profiles.values.shape, profiles.sums.ravel(), profiles.masses.ravel()
    origins, starts = (n + 1) * np.arange(d)[:, None], (n + 1) * events.panel + events.start
    given = (origins + np.array([0, *breaks, n])).ravel()
    edges = np.union1d(given, np.concatenate([starts, starts + events.stop - events.start]))
    mass = np.maximum(np.diff(masses[edges]), 1e-9)
    level = np.diff(sums[edges]) / mass * np.isin(edges[:-1], starts)
    at = np.flatnonzero(~np.isin(edges, given))
    panel, here = edges[at] // (n + 1), edges[at, None]
    # Neighbours may both move, so each keeps to its own half of the segment between them.
    low, high = (
        np.where(np.isin(e, given), e, (e + edges[at]) // 2)[:, None]
        for e in (edges[at - 1], edges[at + 1])
    )
    places = here + np.arange(-REACH, REACH + 1)
    allowed = (places > low) & (places < high + SHORTEST - 2) | (places == here)
    places = np.where(allowed, places, here)
    left, right = level[at - 1, None], level[at, None]
    moved = masses[places] - masses[here]
    fit = (left - right) * (sums[places] - sums[here] - moved * (left + right) / 2)
    fit = np.where(allowed, fit / (1 + profiles.excess[panel] / 2), -np.inf)
    likelihood, places = np.exp(fit - fit.max(axis=1, keepdims=True)), places % (n + 1)

    posterior = likelihood
    for _ in range(6):
        posterior = posterior / posterior.sum(axis=1, keepdims=True)
        carriers = np.bincount(places.ravel(), posterior.ravel(), n + 1)
        rate = background_rate(carriers)
        posterior = likelihood * (
            rate
            + np.maximum(recurring(carriers, rate)[places] - posterior, 0) ** POWER
            + seeds[places]
        )
    posterior = posterior / posterior.sum(axis=1, keepdims=True)
    median = (np.cumsum(posterior, axis=1) >= 0.5).argmax(axis=1)
    carriers = np.bincount(places.ravel(), posterior.ravel(), n + 1)
    return Changes(panel, places[np.arange(len(at)), median], carriers)


def weak_events(residuals: Profiles, breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the carriers at both ends of short events that some panels have, each too faintly.

    Each window is tested against a mixture in which a share of the panels has the event.
    The second array has the sign of each event at its start.
    """
    (d, n), found = residuals.values.shape, []
    bar = np.log(n) + SHARED_COST
    shares = np.unique(np.clip([3 / d, 0.06, 0.25], 2 / max(d, 4), 0.5)).astype(np.float32)
    sums, masses = residuals.sums.astype(np.float32), residuals.masses.astype(np.float32)
    masses = masses[:1] if (masses == masses[0]).all() else masses
    single = Profiles(residuals.values, residuals.weights, residuals.excess.astype(np.float32))
    for width in (w for w in _WIDTHS if 2 * w <= n and d > 1):
        step = max(width // 3, 1)
        total, mass = (x[:, width::step] - x[:, :-width:step] for x in (sums, masses))
        # No panel may carry a window alone: that is for its own search to judge.
        factors = np.exp(np.minimum(single.evidence(total, mass), math.log(n * d) / 2 + 1))
        for sign in (1, -1):  # the carriers of a short event mostly move the same way
            odds = np.where(sign * total > 0, 2 - AGAINST, AGAINST).astype(np.float32) * factors - 1
            # Since log(1 + x) <= x, only windows with enough odds need their logarithms taken.
            at = np.flatnonzero(odds.sum(axis=0) * shares[-1] > bar)
            scores = np.log(1 + shares[:, None, None] * odds[:, at]).sum(axis=1)
            for i in np.flatnonzero(scores.max(axis=0) > bar):
                share, own, start = shares[scores[:, i].argmax()], odds[:, at[i]], at[i] * step
                carriers = np.sum(share * (own + 1) / (1 + share * own))
                found.append((scores[:, i].max(), start, start + width, carriers, sign))
    (seeds, signs), taken = np.zeros((2, n + 1)), np.zeros(n + 1, bool)
    for _, start, stop, carriers, sign in sorted(found, reverse=True):
        whole = np.searchsorted(breaks, start, "right") == np.searchsorted(breaks, stop)
        if whole and not taken[start:stop].any():
            seeds[[start, stop]] += carriers
            taken[start:stop], signs[start] = True, sign
    return seeds, signs
