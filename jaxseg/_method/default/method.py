"""From a sketch of the panels to an estimate: the default method as `segment` runs it."""

import dataclasses
import functools

import numpy as np

from jaxseg._core import terms
from jaxseg._core.means import levels
from jaxseg._core.reduction import eigen_factor
from jaxseg._detect import decision, significance, sketch
from jaxseg._detect.inference import Inference, calibration, in_few_sizes, infer
from jaxseg._detect.network import KINDS
from jaxseg._detect.sketch import Sketch
from jaxseg._detect.views import time_unit
from jaxseg._fits import description
from jaxseg._fits.estimate import Estimate, Request
from jaxseg._fits.panels import Structure
from jaxseg._input.options import option
from jaxseg._method.default import selection

_PLAIN = 0.01  # the p-value at which another kind of change is mentioned


@dataclasses.dataclass(frozen=True)
class Sketched:
    sketch: Sketch
    values: np.ndarray | None = None  # the panels themselves, unless they are pooled
    untestable: tuple[int, ...] = ()  # splits whose steps are artefacts


def of_values(y: np.ndarray) -> Sketched:
    found = sketch.of_values(y)
    return Sketched(found, y if y.shape[1] <= sketch.WHOLE else None)


def _inferred(found: Sketch, breaks: np.ndarray, request: Request) -> Inference:
    """Run `detect`'s code: at once in NumPy, unless the user named an accelerator."""
    run = in_few_sizes if request.is_compiled else infer
    is_break = np.isin(np.arange(1, len(found.seen)), breaks)
    settings = request.alpha, request.change, request.periods is None
    if request.times is None:
        return run(found, is_break, *settings)
    unit = time_unit(request.times)
    result = run(found, is_break, *settings, (request.times - request.times[0]) / unit)
    return result._replace(lines=result.lines / [[unit], [1]])


def _seasonal_noise(structure: Structure, residuals: np.ndarray, waves: slice) -> np.ndarray:
    """Return columns with the Gram matrix of the white noise that fitting the `waves` took out.

    Thousands of panels would show the lack of it as a pattern along the rows.
    """
    seen = ~np.isnan(residuals[:, 0])
    within = structure.terms_within(seen)
    freedom = max(seen.sum() - len(structure.terms) - len(structure.lengths), 1)
    inverse = np.linalg.pinv(within.T @ within, 1e-10, hermitian=True)[waves, waves]
    return structure.terms[waves].T @ eigen_factor(inverse * np.nansum(residuals**2) / freedom)[0]


def _adjusted(data: Sketched, known: np.ndarray, edges: np.ndarray, request: Request) -> Sketched:
    """Take known terms out of the panels, fitted together with a trend and the segments' means."""
    found, structure = data.sketch, Structure(edges, known, trend=True, times=request.times)
    waves = slice(0 if request.covariates is None else len(request.covariates), -1)

    def less_terms(x: np.ndarray, restore: bool = False) -> np.ndarray:
        fit = structure.fit(np.where(found.observed[:, None] > 0, x, np.nan))
        x = x - structure.terms[:-1].T @ fit.coefficients[:-1]
        return np.hstack([x, _seasonal_noise(structure, fit.residuals, waves)]) if restore else x

    if data.values is not None:
        return of_values(less_terms(data.values))
    panels = less_terms(levels(found.panels.T).T)
    pool = less_terms(levels(found.pool.T).T, bool(found.pooled and request.periods))
    panels, pool = (np.diff(x, axis=0).astype(found.pool.dtype) for x in (panels, pool))
    found = found._replace(panels=panels, pool=pool)
    if found.pooled:
        found = found._replace(adjacent=np.sum(pool**2, axis=1) * found.pairs / found.usable)
    return dataclasses.replace(data, sketch=found)


