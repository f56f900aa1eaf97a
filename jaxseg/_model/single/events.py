"""The best set of events in each panel: runs of rows with a level of their own."""

from typing import NamedTuple

import numpy as np

from jaxseg._model.single.merging import merged
from jaxseg._model.single.profiles import SHORTEST, Profiles

CANDIDATE = 7.0  # squared deviations, which a split must explain to be considered
LENGTH_COST = 1.0  # on top of log(length), for the choice of where a private event ends
EDGE_COST = 1.0  # for an event that runs to the end of its series
TAILS = 36.0  # over its length: the cost of an event so short that heavy tails could make it
AGAINST = 0.2  # twice the share of a weak event's carriers that may go the other way
_OPEN = 10  # starts of an event that each panel keeps in mind


class Events(NamedTuple):
    panel: np.ndarray
    start: np.ndarray
    stop: np.ndarray


def candidates(profiles: Profiles, breaks: np.ndarray) -> np.ndarray:
    """Mark the splits at which each panel may have a change: (panels, n + 1)."""
    d, n = profiles.values.shape
    fixed = (n * np.arange(d)[:, None] + np.append(0, breaks)).ravel()[1:]
    rows = np.stack([profiles.values * profiles.weights, profiles.weights + 1e-9], axis=-1)

    def worth(sums: np.ndarray, _: np.ndarray) -> np.ndarray:
        inverse = 1 / sums[:, 1]
        return np.diff(sums[:, 0] * inverse) ** 2 / (inverse[1:] + inverse[:-1])

    marked = np.zeros((d, n + 1), bool)
    marked[np.divmod(merged(rows.reshape(-1, 2), worth, fixed, CANDIDATE, d * n), n)] = True
    return marked


def best_events(
    profiles: Profiles,
    allowed: np.ndarray,
    breaks: np.ndarray,
    rate: np.ndarray,
    private: np.ndarray,
    signs: np.ndarray,
) -> Events:
    """Choose events by dynamic programming over the allowed splits, in all panels at once.

    Args:
        profiles: The panels.
        allowed: Where each may have a change.
        breaks: Where every event must end.
        rate: The chance of a change at each split, half of whose logarithm each end pays.
        private: The share of that chance which is not shared, and so says nothing of the length.
        signs: Which way the events that start at each split are expected to go, or 0.
    """
    d, n = profiles.values.shape
    is_edge = np.zeros(n + 1, bool)
    is_edge[[0, *breaks, n]] = True
    cost, private = (
        np.where(is_edge, EDGE_COST, -np.log(rate) / 2),
        np.where(is_edge, 1, private) / 2,
    )
    panel, split = np.nonzero(allowed | is_edge)
    rank = np.arange(len(panel)) - np.searchsorted(panel, panel)
    splits = np.full((rank.max() + 1, d), n)
    splits[rank, panel] = split
    panels = np.arange(d)
    sums, masses = profiles.sums[panels, splits], profiles.masses[panels, splits]

    value, began = np.zeros(d), np.full(splits.shape, -1)
    opened, first = np.full((d, _OPEN), -np.inf), np.zeros((d, _OPEN), int)
    start, start_sum, start_mass, start_private, sign = np.zeros((5, d, _OPEN))
    for step, stop in enumerate(splits):
        length = np.maximum(stop[:, None] - start, 1)
        sum_ = sums[step, :, None] - start_sum
        total = opened + profiles.evidence(sum_, masses[step, :, None] - start_mass)
        total += np.log1p((1 - AGAINST) * sign * np.sign(sum_))
        total -= (start_private + private[stop, None]) * (
            np.log(length) + LENGTH_COST + TAILS / length
        )
        closed = np.where(length >= SHORTEST, total, -np.inf)
        best = closed.argmax(axis=1)
        score = closed[panels, best] - cost[stop]
        began[step] = np.where(score > value + 1e-9, first[panels, best], -1)
        value = np.maximum(value, score)
        # This split becomes a start, in place of the one that has done worst.
        opened[is_edge[stop]] = -np.inf
        slot = panels, total.argmin(axis=1)
        sign[slot] = signs[stop]
        opened[slot], first[slot], start[slot] = value - cost[stop], step, stop
        start_sum[slot], start_mass[slot], start_private[slot] = (
            sums[step],
            masses[step],
            private[stop],
        )

    found, at = [np.zeros((3, 0), int)], np.full(d, len(splits) - 1)
    for step in np.flatnonzero((began >= 0).any(axis=1))[::-1]:
        ends = np.flatnonzero((at >= step) & (began[step] >= 0))
        at[ends] = began[step, ends]
        found.append(np.array([ends, splits[at[ends], ends], splits[step, ends]]))
    events = np.concatenate(found, axis=1)
    return Events(*events[:, np.lexsort(events[1::-1])])
