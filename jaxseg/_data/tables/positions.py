"""Finding the columns that give each row its position."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxseg._data.tables import times
from jaxseg._data.tables.options import ReadOptions
from jaxseg._data.tables.table import Table


class Axis(NamedTuple):
    """The position of each row of a table."""

    columns: list[int]
    labels: Sequence[Any] | None
    keys: np.ndarray | None  # None where the labels have no order of their own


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
    return Axis([column], table.labels(column), keys)


def _unnamed_positions(table: Table) -> list[int]:
    """Look for dates in any column of text, or years or a numbering in the first."""
    for column in np.flatnonzero(table.is_text)[:8]:
        if times.dates(table.text(column).head(200)) is not None:
            return [int(column)]
    first = table.numbers[:, 0]
    if (
        table.is_text[0]
        or table.has_stray[0]
        or table.numbers.shape[1] == 1
        or np.any(first % 1 != 0)
    ):
        return []
    distinct = np.unique(first)
    steady = times.is_monotone(first) and len(first) >= 4
    stamps = steady and first.min() > 1e5 and times.dates(table.text(0)) is not None
    years = times.are_years(first) and (
        steady or (table.is_text.any() and times.is_count(distinct))
    )
    return [0] if years or stamps or (steady and times.is_count(first)) or 0 in table.index else []


def find_axis(table: Table, roles: dict[str, list[int]], options: ReadOptions) -> Axis:
    columns = table.find(options.position)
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
            ]
            # Of a date, its year and its weekday, the one with most values places the row.
            columns = sorted(named, key=lambda c: -table.text(c).n_unique())[:1]
            columns = columns or _unnamed_positions(table) or roles["row"][:1]
    if len(columns) > 1:
        return _calendar_axis(table, columns, columns[1] in roles["quarter"])
    return _column_axis(table, columns[0], options) if columns else Axis([], None, None)
