"""The search: fit the noise, keep the changes that stand out from it, and repeat."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxseg._analysis.auto import fitting
from jaxseg._analysis.auto.evidence import Evidence
from jaxseg._analysis.auto.views import View
from jaxseg._analysis.auto.windows import SHORTEST, Windows, best_of_each, family

_ROUNDS = 30
_SWEEPS = 4
_FEW = 12
_SUSPECT_BAR = 1.5  # a first guess was fitted to the noise that judges it, so it must pass clearly
_ROWS_PER_SUSPECT = 8  # the first guess leaves segments long enough to show the dependence


class Found(NamedTuple):
    changes: Windows  # each between its neighbours, whether or not those are reported
    p_value: float  # at most alpha exactly when a change is significant
    in_doubt: bool  # some window is significant, and yet no change holds up
    evidence: Evidence


def between_neighbours(points: np.ndarray, fixed: np.ndarray) -> Windows:
    edges = np.union1d(points, fixed)
    at = np.searchsorted(edges, points)
    return Windows(edges[at - 1], points, edges[at + 1])


def _add(evidence: Evidence, points: np.ndarray, fixed: np.ndarray, most: int) -> np.ndarray:
    """Locate a change in each segment's most significant window, cut the windows there, repeat."""
    edges = np.union1d(points, fixed)
    windows = family(edges, evidence.min_size)
    windows = windows.take(np.argsort(windows.split, kind="stable"))
    margins = evidence.margins(windows)
    while len(points) < most and (passed := margins.max(axis=0) > 0).any():
        windows, margins = windows.take(passed), margins[:, passed]
        margin = margins.max(axis=0)
        best = best_of_each(margin, np.searchsorted(edges, windows.split))
        best = best[np.argsort(-margin[best], kind="stable")[: most - len(points)]]
        by = margins[:, best].argmax(axis=0)
        for part in np.unique(by):
            points = np.union1d(points, evidence.locate_by(part, windows.take(best[by == part])))
        edges = np.union1d(points, fixed)
        after = np.searchsorted(edges, windows.split)
        start, stop = (
            np.maximum(windows.start, edges[after - 1]),
            np.minimum(windows.stop, edges[after]),
        )
        cut = stop - start < windows.stop - windows.start
        windows, margins[:, cut] = Windows(start, windows.split, stop), 0
        # A short window may hold a second change right beside the first; a long one can wait.
        again = (
            cut & (np.minimum(*windows.sides) >= evidence.min_size) & (stop - start < 2 * SHORTEST)
        )
        if again.any() and most == evidence.n:
            margins[:, again] = evidence.margins(windows.take(again))
    return points


