"""Lines of text that are still arriving. The first are read as any table is, and the rest alike."""

import codecs
import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import polars as pl

from jaxseg._input.formats import grid, text
from jaxseg._input.options import ReadOptions
from jaxseg._input.panel import listing
from jaxseg._input.tables import missing_codes, numbers, roles, times
from jaxseg._input.tables.table import unreadable

Line = tuple[int, str]  # its number from 1, and its text
Report = Callable[[str], None]
_JSON_ARRAY = re.compile(r"^\s*\[([^\[\]]*)\],?\s*$")
_CHUNK = 2**18  # bytes read at once
_LONGEST = 2**26  # characters of a line


def arriving(file: Any) -> Iterator[list[Line]]:
    """Yield the whole lines that have come so far, as soon as there are any, without comments."""
    chunk = file.read1(_CHUNK)
    rest = ""
    count = 0
    decoder = codecs.getincrementaldecoder(text.marked_encoding(chunk) or "utf-8-sig")("replace")
    while True:
        rest += decoder.decode(chunk) if chunk else "\n"
        *lines, rest = re.split(r"\r*\n|\r(?=[^\r\n])", rest)
        if len(rest) > _LONGEST:
            raise ValueError(f"line {count + 1} does not end; give text with one row on each line")
        each = enumerate((_JSON_ARRAY.sub(r"\1", line) for line in lines), count + 1)
        yield [(i, x) for i, x in each if x.strip("\x1a \t") and not re.match("#(?!N/A)|sep=.$", x)]
        if not chunk:
            return
        chunk = file.read1(_CHUNK)
        count = count + len(lines)


def _is_whole(line: str) -> bool:
    """An unclosed quote would take in the lines after it."""
    return line.count('"') % 2 == 0


