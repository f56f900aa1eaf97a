"""Giving each column its role, from its values and their structure, with names as hints."""

import dataclasses
import re

import numpy as np
import polars as pl

from jaxseg._input.options import ReadOptions, option
from jaxseg._input.tables import genome, hints, long, positions, times
from jaxseg._input.tables.positions import Axis, Hinted
from jaxseg._input.tables.table import Table

_CERTAIN = {"time", "timestamp", "datetime", "date", "position", "year", "chromosome"}
_CONTINUOUS = ("time", "start", "end", "place", "year", "week", "day", "hour", "row")
_BOUNDS = {"month": 12, "day": 366, "week": 53, "hour": 24, "minute": 59, "second": 60}
_SIBLINGS = {"mon": "tue", "min": "max"}  # beside which a heading is no part of a date
_DATE = r"^\d{1,4}[-/.]\d\d?[-/.]\d{2,4}$"
_ROW_NUMBERS = re.compile(r"|X(\.\d)?|\.\.\.\d|#|No\.?|Nr\.?")  # as pandas, R and people head them


@dataclasses.dataclass
class Roles:
    """How a table is to be read. `place` is the rank of each position in the table."""

    table: Table
    values: list[int]
    place: np.ndarray
    axis: Axis
    across: bool = False  # whether the positions are the headings of the values
    naming: list[int] = dataclasses.field(default_factory=list)  # in a long table, or across
    sites: genome.Sites | None = None
    covariates: dict[str, int] = dataclasses.field(default_factory=dict)
    weight: int | None = None
    baf: list[int] = dataclasses.field(default_factory=list)  # beside each of the values

    @property
    def beside(self) -> list[int]:
        return [c for c in (*self.covariates.values(), self.weight, *self.baf) if c is not None]


def _bears_out(table: Table, column: int, name: str, role: str, is_sure: bool) -> bool:
    """Say whether a column's values are those of a label, as its heading suggests."""
    x = table.numbers[:, column]
    if table.is_text[column] or name in _CERTAIN:
        return not (table.is_text[column] and role == "place")
    x = x[np.isfinite(x)]
    if role == "arm" or (not is_sure and role in _BOUNDS and np.any(x > _BOUNDS[role])):
        return False
    if table.is_whole(column):
        return is_sure or times.is_orderly(x)
    leads = column == 0 or is_sure or not table.is_text[0]
    return role in _CONTINUOUS and leads and times.is_orderly(x)


def _hinted(table: Table, columns: list[int]) -> Hinted:
    """Return the columns of each role that a heading suggests and the values bear out."""
    hinted: Hinted = {role: [] for role in hints.ROLES}
    names = [str(name) for name in table.names or ()]
    # Among tickers or states, ID is Idaho.
    symbols = len(names) > 2 and all(re.fullmatch("[A-Z]{1,4}", name) for name in names[1:])
    doubted = []
    for column in columns if names else ():
        if not (table.headings or hints.hint(names[column])):
            continue
        for name in map(hints.reduced, table.aliases(column)[::-1]):
            hint = hints.hint(name)
            if hint:
                if name in _SIBLINGS and any(_SIBLINGS[name] in n.lower() for n in names):
                    break
                is_sure = hint.is_sure and not (symbols and column)
                if _bears_out(table, column, name, hint.role, is_sure):
                    hinted[hint.role].append(column)
                elif hint.role in ("start", "end"):
                    doubted.append((hint.role, column))
                break
    for role, column in doubted if hinted["chromosome"] else ():  # probes may come in any order
        if table.is_whole(column) or not hinted[role]:
            hinted[role].append(column)
    for column, name in enumerate(names[:3]):
        x = table.numbers[:, column]
        if column in columns and _ROW_NUMBERS.fullmatch(name) and table.is_whole(column):
            numbers = 0 <= x.min() < 1e5 and not times.are_years(x)
            if numbers and (times.is_monotone(x) if name else column in (0, *table.index)):
                hinted["row"].append(column)
    return hinted


