"""Local steps from an account: refit the noise, and drop, move and add terms."""

import collections
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxseg._model import season
from jaxseg._model.components import NO_ROWS, Account
from jaxseg._model.evidence import SHORTEST, Evidence, best_of
from jaxseg._model.merging import weakest

MANY = 12  # changes, among which one more or less does not alter the noise
STIRRING = 0.05  # the share of many changes that may still come or go when the descent ends
_SETTLED = 0.3  # a gain from refitting the noise that is not worth another round
_UNSETTLED = 2.0  # and one that is worth waiting for before a term is dropped
_ROUNDS = 7, 30  # the fewest and the most fits that one descent may make
_WORK = 2e5  # rows x components x fits, which sets their number in between


class _Pruned(NamedTuple):
    account: Account
    busy: np.ndarray  # whether each of the fit's changes was dropped or moved
    calm: bool  # nothing but the noise differs from the fit
    noise_gain: float


def _beside(marked: np.ndarray) -> np.ndarray:
    padded = np.concatenate([[False], marked, [False]])
    return padded[:-2] | padded[2:]


def _moved(fit: Evidence) -> np.ndarray:
    """Return the changes, each at its best place unless a neighbour has just moved."""
    changes = fit.account.changes
    places = changes.copy()
    for parity, (profile, gains) in enumerate(fit.moves):
        allowed = (profile.room >= SHORTEST) | (profile.splits == changes[profile.change])
        best = profile.splits[best_of(np.where(allowed, gains, -1), profile.change)]
        places[parity::2] = np.where(
            _beside(places != changes)[parity::2], changes[parity::2], best
        )
    return places


def _pruned(fit: Evidence, early: bool, held: bool, kept: np.ndarray | None) -> _Pruned:
    """Refit the noise, move the changes, and drop the weakest terms that do not pay."""
    old, (shapes, gains) = fit.account, fit.better_shapes()
    places = _moved(fit)
    moved = places != old.changes
    weak = (fit.log_p > fit.log_alpha) & (not held)
    dropped = weakest(1e-6 * fit.ratio.sum(axis=0) ** 0.1 - fit.log_p, weak)
    if early:  # a change may be weak only because it, or its neighbour, is out of place
        dropped &= ~(moved | _beside(moved))
    outliers = old.outliers[fit.row_log_p[old.outliers] <= fit.log_alpha]
    pays = fit.term_gains >= 0
    # A frequency must keep earning half of what it cost to choose. All of it would go in circles.
    pays[:, 1:] &= np.maximum(fit.term_gains[:, 1:], 0).sum(axis=0) > np.log(fit.n) / 2
    # A trend and memory stand in for each other, so they are not changed at once.
    terms = old.terms & (pays | (gains > _UNSETTLED)[:, None])
    busy = dropped | moved
    calm = (terms == old.terms).all() and len(outliers) == len(old.outliers) and not busy.any()
    if kept is not None and dropped.any():
        shapes = np.where(kept[:, None], old.shapes, shapes)
        terms |= old.terms & kept[:, None]
    account = Account(shapes, places[~dropped], outliers, old.frequencies, terms)
    return _Pruned(account, busy, calm, gains.max())


def _grown(fit: Evidence, account: Account, busy: np.ndarray, steps: bool, waves: bool) -> Account:
    """Add a frequency, or else a trend, or else changes and outliers. Return `account` if none."""
    if waves and (seasonal := season.with_new_frequency(fit, account)):
        return seasonal
    splits, log_p, rows = NO_ROWS, np.zeros(0), NO_ROWS
    if steps:
        splits, log_p = fit.candidates
        segment, busy = np.searchsorted(fit.account.changes, splits), np.pad(busy, 1)
        good = (log_p < fit.log_alpha) & ~busy[segment] & ~busy[segment + 1]
        splits, log_p = splits[good], log_p[good]
        new = fit.row_log_p < fit.log_alpha
        new[fit.account.outliers] = False
        rows = np.flatnonzero(weakest(fit.row_log_p, new))
        rows = rows[: max(fit.n // 5 - len(account.outliers), 0)]
    wanted = ~fit.account.terms & (fit.term_gains > 0)
    if wanted.any() and fit.term_gains[wanted].max() > np.max(fit.log_alpha - log_p, initial=0):
        shapes = np.where(wanted.any(axis=1)[:, None], fit.account.shapes, account.shapes)
        return account.but(terms=account.terms | wanted, shapes=shapes)
    if not len(splits) and not len(rows):
        return account
    # A change and an outlier side by side may be one thing, so only the stronger is added.
    around = np.clip(splits[:, None] + np.arange(-1, 3), 0, fit.n - 1)
    rival = np.full(fit.n, np.inf)
    rival[rows] = fit.row_log_p[rows]
    wins = log_p < rival[around].min(axis=1)
    return account.but(
        changes=np.union1d(account.changes, splits[wins]),
        outliers=np.union1d(account.outliers, np.setdiff1d(rows, around[wins])),
    )


def _without_idle_waves(account: Account) -> Account:
    used = np.append(True, account.terms[:, 1:].any(axis=0))
    frequencies = tuple(itertools.compress(account.frequencies, used[1:]))
    return account.but(frequencies=frequencies, terms=account.terms[:, used])


def descent(
    fit: Evidence,
    *,
    steps: bool = True,
    waves: bool = True,
    held: bool = False,
    kept: np.ndarray | None = None,
) -> Iterator[Evidence]:
    """Yield ever better fits, until nothing is gained.

    Args:
        fit: The start.
        steps: Whether changes and outliers may be added.
        waves: Whether frequencies may be added.
        held: Neither add anything nor drop a change.
        kept: Components whose noise and trend stay for as long as changes are being dropped.
    """
    visits: collections.Counter[bytes] = collections.Counter()
    for turn in itertools.count():
        old, pruned = fit.account, _pruned(fit, turn < 2, held, kept)
        new, many = pruned.account, len(old.changes) > MANY
        if not held and (pruned.calm or (many and pruned.busy.mean() < 1 / 6)):
            new = _grown(fit, new, pruned.busy, steps, waves)
            waves = waves and (not many or new.frequencies != old.frequencies)
        key = b"|".join(x.tobytes() for x in (old.changes, old.outliers, old.terms))
        visits[key] += 1
        circling = visits[key] > 2 and len(pruned.account.changes) == len(old.changes)
        if circling or (pruned.calm and new is pruned.account and pruned.noise_gain < _SETTLED):
            return
        yield (fit := Evidence(fit.data, _without_idle_waves(new)))
        if many and np.array_equal(old.terms, new.terms):
            stirred = max(len(np.setxor1d(old.changes, new.changes)), pruned.noise_gain)
            if stirred < STIRRING * len(old.changes):
                return


def advanced(fit: Evidence, fits: Iterator[Evidence], rounds: int | None = None) -> Evidence:
    """Return where a descent stands after some more rounds, or as many as the data is worth."""
    rounds = rounds or int(np.clip(_WORK / fit.n / len(fit.data), *_ROUNDS))
    for later in itertools.islice(fits, rounds):
        fit = later
    return fit


def polish(fit: Evidence, rounds: int | None = None, **options: Any) -> Evidence:
    return advanced(fit, descent(fit, **options), rounds)