def _sound(lines: list[Line], options: ReadOptions) -> tuple[text.Rows, int]:
    """Split the lines, less those in the table that `Layout.rows` will report or pass over."""
    placed = [""] * lines[-1][0]
    for number, line in lines:
        placed[number - 1] = line if _is_whole(line) and line != lines[0][1] else ""
    placed[lines[0][0] - 1] = lines[0][1]
    rows = text.of_lines(placed, options, [])
    lengths = rows.lengths[[number - 1 for number, _ in lines]]
    width = int(np.bincount(lengths[len(lines) // 2 :]).argmax())
    is_kept = (rows.lengths == width) | (np.cumsum(rows.lengths == width) == 0)
    cells = rows.cells.filter(np.repeat(is_kept, rows.lengths))
    return text.Rows(cells, rows.lengths[is_kept], rows.lines[is_kept], rows.separator), width


@dataclasses.dataclass(frozen=True)
class Layout:
    """What the first lines showed."""

    separator: str
    decimal: str
    header: list[str] | None
    width: int
    columns: list[int]  # of the panels
    label: int | None  # the column of dates or row numbers
    titles: list[str] = dataclasses.field(default_factory=list)  # the lines above the first row
    usual: list[list[float]] | None = None  # the panels' least and greatest values in those lines
    units: list[tuple[int, str]] = dataclasses.field(default_factory=list)  # of some columns

    @classmethod
    def of(cls, lines: list[Line], options: ReadOptions, report: Report) -> Self:
        """Settle the columns, and report those that will not be watched."""
        rows, width = _sound(lines, options)
        table = grid.table(rows, options, [])
        assigned = roles.assign(table, options)
        assert table.written
        names_vary = any(
            1 < table.distinct([c]) <= len(table) / 2
            for c in np.flatnonzero(table.is_text).tolist()
            if c not in assigned.axis.columns
        )
        if assigned.naming or (names_vary and 1.5 * (assigned.place.max() + 1) <= len(table)):
            raise ValueError(
                "the table is in long format; give a row for each time and a column for each panel"
            )
        places = table.written.columns
        is_known = {*assigned.values, *assigned.axis.columns, *table.find(options.ignore)}
        unwatched = [c for c in table.columns if c not in is_known]
        if unwatched:
            report(
                f"the columns {table.listed(unwatched)} hold no readings in the first lines, "
                "so they are not watched; train on more lines, or name them in --ignore"
            )
        names = dict(zip(places, map(str, table.names or ()), strict=False))
        return cls(
            separator=rows.separator or ",",
            decimal=table.written.decimal,
            header=[names.get(place, "") for place in range(width)] if names else None,
            width=width,
            columns=[places[c] for c in assigned.values],
            label=places[assigned.axis.columns[0]] if assigned.axis.columns else None,
            titles=[
                line
                for number, line in lines
                if number < table.written.first_line and number in rows.lines
            ],
            usual=missing_codes.usual_range(table.numbers[:, assigned.values]).tolist(),
            units=list(table.written.units.items()),
        )

    def for_panels(self, names: Sequence[Any]) -> Self:
        """Put the columns in the order of panels that were named elsewhere."""
        if not self.header or list(names) == list(range(len(names))):
            return self
        order = {self.header[column]: i for i, column in enumerate(self.columns)}
        lacking = [name for name in map(str, names) if name not in self.header]
        if lacking:
            raise ValueError(
                f"the input has no columns named {listing(lacking)}, which the state watches; it "
                f"has {listing(self.header)}"
            )
        columns = [self.header.index(str(name)) for name in names]
        low, high = (
            [x[order[n]] if n in order else 0 for n in map(str, names)] for x in self.usual or ()
        )
        return dataclasses.replace(self, columns=columns, usual=[low, high])

    def dates(self, labels: list[str | None]) -> np.ndarray | None:
        seconds = None if self.label is None else times.dates(pl.Series(labels, dtype=pl.String))
        return None if seconds is None else times.as_dates(seconds[seconds == seconds])

    def _cells(self, lines: list[Line], report: Report) -> tuple[np.ndarray, list[int]]:
        """Return the cells of each row, (rows, width), and the number of its line."""
        lines = [(number, line) for number, line in lines if line not in self.titles]
        if not lines:
            return np.zeros((0, self.width), object), []
        whole = [line if _is_whole(line) else line.replace('"', "'") for _, line in lines]
        split = text.cells_of(whole, self.separator)
        each = np.split(split.cells.str.strip_chars().to_numpy(), np.cumsum(split.lengths)[:-1])
        rows = {}
        for (number, _), cells in zip(lines, map(np.ndarray.tolist, each), strict=True):
            if len(cells) != self.width:
                report(f"{grid.uneven(number, len(cells), self.width)}, so its values are missing")
                rows[number] = [""] * self.width
            elif not self.header or set(cells) != set(self.header):
                rows[number] = cells
            elif cells != self.header:
                raise ValueError(
                    f"line {number} has the columns in another order; put them as "
                    f"{listing(self.header)}"
                )
        return np.array(list(rows.values()), object).reshape(-1, self.width), list(rows)

    def _parsed(self, cells: np.ndarray, unit: str | None = None) -> list[np.ndarray]:
        written = pl.Series(cells.ravel().tolist(), dtype=pl.String)
        parsed = numbers.parse(written, self.separator, self.decimal, (), unit=unit)
        return [x.reshape(cells.shape) for x in (parsed.values, parsed.kinds)]

    def rows(self, lines: list[Line], report: Report) -> tuple[np.ndarray, list[str | None]]:
        """Return the values and the labels. What cannot be read is reported, and is missing."""
        cells, places = self._cells(lines, report)
        values, kinds = self._parsed(cells[:, self.columns])
        for column, unit in self.units:
            if column in self.columns:
                panel = self.columns.index(column)
                values[:, panel], kinds[:, panel] = self._parsed(cells[:, column], unit)
        is_bad = (kinds == numbers.TEXT) | np.isinf(values)
        is_bad |= missing_codes.are_codes(values, *np.array(self.usual)) if self.usual else False
        values[is_bad] = np.nan
        for row in np.flatnonzero(is_bad.any(axis=1)):
            panel = is_bad[row].argmax()
            column = self.columns[panel]
            name = (self.header and self.header[column]) or f"column {column + 1}"
            what = "a reading" if kinds[row, panel] == numbers.NUMBER else "a finite number"
            fault = unreadable(f"line {places[row]}", name, cells[row, column][:40], what)
            report(f"{fault}, so it is missing")
        return values, [None] * len(cells) if self.label is None else cells[:, self.label].tolist()
