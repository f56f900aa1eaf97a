"""Finding the columns that give each row its position."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxseg._input.options import ReadOptions, option
from jaxseg._input.tables import calendars, times
from jaxseg._input.tables.hints import role_of
from jaxseg._input.tables.table import Table

Hinted = dict[str, list[int]]
_LONG_RUN = 10  # rows that no measurement climbs by chance
_CYCLES = ("year", "half", "quarter", "month", "week", "day", "hour")


class Axis(NamedTuple):
    """The position of each row of a table."""

    columns: list[int]
    labels: Sequence[Any] | None = None
    keys: np.ndarray | None = None  # None where the labels have no order of their own
    seconds: np.ndarray | None = None  # from 1970, if the positions are dates
    cyclic: bool = False  # whether a key that comes again is a later time, as a month's number is


def column_axis(table: Table, column: int, date_format: str | None) -> Axis:
    keys = table.numbers[:, column]
    labels = table.labels(column)
    name = table.name(column)
    cyclic = role_of(name) in _CYCLES or "week" in name.lower()
    if table.is_text[column] or date_format:
        text = table.text(column)
        seconds = times.dates(text, date_format)
        if seconds is not None:
            table.refuse(column, np.isnan(seconds), "a date like the others")
            return Axis([column], labels, seconds, seconds)
        if date_format:
            raise ValueError(f"{text[0]!r} in {name!r} does not match date_format={date_format!r}")
        codes, rows = table.groups([column])
        keys = times.months(text.gather(rows))[codes]
        cyclic = True
        if np.isnan(keys).any():
            named = times.mostly_times(text.gather(rows))
            if named is None or np.isnan(named).any():
                return Axis([column], labels)
            return Axis([column], labels, named[codes], cyclic=True)
    table.refuse(column, ~np.isfinite(keys), "a number like the others")
    seconds = times.dotted_months(keys)
    if seconds is not None:
        months = times.as_dates(seconds).astype("M8[M]").astype(str).tolist()
        return Axis([column], months, seconds, seconds)
    turned = times.unwrapped(keys) if cyclic and keys.max() < 100 else None
    if turned is not None:
        return Axis([column], labels, turned, cyclic=True)
    if keys.min() > 1e5 and times.dates(table.text(column).head(50)) is not None:  # as 20210131
        return Axis([column], labels, keys, times.dates(table.text(column)))
    return Axis([column], labels, keys, cyclic=role_of(name) == "row")


def _clock(table: Table, columns: list[int]) -> tuple[list[int], np.ndarray] | None:
    """Find the time of day among some columns: as text, or as an hour and what follows it."""
    for at, column in enumerate(columns):
        if table.is_text[column]:
            seconds = times.clock_times(table.text(column))
            if seconds is not None:
                return [column], seconds
        elif role_of(table.name(column)) == "hour" and table.numbers[:, column].max() <= 24:
            finer = [c for c in columns[at:] if role_of(table.name(c)) in ("minute", "second")]
            parts = [column, *finer[:2]]
            return parts, table.numbers[:, parts] @ [3600, 60, 1][: len(parts)]
    return None


def _with_clock(table: Table, days: Axis, columns: list[int], seconds: np.ndarray) -> Axis:
    if days.keys is None or days.labels is None:
        return days
    table.refuse(columns[0], np.isnan(seconds), "a time of day like the others")
    clock = table.text(columns[0])
    for column in columns[1:]:
        clock = clock + ":" + table.text(column).str.zfill(2)
    labels = [f"{day} {time}" for day, time in zip(days.labels, clock, strict=True)]
    keys = np.unique(days.keys, return_inverse=True)[1] * 2.0 * times.DAY + seconds
    moments = None if days.seconds is None else days.seconds + seconds
    return Axis(days.columns + columns, labels, keys, moments, days.cyclic)


def _is_ordinate(table: Table, column: int) -> bool:
    """Say whether a leading column holds years, time stamps or even steps."""
    x = table.numbers[:, column]
    if column + 1 == len(table.columns) or table.has_stray[column] or not np.isfinite(x).all():
        return False
    steady = times.is_monotone(x) and len(x) >= 4
    long = len(x) >= _LONG_RUN
    if not table.is_whole(column):
        decimal_years = times.are_years(np.floor(x)) and np.ptp(x) < len(x)
        return steady and (column in table.index or (long and (times.is_even(x) or decimal_years)))
    if column in table.index or (steady and (times.are_years(x) or times.is_count(x))):
        return True
    if times.are_years(x):
        return bool(table.is_text.any()) and times.is_count(np.unique(x))
    stamps = x / 1000 if x.min() > 1e10 else x
    since_1970 = long and 8e8 < stamps.min() <= stamps.max() < 2.5e9 and np.ptp(stamps) < 1e8
    return steady and x.min() > 1e5 and (since_1970 or times.dates(table.text(column)) is not None)


def _holds_compact_dates(table: Table, column: int) -> bool:
    x = table.numbers[:, column]
    plausible = len(x) >= _LONG_RUN and table.is_whole(column) and 18e6 < x.min() < x.max() < 21e6
    return plausible and times.dates(table.text(column), most=1) is not None


def _is_dated(cells: pl.Series) -> bool:
    head = cells.head(200)
    if times.dates(head) is not None:
        return True
    return bool(np.isfinite(times.months(head)).all() and cells.n_unique() > 3)


def _named_columns(table: Table, hinted: Hinted, free: list[int], taken: list[int]) -> list[int]:
    """Of a date, its year, its weekday and its parts, take what tells most rows apart."""
    roles = ("time", "day", "week", "month", "quarter", "half", "year", "start")
    named = [c for role in roles for c in hinted[role] if c not in taken]
    if not any(table.is_text[c] and c in hinted["time"] for c in named):
        texts = np.flatnonzero(table.is_text)[:8].tolist()
        dated = [c for c in texts if c not in taken and _is_dated(table.text(c))]
        named = dated[:1] + named
    parts = calendars.find(table, hinted, [c for c in free if c not in taken])
    choices = ([parts] if parts else []) + [[c] for c in named]
    return max(choices, key=table.distinct) if len(choices) > 1 else next(iter(choices), [])


def find_axis(table: Table, hinted: Hinted, free: list[int], options: ReadOptions) -> Axis:
    """Return the positions that are given, dated or named, or that the first column holds."""
    given = table.find(options.position)
    timed = [c for role in ("hour", "minute", "second", "time") for c in hinted[role]]
    clock = _clock(table, given[1:] if given else timed)
    taken = clock[0] if clock else []
    columns = [c for c in given if c not in taken] or _named_columns(table, hinted, free, taken)
    if clock and not columns:  # the day is unknown, so the rows stay as they are
        return Axis(taken, table.labels(taken[0]))
    if not columns:
        first = next((c for c in table.columns if c not in hinted["row"]), 0)
        leading = [c for c in (first, 0) if _is_ordinate(table, c)]
        leading += [c for c in free[1:3] if _holds_compact_dates(table, c)]
        columns = [*hinted["hour"], *hinted["minute"], *leading, *hinted["row"]][:1]
    if not columns:
        return Axis([])
    if len(columns) > 1:
        axis = Axis(columns, *calendars.read(table, columns))
    elif not given and columns[0] in hinted["row"] and not role_of(table.name(columns[0])):
        # Row numbers that start again or jump about are left from joining or sorting frames.
        in_order = len({*np.sign(np.diff(table.numbers[:, columns[0]]))} - {0}) == 1
        axis = column_axis(table, columns[0], None) if in_order else Axis([])
    else:
        axis = column_axis(table, columns[0], options.date_format)
    return _with_clock(table, axis, *clock) if clock else axis


def repeating(table: Table, axis: Axis, columns: list[int]) -> list[int]:
    """Return those columns that only count the rows, or say again what the positions say."""
    n = len(table)
    echoes = []
    counts = table.numbers[0, columns] + n - 1 == table.numbers[-1, columns]
    for column in np.array(columns, int)[counts].tolist():
        x = table.numbers[:, column]
        before = column < min(axis.columns, default=0)
        if times.is_count(x) and (before or (n >= _LONG_RUN and x[0] in (0, 1))):
            echoes.append(column)
    if axis.seconds is not None and n >= 4:
        # Before the dates, a whole number that never changes is a station's or the like.
        before = [c for c in columns if c < min(axis.columns) and table.is_whole(c)]
        echoes += [c for c in before if np.ptp(table.numbers[:, c]) == 0]
        echoes += calendars.echoes(table, axis.seconds, columns)
    return echoes if len(set(echoes)) < len(columns) else []


def note_a_rising_panel(table: Table, values: list[int]) -> None:
    if len(table) >= _LONG_RUN and values[1:] and times.is_monotone(table.numbers[:, values[0]]):
        table.notes.append(
            f"{table.name(values[0])!r} never turns, but is taken for a panel; if it holds the "
            f"positions, set {option('position', str(values[0] + 1))}"
        )