def _settle(evidence: Evidence, points: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Move changes to their best places between their neighbours, alternate ones at a time."""
    points, stale = points.copy(), np.ones(len(points), bool)
    for sweep in range(2 * _SWEEPS):
        if sweep >= 2 and _alike(stale.sum(), points):
            break
        turn = np.flatnonzero(stale & (np.arange(len(points)) % 2 == sweep % 2))
        if not len(turn):
            continue
        before = between_neighbours(points, fixed).take(turn)
        split, stale[turn] = evidence.locate(before.start, before.stop)[0], False
        moves = np.flatnonzero(split != before.split)
        if len(moves):  # but not to where the component that upholds a change loses it
            both = before.take(np.tile(moves, 2))
            both.split[len(moves) :] = split[moves]
            was, would_be = np.split(evidence.support(both), 2, axis=1)
            upholds = was.argmax(axis=0), np.arange(len(moves))
            moves = moves[(would_be[upholds] > 0) | (was[upholds] <= 0)]
        moved = turn[moves]
        points[moved] = split[moves]
        stale[moved[moved > 0] - 1] = stale[moved[moved < len(points) - 1] + 1] = True
    return points


def _prune(evidence: Evidence, points: np.ndarray, fixed: np.ndarray, bar: float) -> np.ndarray:
    """Drop changes that are not significant between their neighbours, the weakest first."""
    support, stale = np.zeros(len(points)), np.ones(len(points), bool)
    while stale.any():
        support[stale] = evidence.best_support(between_neighbours(points, fixed).take(stale), bar)
        padded = np.pad(support, 1, constant_values=np.inf)
        weakest = (support <= bar) & (support < padded[:-2]) & (support <= padded[2:])
        beside = np.pad(weakest, 1)
        points, support, stale = (
            points[~weakest],
            support[~weakest],
            (beside[:-2] | beside[2:])[~weakest],
        )
    return points


def _tidy(evidence: Evidence, points: np.ndarray, fixed: np.ndarray, bar: float = 0) -> np.ndarray:
    while True:
        settled = _settle(evidence, points, fixed)
        points = _prune(evidence, settled, fixed, bar)
        if _alike(len(settled) - len(points), points):
            return points


def _drop_blips(
    evidence: Evidence, points: np.ndarray, fixed: np.ndarray, min_size: int
) -> np.ndarray:
    """Drop both ends of an excursion that is too short for a segment: one alone would mislead."""
    changes = between_neighbours(points, fixed)
    short = np.flatnonzero((np.diff(points) < min_size) & (changes.stop[:-1] == points[1:]))
    if len(short):
        short = short[evidence.is_blip(changes.take(short), changes.take(short + 1))]
        short = short[np.diff(short, prepend=-2) > 1]
    return np.delete(points, np.append(short, short + 1))


def _thin(
    evidence: Evidence, points: np.ndarray, fixed: np.ndarray, min_size: int, most: int
) -> np.ndarray:
    """Drop the smallest changes until no segment is too short and at most `most` are left."""
    while len(points):
        changes = between_neighbours(points, fixed)
        crowded = np.minimum(*changes.sides) < min_size
        if not crowded.any() and len(points) <= most:
            break
        size = evidence.size(changes)
        if crowded.any():
            padded = np.pad(np.where(crowded, size, np.inf), 1, constant_values=np.inf)
            points = points[~(crowded & (size < padded[:-2]) & (size <= padded[2:]))]
        else:
            points = np.delete(points, np.argmin(size))
    return points


def _fill(evidence: Evidence, points: np.ndarray, fixed: np.ndarray, count: int) -> np.ndarray:
    """Add the changes that gain most, significant or not, until there are `count`."""
    least = evidence.min_size
    while len(points) < count:
        edges = np.union1d(points, fixed)
        roomy = np.flatnonzero(np.diff(edges) >= 2 * least)
        if len(roomy):
            split, gain = evidence.locate(edges[roomy], edges[roomy + 1])
            points = np.union1d(points, split[np.argmax(gain)])
        else:  # the changes so far waste rows: start again from the tightest packing
            packed = [
                np.arange(a + least, b - least + 1, least) for a, b in itertools.pairwise(fixed)
            ]
            points = _thin(evidence, np.concatenate(packed), fixed, least, count)
    return _settle(evidence, points, fixed)


def _p_value(evidence: Evidence, points: np.ndarray, fixed: np.ndarray) -> float:
    """Return the smallest adjusted p-value: of the changes or, without any, of all windows."""
    if len(points):
        return float(evidence.change_p_values(between_neighbours(points, fixed)).min())
    windows = family(fixed, evidence.min_size)
    if not len(windows.split):
        return 1.0
    margin = evidence.margins(windows).max(axis=0)
    return float(evidence.p_values(windows.take(np.argsort(-margin)[:100])).min())


def _alike(differences: int, points: np.ndarray) -> bool:
    """Say whether so few changes differ that the noise need not be fitted again."""
    return differences <= (len(points) // 6 if len(points) > _FEW else 0)


def _significant(
    view: View, fixed: np.ndarray, alpha: float, min_size: int
) -> tuple[np.ndarray, Evidence]:
    """Return changes that are significant against the noise between them, with no more to add."""
    parts = fitting.first_guess(view, fixed)
    evidence = Evidence(parts, alpha, min_size, len(fixed) - 1)
    points = _add(evidence, fixed[:0], fixed, max(view.n // _ROWS_PER_SUSPECT, 1))
    bar, count_at_factoring = _SUSPECT_BAR, 0
    history: dict[bytes, tuple[np.ndarray, Evidence]] = {}
    while (key := points.tobytes()) not in history and len(history) < _ROUNDS:
        edges, few = np.union1d(points, fixed), len(points) <= _FEW
        # With many changes to go by, the factors are as well known as they will be.
        if few or not history or 3 * len(points) < count_at_factoring:
            parts, count_at_factoring = fitting.decompose(view, edges, parts), len(points)
        else:
            parts = fitting.refit(parts, edges)
        evidence = Evidence(parts, alpha, min_size, len(edges) - 1)
        kept = _tidy(evidence, points, fixed, bar) if few else _prune(evidence, points, fixed, 0)
        if _alike(len(points) - len(kept), points):  # only add to a set that its own noise upholds
            bar = 0
            added = _add(evidence, kept, fixed, view.n)
            kept = kept if few and len(added) == len(kept) else _tidy(evidence, added, fixed)
            if _alike(abs(len(kept) - len(points)), points) and (
                not few or np.array_equal(points, kept)
            ):
                history = {key: (kept, evidence)}
                break
        history[key], points = (kept, evidence), kept
    # Where sets of changes lead round to each other, the smallest is the one that is not in doubt.
    cycle = list(history.values())[list(history).index(key) if key in history else -1 :]
    return min(cycle, key=lambda state: len(state[0]))


def search(view: View, breaks: np.ndarray, alpha: float, min_size: int, count: int | None) -> Found:
    """Find the changes other than the given `breaks`: all that are significant, or `count`."""
    fixed = np.union1d([0, view.n], breaks).astype(int)
    # Search with shorter segments than are allowed. Of two changes that are too close the larger
    # then stays where it is, and the smaller cannot push it aside.
    found, evidence = _significant(view, fixed, alpha, (min_size + 1) // 2)
    points = _thin(evidence, _drop_blips(evidence, found, fixed, min_size), fixed, min_size, view.n)
    if len(points) < len(found) and evidence.min_size > 1:  # two may have straddled one change
        evidence = Evidence(evidence.components, alpha, min_size, len(fixed) + len(points) - 1)
        found = points = _tidy(evidence, points, fixed)
    elif len(points) < len(found):
        points = _prune(evidence, points, fixed, 0)
    p_value = _p_value(evidence, points, fixed)
    if in_doubt := not len(points) and p_value <= alpha:
        p_value = float(np.nextafter(alpha, 1))
    if count is not None and count > len(points):
        evidence = Evidence(evidence.components, alpha, min_size, len(fixed) + len(points) - 1)
        found = points = _fill(evidence, points, fixed, count)
    elif count is not None:
        points = _thin(evidence, points, fixed, min_size, count)
    changes = between_neighbours(found, fixed).take(np.isin(found, points))
    return Found(changes, p_value, in_doubt, evidence)
