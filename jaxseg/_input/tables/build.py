"""The panel that a table's roles describe, with notes on what was taken for what."""

import collections
import unicodedata
from typing import Any

import numpy as np
import polars as pl

from jaxseg._input.options import ReadOptions, option
from jaxseg._input.panel import Panel, listing
from jaxseg._input.tables import genome, missing_codes, times
from jaxseg._input.tables.roles import Roles, assign
from jaxseg._input.tables.table import Table, are_distinct, groups, picked
from jaxseg._runtime import limits


def _in_order(keys: np.ndarray, notes: list[str]) -> np.ndarray:
    steps = np.diff(keys)
    if np.any(steps == 0):
        notes.append("some positions are repeated")
    if np.all(steps >= 0):
        return np.arange(len(keys))
    newest_first = np.all(steps <= 0)
    notes.append("reversed, as the newest came first" if newest_first else "sorted by position")
    return np.arange(len(keys))[::-1] if newest_first else np.argsort(keys, kind="stable")


def _names(table: Table, columns: list[int], rows: np.ndarray) -> list[Any]:
    parts = [picked(table.labels(column), rows) for column in columns]
    each = zip(*parts, strict=True)
    return parts[0] if len(parts) == 1 else [" / ".join(map(str, name)) for name in each]


def _panels(table: Table, naming: list[int], place: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Number each row's panel. Spellings of one name are one panel if they share no position."""
    codes, rows = table.groups(naming)
    names = _names(table, naming, rows)
    if not are_distinct(codes, place):
        row = int(pl.Series(place * len(rows) + codes).is_first_distinct().not_().arg_true()[0])
        raise ValueError(
            f"{table.where(row)} repeats a position for {names[codes[row]]!r}; remove it, or name "
            f"all the columns that make a panel with {option('panel', 'COLUMN')}"
        )
    alike = collections.defaultdict(list)
    for code, name in enumerate(names):
        plain = unicodedata.normalize("NFKC", str(name)).casefold().rstrip(".")
        alike["".join(plain.split())].append(code)
    into = np.arange(len(rows))
    counts = np.bincount(codes)
    for group in (group for group in alike.values() if len(group) > 1):
        if len(np.unique(place[np.isin(codes, group)])) == counts[group].sum():
            into[group] = group[counts[group].argmax()]
            table.notes.append(f"{listing([names[i] for i in group])} are taken for one panel")
    panel, first = groups(pl.Series(into))
    return panel[codes], picked(names, into[first])


def _covariate(roles: Roles, name: str, order: np.ndarray) -> np.ndarray:
    table = roles.table
    column = roles.covariates[name]
    x = table.numbers[:, column]
    x = np.where(x < 0, np.nan, x) if genome.bias_name(name) and roles.sites else x
    if table.is_text[column] or (np.isnan(x).all() and not genome.bias_name(name)):
        raise ValueError(f"the covariate {name!r} holds no numbers; code it as numbers, or drop it")
    if not roles.naming:
        return x[order].astype(float)
    by_position = np.full(len(order), np.nan)
    known = ~np.isnan(x)
    by_position[roles.place[known]] = x[known]
    differs = known & (by_position[roles.place] != x)
    table.refuse(column, differs, "what other panels have at this position, as a covariate must be")
    return by_position


def _times(roles: Roles, options: ReadOptions) -> np.ndarray | None:
    """Return the positions as dates or as numbers, if they are either."""
    table = roles.table
    axis = roles.axis
    if roles.sites or axis.labels is None:
        return None
    seconds = axis.seconds
    numbers = None
    if roles.across:
        headings = pl.Series([str(label) for label in axis.labels])
        numbers = headings.cast(pl.Float64, strict=False).to_numpy()
        seconds = None if numbers.max() < 1e5 else times.dates(headings, options.date_format)
    elif len(axis.columns) == 1 and not (axis.cyclic or table.is_text[axis.columns[0]]):
        numbers = axis.keys
    if seconds is not None and np.isfinite(seconds).all():
        return times.as_dates(seconds)
    return numbers if numbers is not None and np.isfinite(numbers).all() else None


def _describe(roles: Roles) -> None:
    table = roles.table
    source = roles.table.listed(roles.axis.columns)
    naming = table.listed(roles.naming)
    values = table.listed(roles.values, 3)
    if roles.across:
        said = [f"positions across the columns {values}"]
        said += ["a panel for each row" + f", named by {naming}" * bool(naming)]
    elif roles.naming:
        said = [f"long format: positions from {source}, panels from {naming}, values from {values}"]
    else:
        said = ["positions down the rows" + f", from {source}" * bool(source), f"panels: {values}"]
    if roles.covariates:
        said.append(f"covariates: {table.listed(list(roles.covariates.values()))}")
    if roles.weight is not None:
        said.append(f"weights from {table.name(roles.weight)!r}")
    if roles.baf:
        said.append(f"B-allele frequencies from {table.listed(roles.baf, 3)}")
    gene = genome.gene_column(table, list(table.columns)) if roles.sites else None
    used = {*roles.values, *roles.beside, *roles.axis.columns, *roles.naming, gene}
    rest = [c for c in table.columns if c not in used]
    if rest:
        said.append(f"left out: {table.listed(rest)}")
    table.notes.extend(said)


@np.errstate(all="ignore")  # any cell may be infinite, until it is refused
def panel(table: Table, options: ReadOptions) -> Panel:
    """Return a table's panel. A genome is left for `genome.finished` to label."""
    roles = assign(table, options)
    table = roles.table
    values = roles.values
    place = roles.place
    beside = [column for column in roles.beside if not table.is_text[column]]
    table.require_numbers(values + beside, options.missing)
    if roles.weight is not None:
        table.refuse(roles.weight, table.numbers[:, roles.weight] < 0, "a weight")
    _describe(roles)

    def spread(columns: list[int]) -> np.ndarray:
        if roles.across:
            return table.numbers[:, np.array(columns)[order]].T.copy()
        if not roles.naming:
            whole = columns == list(table.columns)
            matrix = np.array(table.numbers, order="C") if whole else table.numbers.take(columns, 1)
            return matrix if np.all(np.diff(order) == 1) else matrix[order]
        matrix = np.full((len(order), codes.max() + 1), np.nan)
        matrix[place, codes] = table.numbers[:, columns[0]]
        return matrix

    names: list[Any] | None
    if roles.naming and not roles.across:
        codes, names = _panels(table, roles.naming, place)
        order = np.unique(place, return_index=True)[1]
        size = 16 * len(order) * len(names)
        limits.require_memory(size, "spreading the long table", "check its position column")
    else:
        order = _in_order(place, table.notes)
        names = table.names and picked(table.names, values)
        if roles.across:
            names = _names(table, roles.naming, np.arange(len(table))) if roles.naming else None
    matrix = spread(values)
    missing_codes.remove(matrix, table.notes, not options.missing, roles.sites is not None)
    labels = None if roles.sites else roles.axis.labels
    when = _times(roles, options)
    return Panel(
        matrix,
        None if labels is None else picked(labels, order),
        names,
        roles.sites.genome(order) if roles.sites else None,
        tuple(table.notes),
        {name: _covariate(roles, name, order) for name in roles.covariates},
        None if roles.weight is None else np.nan_to_num(spread([roles.weight])),
        None if (roles.naming and not roles.across) or (np.diff(order) == 1).all() else order,
        spread(roles.baf) if roles.baf else None,
        None if when is None else when[order],
    )
