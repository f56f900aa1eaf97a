"""The search for the best account: local steps from several starts, compared by the objective."""

from collections.abc import Iterator

import numpy as np

from jaxseg._model import season, spectrum
from jaxseg._model.components import NO_ROWS, Account, Components, squares
from jaxseg._model.evidence import SHORTEST, Evidence, best_of, gain
from jaxseg._model.merging import merged, weakest

START_GAIN = 4.0  # a split of the first segmentation needs only this; the test comes later
START_ROWS = 6  # its segments are this long on average at least, so that noise is left to fit
SURE = 15.0  # a change whose log p is this far below log alpha is not challenged
HOPEFUL = 7.0  # a candidate whose log p is within this of it is tried with the noise refitted
_SETTLED = 0.3  # a gain from refitting the noise that is not worth another round
_UNSETTLED = 2.0  # and one that is worth waiting for before a term is dropped
_ROUNDS = 7, 30  # the fewest and the most fits that one descent may make
_WORK = 2e5  # rows x components x fits, which sets their number in between
_MANY = 12  # changes, among which one more or less does not alter the noise
_GRID = 4  # rows that start out merged, which saves the costliest rounds of merging
_GRID_FROM = 512  # rows
BRIEF = 10  # times its memory that the typical segment must last for noise to be no rival
STAIRS = 8  # changes, of which one at least must stand out from any drift between them
_LONG = 1024  # rows, from which the noise can be measured in blocks despite the changes


