"""From a sketch of the panels to an estimate: the default method as `segment` runs it."""

import dataclasses
import functools

import jax
import numpy as np

from jaxseg._core import terms
from jaxseg._core.reduction import eigen_factor
from jaxseg._detect import decision, inference, sketch
from jaxseg._detect.frame import time_unit
from jaxseg._detect.inference import KINDS, Inference, in_few_sizes, infer
from jaxseg._detect.periods import Periods
from jaxseg._detect.sketch import Sketch
from jaxseg._detect.standardize import noise_scale
from jaxseg._fits import description
from jaxseg._fits.estimate import Estimate, Request
from jaxseg._fits.panels import Structure
from jaxseg._input.options import option
from jaxseg._method.default import selection

_PLAIN = 0.005  # the p-value at which another kind of change is mentioned
_GLANCED_ROWS = 256  # at most, in which one is looked for


@dataclasses.dataclass(frozen=True)
class Sketched:
    sketch: Sketch
    values: np.ndarray | None = None  # the panels themselves, unless they are pooled
    untestable: tuple[int, ...] = ()  # splits whose steps are artefacts


def of_values(y: np.ndarray) -> Sketched:
    sketched = sketch.of_values(y)
    return Sketched(sketched, y if y.shape[1] <= sketch.WHOLE else None)


def _inferred(sketched: Sketch, breaks: np.ndarray, request: Request) -> Inference:
    """Run `detect`'s code: at once in NumPy, unless the user named an accelerator."""
    run = in_few_sizes if request.is_compiled else infer
    is_break = np.isin(np.arange(1, len(sketched.seen)), breaks) if len(breaks) else None
    settings = request.alpha, request.change, request.periods != ()
    if request.times is None:
        return run(sketched, is_break, *settings)
    unit = time_unit(request.times)
    result = run(sketched, is_break, *settings, (request.times - request.times[0]) / unit)
    period, frequencies, strengths = result.periods
    return result._replace(periods=Periods(period * unit, frequencies / unit, strengths))


