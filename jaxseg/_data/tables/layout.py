"""Telling which way a table lies, and which of its columns are labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxseg._core import limits
from jaxseg._data.panel import Panel, listing
from jaxseg._data.tables import genome, times
from jaxseg._data.tables.options import ReadOptions, option
from jaxseg._data.tables.table import Table, role_of


class _Axis(NamedTuple):
    """The position of each row of a table."""

    columns: list[int]
    labels: Sequence[Any] | None
    keys: np.ndarray | None  # None where the labels have no order of their own


def _own_labels(table: Table, column: int) -> Sequence[Any]:
    return table.objects(column) if table.objects else table.text(column).to_list()


def _require_known(table: Table, column: int, keys: np.ndarray, what: str) -> None:
    if len(bad := np.flatnonzero(np.isnan(keys))):
        row = int(bad[0])
        raise ValueError(
            f"{table.where(row)}, {table.name(column)!r}: {table.text(column)[row] or ''!r} is not {what} "
            "like the others; mend or remove that row"
        )


def _calendar_axis(table: Table, columns: list[int], quarterly: bool) -> _Axis:
    """Join a year with a month or a quarter, and perhaps a day."""
    parts = [
        table.numbers[:, columns[0]],
        *(times.month_numbers(table.text(c)) for c in columns[1:]),
    ]
    for column, part in zip(columns, parts, strict=True):
        _require_known(table, column, part, "part of a date")
    keys = sum(part.astype(np.float64) * 100.0 ** (2 - i) for i, part in enumerate(parts))
    pattern = "{:.0f}-Q{:.0f}" if quarterly else "{:.0f}" + "-{:02.0f}" * (len(parts) - 1)
    return _Axis(
        columns, [pattern.format(*date) for date in zip(*parts, strict=True)], np.asarray(keys)
    )


def _column_axis(table: Table, column: int, options: ReadOptions) -> _Axis:
    keys, what = table.numbers[:, column], "a number"
    if table.is_text[column] or options.date_format:
        text = table.text(column)
        found = times.dates(text, options.date_format)
        if found is None and options.date_format:
            raise ValueError(
                f"{text[0]!r} in {table.name(column)!r} does not match date_format={options.date_format!r}"
            )
        if found is None:
            return _Axis([column], _own_labels(table, column), times.axis(text))
        keys, what = found, "a date"
    _require_known(table, column, keys, what)
    return _Axis([column], _own_labels(table, column), keys)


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


def _axis(table: Table, roles: dict[str, list[int]], options: ReadOptions) -> _Axis:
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
    return _column_axis(table, columns[0], options) if columns else _Axis([], None, None)


def _in_order(keys: np.ndarray | None, count: int, notes: list[str]) -> np.ndarray:
    if keys is None or np.all(np.diff(keys) >= 0):
        return np.arange(count)
    newest_first = np.all(np.diff(keys) <= 0)
    notes.append("reversed, as the newest came first" if newest_first else "sorted by position")
    return np.arange(count)[::-1] if newest_first else np.argsort(keys, kind="stable")


def _codes(table: Table, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations of some columns as they appear, and give a row of each."""
    frame = pl.DataFrame({str(c): table.text(c) for c in columns}).with_row_index()
    first = (
        frame.select(pl.col("index").first().over([str(c) for c in columns])).to_series().to_numpy()
    )
    rows, codes = np.unique(first, return_inverse=True)
    return codes, rows


def _naming(table: Table, columns: list[int], within: np.ndarray) -> list[int] | None:
    """Return the fewest label columns that tell apart the rows which share a position."""
    varying = [
        c
        for c in sorted(columns, key=lambda c: not table.is_text[c])
        if table.text(c).n_unique() > 1
    ]
    for chosen in (*([c] for c in varying), varying[-2:], varying):
        if chosen and len(np.unique(_codes(table, chosen)[0] * (within.max() + 1) + within)) == len(
            within
        ):
            return chosen
    return None


def _names(table: Table, columns: list[int], rows: np.ndarray) -> list[Any]:
    parts = [_own_labels(table, column) for column in columns]
    return [
        parts[0][row] if len(parts) == 1 else " / ".join(str(p[row]) for p in parts) for row in rows
    ]


def _pivot(
    table: Table,
    place: np.ndarray,
    labels: list[int],
    values: list[int],
    options: ReadOptions,
    roles: dict[str, list[int]],
) -> tuple[np.ndarray, list[Any]] | None:
    """Spread a long table into a matrix. Return None if its rows are not one value each."""
    insisted = options.layout == "long" or bool(options.panel)
    naming = table.find(options.panel) or _naming(table, labels, place)
    if (
        not naming
        and len(values) == 2
        and not table.has_stray[values[0]]
        and np.all(table.numbers[:, values[0]] % 1 == 0)
    ):
        naming = _naming(table, values[:1], place)
    few = [c for c in labels if table.is_text[c] and 1 < table.text(c).n_unique() <= len(place) / 3]
    naming = naming or (few if insisted or len(place) >= 2 * (place.max() + 1) else None)
    if not naming:
        if insisted:
            raise ValueError(
                f"no column tells the panels apart; name it with {option('panel', 'COLUMN')}"
            )
        return None
    codes, rows = _codes(table, naming)
    if not insisted and len(place) < 1.5 * max(place.max() + 1, len(rows)):
        return None
    values = [c for c in values if c not in naming]
    values = values if options.value else [c for c in values if c in roles["value"]] or values
    if len(values) != 1:
        raise ValueError(
            f"the table is in long format, with the numeric columns {listing([table.name(c) for c in values], 12)}; "
            f"choose one with {option('value', 'COLUMN')}"
        )
    table.require_numbers(values, options.missing)
    cell = place * len(rows) + codes
    repeated = np.setdiff1d(np.arange(len(cell)), np.unique(cell, return_index=True)[1])
    if len(repeated):
        raise ValueError(
            f"{table.where(int(repeated[0]))} repeats a position for {_names(table, naming, repeated[:1])[0]!r}; "
            f"remove it, or name all the columns that make a panel with {option('panel', 'COLUMN')}"
        )
    limits.require_memory(
        8 * (place.max() + 1) * len(rows), "spreading the long table", "check its position column"
    )
    matrix = np.full((place.max() + 1, len(rows)), np.nan)
    matrix[place, codes] = table.numbers[:, values[0]]
    table.notes.append(
        f"long format: panels from {listing([table.name(c) for c in naming])}, values from {table.name(values[0])!r}"
    )
    return matrix, _names(table, naming, rows)