def _with_known_terms(
    data: Sketched, breaks: np.ndarray, request: Request
) -> tuple[Sketched, Inference]:
    """Fit the covariates and given seasons, then the changes, and both once more (backfitting)."""
    n, given = len(data.sketch.seen), request.covariates
    waves = terms.background(
        terms.harmonics(request.periods or ()), terms.elapsed(request.times, n)
    )[1:]
    if not len(known := waves if given is None else np.vstack([given, waves])):
        return data, _inferred(data.sketch, breaks, request)
    first = _adjusted(data, known, np.union1d([0, n], breaks), request)
    if not (result := _inferred(first.sketch, breaks, request)).is_change.any():
        return first, result
    # Where a covariate itself jumps, the jump is the covariate's.
    moves = np.diff(known)
    leverage = np.convolve(np.sum(moves.T * np.linalg.pinv(moves), axis=1), np.ones(5))[2:-2]
    own = np.flatnonzero(result.is_change & (leverage < 0.4 + 10 * len(known) / n)) + 1
    second = _adjusted(data, known, np.union1d(own, [0, *breaks, n]), request)
    return second, _inferred(second.sketch, breaks, request)


def _as_asked(
    estimate: Estimate, found: Sketch, breaks: np.ndarray, request: Request
) -> np.ndarray:
    """Return the change points that meet a given count or a least segment length."""
    points, n = estimate.change_points, len(found.seen)
    if request.count is None and request.min_size == 2:
        return points
    x = levels((found.pool if found.pooled else found.panels).T).T
    x = x if found.pooled else x / (x.std(axis=0) + 1e-9)
    x = np.gradient(x, axis=0) if request.change == "slope" else x
    scores = selection.priorities(np.pad(estimate.statistic(), (1, 0)), points, x, breaks)
    if request.count is None:
        single = estimate.outlier_rows if request.min_size == 1 else points[:0]
        scores = scores * np.isin(np.arange(n), points) + np.isin(
            np.arange(n), [single, single + 1]
        )
    return selection.best_apart(scores, breaks, request.min_size, request.count)


def run(data: Sketched, breaks: np.ndarray, request: Request) -> Estimate:
    """Find the changes, describe what is left between them, and say how sure each one is."""
    n, given = len(data.sketch.seen), np.array([*breaks, *data.untestable], int)
    data, result = _with_known_terms(data, given, request)
    found, points = data.sketch, np.flatnonzero(result.is_change) + 1
    mass, empty = np.pad(result.probabilities.astype(float), (1, 0)), np.sum(found.observed == 0)
    notes = (f"{empty:,} rows have no values",) * bool(empty)
    notes += tuple(
        f"the {request.change} does not change, but the {kind} plainly does; "
        f"{option('change', kind)} finds where"
        for kind, p in zip(KINDS, result.p_values, strict=True)
        if p <= min(request.alpha, _PLAIN) and not len(points) and not request.derived
    )
    estimate = Estimate(points, int(found.usable), mass[1:].copy, notes)
    lines = result.lines[0, result.lines[1] > 0].astype(float)
    edges = np.union1d(points, [0, *given, n]).astype(int)
    estimate = description.described(estimate, found, data.values, edges, lines, request)

    points = _as_asked(estimate, found, breaks, request)
    cells = decision.cells(is_change := np.isin(np.arange(n), points))
    evidence = decision.nearest_to(is_change, *(np.pad(x, (1, 0)) for x in (result.odds, result.z)))
    own = significance.p_values(*evidence, n - empty, found.usable, calibration(request.change))
    ends = np.array([0, *breaks, n])
    low, high = ends[(at := np.searchsorted(ends, points)) - 1] + 1, ends[at]
    low, high = (
        np.clip(np.searchsorted(cells, points, side), low, high) for side in ("left", "right")
    )
    sets = functools.partial(selection.location_set, mass, confidence=request.confidence)
    undecided = request.count is None and mass.any() and not len(points)
    return dataclasses.replace(
        estimate,
        change_points=points,
        p_value=float(result.p_value),
        p_values=own[points].astype(float).clip(float(result.p_value)),
        confidence_sets=list(map(sets, map(np.arange, low, high), points)),
        candidate=int(mass.argmax()) if undecided else None,
    )
