"""Long tables: the columns whose pairs are unique and fill a grid, and the one that is measured."""

import itertools
import re

import numpy as np
import polars as pl

from jaxseg._input.options import ReadOptions, option
from jaxseg._input.tables import times
from jaxseg._input.tables.hints import reduced, role_of
from jaxseg._input.tables.table import Table, are_distinct

_MOST_KEYS = 12  # columns that are tried as the position or the panel
_VALUE = re.compile("values?|obsvalue|log2")
_ABOUT_A_VALUE = re.compile(
    r"n|se|sd|.*(low|lower|high|upper|error|err|stdev|flags?|status|weight|size|count|depth)|.*ci.?.?"
)


def merged_columns(table: Table) -> list[tuple[int, np.ndarray]]:
    """Find labels that are written once for a run of rows, and the row that each is read from."""
    merged: list[tuple[int, np.ndarray]] = []
    for column in table.columns[:-2][:4][::-1]:
        x = table.numbers[:, column]
        if not (table.is_text[column] or (table.is_whole(column) and np.isnan(x).any())):
            continue
        written = table.text(column).is_not_null().to_numpy()
        if not written[0] or written.mean() > 0.6:
            continue
        if not (merged and merged[-1][0] == column + 1):
            inner, distinct = table.groups([column + 1])
            cycles = len(distinct) <= 0.7 * len(table) or role_of(table.name(column)) == "year"
            if not (cycles and are_distinct(np.cumsum(written), inner)):
                continue
        merged.append((column, np.flatnonzero(written)[np.cumsum(written) - 1]))
    return merged


def _fills_grid(first: np.ndarray, second: np.ndarray, share: float) -> bool:
    cells = (first.max() + 1) * (second.max() + 1)
    return bool(len(first) >= share * cells) and are_distinct(first, second)


def _repeats(table: Table, column: int) -> bool:
    head = table.numbers[:5000, column]
    if not table.is_text[column] and not np.isfinite(head).all():
        return False
    cells = table.text(column) if table.is_text[column] else pl.Series(table.numbers[:, column])
    return 1 < cells.n_unique() <= len(table) / 1.5


def position_column(
    table: Table, labels: list[int], values: list[int], panels: list[int]
) -> int | None:
    """Find positions that no heading announces: years, or one side of a grid."""
    numeric = [c for c in values[:_MOST_KEYS] if len(values) > 1]
    for column in numeric:
        x = table.numbers[:, column]
        yearly = times.are_years(x) and len(np.unique(x)) > 2 and times.is_orderly(x)
        if yearly and (times.is_count(np.sort(x)) or times.are_repeated_years(x)):
            return column
    if len(values) > _MOST_KEYS or len(table) < 8:
        return None
    numeric = [c for c in numeric if table.is_whole(c) or times.is_orderly(table.numbers[:200, c])]
    keys = [[c] for c in labels[:_MOST_KEYS] + numeric if _repeats(table, c)]
    texts = [c for (c,) in keys if table.is_text[c]]
    sides = [(key, table.groups(key)[0]) for key in keys + [texts] * (len(texts) > 1)]

    def merit(key: list[int]) -> float:
        """Positions are ordered, evenly if anything is, and not named as panels are."""
        if table.is_text[key[0]]:
            distinct = table.text(key[0]).unique(maintain_order=True)
            ordered = 2.5 * (len(key) == 1 and times.mostly_times(distinct) is not None)
        else:
            ordered = 2 + 0.5 * times.is_even(np.unique(table.numbers[:, key[0]]))
        name = table.name(key[0])
        is_id = role_of(name) == "panel" or re.search(r"(?i:[\W_](id|code))$|[a-z]I[dD]$", name)
        is_panel = len(key) > 1 or key[0] in panels
        return ordered - (role_of(name) == "place") - 3 * bool(is_id) - 9 * is_panel

    for (one, first), (other, second) in itertools.combinations(sides, 2):
        measures = set(values) - {*one, *other}
        if measures and _fills_grid(first, second, 0.8):
            if table.is_text[one + other].all() and len(measures) > 1:
                continue  # a wide table whose rows have two labels
            if merit(one) == merit(other):
                raise ValueError(
                    f"the table is in long format, and either of {table.listed(one + other)} could "
                    f"hold the positions; set {option('position', 'COLUMN')}, or "
                    f"{option('layout', 'rows')} to take the rows as they are"
                )
            return max(one, other, key=merit)[0]
    return None


def naming_columns(table: Table, columns: list[int], place: np.ndarray) -> list[int]:
    """Return the fewest label columns that tell apart the rows which share a position."""
    texts_first = sorted(columns, key=lambda c: not table.is_text[c])
    varying = [c for c in texts_first if table.text(c).n_unique() > 1]
    choices = (*([c] for c in varying), varying[-2:], varying)
    return next((c for c in choices if c and are_distinct(table.groups(c)[0], place)), [])


def panel_columns(
    table: Table, place: np.ndarray, labels: list[int], values: list[int], options: ReadOptions
) -> list[int]:
    """Return the columns that name the panels, or none if the rows are not one value each."""
    n = len(place)
    positions = place.max() + 1
    insisted = options.layout == "long" or (bool(options.panel) and positions < n)
    if options.layout == "rows" or not (insisted or n >= 1.5 * positions):
        return []
    # A label of the row itself, such as its number, would make a panel of every value.
    labels = [c for c in labels if insisted or table.text(c).n_unique() <= n / 1.5]
    naming = table.find(options.panel) or naming_columns(table, labels, place)
    spare = values if options.value or len(values) > 1 else []
    numbered = [c for c in spare[:_MOST_KEYS] if table.is_whole(c) and _repeats(table, c)]
    for columns in itertools.chain(([c] for c in numbered), ([*labels, c] for c in numbered)):
        if not naming and _fills_grid(table.groups(columns)[0], place, 0.3):
            naming = naming_columns(table, columns, place)
    if not naming and (insisted or n >= 2 * positions):  # so that the repeated row is named
        naming = [c for c in labels if table.is_text[c] and 1 < table.text(c).n_unique() <= n / 3]
    if insisted and not naming:
        raise ValueError(
            f"no column tells the panels apart; name it with {option('panel', 'COLUMN')}"
        )
    return naming if insisted or (naming and n >= 1.5 * table.distinct(naming)) else []


def value_column(table: Table, values: list[int], sides: list[np.ndarray]) -> int:
    """Return the one measure. What follows from the panel or the position alone is none."""
    for codes in sides if len(values) > 1 else ():
        first = np.unique(codes, return_index=True)[1][codes]
        columns = ((c, table.numbers[:, c]) for c in values)
        values = [c for c, x in columns if not np.array_equal(x, x[first], True)] or values
    names = {c: reduced(table.name(c)) for c in values}
    measures = [c for c in values if not _ABOUT_A_VALUE.fullmatch(names[c])]
    if len(measures) == 1 and _VALUE.fullmatch(names[measures[0]]):
        return measures[0]
    if len(values) != 1:
        raise ValueError(
            f"the table is in long format, with the numeric columns {table.listed(values)}; "
            f"choose one with {option('value', 'COLUMN')}"
        )
    return values[0]
