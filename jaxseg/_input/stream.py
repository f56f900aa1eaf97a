"""Rows of numbers from lines of text that are still arriving."""

import codecs
import contextlib
import csv
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import polars as pl

from jaxseg._input.formats import text
from jaxseg._input.panel import listing
from jaxseg._input.tables import missing_codes, numbers, times
from jaxseg._input.tables.hints import role_of
from jaxseg._input.tables.numbers import NUMBER, TEXT

Line = tuple[int, str]  # its number from 1, and its text
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
_JSON_ARRAY = re.compile(r"^\s*\[([^\[\]]*)\],?\s*$")
_CHUNK, _LONGEST = 2**18, 2**26  # bytes read at once, and characters of a line


def arriving(file: Any) -> Iterator[list[Line]]:
    """Yield the whole lines that have come so far, as soon as there are any, without comments."""
    chunk, rest, count = file.read1(_CHUNK), "", 0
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
        chunk, count = file.read1(_CHUNK), count + len(lines)


def _cells(line: str, separator: str) -> list[str]:
    cells = line.split(None if separator == " " else separator)
    if '"' in line and separator != " ":
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


@dataclasses.dataclass(frozen=True)
class Layout:
    """What the first lines showed."""

    separator: str
    decimal: str
    header: list[str] | None
    width: int
    columns: list[int]  # of the panels
    label: int | None  # the column of dates or row numbers
    titles: list[str] = dataclasses.field(default_factory=list)  # the lines above the header
    usual: list[list[float]] | None = None  # the panels' least and greatest values in those lines

    @classmethod
    def of(
        cls,
        lines: list[Line],
        ignore: list[str],
        decimal: str | None,
        report: Callable[[str], None],
    ) -> Self:
        """Settle the columns, and report those that will not be watched."""
        separator = text.separator_of([line for _, line in lines])
        rows = [_cells(line, separator) for _, line in lines]
        top = itertools.takewhile(lambda row: not any(map(_NUMBER.fullmatch, row)), rows[:-2])
        titles = int(np.argmax([len(set(row) - {""}) for row in top] or [0]))
        rows = rows[titles:]
        width = int(np.bincount(list(map(len, rows))).argmax())
        rows = [rows[0], *(row for row in rows[1:] if len(row) == width)]
        cells = pl.Series([x for row in rows for x in (row + [""] * width)[:width]])
        decimal = decimal or ("." if separator == "," else numbers.decimal_mark(cells, separator))
        values, kinds = (x.reshape(-1, width) for x in numbers.parse(cells, separator, decimal, ()))
        numeric = (kinds[1:] == NUMBER).sum(axis=0) > (kinds[1:] == TEXT).sum(axis=0)
        counted = width > 2 and times.is_count(values[0, numeric]) and np.any(values[1:] % 1 > 0)
        named = counted or np.sum(kinds[0, numeric] == TEXT) > numeric.sum() / 2
        names = (rows[0] + [""] * width)[:width] if named else [str(c + 1) for c in range(width)]
        if unknown := sorted(set(ignore) - set(names)):
            raise ValueError(f"no column is named {listing(unknown)}; choose from {listing(names)}")
        labels = [c for c in range(width) if not numeric[c] and TEXT in kinds[1:, c]]
        steps = np.diff(values[1:, 0][~np.isnan(values[1:, 0])])
        is_clock = role_of(names[0]) in ("time", "row") and np.all(steps >= 0) and steps.any()
        if width > 1 and numeric[0] and (is_clock or np.all(steps > 0)):
            labels, numeric[0] = [0], False
            if not is_clock and np.any(steps != steps[:1]):
                report(
                    f"the column {names[0]!r} only rises, so it labels the rows and is not watched"
                )
        if not (columns := [c for c in range(width) if numeric[c] and names[c] not in ignore]):
            number, line = lines[-1]
            raise ValueError(f"no column holds numbers: line {number} reads {line[:60]!r}")
        label = min(labels, default=None)
        unread = [c for c in range(width) if not numeric[c] and c != label]
        if unwatched := [names[c] for c in unread if names[c] and names[c] not in ignore]:
            report(
                f"the columns {listing(unwatched)} have no numbers in the first lines, so they are "
                "not watched; train on more lines, or name them in --ignore"
            )
        usual = missing_codes.usual_range(values[int(named) :, columns]).tolist()
        header, above = names if named else None, [line for _, line in lines[:titles]]
        return cls(separator, decimal, header, width, columns, label, above, usual)

    def for_panels(self, names: Sequence[Any]) -> Self:
        """Put the columns in the order of panels that were named elsewhere."""
        if not self.header or list(names) == list(range(len(names))):
            return self
        order = {self.header[column]: i for i, column in enumerate(self.columns)}
        if lacking := [name for name in map(str, names) if name not in self.header]:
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

    def rows(
        self, lines: list[Line], report: Callable[[str], None]
    ) -> tuple[np.ndarray, list[str | None]]:
        """Return the values and the labels. What cannot be read is reported, and is missing."""
        rows, labels, places = [], list[str | None](), []
        for number, line in lines:
            if (cells := _cells(line, self.separator)) == self.header or line in self.titles:
                continue
            if self.header and sorted(cells) == sorted(self.header):
                raise ValueError(
                    f"line {number} has the columns in another order; put them as "
                    f"{listing(self.header)}"
                )
            if len(cells) != self.width:
                report(
                    f"line {number} has {len(cells)} cells for {self.width}, so it counts as a row "
                    "of missing values"
                )
                cells = [""] * self.width
            rows += [cells[column] for column in self.columns]
            labels.append(None if self.label is None else cells[self.label])
            places.append(number)
        written = pl.Series(rows, dtype=pl.String)
        values, kinds = numbers.parse(written, self.separator, self.decimal, ())
        is_bad, d = (kinds == TEXT) | np.isinf(values), len(self.columns)
        if self.usual:
            is_bad |= missing_codes.are_codes(values.reshape(-1, d), *np.array(self.usual)).ravel()
        values[bad := np.flatnonzero(is_bad)] = np.nan
        for cell in bad[np.unique(bad // d, return_index=True)[1]]:
            found = f"line {places[cell // d]} has {rows[cell][:40]!r}"
            report(f"{found} for a number, which counts as missing")
        return values.reshape(-1, d), labels
