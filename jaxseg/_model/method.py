"""The default method from end to end: fit, test, and describe what was found."""

import functools
from typing import NamedTuple

import numpy as np

from jaxseg._model import changes, season, spectrum
from jaxseg._model.changes import Change
from jaxseg._model.components import NO_ROWS, WHITE, Design, centred, levels, squares
from jaxseg._model.counted import most_important
from jaxseg._model.decomposition import best_account
from jaxseg._model.dominant import dominant
from jaxseg._model.estimate import Estimate, Noise, Request
from jaxseg._model.evidence import Evidence
from jaxseg._model.observations import Observations
from jaxseg._model.search import is_plain
from jaxseg._runtime import checks

_PLAIN_TREND = 3.0  # times what noise gives; a fainter one is not reported
_UNEVEN = 0.05  # memory, from which single panels may hide changes of their own
_LISTED = 2.0  # how far an outlier's log p must be below log alpha for it to be listed


def _design(observed: np.ndarray, breaks: np.ndarray, request: Request) -> Design:
    """Describe the rows that are left. For slopes they are the spaces between rows."""
    rows = np.flatnonzero(observed)
    order, n = 1 + (request.change == "slope"), len(rows)
    covariates = np.zeros((0, n)) if request.covariates is None else request.covariates[:, rows]
    sizes = covariates.std(axis=1, keepdims=True)
    covariates = covariates / np.where(sizes > 0, sizes, 1)
    breaks = np.searchsorted(rows, breaks)
    breaks = np.unique([breaks - k for k in range(order)])
    n -= order - 1
    frequencies = None if request.periods is None else season.harmonics(request.periods)
    home = spectrum.DIFFERENCED if order == 2 else WHITE
    breaks = breaks[(breaks > 0) & (breaks < n)]
    times = rows[:n] - rows[0] if rows[-1] - rows[0] >= len(rows) else None
    present = observed[rows[:n]] / observed.max()
    covariates = np.diff(covariates, order)
    return Design(n, breaks, covariates, frequencies, request.alpha, home, times, present)


