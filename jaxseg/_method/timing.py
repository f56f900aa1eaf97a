"""From dates or numeric positions to elapsed time, counted in ticks: days, months or the like."""

import dataclasses
import datetime
import re
from numbers import Real
from typing import Any

import numpy as np

from jaxseg._core.means import segment_means
from jaxseg._core.terms import CALENDAR, DAY, in_ticks, spoken
from jaxseg._fits.estimate import Request
from jaxseg._input.sources import Source
from jaxseg._method.accumulate import Opened

_JITTER = (
    0.12  # of a tick, by which an interval may be off. Months are, and days in daylight saving.
)
_HOLIDAYS = 0.07  # of the weekdays, that may be absent from trading days
_UNITS = {
    "ms": 1e-3,
    "s|sec|second": 1.0,
    "min|minute": 60.0,
    "h|hr|hour": 3600.0,
    "d|day": DAY,
    "w|wk|week": CALENDAR["week"],
    "mo|month": CALENDAR["year"] / 12,
    "q|quarter": CALENDAR["year"] / 4,
    "y|yr|year": CALENDAR["year"],
}


def _duration(period: Any, tick: float | None) -> float:
    """Return "7d", or a time difference, in ticks."""
    if isinstance(period, str):
        parts = re.fullmatch(r"\s*(\d*\.?\d*)\s*([a-z]+?)\s*", period.lower())
        units = [x for name, x in _UNITS.items() if parts and re.fullmatch(f"({name})s?", parts[2])]
        if not (parts and units) or parts[1] == ".":
            raise TypeError(
                f'period is a number of rows or a duration such as "12h", "7d", "3mo" or "1y", not '
                f"{period!r}; leave it out to have it found"
            )
        seconds = float(parts[1] or 1) * units[0]
    else:
        seconds = np.timedelta64(period) / np.timedelta64(1, "s")
    if tick is None:
        raise ValueError(
            f"the period {period!r} needs dated rows; give a table with dates, or times=, or the "
            "period as a number of rows"
        )
    return in_ticks(seconds, tick)


def in_rows(period: Any, tick: float | None) -> list[Any]:
    """Return one period or several as numbers of rows, or of ticks where the rows are uneven."""
    each = [] if period is None else list(period) if np.ndim(period) else [period]
    spelled = str | datetime.timedelta | np.timedelta64
    return [_duration(x, tick) if isinstance(x, spelled) else x for x in each]


def _as_times(values: Any) -> np.ndarray:
    """Return numbers as floats, and anything else as dates."""
    times = np.asarray(values)
    if times.dtype.kind == "m":
        return np.datetime64(0, "us") + times
    if times.dtype.kind in "iuf" or (times.size and isinstance(times.flat[0], Real)):
        return times.astype(float)
    if times.dtype == object:
        times = np.array(
            [
                x.replace(tzinfo=None) - x.utcoffset() if getattr(x, "tzinfo", None) else x
                for x in times
            ]
        )
    return times.astype("datetime64[us]")


def _given(times: Any, source: Source) -> np.ndarray:
    try:
        moments = _as_times(times)
    except (ValueError, TypeError) as error:
        raise ValueError(f"times must be numbers or dates such as 2020-01-31: {error}") from error
    if moments.shape != (source.n,) or not np.isfinite(moments).all():
        raise ValueError(
            f"times has shape {moments.shape} and {np.sum(~np.isfinite(moments))} missing "
            f"values; give one time for each of the {source.n} rows"
        )
    moments = moments if source.order is None else moments[source.order]
    back = np.flatnonzero(moments[1:] < moments[:-1])
    if len(back):
        raise ValueError(f"times falls at row {back[0] + 1}; sort the rows by time")
    return moments


def _own(source: Source) -> np.ndarray | None:
    """Return the times that a table has, or that the labels of an array are."""
    times = source.times
    labels = source.labels
    if (
        times is None
        and labels is not None
        and isinstance(labels[0], datetime.date | np.datetime64)
    ):
        times = _as_times(labels)
    return times if times is not None and (times[1:] >= times[:-1]).all() else None