def _heading_keys(
    table: Table, values: list[int], axis: Axis, options: ReadOptions
) -> np.ndarray | None:
    """Return the times that head the columns, if the positions run that way."""
    if options.layout in ("rows", "long") or not table.names:
        return None
    if options.layout == "auto" and axis.keys is not None and np.ptp(axis.keys):
        # Rows that are merely numbered leave it open; dated ones settle it.
        numbering = hints.role_of(table.name(axis.columns[0])) in (None, "row", "panel")
        dated = table.is_text[axis.columns].any() or len(axis.columns) > 1
        if options.position or dated or not numbering or times.are_years(axis.keys):
            return None
    headings = pl.Series([table.name(c) for c in values])
    named = bool(table.is_text.any())
    keys = times.mostly_times(headings, options.date_format, 0.5 if named else 0.7, named)
    if keys is not None or options.layout != "auto" or len(values) < 3:
        return keys
    if headings.str.contains(_DATE).all():
        raise ValueError(
            "the headings are dates, but repeat or follow no one pattern; mend them, or set "
            f"{option('layout', 'columns')} to take them in the order given"
        )
    # T1, T2, ... are times to some and tumours to others.
    numbered = headings.str.strip_prefix("T").cast(pl.Float64, strict=False).to_numpy()
    counted = times.is_monotone(numbered) and (numbered[0] or headings[0] == "T0")
    if named and counted and not table.objects:
        raise ValueError(
            "the columns are numbered and the rows are named, so either could be the positions; "
            f"set {option('layout', 'columns')} or {option('layout', 'rows')}"
        )
    return None