def _with_dominant(found: list[Change], leads: list[Change], fit: Evidence) -> list[Change]:
    for lead in (lead for lead in leads if lead.log_p <= fit.log_alpha):
        near = 2 if len(lead.places) == 1 else max(2, fit.n // 25)
        if not any(abs(c.split - lead.split) <= near or lead.split in c.places for c in found):
            found = [*found, lead]
    return found


def _returning(rows: np.ndarray, x: np.ndarray, found: list[Change]) -> np.ndarray:
    """Return the outliers that come straight back, rather than lie on the way."""
    last = x.shape[1] - 1
    out, back = (x[:, rows] - x[:, np.abs(last - np.abs(last - rows - k))] for k in (-1, 1))
    splits = [change.split for change in found]
    least = np.where(np.isin(rows, splits) | np.isin(rows + 1, splits), 0.8, 0)
    return rows[(out * back).sum(axis=0) > least * np.sqrt(squares(out) * squares(back))]


def _strongest(fit: Evidence, leads: list[Change]) -> tuple[int | None, float]:
    """Return the best change that is not significant, and its log p."""
    pairs = [*zip(*fit.candidates, strict=True), *(lead[:2] for lead in leads)]
    split, log_p = min(pairs, key=lambda pair: pair[1], default=(None, 0.0))
    return split, log_p


def _noise(fit: Evidence, factors: int) -> Noise:
    data = fit.data
    ordinary = data.chosen_from == 1
    weights = data.effective * ordinary
    shapes, segments = fit.account.shapes[weights == weights.max()], len(fit.account.changes) + 1
    described = [spectrum.describe(shape, fit.n, segments) for shape in shapes]
    name, correlation = sorted(described, key=lambda pair: pair[1])[(len(described) - 1) // 2]
    return Noise(name, correlation, factors, float(max(weights.sum() - factors, 1)))


def nothing(n: int, panels: int, *notes: str) -> Estimate:
    none = np.zeros(0, int)
    return Estimate(
        none,
        panels,
        np.zeros(n - 1).copy,
        notes,
        p_value=1.0,
        p_values=np.zeros(0),
        confidence_sets=[],
    )


class _Verdict(NamedTuple):
    """What a fit reports, in the rows that it was made on."""

    changes: list[Change]
    outliers: np.ndarray
    p_value: float
    candidate: int | None
    trend: bool
    notes: tuple[str, ...]


def _verdict(fit: Evidence, seen: Observations, request: Request) -> _Verdict:
    account, design, confidence = fit.account, fit.data.design, request.confidence
    given = len(design.covariates)
    trending = account.terms[:, 0] & (fit.data.chosen_from == 1)
    trend = bool((trending & (fit.term_ratio[:, given] > _PLAIN_TREND)).any())
    x = functools.cache(
        lambda: seen.z_scores(np.delete(fit.regressors, given, axis=0), design.breaks)
    )
    leads = []
    if not (len(design.breaks) or is_plain(fit)):  # what builds up over empty rows is not abrupt
        even = (
            x() if design.times is None else centred(levels(np.diff(x()) / np.diff(design.times)))
        )
        leads = dominant(even, seen.panels, confidence)
    found = changes.gradual_as_one(fit, changes.each_step(fit, confidence))
    found = _with_dominant(found, leads, fit)
    outliers = account.outliers[fit.row_log_p[account.outliers] < fit.log_alpha - _LISTED]
    outliers = _returning(outliers, x(), found) if len(outliers) else outliers
    if request.min_size == 1 and request.count is None:
        found += [
            Change(u, fit.row_log_p[row], np.array([u])) for row in outliers for u in (row, row + 1)
        ]
    candidate, log_p = None, min((change.log_p for change in found), default=0.0)
    found, notes = changes.apart(found, fit.data.edges(NO_ROWS), request.min_size), []
    if not found:
        faint = account.terms[:, 0].any() and not trend  # which may be a weak change's trace
        plain = Evidence(fit.data, account.without_trend()) if faint else fit
        candidate, log_p = _strongest(plain, leads)
    p_value = float(np.exp(min(log_p, 0)))
    if not found and p_value <= request.alpha:
        p_value = float(np.nextafter(request.alpha, 1))
        notes.append(
            "the strongest candidate is better explained as noise, or leaves too short a segment, "
            "so its p-value is set just above alpha"
        )
    if request.count is not None:
        found = most_important(fit, found, x(), request.count, request.min_size, confidence)
        candidate = None
    return _Verdict(found, outliers, p_value, candidate, trend, tuple(notes))


def run(seen: Observations, observed: np.ndarray, breaks: np.ndarray, request: Request) -> Estimate:
    """Segment panels, of which each row has this many `observed`."""
    n, rows, sloped = len(observed), np.flatnonzero(observed), request.change == "slope"
    design, seen = _design(observed, breaks, request), seen.at(rows)
    if design.n < 3:
        raise ValueError(
            f"only {len(rows)} rows have values, too few for a change in {request.change}"
        )
    lengths = np.diff([0, *design.breaks, design.n])
    checks.change_count(request.count or 0, lengths, request.min_size)
    seen = (seen.differenced() if sloped else seen).saturated()
    fit, factors = best_account(seen, design, request.per_panel)
    found, waves = _verdict(fit, seen, request), fit.account.frequencies

    # Empty rows were left out. A change among them is placed first, and may be at any of them.
    before, empty = np.searchsorted(rows, np.arange(1, n)), n - len(rows)
    return Estimate(
        np.array([rows[change.split - 1] + 1 for change in found.changes], int),
        seen.panels,
        np.pad(changes.gains(fit), (1, 2))[before].copy,
        found.notes + (f"{empty:,} rows have no values",) * bool(empty),
        p_value=found.p_value,
        p_values=np.exp(np.minimum([change.log_p for change in found.changes], 0)),
        confidence_sets=[
            np.flatnonzero(np.isin(before, change.places)) + 1 if empty else change.places
            for change in found.changes
        ],
        noise=_noise(fit, factors),
        candidate=None if found.candidate is None else int(rows[found.candidate - 1] + 1),
        outlier_rows=rows[NO_ROWS if sloped else found.outliers],
        trend=found.trend,
        uneven=bool(spectrum.memory(fit.account.shapes).max() > _UNEVEN),
        periods=request.periods or tuple(season.periods(waves, design.n)),
        frequencies=waves,
    )