def many_changes(data: Components) -> Account:
    """Return an account with every change that would count if the noise were white."""
    variance, n, count = data.variance, data.design.n, len(data)
    energy = np.concatenate([squares(batch) for batch in data.batches])
    energy /= variance[:, 1:] + variance[:, :-1]
    median = (1 - 2 / 9 / data.effective) ** 3  # of a chi-square over its mean
    typical = np.median(energy, axis=1) / median
    noise = np.maximum(np.maximum(typical, energy.mean(axis=1) / 20), data.floor)
    if n >= _LONG:  # or else slow noise would start a long series with thousands of changes
        blocks = (
            np.einsum("ijk->ij", x[:, : n - n % 8].reshape(len(x), -1, 8)) for x in data.levels
        )
        moves = np.array([squares(np.diff(x)) for x in blocks])
        noise = np.maximum(noise, np.median(moves, axis=1) / 16 / median)
    members = np.vstack([np.zeros((count, count)), np.diag(1 / noise)[data.members]])

    def worth(sums: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        inverse = 1 / lengths[:, None]
        sums *= inverse
        jumps, errors = np.diff(sums, axis=0), sums[:, :count] * inverse  # the variances come first
        ratio = np.square(jumps, out=jumps) @ members / (errors[1:] + errors[:-1])
        return (gain(ratio, data.effective) + 1e-6 * ratio) @ np.ones(count)

    breaks, least = data.design.breaks, START_GAIN + count / 4 + max(np.log(n / 256), 0) * 1.5
    cuts = np.ones(n + 1, bool)
    if n >= _GRID_FROM:  # rows start out merged, except across a step that stands out alone
        cuts[1:-1] = gain(energy / noise[:, None], data.effective[:, None]).sum(0) > least / 2
        cuts[::_GRID] = cuts[breaks] = True
    starts = np.flatnonzero(cuts)
    sums = np.vstack([np.add.reduceat(x, starts[:-1], axis=1) for x in (variance, *data.levels)])
    splits = merged(sums.T, worth, breaks, least, max(n // START_ROWS, 2), edges=starts)
    edges = data.edges(splits)
    lone = edges[:-1][np.diff(edges) == 1]
    last = lone[np.isin(lone + 1, [*breaks, n])]
    return data.account(np.setdiff1d(splits, np.concatenate([lone + 1, last])), lone)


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


def polish(
    fit: Evidence,
    rounds: int | None = None,
    *,
    steps: bool = True,
    waves: bool = True,
    held: bool = False,
    kept: np.ndarray | None = None,
) -> Evidence:
    """Refit the noise, and drop, move and add terms, until nothing is gained.

    Args:
        fit: The start.
        rounds: The most fits to make.
        steps: Whether changes and outliers may be added.
        waves: Whether frequencies may be added.
        held: Neither add anything nor drop a change.
        kept: Components whose noise and trend stay for as long as changes are being dropped.
    """
    visits: dict[bytes, int] = {}
    for turn in range(rounds or int(np.clip(_WORK / fit.n / len(fit.data), *_ROUNDS))):
        old, (shapes, gains) = fit.account, fit.better_shapes()
        places = _moved(fit)
        moved = places != old.changes
        weak = (fit.log_p > fit.log_alpha) & (not held)
        dropped = weakest(1e-6 * fit.ratio.sum(axis=0) ** 0.1 - fit.log_p, weak)
        if turn < 2:  # a change may be weak only because it, or its neighbour, is out of place
            dropped &= ~(moved | _beside(moved))
        outliers = old.outliers[fit.row_log_p[old.outliers] <= fit.log_alpha]
        # A trend and memory stand in for each other, so changing both at once would go in circles.
        terms = old.terms & ((fit.term_gains >= 0) | (gains > _UNSETTLED)[:, None])
        calm = (terms == old.terms).all() and len(outliers) == len(old.outliers)
        if kept is not None and dropped.any():
            shapes, terms = (
                np.where(kept[:, None], old.shapes, shapes),
                terms | old.terms & kept[:, None],
            )
        busy = dropped | moved
        calm = calm and not busy.any()
        new = pruned = Account(shapes, places[~dropped], outliers, old.frequencies, terms)
        if not held and (calm or (len(busy) > _MANY and busy.mean() < 1 / 6)):
            new = _grown(fit, pruned, busy, steps, waves)
            waves = waves and (len(busy) <= _MANY or new.frequencies != old.frequencies)
        key = b"|".join(x.tobytes() for x in (old.changes, old.outliers, old.terms))
        visits[key] = visits.get(key, 0) + 1
        if (calm and new is pruned and gains.max() < _SETTLED) or (
            visits[key] > 2 and not dropped.any()
        ):
            break
        used = np.append(True, new.terms[:, 1:].any(axis=0))
        frequencies = tuple(np.array(new.frequencies)[used[1:]].tolist())
        fit = Evidence(fit.data, new.but(frequencies=frequencies, terms=new.terms[:, used]))
    return fit


def is_plain(fit: Evidence) -> bool:
    """Say whether the changes are so clear that no drift or wave need be tried in their place."""
    if len(fit.log_p) > fit.n / 15 or fit.account.terms[:, 0].any():
        return False
    if len(fit.log_p) > _MANY:  # the weakest of many are never sure
        return bool(np.median(fit.log_p_with_drift) < fit.log_alpha)
    pole, slow, fast = fit.account.shapes.T
    brief = BRIEF / (1 - pole) < np.median(np.diff(fit.data.edges(fit.account.changes)))
    quiet = (slow == 1) & (brief | (pole < 0.1 + np.clip(fast, 0, 0.4)))
    sure = np.maximum(fit.log_p + 2 * SURE, fit.log_p_with_drift) < fit.log_alpha
    return bool(quiet.all() and sure.all())


def _is_staircase(fit: Evidence) -> bool:
    """Say whether the changes are many, and only trace a drift that goes on between them."""
    return len(fit.log_p) > STAIRS and not (fit.log_p_with_drift < fit.log_alpha).any()


def _against_noise(fit: Evidence, start: Account) -> Evidence:
    """Let the account without changes compete, as a whole and component by component."""
    data, account = fit.data, fit.account
    plain = polish(Evidence(data, start.but(outliers=account.outliers)), 4, steps=False)
    shapes, trend = plain.account.shapes, plain.account.terms[:, 0]
    better = (plain.objective > fit.objective) & ((shapes != account.shapes).any(axis=1) | trend)
    rivals = [fit, plain]
    if len(account.changes) <= _MANY and (plain.candidates[1] < fit.log_alpha).any():
        rivals.append(polish(plain, 8, waves=False))
    if better.any() and (
        len(account.changes) <= _MANY
        or (plain.objective - fit.objective)[better].sum() > len(account.changes)
    ):
        terms = account.terms.copy()
        terms[better, 0] = trend[better]
        mixed = account.but(shapes=np.where(better[:, None], shapes, account.shapes), terms=terms)
        rivals.append(swapped := Evidence(data, mixed))
        rivals.append(polish(swapped, kept=better))
    sound = (rival for rival in rivals if rival is fit or (rival.log_p <= fit.log_alpha).all())
    return max(sound, key=lambda rival: (not _is_staircase(rival), rival.objective.sum()))


def _rivals(fit: Evidence) -> Iterator[Account]:
    """Yield accounts with one change fewer or one more, where the noise might then differ."""
    data, account, changes = fit.data, fit.account, fit.account.changes
    if len(changes) and fit.log_p.max() > fit.log_alpha - SURE:
        yield account.but(changes=np.delete(changes, fit.log_p.argmax()))
    # A missed change can hide only in a trend, in memory, or in the variance of few values.
    memory, trend = spectrum.memory(account.shapes).max(), account.terms[:, 0].any()
    splits, log_p = fit.candidates
    if not len(splits) or (fit.n >= _LONG and is_plain(fit)):
        return
    hidden = memory > 0.1 or fit.n * data.effective.sum() < 500
    if trend or (hidden and log_p.min() < fit.log_alpha + HOPEFUL):
        yield account.but(changes=np.union1d(changes, splits[log_p.argmin()]))
    if trend or memory > 0.4:
        plain = account.without_trend().but(shapes=data.home)
        splits, log_p = Evidence(data, plain).candidates
        if log_p.min() < fit.log_alpha:
            yield plain.but(changes=np.union1d(changes, splits[log_p.argmin()]))


def _challenged(fit: Evidence) -> Evidence | None:
    """Refit the noise of each rival. Return the first that wins, if any."""
    count = len(fit.account.changes)
    for account in _rivals(fit) if count <= _MANY else ():
        rival = polish(Evidence(fit.data, account), 3, held=True)
        more = max(len(account.changes), 1) - max(count, 1)  # which must each pass at alpha
        sound = len(account.changes) < count or rival.log_p.max() < fit.log_alpha
        if sound and rival.objective.sum() + more * fit.log_alpha > fit.objective.sum() + 0.01:
            return rival
    return None


def significant(fit: Evidence) -> Evidence:
    """Drop the weakest changes until all pass at alpha."""
    while (weak := weakest(-fit.log_p, fit.log_p > fit.log_alpha)).any():
        fit = Evidence(fit.data, fit.account.but(changes=fit.account.changes[~weak]))
    return fit


def best(fit: Evidence, no_changes: Account | None) -> Evidence:
    """Finish the search from a polished start. Every change of the result passes at alpha."""
    if len(fit.account.changes) and no_changes is not None:
        fit = _against_noise(fit, no_changes)
    for _ in range(4):
        if not (rival := _challenged(fit)):
            break
        fit = rival
    return significant(fit)