def _across(
    table: Table, labels: list[int], values: list[int], axis: Axis, options: ReadOptions
) -> Roles | None:
    """Return the roles if the positions are the headings."""
    sites = keys = None
    if table.names and options.layout in ("auto", "columns"):
        is_locus = re.compile(r"(?i)chr\w+[-_.:]\d|\w\w?:\d").match
        if len(values) > 2 and is_locus(table.name(values[len(values) // 2])):
            located = [c for c in values if is_locus(table.name(c))]
            sites = genome.loci(pl.Series([table.name(c) for c in located]))
    if sites:
        values = located
    keys = sites.places() if sites else _heading_keys(table, values, axis, options)
    if keys is None:
        if options.layout != "columns":
            return None
        keys = np.arange(len(values))
    # Numbers beside the times, such as a latitude or a total, describe the panel.
    dated = np.flatnonzero(~np.isnan(keys))
    for i in np.flatnonzero(np.isnan(keys)):
        stray = table.name(values[i])
        if re.match(_DATE, stray) or dated[0] < i < dated[-1]:
            raise ValueError(
                f"the heading {stray!r} is not a time like the dates around it; mend it, or set "
                f"{option('ignore', stray)}"
            )
    if options.covariates:
        raise ValueError(
            "a covariate is a column, but the positions run across; transpose the table"
        )
    values = [values[i] for i in dated]
    rows = np.zeros(len(table), int)
    naming = table.find(options.panel) or long.naming_columns(table, labels, rows) or labels
    axis = Axis([], table.names and [table.names[c] for c in values])
    return Roles(table, values, keys[dated], axis, True, naming, sites)


def _places(table: Table, axis: Axis) -> np.ndarray:
    if axis.keys is not None:
        return np.unique(axis.keys, return_inverse=True)[1]
    return table.groups(axis.columns)[0] if axis.columns else np.arange(len(table))


def assign(table: Table, options: ReadOptions) -> Roles:
    if not table.numbers.size:
        raise ValueError(f"the table has no data: its shape is {table.numbers.shape}")
    for column, rows in long.merged_columns(table):
        table = table.take(rows, [column])
        table.notes.append(f"each empty cell of {table.name(column)!r} repeats the one above")
    chosen = table.find(options.value)
    ignored = set(table.find(options.ignore))
    covariates = {table.name(c): c for c in table.find(options.covariates)}
    hinted = _hinted(table, [c for c in table.columns if c not in ignored])
    labelling = {*table.index, *table.find(options.panel)}.union(*hinted.values())
    # Words among measurements are strays, however many of them there are.
    texts = np.flatnonzero(table.is_text).tolist()
    labelling |= {c for c in texts if c == 0 or np.sum(table.numbers[:, c] % 1 > 0) < 2}
    spoken_for = {*ignored, *covariates.values()}

    def split(axis: Axis) -> tuple[list[int], list[int]]:
        """Return the columns of labels and those of numbers, but for those of the positions."""
        taken = spoken_for.union(axis.columns, chosen)
        rest = [c for c in table.columns if c not in taken]
        return [c for c in rest if c in labelling], [c for c in rest if c not in labelling]

    sites = None
    weight = None
    baf = []
    located = genome.columns(table, hinted, table.find(options.position))
    if located:
        table, sites = genome.locate(table, located)
        axis = Axis(list(located.values()))
        labelling -= {c for c in hinted["time"] if hints.reduced(table.name(c)) == "depth"}
        biases = genome.bias_columns(table, [*covariates.values(), *split(axis)[1]])
        covariates = {
            name: c for name, c in covariates.items() if c not in biases.values()
        } | biases
        spoken_for.update(biases.values())
        gene = genome.gene_column(table, split(axis)[0])
        if gene is not None:
            sites = sites._replace(gene=table.text(gene))
        baf = [c for c in genome.baf_columns(table, split(axis)[1] + chosen) if c not in chosen]
        spoken_for.update(baf)
    else:
        unnamed = set(table.columns).difference(spoken_for, chosen, *hinted.values())
        axis = positions.find_axis(table, hinted, sorted(unnamed), options)
        labels, values = split(axis)
        names = sorted(labels + axis.columns)
        measures = chosen or values
        roles = _across(table, names, measures, axis, options) if measures else None
        if roles:
            return roles
        if not options.position and set(axis.columns) <= {0, *hinted["row"]}:
            axis = _searched(table, axis, (labels, values + chosen), hinted, options)

    labels, values = split(axis)
    echoes = set(positions.repeating(table, axis, values + chosen))
    values = [c for c in values if c not in echoes]
    if sites and not chosen and values:
        genome.refuse_segments(table)
        genome.refuse_allele_counts(table, values)
        values, weight = genome.samples(table, sites, values)
    if not (chosen or values):
        raise ValueError(
            "no column is left to segment: all look like labels; name one with "
            f"{option('value', 'COLUMN')}"
        )
    place = sites.places() if sites else _places(table, axis)
    naming = long.panel_columns(table, place, labels, values, options)
    if naming:
        values = [c for c in chosen or values if c not in naming]
        sides = [] if chosen else [table.groups(naming)[0], place]
        chosen = [long.value_column(table, values, sides)]
    elif not sites and axis.keys is None:
        place = np.arange(len(table))
        if not axis.columns:
            positions.note_a_rising_panel(table, chosen or values)
            named = [c for c in labels if c not in hinted["row"]][:1]
            axis = Axis(named, table.labels(named[0])) if named else axis
    elif axis.cyclic and place.max() + 1 < len(place):  # each time round is a later one
        place = np.arange(len(place)) * times.direction(place)
    if not (chosen or sites):  # a sample of a genome keeps its place beside its alleles
        is_empty = np.isnan(np.fmin.reduce(table.numbers, axis=0)) & ~table.has_stray
        values = [c for c in values if not is_empty[c]] or values
    values = chosen or values
    baf = genome.paired(table, values, baf) if baf else []
    return Roles(table, values, place, axis, False, naming, sites, covariates, weight, baf)


def _searched(
    table: Table, axis: Axis, sides: tuple[list[int], ...], hinted: Hinted, options: ReadOptions
) -> Axis:
    """Look further where the rows have no positions, or only their numbers."""
    if axis.columns and axis.columns[0] not in hinted["row"]:
        x = table.numbers[:, 0]
        if not (times.is_count(x) and x[0] in (0, 1)) or hints.hint(table.name(0)):
            return axis
    elif axis.keys is not None and len(np.unique(axis.keys)) < len(table):
        return axis
    (labels, values) = sides
    panels = table.find(options.panel)
    as_rows = options.layout == "rows"
    position = None if as_rows else long.position_column(table, labels, values, panels)
    if position is None and hinted["place"]:
        position = hinted["place"][0]
    return axis if position is None else positions.column_axis(table, position, options.date_format)