def _other_kinds(sketched: Sketch, breaks: np.ndarray, request: Request) -> tuple[str, ...]:
    """Return notes on the kinds of change that were not asked for, and are plain at a glance."""
    rows = np.flatnonzero(sketched.observed)
    rows = rows[:: -(-len(rows) // _GLANCED_ROWS)]
    glance = jax.tree.map(lambda x: x[rows] if np.ndim(x) else x, sketched)
    times = None if request.times is None else request.times[rows]
    notes = []
    for kind in KINDS:
        other = dataclasses.replace(request, change=kind, times=times, is_compiled=False)
        if kind != request.change:
            result = _inferred(glance, np.searchsorted(rows, breaks), other)
            notes += [
                f"the {request.change} does not change, but the {kind} plainly does; "
                f"{option('change', kind)} finds where"
            ] * bool(result.drift_p_value <= min(request.alpha, _PLAIN))
    return tuple(notes)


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
    sketched = data.sketch
    structure = Structure(edges, known, trend=True, times=request.times)
    waves = slice(0 if request.covariates is None else len(request.covariates), -1)

    def less_terms(x: np.ndarray, seen: np.ndarray, restore: bool = False) -> np.ndarray:
        fit = structure.fit(np.where(seen, x, np.nan))
        rest = x - structure.terms[:-1].T @ np.nan_to_num(fit.coefficients[:-1])
        if restore:
            rest = np.hstack([rest, _seasonal_noise(structure, fit.residuals, waves)])
        return rest.astype(x.dtype)

    if data.values is not None:
        return of_values(less_terms(data.values, data.values == data.values))
    whole = sketched.panels.shape[1]
    have_own_gaps = sketched.seen.shape[1] > 1
    panels = less_terms(sketched.panels, sketched.seen[:, :whole])
    pool_seen = sketched.seen[:, whole:] if have_own_gaps else sketched.seen
    restores = bool(sketched.pooled and request.periods) and not have_own_gaps
    pool = less_terms(sketched.pool, pool_seen, restores)
    return dataclasses.replace(data, sketch=sketched._replace(panels=panels, pool=pool))


def _shown_waves(
    y: np.ndarray, waves: np.ndarray, breaks: np.ndarray, request: Request
) -> np.ndarray:
    """Keep the pairs of waves that stand out. To fit the others would notch the noise."""
    edges = np.union1d([0, len(y)], breaks).astype(int)
    fit = Structure(edges, waves, trend=True, times=request.times).fit(y)
    steps = np.diff(fit.residuals, axis=0)
    variances = noise_scale(np.nan_to_num(steps), np.sum(steps == steps, axis=0)) ** 2
    gains = np.sum(waves**2, axis=1, keepdims=True) * fit.coefficients[:-1] ** 2
    ratios = np.nan_to_num(gains / variances, posinf=1e9).reshape(-1, 2, y.shape[1]).mean(axis=1)
    is_shown = (ratios.mean(axis=1) > 2) | (ratios.max(axis=1) > 4 + np.log(y.shape[1]))
    return waves[is_shown.repeat(2)]


def _with_known_terms(
    data: Sketched, breaks: np.ndarray, request: Request
) -> tuple[Sketched, Inference]:
    """Fit the covariates and given seasons, then the changes, and both once more (backfitting)."""
    n = len(data.sketch.seen)
    given = request.covariates
    waves = terms.background(
        terms.harmonics(request.periods or ()), terms.elapsed(request.times, n)
    )[1:]
    if len(waves) and data.values is not None:
        waves = _shown_waves(data.values, waves, breaks, request)
    known = waves if given is None else np.vstack([given, waves])
    if not len(known):
        return data, _inferred(data.sketch, breaks, request)
    first = _adjusted(data, known, np.union1d([0, n], breaks), request)
    result = _inferred(first.sketch, breaks, request)
    if not result.is_change.any():
        return first, result
    # Where a covariate itself jumps, the jump is the covariate's.
    moves = np.diff(known)
    leverage = np.convolve(np.sum(moves.T * np.linalg.pinv(moves), axis=1), np.ones(5))[2:-2]
    points = np.flatnonzero(result.is_change & (leverage < 0.4 + 10 * len(known) / n)) + 1
    second = _adjusted(data, known, np.union1d(points, [0, *breaks, n]), request)
    return second, _inferred(second.sketch, breaks, request)


def _priorities(
    result: Inference, sketched: Sketch, breaks: np.ndarray, request: Request
) -> np.ndarray:
    points = np.flatnonzero(result.is_change) + 1
    x = np.asarray(sketched.pool if sketched.pooled else sketched.panels, float)
    x = x if sketched.pooled else x / (x.std(axis=0) + 1e-9)
    x = np.gradient(x, axis=0) if request.change == "slope" else x
    mass = np.pad(result.probabilities.astype(float), (1, 0))
    return selection.priorities(mass, points, _own_p_values(result, points, sketched), x, breaks)


def _with_min_size(
    estimate: Estimate, result: Inference, sketched: Sketch, breaks: np.ndarray, request: Request
) -> np.ndarray:
    """Return the changes that lie far enough apart. If one row may be a segment, an outlier is."""
    points = estimate.change_points
    if request.min_size == 2:
        return points
    splits = np.arange(len(sketched.seen))
    single = estimate.outlier_rows if request.min_size == 1 else points[:0]
    scores = _priorities(result, sketched, breaks, request) * np.isin(splits, points)
    scores += np.isin(splits, [single, single + 1])
    return selection.best_apart(scores, breaks, request.min_size, None)


def _location_sets(
    mass: np.ndarray, points: np.ndarray, breaks: np.ndarray, confidence: float
) -> list[np.ndarray]:
    """A change's set is among the splits that are nearest to it, and between the same breaks."""
    cells = decision.cells(np.isin(np.arange(len(mass)), points))
    ends = np.array([0, *breaks, len(mass)])
    block = np.searchsorted(ends, points)
    low, high = (
        np.clip(np.searchsorted(cells, points, side), ends[block - 1] + 1, ends[block])
        for side in ("left", "right")
    )
    sets = functools.partial(selection.location_set, mass, confidence=confidence)
    return list(map(sets, map(np.arange, low, high), points))


def _own_p_values(result: Inference, points: np.ndarray, sketched: Sketch) -> np.ndarray:
    """None is below the p-value of no change at all, which is that of the surest change."""
    mass, weighted_odds = (np.pad(x, (1, 0)) for x in (result.probabilities, result.weighted_odds))
    is_found = np.pad(result.is_change, (1, 0))
    is_change = is_found | np.isin(np.arange(len(mass)), points)
    log_odds = decision.log_odds_near(is_change, mass, weighted_odds)
    rows = np.sum(sketched.observed > 0)
    p_values = inference.p_values(log_odds[points], rows, sketched.usable).astype(float)
    if is_found.any():
        p_values[points == np.where(is_found, log_odds, -np.inf).argmax()] = 0
    return p_values.clip(float(result.p_value))


def run(data: Sketched, breaks: np.ndarray, request: Request) -> Estimate:
    """Find the changes, describe what is left between them, and say how sure each one is."""
    n = len(data.sketch.seen)
    given = np.array([*breaks, *data.untestable], int)
    data, result = _with_known_terms(data, given, request)
    sketched = data.sketch
    points = np.flatnonzero(result.is_change) + 1
    mass = np.pad(result.probabilities.astype(float), (1, 0))
    empty = np.sum(sketched.observed == 0)
    notes = (f"{empty:,} rows have no values",) * bool(empty)
    if not len(points) and not request.derived:
        notes += _other_kinds(sketched, given, request)
    estimate = Estimate(points, int(sketched.usable), mass[1:].copy, notes)
    counted = points[:0]
    if request.count:
        scores = _priorities(result, sketched, breaks, request)
        counted = selection.best_apart(scores, breaks, request.min_size, request.count)
    edges = np.union1d(points, [0, *given, *counted, n]).astype(int)
    estimate = description.described(
        estimate, sketched, data.values, edges, result.periods, request
    )

    points = counted
    if request.count is None:
        points = _with_min_size(estimate, result, sketched, breaks, request)
    is_undecided = request.count is None and mass.any() and not len(points)
    return dataclasses.replace(
        estimate,
        change_points=points,
        p_value=float(result.p_value),
        drift_p_value=float(result.drift_p_value),
        p_values=_own_p_values(result, points, sketched),
        confidence_sets=_location_sets(mass, points, breaks, request.confidence),
        candidate=int(mass.argmax()) if is_undecided else None,
    )
