"""From a source of panels to the default method's estimate."""

import dataclasses
import functools

import numpy as np

from jaxseg._core.standardize import Standardized, standardize
from jaxseg._input import sources
from jaxseg._model import method, season, stitching
from jaxseg._model.estimate import Estimate, Request
from jaxseg._model.observations import Observations, imputed
from jaxseg._model.panels import Structure, loudness
from jaxseg._runtime import checks
from jaxseg._runtime.progress import bar
from jaxseg._segment.measure import require_second_pass
from jaxseg._segment.summation import Summation
from jaxseg._segment.sums import Sums

_READ_AT_ONCE = 2**26  # values of a stretch; more are summed a block at a time


@dataclasses.dataclass(frozen=True)
class Read:
    seen: Observations | None  # None if no panel is usable
    observed: np.ndarray  # panels in each row
    count: int
    gaps: int


def of_sums(sums: Sums) -> Read:
    seen = None
    if usable := int(sums["usable"]):
        leaders = sums["leaders"][sums["leaders"][:, 0] > 0, 1:]
        seen = Observations.of_gram(sums["steps"], usable, sums["restarts"] / usable, leaders)
    return Read(seen, sums["observed"], int(sums["count"]), int(sums["gaps"]))


def of_panels(y: np.ndarray, standardized: Standardized, gaps: int) -> Read:
    (x, usable, whole, observed, restarts), seen = map(np.asarray, standardized), None
    if panels := int(usable.sum()):
        x = x if usable.all() else x[usable]
        x, kept = imputed(x, ~np.isnan(y.T[usable])) if gaps else (x, 1.0)
        seen = Observations(np.diff(x), panels, kept * restarts / panels, whole=whole[usable])
    return Read(seen, observed, y.shape[1], gaps)


def _read(summation: Summation) -> Read:
    if summation.is_wide:
        return of_sums(summation.sums(["steps"]))
    y, gaps = summation.source.load(12, 'method="auto"').astype(np.float64), 0
    if not np.isfinite(y).all():
        checks.require_finite(y, allow_nan=True)
        gaps = int(np.isnan(y).sum())
    return of_panels(y, standardize(y, gaps > 0), gaps)


def fitted(read: Read, breaks: np.ndarray, request: Request, alone: bool = True) -> Estimate:
    n = len(read.observed)
    if read.seen is None or (not alone and np.count_nonzero(read.observed) < 4):
        if alone and read.count * n - read.gaps < 3 * read.count:
            raise ValueError(
                "nearly every value is missing (NaN): no panel varies over three or more values"
            )
        return method.nothing(n, read.count, "the data are constant, so there is no change")
    estimate = method.run(read.seen, read.observed, breaks, request)
    aside = read.count - read.seen.panels
    notes = (
        f"{aside:,} constant or empty {'panel was' if aside == 1 else 'panels were'} set aside",
    ) * bool(aside)
    return dataclasses.replace(estimate, n_panels=read.count, notes=notes + estimate.notes)


def _stretch(summation: Summation, request: Request, start: int, stop: int) -> Estimate:
    source = summation.source
    if (stop - start) * (source.d or 0) <= _READ_AT_ONCE:
        part = sources.from_array(source.rows(start, stop))
    else:
        part = source.mapped(lambda block: block[start:stop])
    breaks = source.breaks[(source.breaks > start) & (source.breaks < stop)] - start
    part = dataclasses.replace(part, n=stop - start, breaks=breaks, shows_progress=False)
    room = int(np.sum(np.diff([0, *breaks, part.n]) // (2 * request.min_size)))
    request = dataclasses.replace(
        request,
        count=request.count and min(request.count, max(room - len(breaks) - 1, 0)),
        covariates=None if request.covariates is None else request.covariates[:, start:stop],
    )
    return fitted(_read(dataclasses.replace(summation, source=part)), breaks, request, alone=False)


def _estimate(summation: Summation, request: Request) -> Estimate:
    source = summation.source
    spans = stitching.stretches(source.n, source.d or 1, source.breaks)
    if len(spans) == 1 or summation.is_summed_only:
        return fitted(_read(summation), source.breaks, request)
    each, parts = dataclasses.replace(request, alpha=request.alpha / len(spans)), []
    with bar("segmenting stretches", len(spans), source.shows_progress) as shown:
        for start, stop in spans:
            parts.append(_stretch(summation, each, start, stop))
            shown.update(1)
    estimate = stitching.joined(parts, spans, request.count)
    # A period found in one stretch stays in phase over all of them only if it is exact.
    exact = request.periods or tuple(p for p in estimate.periods if p == round(p))
    return dataclasses.replace(estimate, frequencies=season.harmonics(exact))


def run(summation: Summation, request: Request) -> tuple[Estimate, tuple[Structure, float] | None]:
    """Return the estimate, and for changes in variance the mean that they are taken around."""
    source = summation.source
    checks.panel_shape((source.n,), min_rows=3)
    if request.change != "variance":
        return _estimate(summation, request), None
    require_second_pass(source, "changes in variance")
    mean = _estimate(summation, dataclasses.replace(request, count=None, min_size=2))
    correlation = max(mean.noise.correlation, 0) if mean.noise else 0
    plain = dataclasses.replace(request, covariates=None, periods=())

    def around_mean(points: np.ndarray) -> tuple[Estimate, tuple[Structure, float]]:
        cut = dataclasses.replace(mean, change_points=points)
        structure = Structure.of(cut, source.n, source.breaks, request)
        loud = source.mapped(functools.partial(loudness, mean=structure, correlation=correlation))
        loud = dataclasses.replace(loud, dtype=np.dtype(float))
        return _estimate(dataclasses.replace(summation, source=loud), plain), (
            structure,
            correlation,
        )

    estimate, around = around_mean(mean.change_points)
    if len(mean.change_points) and len(found := estimate.change_points):
        # The error of a mean over loud rows would pass for noise in the calm rows beside them.
        apart = np.abs(found[:, None] - mean.change_points).min(axis=1) > 2
        estimate, around = around_mean(np.union1d(mean.change_points, found[apart]))
    moves = len(mean.change_points)
    notes = (
        f"the mean changes at {moves} place{'s' * (moves > 1)}, which was allowed for",
    ) * bool(moves)
    return dataclasses.replace(
        estimate,
        notes=estimate.notes + notes,
        trend=mean.trend,
        periods=mean.periods,
        frequencies=mean.frequencies,
    ), around
