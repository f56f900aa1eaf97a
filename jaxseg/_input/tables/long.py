"""Telling panels apart by their label columns, and spreading a long table by them."""

from typing import Any

import numpy as np
import polars as pl

from jaxseg._input.options import ReadOptions, option
from jaxseg._input.tables.table import Table
from jaxseg._runtime import limits


def numbered_rows(table: Table, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations of some columns as they appear, and give a row of each."""
    frame = pl.DataFrame({str(c): table.text(c) for c in columns}).with_row_index()
    first = (
        frame.select(pl.col("index").first().over([str(c) for c in columns])).to_series().to_numpy()
    )
    rows, codes = np.unique(first, return_inverse=True)
    return codes, rows


def naming_columns(table: Table, columns: list[int], within: np.ndarray) -> list[int] | None:
    """Return the fewest label columns that tell apart the rows which share a position."""
    varying = [
        c
        for c in sorted(columns, key=lambda c: not table.is_text[c])
        if table.text(c).n_unique() > 1
    ]
    for chosen in (*([c] for c in varying), varying[-2:], varying):
        if chosen:
            cells = numbered_rows(table, chosen)[0] * (within.max() + 1) + within
            if len(np.unique(cells)) == len(cells):
                return chosen
    return None


def panel_names(table: Table, columns: list[int], rows: np.ndarray) -> list[Any]:
    parts = [table.labels(column) for column in columns]
    return [
        parts[0][row] if len(parts) == 1 else " / ".join(str(p[row]) for p in parts) for row in rows
    ]


def pivot(
    table: Table,
    place: np.ndarray,
    labels: list[int],
    values: list[int],
    options: ReadOptions,
    roles: dict[str, list[int]],
) -> tuple[np.ndarray, list[Any]] | None:
    """Spread a long table into a matrix. Return None if its rows are not one value each."""
    insisted = options.layout == "long" or bool(options.panel)
    naming = table.find(options.panel) or naming_columns(table, labels, place)
    if (
        not naming
        and len(values) == 2
        and not table.has_stray[values[0]]
        and np.all(table.numbers[:, values[0]] % 1 == 0)
    ):
        naming = naming_columns(table, values[:1], place)
    few = [c for c in labels if table.is_text[c] and 1 < table.text(c).n_unique() <= len(place) / 3]
    naming = naming or (few if insisted or len(place) >= 2 * (place.max() + 1) else None)
    if not naming:
        if insisted:
            raise ValueError(
                f"no column tells the panels apart; name it with {option('panel', 'COLUMN')}"
            )
        return None
    codes, rows = numbered_rows(table, naming)
    if not insisted and len(place) < 1.5 * max(place.max() + 1, len(rows)):
        return None
    values = [c for c in values if c not in naming]
    values = values if options.value else [c for c in values if c in roles["value"]] or values
    if len(values) != 1:
        raise ValueError(
            f"the table is in long format, with the numeric columns {table.listed(values)}; "
            f"choose one with {option('value', 'COLUMN')}"
        )
    table.require_numbers(values, options.missing)
    cell = place * len(rows) + codes
    repeated = np.setdiff1d(np.arange(len(cell)), np.unique(cell, return_index=True)[1])
    if len(repeated):
        raise ValueError(
            f"{table.where(int(repeated[0]))} repeats a position for "
            f"{panel_names(table, naming, repeated[:1])[0]!r}; remove it, or name all the columns "
            f"that make a panel with {option('panel', 'COLUMN')}"
        )
    limits.require_memory(
        8 * (place.max() + 1) * len(rows), "spreading the long table", "check its position column"
    )
    matrix = np.full((place.max() + 1, len(rows)), np.nan)
    matrix[place, codes] = table.numbers[:, values[0]]
    table.notes.append(
        f"long format: panels from {table.listed(naming)}, values from {table.name(values[0])!r}"
    )
    return matrix, panel_names(table, naming, rows)
