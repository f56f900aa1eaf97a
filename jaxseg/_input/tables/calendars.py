"""Dates that are spread over several columns: a year, and its month, week or day."""

import numpy as np
import polars as pl

from jaxseg._input.tables import times
from jaxseg._input.tables.hints import role_of
from jaxseg._input.tables.table import Table, groups

_LENGTHS = (4, 12, 24, 28, 29, 30, 31, 52, 53, 60, 365, 366)  # of the cycles of a calendar
_LEADING = 8  # columns in which unnamed parts are looked for


def _part(table: Table, column: int) -> np.ndarray:
    plain = not table.has_stray[column]
    return table.numbers[:, column] if plain else times.part_numbers(table.text(column))


def _named_parts(table: Table, hinted: dict[str, list[int]]) -> list[int]:
    def first(role: str) -> list[int]:
        parts = ((c, _part(table, c)) for c in hinted[role])
        return [c for c, x in parts if np.mean((x <= 366) & (x % 1 == 0)) > 0.7][:1]

    month = first("month")
    week = first("week")
    day = first("day")
    if day and np.nanmax(_part(table, day[0])) > 31:  # of the year
        return day
    if month and (day or not week or np.nanmax(_part(table, week[0])) <= 6):
        return month + (day or week)
    return week + day or first("quarter") or first("half") or first("time")


def _divides(table: Table, column: int, same: np.ndarray, alone: bool) -> bool:
    """Say whether a column counts through a cycle of the calendar within each run of rows."""
    x = _part(table, column)
    if not np.all((x >= 0) & (x <= 366) & (x % 1 == 0)):
        return False
    steps = np.diff(x)[same]
    steps = steps[steps != 0]
    if not len(steps):
        return bool(x.min() >= 1 and x.max() <= 31 and same.mean() > 0.9)
    if abs(np.sign(steps).sum()) < len(steps) or np.mean(steps == np.median(steps)) < 0.7:
        return False
    if table.is_text[column] or same.all():
        return True
    length = x.max() + (abs(np.median(steps)) if x.min() == 0 else 0)
    # Numbered panels fill their grid as months do, so a named column needs more to go on.
    full = len(np.unique(np.unique(x, return_counts=True)[1])) == 1
    return length in _LENGTHS and not (table.names and full and (alone or length == 4))


def find(table: Table, hinted: dict[str, list[int]], free: list[int]) -> list[int]:
    """Return the columns of a year and its parts, from the longest to the shortest, or none."""
    leading = [c for c in free[:_LEADING] if c < _LEADING]
    years = [c for c in hinted["year"] if not table.is_text[c]]
    years = years or [c for c in leading if times.are_repeated_years(table.numbers[:, c])]
    if not years:
        return []
    columns = years[:1] + _named_parts(table, hinted)
    named = len(columns)
    alone = sum(not table.is_text[c] for c in free if c not in columns) <= 2
    while len(table) > 3:
        same = np.all([np.diff(_part(table, c)) == 0 for c in columns], axis=0)
        rest = [c for c in leading if c not in columns] if same.mean() > 0.4 else []
        more = [c for c in rest if _divides(table, c, same, alone)]
        if not more:
            break
        columns.append(min(more, key=lambda c: np.count_nonzero(np.diff(_part(table, c)))))
    while len(columns) > named and table.distinct(columns) == table.distinct(columns[:-1]):
        columns.pop()
    return columns if len(columns) > 1 else []


def read(table: Table, columns: list[int]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return each row's label, a key that orders it, and roughly its seconds from 1970."""
    parts = [table.numbers[:, columns[0]], *(_part(table, c) for c in columns[1:])]
    for column, part in zip(columns, parts, strict=True):
        table.refuse(column, ~(np.abs(part) < 1e6), "part of a date like the others")
    year, within, *finer = parts
    codes, rows = groups(*map(pl.Series, parts))
    quarterly = role_of(table.name(columns[1])) == "quarter" or "Q" in table.text(columns[1])[0]
    marks = ("-{:02.0f}", "-{:02.0f}", " {:02.0f}", *[":{:02.0f}"] * len(parts))[: len(parts) - 1]
    pattern = "{:.0f}" + ("-Q{:.0f}" if quarterly else marks[0]) + "".join(marks[1:])
    labels = [pattern.format(*date) for date in np.column_stack(parts)[rows].tolist()]

    if within.max() > 13:
        days = 7 if within.max() < 54 else 1
        seconds = times.from_calendar(year) + (within - 1) * days * times.DAY
    else:
        seconds = times.from_calendar(year, 3 * within - 2 if quarterly else within)
        seconds += (finer[0] - 1) * times.DAY if finer else 0
    # A fiscal year opens part of the way through the calendar's.
    opens = within[1:][(np.diff(year) == 1) & (np.diff(within) == 1)]
    if len(set(opens)) == 1 and np.any((np.diff(year) == 0) & (np.diff(within) < 0)):
        within = (within - opens[0]) % within.max()
    keys = np.empty(len(rows))
    keys[np.lexsort([part[rows] for part in (*finer[::-1], within, year)])] = range(len(rows))
    return np.array(labels, object)[codes].tolist(), keys[codes], seconds


def echoes(table: Table, seconds: np.ndarray, columns: list[int]) -> list[int]:
    """Return those columns that hold a part of the rows' dates, or the dates as a number."""
    rows = np.flatnonzero(np.abs(seconds) < 1e11)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), 40), dtype=int))]
    if len(rows) < 4:
        return []
    x = table.numbers[np.ix_(rows, columns)]
    seconds = seconds[rows, None]
    is_echo = np.all(np.abs(x - 1970 - seconds / times.YEAR) < 1.01, axis=0)  # a decimal year
    date = pl.Series(seconds[:, 0] * 1000).cast(pl.Int64).cast(pl.Datetime("ms")).dt
    for part in (date.month, date.day, date.ordinal_day, date.week, date.weekday, date.hour):
        of_date = part().to_numpy().astype(int)[:, None]
        if np.ptp(of_date) > 2:
            is_echo |= np.all(x == of_date, axis=0) | np.all(x == of_date - 1, axis=0)
    if len(rows) >= 10 and np.ptp(seconds):
        for unit in (1, times.DAY):
            is_echo |= np.ptp(x - seconds / unit, axis=0) < 1e-3
    return np.array(columns, int)[is_echo].tolist()