def times_of(source: Source, given: Any) -> np.ndarray | None:
    """Return each row's time, as `times=` gives it or else the table, if there are any."""
    if given is None or given is False:
        return None if given is False or source.is_genome else _own(source)
    if source.is_genome:
        raise ValueError("a genome's rows have no times; leave times out")
    return _given(given, source)


def _ticks(times: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """Return the distinct times in ticks, a tick's length, and whether only weekdays count."""
    dated = times.dtype.kind == "M"
    intervals = np.diff(times) / np.timedelta64(1, "s") if dated else np.diff(times)
    tick = np.mean(intervals[intervals <= (1 + 2 * _JITTER) * intervals.min()])
    steps = intervals / tick
    if np.any(np.abs(steps - steps.round()) > _JITTER + 0.01 * steps) or np.median(steps) > 30:
        tick = np.median(intervals)
        return np.append(0, np.cumsum(intervals / tick)), tick, False
    steps = steps.round()
    are_days = dated and abs(tick / DAY - 1) < _JITTER and len(times) >= 10
    trading = bool(are_days and np.is_busday(times.astype("datetime64[D]")).all())
    if trading:
        days = times.astype("datetime64[D]")
        steps = np.busday_count(days[:-1], days[1:])
        holidays = (steps > 1) & (steps <= 4)
        steps[holidays & (holidays.mean() <= _HOLIDAYS)] = 1
    return np.append(0, steps.cumsum()).astype(float), intervals.sum() / steps.sum(), trading


def tick_of(source: Source) -> float | None:
    """Return the seconds from one row to the next, if they are dated."""
    times = _own(source)
    if times is None or times.dtype.kind != "M":
        return None
    distinct = np.unique(times)
    return _ticks(distinct)[1] if len(distinct) >= 3 else None


def _averaged(block: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Put the mean of the rows that share a time in the last of them, and empty the others."""
    averaged = np.full(block.shape, np.nan)
    averaged[lengths.cumsum() - 1] = segment_means(block.astype(float), lengths)
    return averaged


def resolved(opened: Opened, request: Request, times: Any, average: bool) -> tuple[Source, Request]:
    """Return the source with notes on its spacing, and the request with its times."""
    source = opened.source
    is_given = times is not None and times is not False
    times = times_of(source, times)
    if times is not None and is_given and not source.labels:
        source = dataclasses.replace(source, labels=times.tolist())
    distinct = np.unique([] if times is None else times)
    if times is None or len(distinct) < 3:
        if average:
            raise ValueError(
                "average_repeats needs three or more times; give a table with dates, or times="
            )
        return source, request
    lengths = np.diff(np.searchsorted(times, distinct), append=source.n)
    notes = []
    ticks, tick, trading = _ticks(distinct)
    unit = "trading day" if trading else spoken(tick) if times.dtype.kind == "M" else f"{tick:.4g}"
    repeats = source.n - len(distinct)
    if repeats:
        fate = "averaged" if average else "kept; average_repeats (--average-repeats) averages them"
        notes.append(f"{repeats:,} rows repeat a time stamp, and were {fate}")
    if repeats and average:
        if opened.summed is not None:
            raise ValueError("a summary's rows cannot be averaged; average them before summarizing")
        source = source.mapped(lambda block: _averaged(block, lengths))
    is_uneven = ticks[-1] != len(ticks) - 1 or np.ptp(np.diff(ticks)) > 0
    if is_uneven:
        notes.append(
            f"the rows are unevenly spaced, so trends, slopes and seasons run in elapsed time, in "
            f"steps of {unit}; times=False (--even) counts rows instead"
        )
    elif trading or is_given or unit.endswith(("month", "months")):
        notes.append(f"the rows count as evenly spaced, in steps of {unit}")
    request = dataclasses.replace(
        request,
        times=np.repeat(ticks, lengths) if is_uneven or repeats else None,
        tick=float(tick) if times.dtype.kind == "M" else None,
    )
    return dataclasses.replace(source, times=times, notes=(*source.notes, *notes)), request
