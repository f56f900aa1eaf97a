"""Finding the columns that give each row its position."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxseg._input.options import ReadOptions, option
from jaxseg._input.tables import times
from jaxseg._input.tables.table import Table, role_of

_LONG_RUN = 10  # rows that no measurement climbs by chance


class Axis(NamedTuple):
    """The position of each row of a table."""

    columns: list[int]
    labels: Sequence[Any] | None
    keys: np.ndarray | None  # None where the labels have no order of their own
    cyclic: bool = False  # whether a key that comes again is a later time, as a month's number is


def _require_known(table: Table, column: int, keys: np.ndarray, what: str) -> None:
    if len(bad := np.flatnonzero(np.isnan(keys))):
        row = int(bad[0])
        raise ValueError(
            f"{table.where(row)}, {table.name(column)!r}: {table.text(column)[row] or ''!r} is not "
            f"{what} like the others; mend or remove that row"
        )


def _calendar_axis(table: Table, columns: list[int], quarterly: bool) -> Axis:
    """Join a year with a month or a quarter, and perhaps a day."""
    parts = [
        table.numbers[:, columns[0]],
        *(times.month_numbers(table.text(c)) for c in columns[1:]),
    ]
    for column, part in zip(columns, parts, strict=True):
        _require_known(table, column, part, "part of a date")
    keys = sum(part.astype(np.float64) * 100.0 ** (2 - i) for i, part in enumerate(parts))
    pattern = "{:.0f}-Q{:.0f}" if quarterly else "{:.0f}" + "-{:02.0f}" * (len(parts) - 1)
    return Axis(
        columns, [pattern.format(*date) for date in zip(*parts, strict=True)], np.asarray(keys)
    )


def _column_axis(table: Table, column: int, options: ReadOptions) -> Axis:
    keys, what = table.numbers[:, column], "a number"
    if table.is_text[column] or options.date_format:
        text = table.text(column)
        found = times.dates(text, options.date_format)
        if found is None and options.date_format:
            raise ValueError(
                f"{text[0]!r} in {table.name(column)!r} does not match "
                f"date_format={options.date_format!r}"
            )
        if found is None:
            return Axis([column], table.labels(column), times.axis(text))
        keys, what = found, "a date"
    _require_known(table, column, keys, what)
    if _is_cyclic(table.name(column), keys) and (turned := times.unwrapped(keys)) is not None:
        return Axis([column], table.labels(column), turned, cyclic=True)
    return Axis([column], table.labels(column), keys)


def _is_cyclic(name: str, keys: np.ndarray) -> bool:
    calendar = (
        role_of(name) in ("year", "quarter", "month", "day", "hour") or "week" in name.lower()
    )
    return calendar and keys.max() < 100


def _clock(table: Table, columns: Sequence[int], hours: list[int]) -> tuple[int, np.ndarray] | None:
    """Find the time of day among some columns, as seconds since midnight."""
    for column in columns:
        if table.is_text[column]:
            if (seconds := times.clock_times(table.text(column))) is not None:
                return column, seconds
        elif column in hours and np.all(np.abs(table.numbers[:, column] - 12) <= 12):
            return column, 3600 * table.numbers[:, column]
    return None


def _with_clock(table: Table, days: Axis, column: int, seconds: np.ndarray) -> Axis:
    if days.keys is None or days.labels is None:
        return days
    _require_known(table, column, seconds, "a time of day")
    keys = np.unique(days.keys, return_inverse=True)[1] * 2 * 86400.0 + seconds
    labels = [f"{day} {time}" for day, time in zip(days.labels, table.text(column), strict=True)]
    return Axis([*days.columns, column], labels, keys, days.cyclic)


def _dated_columns(table: Table) -> list[int]:
    texts = np.flatnonzero(table.is_text)[:8].tolist()
    return [c for c in texts if times.dates(table.text(c).head(200)) is not None][:1]


def _unnamed_positions(table: Table) -> list[int]:
    """Look for years, time stamps or even steps in the first column."""
    first = table.numbers[:, 0]
    if table.is_text[0] or table.has_stray[0] or table.numbers.shape[1] == 1:
        return []
    distinct = np.unique(first)
    steady = times.is_monotone(first) and len(first) >= 4
    if np.any(first % 1 != 0):
        even = len(first) >= _LONG_RUN and times.is_even(first)
        return [0] if steady and (even or 0 in table.index) else []
    since_1970 = len(first) >= _LONG_RUN and any(
        8e8 * unit < first.min() and first.max() < 2.5e9 * unit and np.ptp(first) < 1e8 * unit
        for unit in (1, 1000)
    )
    stamps = steady and first.min() > 1e5 and (since_1970 or times.dates(table.text(0)) is not None)
    years = times.are_years(first) and (
        steady or (table.is_text.any() and times.is_count(distinct))
    )
    return [0] if years or stamps or (steady and times.is_count(first)) or 0 in table.index else []


def _note_a_rising_panel(table: Table) -> None:
    rows, columns = table.numbers.shape
    if rows >= _LONG_RUN and columns > 1 and times.is_monotone(table.numbers[:, 0]):
        table.notes.append(
            f"{table.name(0)!r} never turns, but is taken for a panel; if it holds the positions, "
            f"set {option('position', '1')}"
        )


def find_axis(table: Table, roles: dict[str, list[int]], options: ReadOptions) -> Axis:
    columns = table.find(options.position)
    clock = _clock(
        table,
        columns[1:] if columns else [*roles["hour"], *roles["time"]],
        roles["hour"],
    )
    columns = [c for c in columns if not clock or c != clock[0]]
    if not columns:
        within = roles["month"] or roles["quarter"] or (roles["time"] if roles["year"] else [])
        if (
            roles["year"]
            and within
            and np.isfinite(times.month_numbers(table.text(within[0]))).mean() > 0.7
        ):
            columns = [roles["year"][0], within[0], *roles["day"][:1]]
        else:
            named = [
                c
                for role in ("time", "day", "month", "quarter", "year", "start")
                for c in roles[role]
                if not clock or c != clock[0]
            ]
            if not table.is_text[named].any():
                named = _dated_columns(table) + named
            # Of a date, its year and its weekday, the one with most values places the row.
            columns = sorted(named, key=lambda c: -table.text(c).n_unique())[:1]
            if not columns and clock:  # the day is unknown, so the rows stay as they are
                return Axis([clock[0]], table.labels(clock[0]), None)
            columns = columns or roles["hour"][:1] or _unnamed_positions(table) or roles["row"][:1]
    if not columns:
        _note_a_rising_panel(table)
        return Axis([], None, None)
    axis = (
        _calendar_axis(table, columns, columns[1] in roles["quarter"])
        if len(columns) > 1
        else _column_axis(table, columns[0], options)
    )
    return _with_clock(table, axis, *clock) if clock else axis
