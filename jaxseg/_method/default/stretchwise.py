"""From a source of panels to the default method's estimate, a stretch of rows at a time."""

import dataclasses

import numpy as np

from jaxseg._core import terms
from jaxseg._detect import sketch
from jaxseg._fits.estimate import Estimate, Request
from jaxseg._fits.panels import Structure
from jaxseg._input import sources
from jaxseg._method import stitching
from jaxseg._method.accumulate import Opened
from jaxseg._method.default import method
from jaxseg._runtime import checks, limits
from jaxseg._runtime.progress import bar

_READ_AT_ONCE = 2**26  # values of a stretch; more are summed a block at a time
# The peak of a fit, as tracemalloc measures it.
_ROW_BYTES = 3000
_VALUE_BYTES = 130
_VALUE_BYTES_WITH_GAPS = 280


def _sketched(opened: Opened) -> tuple[method.Sketched, int, int]:
    """Return the panels' sketch, their number, and that of their missing values."""
    source = opened.source
    if opened.is_summed_only or (opened.is_wide and (source.d or 0) > sketch.WHOLE):
        sums = opened.sums(["steps"])
        if opened.is_summed_only or sums["usable"] > sketch.WHOLE or not source.in_memory:
            summed = sketch.of_sums({name: x.astype(np.float32) for name, x in sums.items()})
            sketched = method.Sketched(summed, None, opened.untestable)
            return sketched, int(sums["count"]), int(sums["gaps"])
    y = np.asarray(source.load(2, 'method="auto"'), np.float64)
    gaps = 0
    if not np.isfinite(y).all():
        checks.require_finite(y, allow_nan=True)
        gaps = int(np.isnan(y).sum())
    n, d = y.shape
    size = n * _ROW_BYTES + y.size * (_VALUE_BYTES_WITH_GAPS if gaps else _VALUE_BYTES)
    work = f'method="auto" on {n} x {d} data'
    limits.require_memory(size, work, "segment stretches of rows apart, or fewer panels")
    return method.of_values(y), d, gaps


def _fitted(opened: Opened, request: Request, alone: bool = True) -> Estimate:
    n = opened.source.n
    data, count, gaps = _sketched(opened)
    usable = int(data.sketch.usable)
    if not usable:
        if alone and count * n - gaps < 3 * count:
            raise ValueError(
                "nearly every value is missing (NaN): no panel varies over three or more values"
            )
        said = "the data are constant, so there is no change"
        estimate = Estimate(np.zeros(0, int), count, np.zeros(n - 1).copy, (said,))
        return dataclasses.replace(
            estimate, p_value=1.0, drift_p_value=1.0, p_values=np.zeros(0), confidence_sets=[]
        )
    estimate = method.run(data, opened.source.breaks, request)
    aside = count - usable
    said = f"{aside:,} constant or empty {'panel was' if aside == 1 else 'panels were'} set aside"
    notes = (said,) * bool(aside)
    return dataclasses.replace(estimate, n_panels=count, notes=notes + estimate.notes)


def _stretch(opened: Opened, request: Request, start: int, stop: int) -> Estimate:
    source = opened.source
    if (stop - start) * (source.d or 0) <= _READ_AT_ONCE:
        part = sources.from_array(source.rows(start, stop))
    else:
        part = source.mapped(lambda block: block[start:stop])
    breaks = source.breaks[(source.breaks > start) & (source.breaks < stop)] - start
    part = dataclasses.replace(part, n=stop - start, breaks=breaks, shows_progress=False)
    part = part.sent_to(source.accelerator)
    room = int(np.sum(np.diff([0, *breaks, part.n]) // (2 * request.min_size)))
    request = dataclasses.replace(
        request,
        count=request.count and min(request.count, max(room - len(breaks) - 1, 0)),
        covariates=None if request.covariates is None else request.covariates[:, start:stop],
        times=None if request.times is None else request.times[start:stop],
    )
    return _fitted(dataclasses.replace(opened, source=part), request, alone=False)


def _estimate(opened: Opened, request: Request) -> Estimate:
    source = opened.source
    spans = stitching.stretches(source.n, source.d or 1, source.breaks)
    if len(spans) == 1 or opened.is_summed_only:
        return _fitted(opened, request)
    each = dataclasses.replace(request, alpha=request.alpha / len(spans))
    parts = []
    with bar("segmenting stretches", len(spans), source.shows_progress) as shown:
        for start, stop in spans:
            parts.append(_stretch(opened, each, start, stop))
            shown.update(1)
    estimate = stitching.joined(parts, spans, request.count)
    # A period found in one stretch stays in phase over all of them only if it is exact.
    calendar = [terms.in_ticks(x, request.tick) for x in terms.CALENDAR.values() if request.tick]
    whole = (x for p in estimate.periods for x in {round(p), *calendar} if round(x, 2) == p)
    exact = (*(request.periods or ()), *whole)
    possible = terms.harmonics(exact, terms.affordable_harmonics(source.n))
    frequencies = set(estimate.frequencies).intersection(possible).union(terms.harmonics(exact))
    return dataclasses.replace(estimate, frequencies=tuple(sorted(frequencies)))


def _named(opened: Opened, request: Request, at: np.ndarray) -> Estimate:
    """Take the changes as given, and find only the noise, the trend and the season between them."""
    source = dataclasses.replace(opened.source, breaks=np.union1d(opened.source.breaks, at))
    rest = _estimate(
        dataclasses.replace(opened, source=source), dataclasses.replace(request, count=0)
    )
    return dataclasses.replace(
        rest,
        change_points=at,
        p_values=np.full(len(at), np.nan),
        confidence_sets=list(at[:, None]),
        notes=(*rest.notes, "the changes were given, so the p-value is that of no further change"),
    )


@np.errstate(all="ignore")  # as in XLA, both sides of a `where` are computed
def run(opened: Opened, request: Request) -> tuple[Estimate, tuple[Structure, float] | None]:
    """Return the estimate, and for changes in variance the mean that they are taken around."""
    source = opened.source
    checks.panel_shape((source.n,), min_rows=3)
    estimate = (
        _estimate(opened, request) if request.at is None else _named(opened, request, request.at)
    )
    if request.change != "variance" or not source.repeatable:
        return estimate, None
    mean = _estimate(opened, dataclasses.replace(request, count=None, min_size=2, change="mean"))
    # The error of a mean over loud rows would pass for noise in the calm rows beside them.
    points = estimate.change_points
    moves = mean.change_points
    apart = np.abs(points[:, None] - moves).min(axis=1, initial=source.n) > 2
    cut = dataclasses.replace(
        mean, change_points=np.union1d(moves, points[apart & bool(len(moves))]), p_values=None
    )
    notes = (
        f"the mean changes at {len(moves)} place{'s' * (len(moves) > 1)}, which was allowed for",
    ) * bool(len(moves))
    fitted = {name: getattr(mean, name) for name in ("noise", "trend", "periods", "frequencies")}
    return dataclasses.replace(estimate, notes=estimate.notes + notes, **fitted), (
        Structure.of(cut, source.n, source.breaks, request),
        max(mean.noise.correlation, 0) if mean.noise else 0,
    )
