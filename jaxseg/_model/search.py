"""The search for the best account: rivals from other starts, compared by the objective."""

from collections.abc import Iterator

import numpy as np

from jaxseg._model import spectrum
from jaxseg._model.components import LONG, NO_ROWS, Account
from jaxseg._model.descent import MANY, polish
from jaxseg._model.evidence import SHORTEST, Evidence
from jaxseg._model.merging import weakest

SURE = 15.0  # a change whose log p is this far below log alpha is not challenged
HOPEFUL = 7.0  # a candidate whose log p is within this of it is tried with the noise refitted
BRIEF = 10  # times its memory that the typical segment must last for noise to be no rival
STAIRS = 8  # changes, of which one at least must stand out from any drift between them


def is_plain(fit: Evidence) -> bool:
    """Say whether the changes are so clear that no drift or wave need be tried in their place."""
    if len(fit.log_p) > fit.n / 15 or fit.account.terms[:, 0].any():
        return False
    if len(fit.log_p) > MANY:  # the weakest of many are never sure
        return bool(np.median(fit.log_p_with_drift) < fit.log_alpha)
    pole, slow, fast = fit.account.shapes.T
    rows = np.median(np.diff(fit.data.edges(fit.account.changes)))
    brief = BRIEF / (1 - pole) < rows * fit.data.effective**0.25  # a pool shows its memory better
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
    if len(account.changes) <= MANY and (plain.candidates[1] < fit.log_alpha).any():
        rivals.append(polish(plain, 8, waves=False))
    if better.any() and (
        len(account.changes) <= MANY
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
    if not len(splits) or (fit.n >= LONG and is_plain(fit)):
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
    for account in _rivals(fit) if count <= MANY else ():
        rival = polish(Evidence(fit.data, account), 3, held=True)
        more = max(len(account.changes), 1) - max(count, 1)  # which must each pass at alpha
        sound = len(account.changes) < count or rival.log_p.max() < fit.log_alpha
        if sound and rival.objective.sum() + more * fit.log_alpha > fit.objective.sum() + 0.01:
            return rival
    return None


def _with_runs_as_segments(fit: Evidence) -> Evidence:
    """Take outliers side by side for a segment, where none of them stands out from the others."""
    old = fit.account
    runs = np.split(old.outliers, np.flatnonzero(np.diff(old.outliers) > 1) + 1)
    runs = [run for run in runs if len(run) >= SHORTEST]

    def refitted() -> Evidence:
        ends = np.setdiff1d([(run[0], run[-1] + 1) for run in runs], fit.data.edges(NO_ROWS))
        changes = np.setdiff1d(old.changes, np.concatenate([run[1:] for run in runs]))
        outliers = np.setdiff1d(old.outliers, np.concatenate(runs))
        return Evidence(fit.data, old.but(changes=np.union1d(changes, ends), outliers=outliers))

    if runs:
        apart = refitted().row_log_p < fit.log_alpha
        runs = [run for run in runs if not apart[run].any()]
    if not runs:
        return fit
    rival = polish(refitted(), 2, held=True)
    return rival if (rival.log_p <= fit.log_alpha).sum() > len(old.changes) else fit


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
    return significant(_with_runs_as_segments(fit))
