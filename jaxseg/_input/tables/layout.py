"""Telling which way a table lies, and which of its columns are labels."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from jaxseg._input.options import ReadOptions, option
from jaxseg._input.panel import Panel
from jaxseg._input.tables import genome, times
from jaxseg._input.tables.long import naming_columns, numbered_rows, panel_names, pivot
from jaxseg._input.tables.positions import Axis, find_axis
from jaxseg._input.tables.table import Table, role_of


def _in_order(keys: np.ndarray | None, count: int, notes: list[str]) -> np.ndarray:
    if keys is None or np.all(np.diff(keys) >= 0):
        return np.arange(count)
    newest_first = np.all(np.diff(keys) <= 0)
    notes.append("reversed, as the newest came first" if newest_first else "sorted by position")
    return np.arange(count)[::-1] if newest_first else np.argsort(keys, kind="stable")


def _across(
    table: Table,
    labels: list[int],
    values: list[int],
    keys: np.ndarray | None,
    options: ReadOptions,
) -> Panel:
    if keys is not None and np.isnan(keys).any():
        # Numbers beside the times, such as a latitude or a total, describe the panel.
        dated = np.flatnonzero(~np.isnan(keys))
        others = np.delete(values, dated).tolist()
        if strays := [c for c in others if values[dated[0]] < c < values[dated[-1]]]:
            raise ValueError(
                f"the heading {table.name(strays[0])!r} is not a time like those around it; "
                f"mend it, or set {option('ignore', table.name(strays[0]))}"
            )
        table.notes.append(f"left out, as they are not times: {table.listed(others)}")
        values, keys = [values[i] for i in dated], keys[dated]
    table.require_numbers(values, options.missing)
    rows = np.arange(len(table.numbers))
    naming = table.find(options.panel) or naming_columns(table, labels, rows * 0) or labels
    table.notes.append("positions across the columns")
    order = np.array(values)[_in_order(keys, len(values), table.notes)]
    names = panel_names(table, naming, rows) if naming else None
    return Panel(
        table.numbers[:, order].T.copy(),
        table.names and [table.names[c] for c in order],
        names,
        None,
        tuple(table.notes),
    )


def _heading_keys(
    table: Table, values: list[int], axis: Axis, options: ReadOptions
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
    keys = times.mostly_times(headings, options.date_format)
    # T1, T2, ... are times to some and tumours to others.
    numbered = headings.str.strip_prefix("T").cast(pl.Float64, strict=False).to_numpy()
    if (
        keys is None
        and options.layout == "auto"
        and table.is_text.any()
        and not table.objects
        and len(numbered) >= 3
        and times.is_monotone(numbered)
        and (numbered[0] or headings[0] == "T0")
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
    covariates = {table.name(c): c for c in table.find(options.covariates)}
    table.require_numbers(list(covariates.values()), options.missing)
    ignored = {*table.find(options.ignore), *covariates.values()}
    roles = {
        role: [c for c in columns if c not in ignored] for role, columns in table.roles().items()
    }
    located = genome.columns(table, roles, options)
    for column in range(len(table.names or ()) if located else 0):
        if table.name(column).lower() == "gc" and column not in ignored:
            covariates["gc"] = column
            ignored.add(column)
    axis = Axis(list(located.values()), None, None) if located else find_axis(table, roles, options)
    labelling = (_label_columns(table, roles, options) | set(axis.columns)) - ignored
    values = table.find(options.value) or [
        c for c in range(table.numbers.shape[1]) if c not in labelling and c not in ignored
    ]
    if not values:
        raise ValueError(
            "no column is left to segment: all look like labels; name one with "
            f"{option('value', 'COLUMN')}"
        )
    labels = sorted(labelling - set(values))
    notes = table.notes
    if labels:
        notes.append(f"label columns: {table.listed(labels)}")
    across, keys = (False, None) if located else _heading_keys(table, values, axis, options)
    if across:
        return _across(table, labels, values, keys, options)

    others = [c for c in labels if c not in axis.columns]
    if located:
        table, sites, place = genome.locate(table, located)
    elif axis.keys is None and axis.columns:
        place = numbered_rows(table, axis.columns)[0]
    else:
        place = (
            np.arange(len(table.numbers))
            if axis.keys is None
            else np.unique(axis.keys, return_inverse=True)[1]
        )
    repeats = place.max() + 1 < len(place) and options.layout != "rows"
    spread = (
        pivot(table, place, others, values, options, roles)
        if repeats or options.layout == "long"
        else None
    )
    names: list[Any] | None
    if spread:
        (matrix, names), order = spread, np.unique(place, return_index=True)[1]
    else:
        table.require_numbers(values, options.missing)
        notes.append("positions down the rows" + (", some of them repeated" if repeats else ""))
        if not located and axis.keys is None:
            place = np.arange(len(place))
        elif axis.cyclic and repeats:  # each time round is a later one
            place = np.arange(len(place)) * times.direction(place)
        order = _in_order(place, len(place), notes)
        matrix, names = (
            table.numbers[np.ix_(order, np.array(values))],
            table.names and [table.names[c] for c in values],
        )
    beside = {name: table.numbers[order, column] for name, column in covariates.items()}
    if located:
        panel = genome.panel(matrix, names, sites.take(order), options, notes)
        return dataclasses.replace(panel, covariates=beside)
    named = axis.labels if axis.labels is not None else table.labels(others[0]) if others else None
    return Panel(
        matrix,
        None if named is None else [named[row] for row in order],
        names,
        None,
        tuple(notes),
        beside,
    )