def _across(
    table: Table,
    labels: list[int],
    values: list[int],
    keys: np.ndarray | None,
    options: ReadOptions,
) -> Panel:
    table.require_numbers(values, options.missing)
    rows = np.arange(len(table.numbers))
    naming = table.find(options.panel) or _naming(table, labels, rows * 0) or labels
    table.notes.append("positions across the columns")
    order = np.array(values)[_in_order(keys, len(values), table.notes)]
    names = _names(table, naming, rows) if naming else None
    return Panel(
        table.numbers[:, order].T.copy(),
        table.names and [table.names[c] for c in order],
        names,
        None,
        tuple(table.notes),
    )


def _heading_keys(
    table: Table, values: list[int], axis: _Axis, options: ReadOptions
) -> tuple[bool, np.ndarray | None]:
    """Say whether the positions run across the columns, and give their order if they have one."""
    if options.layout in ("rows", "long") or not table.names:
        return options.layout == "columns", None
    if options.layout == "auto" and axis.keys is not None:
        # Rows that are merely numbered leave it open; dated ones settle it.
        numbering = (
            role_of(table.name(axis.columns[0])) in (None, "row", "panel")
            and not table.is_text[axis.columns[0]]
        )
        if options.position or not numbering or times.are_years(axis.keys):
            return False, None
    headings = pl.Series([table.name(c) for c in values], dtype=pl.String)
    keys = times.axis(headings, options.date_format)
    numbered = headings.cast(pl.Float64, strict=False).to_numpy()
    if (
        keys is None
        and options.layout == "auto"
        and table.is_text.any()
        and not table.objects
        and times.is_count(numbered)
        and numbered[0]
    ):
        raise ValueError(
            "the columns are numbered and the rows are named, so either could be the positions; "
            f"set {option('layout', 'columns')} or {option('layout', 'rows')}"
        )
    return keys is not None or options.layout == "columns", keys


def _label_columns(table: Table, roles: dict[str, list[int]], options: ReadOptions) -> set[int]:
    labels = {
        c for role, columns in roles.items() if role not in ("value", "panel") for c in columns
    }
    labels |= {*table.index, *table.find(options.panel)}
    labels |= {c for c in roles["panel"] if not np.any(table.numbers[:, c] % 1 > 0)}
    # Words among measurements are strays, however many of them there are.
    return labels | {
        int(c)
        for c in np.flatnonzero(table.is_text)
        if c == 0 or np.sum(table.numbers[:, c] % 1 > 0) < 2
    }


def arrange(table: Table, options: ReadOptions) -> Panel:
    if not table.numbers.size:
        raise ValueError(f"the table has no data: its shape is {table.numbers.shape}")
    ignored = set(table.find(options.ignore))
    roles = {
        role: [c for c in columns if c not in ignored] for role, columns in table.roles().items()
    }
    located = genome.columns(table, roles, options)
    axis = _Axis(list(located.values()), None, None) if located else _axis(table, roles, options)
    labelling = (_label_columns(table, roles, options) | set(axis.columns)) - ignored
    values = table.find(options.value) or [
        c for c in range(table.numbers.shape[1]) if c not in labelling and c not in ignored
    ]
    if not values:
        raise ValueError(
            f"no column is left to segment: all look like labels; name one with {option('value', 'COLUMN')}"
        )
    labels = sorted(labelling - set(values))
    notes = table.notes
    if labels:
        notes.append(f"label columns: {listing([table.name(c) for c in labels])}")
    across, keys = (False, None) if located else _heading_keys(table, values, axis, options)
    if across:
        return _across(table, labels, values, keys, options)

    others = [c for c in labels if c not in axis.columns]
    if located:
        table, sites, place = genome.locate(table, located)
    elif axis.keys is None and axis.columns:
        place = _codes(table, axis.columns)[0]
    else:
        place = (
            np.arange(len(table.numbers))
            if axis.keys is None
            else np.unique(axis.keys, return_inverse=True)[1]
        )
    repeats = place.max() + 1 < len(place) and options.layout != "rows"
    spread = (
        _pivot(table, place, others, values, options, roles)
        if repeats or options.layout == "long"
        else None
    )
    if spread:
        (matrix, names), order = spread, np.unique(place, return_index=True)[1]
    else:
        table.require_numbers(values, options.missing)
        notes.append("positions down the rows" + (", some of them repeated" if repeats else ""))
        order = _in_order(place, len(place), notes)
        matrix, names = (
            table.numbers[np.ix_(order, values)],
            table.names and [table.names[c] for c in values],
        )
    if located:
        return genome.panel(matrix, names, sites.take(order), options, notes)
    named = (
        axis.labels
        if axis.labels is not None
        else _own_labels(table, others[0])
        if others
        else None
    )
    return Panel(
        matrix, None if named is None else [named[row] for row in order], names, None, tuple(notes)
    )
