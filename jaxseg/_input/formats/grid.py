"""Finding the table among a file's rows: titles, the header, the body and footnotes."""

import functools
import re

import numpy as np
import polars as pl

from jaxseg._input.formats.text import Rows
from jaxseg._input.options import ReadOptions, as_list, option
from jaxseg._input.panel import listing
from jaxseg._input.tables import numbers, times, units
from jaxseg._input.tables.hints import role_of
from jaxseg._input.tables.numbers import MISSING, NUMBER, TEXT
from jaxseg._input.tables.table import Table, Written
from jaxseg._runtime import limits

_MOST_ROWS_ABOVE = 200
_MOST_CODE_ROWS = 12
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|.*[%°µ²³$€£].*|\w{1,4}/\w{1,4}|units?:?|[kcmnu]?(m|g|s|l|pa|w|v|a|hz)|hpa|k|"
    r"deg.*|percent|pp[mb]|psu|usd|eur|utc|index|count|(thousand|million|billion)s?|y+\W?m+\W?d+"
)


class _Grid:
    """The rows as a rectangle, without those rows and columns that are wholly blank."""

    def __init__(self, rows: Rows, options: ReadOptions, notes: list[str]) -> None:
        self.cells = rows.cells.str.strip_chars().append(pl.Series([""]))
        missing = as_list(options.missing)
        parse = functools.partial(numbers.parse, separator=rows.separator, missing=missing)
        values, kinds, self.decimal = parse(self.cells, decimal=options.decimal, notes=notes)
        written = (self.cells != "").to_numpy()
        ends = np.cumsum(rows.lengths)
        count = np.concatenate([[0], np.cumsum(written)])
        kept = np.flatnonzero(count[ends] > count[ends - rows.lengths])
        if not len(kept):
            raise ValueError("the file is empty: it has no rows of data")
        self.lengths = rows.lengths[kept]
        self.lines = rows.lines[kept]
        size = 40 * len(kept) * self.lengths.max()
        limits.require_memory(size, "a table of rows this uneven", "check its separator")
        index = (ends[kept] - self.lengths)[:, None] + np.arange(self.lengths.max())
        index[index >= ends[kept, None]] = -1
        usual = np.bincount(self.lengths[1:], minlength=1).argmax()
        top = int(np.argmax(self.lengths == usual))
        short = top and self.lengths[top - 1] == usual - 1 and (top == 1 or usual > 2)
        if short and NUMBER in kinds[index[top]] and written[index[top:, usual - 1]].any():
            index[top - 1] = np.roll(index[top - 1], 1)  # R gives row names no heading
            self.lengths[top - 1] = usual
        self.columns = np.flatnonzero(written[index].any(axis=0))
        self.index = index[:, self.columns]
        self.written, self.values, self.kinds = (x[self.index] for x in (written, values, kinds))
        self.units = {}
        for column in np.flatnonzero((self.kinds[1:] == TEXT).any(axis=0)).tolist():
            unit = units.of(self.column(column), column == 0)
            if unit is not None:
                parsed = parse(self.column(column), decimal=options.decimal, unit=unit)
                self.values[:, column], self.kinds[:, column], decimal = parsed
                self.decimal = min(self.decimal, decimal)  # a comma, if any column has one
                self.units[int(self.columns[column])] = unit

    def row(self, row: int) -> pl.Series:
        return self.cells.gather(self.index[row])

    def column(self, column: int, start: int = 0, count: int | None = None) -> pl.Series:
        return self.cells.gather(self.index[start:, column][:count])

    def is_dated(self, row: int) -> bool:
        return times.dates(self.row(row).head(1)) is not None


def _is_numeric_header(grid: _Grid, row: int, numeric: np.ndarray, options: ReadOptions) -> bool:
    """Tell years, dates or numbered panels from a first row of data."""
    headings = grid.values[row, numeric]
    below = grid.values[row + 1 : row + 50, numeric]
    over = grid.row(row).filter(numeric)
    beside = grid.row(row).filter(~numeric).to_list()
    if any(map(role_of, beside)) or times.mostly_times(over, options.date_format) is not None:
        return True
    if len(headings) < 2 or np.any(headings % 1 != 0) or len(np.unique(headings)) < len(headings):
        return False
    over_fractions = len(headings) > 2 and np.sum(below % 1 > 0) > below.size / 2
    return bool("" in beside or over_fractions or (times.is_count(headings) and headings[0] == 0))


def _first_data_row(grid: _Grid, options: ReadOptions) -> tuple[int, list[int]]:
    """Return where the data start, and the rows of the header above that."""
    kinds = grid.kinds
    count = len(grid.kinds)
    lower = kinds[min(count // 2, _MOST_ROWS_ABOVE) :]
    words = (lower == TEXT).sum(axis=0)
    figures = (lower == NUMBER).sum(axis=0)
    numeric = figures >= words
    if not (figures > words).any():
        raise ValueError(
            f"no column holds numbers: line {grid.lines[-1]} reads "
            f"{listing(grid.row(-1).to_list(), 3)}; check {option('separator', ';')} and "
            f"{option('decimal', ',')}"
        )
    header: list[int] = []
    for row in range(min(count, _MOST_ROWS_ABOVE)):
        text, figure = (int(np.sum(kinds[row, numeric] == kind)) for kind in (TEXT, NUMBER))
        filled = grid.written[row]
        cells = filled.sum()
        spans = filled[1:].any() or len(filled) == 1
        wide = filled[numeric].any() and cells > len(filled) / 3 and spans
        if not (wide or figure) and (text or not header or not grid.is_dated(row)):
            continue  # a title
        headed = bool(header) and grid.written[header][:, numeric].any(axis=0).mean() > 0.5
        labelled = not (wide or header) and (text or (~numeric & filled).any())
        if headed and _has_labels_of_data(grid, row, numeric):
            return row, header
        if not headed and options.header is not False and _heads_periods(grid, row, numeric):
            return row + 2, [row, row + 1]
        if figure <= text and (text or (options.header and not header)):
            header.append(row)
        elif options.header is False or (headed and grid.written[header[-1]].sum() >= cells * 0.6):
            return row, header
        elif labelled and cells < np.median(grid.written[row:].sum(axis=1)) / 3:
            continue  # a title that holds a number
        else:
            heads = bool(options.header or (text and role_of(grid.row(row)[0])))
            heads = heads or _is_numeric_header(grid, row, numeric, options)
            return (row + 1, [row]) if heads or _heads_dates(grid, row, numeric) else (row, header)
    raise ValueError(
        "no rows of data were found near the top; skip the text above them with "
        f"{option('skip_rows', 'N')}"
    )


def _heads_periods(grid: _Grid, row: int, numeric: np.ndarray) -> bool:
    """Say whether the row has years, each over its quarters or months in the next."""
    years = grid.values[row, numeric & grid.written[row]]
    if row + 2 >= len(grid.kinds) or not len(years) or not times.are_years(years):
        return False
    parts = times.part_numbers(grid.row(row + 1).filter(numeric))
    worded = TEXT in grid.kinds[row + 1, numeric] or np.mean(np.diff(parts, prepend=0) == 1) > 0.7
    return bool(worded and np.all(parts <= 53) and len(set(years)) <= len(parts) / 2)


def _rows_of_codes(grid: _Grid, first: int, header: list[int]) -> int:
    """Count the rows under the header that have neither a position nor measurements."""
    labels = grid.column(0, first, 50)
    if not header or len(labels) < 3:
        return 0
    labelled = (grid.kinds[first + 1 : first + 50] == TEXT).all(axis=0).any()
    if labelled and np.all(grid.kinds[first] == MISSING):
        return 1
    count = int(labels[:_MOST_CODE_ROWS].str.contains(r"\d").to_numpy().argmax())
    if not count or np.any(grid.values[first : first + count] % 1 > 0):
        return 0
    if times.dates(labels[count:]) is not None:
        return count
    numbered = len(labels) > count + 2 and times.is_monotone(grid.values[first + count :, 0][:50])
    across = numbered and times.mostly_times(grid.row(header[-1])[1:]) is not None
    return count if numbered and not across and TEXT in grid.kinds[first : first + count, 0] else 0


def _first_table(
    grid: _Grid, first: int, header: list[int], options: ReadOptions, notes: list[str]
) -> int:
    """Return the row at which another header follows, or else the number of rows."""
    count = len(grid.kinds)
    first_kinds = grid.kinds[first : first + 3]
    numeric = (first_kinds == NUMBER).any(axis=0) & (np.arange(first_kinds.shape[1]) > 0)
    if not header or not numeric.any():
        return count
    has_data = (grid.kinds[:, 1:] == NUMBER).any(axis=1)
    steps = np.diff(grid.lines, prepend=0)
    apart = (steps > np.median(steps)) | np.roll(~grid.written[:, 1:].any(axis=1), 1)
    worded = ~has_data & (grid.kinds[:, numeric] == TEXT).any(axis=1)
    same = grid.column(-1) == grid.row(header[-1])[-1]
    alike = same.to_numpy() & grid.written[:, -1]
    years = apart & (np.abs(grid.values[:, np.flatnonzero(numeric)[-1]] - 2000) < 200)
    for row in np.flatnonzero(((apart & worded) | alike | years) & np.roll(has_data, -1)).tolist():
        if not first < row < count - 1 or grid.is_dated(row):
            continue
        repeats = grid.row(row)[1:].equals(grid.row(header[-1])[1:])
        heads = not has_data[row] or times.mostly_times(grid.row(row).filter(numeric)) is not None
        if not (repeats or (apart[row] and heads)):
            continue
        line = grid.lines[row]
        remedy = f"{option('skip_rows', int(line) - 1)} reads that"
        longer = has_data[row + 1 :].sum() > has_data[first:row].sum()
        if options.header is None and (longer or not apart[row]):
            raise ValueError(
                f"a second table starts at line {line}; {remedy}, and header=True (--header) the "
                "first; if they are one table, remove the second header"
            )
        notes.append(f"left out a second table at line {line}; {remedy}")
        return int(np.flatnonzero(has_data[:row])[-1]) + 1
    return count


def _has_labels_of_data(grid: _Grid, row: int, numeric: np.ndarray) -> bool:
    """Tell a first row of data with a stray word from a second row of the header."""
    if grid.kinds[row, 0] == NUMBER or grid.is_dated(row):
        return True
    half = len(grid.index) // 2
    labels = np.flatnonzero(~numeric & grid.written[row])[:8].tolist()
    return row < half and any(grid.row(row)[c] in grid.column(c, half) for c in labels)


def _heads_dates(grid: _Grid, row: int, numeric: np.ndarray) -> bool:
    """Say whether the row has a word where those below it have dates or a numbering."""
    if grid.kinds[row, 0] == NUMBER or row + 3 >= len(grid.kinds):
        return False
    if numeric[0]:
        return times.is_count(grid.values[row + 1 : row + 50, 0])
    keys = times.dates(grid.column(0, row, 50))
    return keys is not None and bool(np.isnan(keys[0]))


def _last_data_row(grid: _Grid, first: int, stop: int) -> int:
    """Return where the data end: before totals, and footnotes that fill few cells with words."""
    width = grid.kinds.shape[1]
    while stop > first + 1 and width > 1:
        row = stop - 1
        cells = grid.row(row)
        full = grid.written[row].sum() > max(width // 3, 1) and not cells[0].endswith(":")
        worded = any(len(cell) > 20 or " " in cell or ":" in cell for cell in cells)
        terse = not worded and grid.lengths[row] >= grid.lengths[first]
        is_data = NUMBER in grid.kinds[row] or full or terse or grid.is_dated(row)
        if is_data and cells[0].lower() not in _TOTALS:
            break
        stop = row
    return stop


def uneven(line: int, cells: int, width: int) -> str:
    return f"line {line} has {cells} cells where the table has {width}"


def _require_even(grid: _Grid, header: list[int], body: slice) -> None:
    """A row with too few or too many cells would shift its values into other panels."""
    lengths = grid.lengths[body]
    reach = grid.columns[grid.written.shape[1] - 1 - np.argmax(grid.written[:, ::-1], axis=1)] + 1
    usual = int(np.bincount(lengths).argmax())
    width = int(reach[header].max()) if header and reach[header].max() >= usual - 1 else usual
    too_few = lengths < min(width, reach[body].max())
    too_many = reach[body] > max(width, usual)
    odd = np.flatnonzero(too_few | too_many)
    if len(odd):
        raise ValueError(
            f"{uneven(grid.lines[body][odd[0]], lengths[odd[0]], width)}; mend the line, write NA "
            f"for a missing value, or check {option('separator', ',')}"
        )


def _are_units(row: list[str]) -> bool:
    units = [bool(_UNIT.fullmatch(cell)) for cell in row[1:] if cell]
    return sum(units) > 0.6 * len(units) or bool(_UNIT.fullmatch(row[0]))


def _names(headings: list[list[str]]) -> list[str]:
    """Take the last heading row that tells the columns apart, or else join the rows."""
    top = headings[0]
    if len(set(top)) == len(top):
        # Only the row of names has a heading for the positions.
        below = [row for row in headings[1:] if row[0] or not role_of(top[0])]
        headings = [top, *(row for row in below if not _are_units(row))]
    if len(headings) == 2 and all(re.fullmatch(r"\d{4}|", cell) for cell in headings[0][-3:]):
        years = pl.Series(headings[0]).str.extract(r"^(\d{4})$").fill_null(strategy="forward")
        if years[-1]:
            each = zip(years, *headings, strict=True)
            return [f"{year} {part}" if year else part or top for year, top, part in each]
    for row in reversed(headings):
        if len(headings) == 1 or (all(row[1:]) and len(set(row)) == len(row)):
            return row
    columns = zip(*headings, strict=True)
    parts = ({cell.lower(): cell for cell in reversed(column) if cell} for column in columns)
    return [" ".join(reversed(part.values())) for part in parts]


@np.errstate(all="ignore")  # any cell may be infinite, until it is refused
def table(rows: Rows, options: ReadOptions, notes: list[str]) -> Table:
    grid = _Grid(rows, options, notes)
    first, header = _first_data_row(grid, options)
    if options.header is False and header:
        first = header[0]
        header = []
    codes = _rows_of_codes(grid, first, header)
    if codes:
        notes.append(f"skipped line {grid.lines[first]}, which has units or codes and no position")
        notes[-1] += f", and {codes - 1} more" * (codes > 1)
    stop = _first_table(grid, first + codes, header, options, notes)
    body = slice(first + codes, _last_data_row(grid, first + codes, stop))
    if body.start >= body.stop:
        raise ValueError("the file has a header but no rows of data")
    paired = rows.separator == "," and grid.lengths.max() == 2 and rows.lengths[0] == 1
    if paired and header and not grid.written[header[0], 0]:
        raise ValueError(
            "one heading stands over two columns: if the comma is a decimal mark, set "
            f"{option('separator', ';')}; if not, give both columns a heading"
        )
    _require_even(grid, header, body)
    skipped = first - len(header) + stop - body.stop
    if skipped:
        notes.append(f"skipped {skipped} row{'s' * (skipped > 1)} of titles, footnotes or totals")
    headings = [grid.row(row).to_list() for row in header]
    used = np.flatnonzero(grid.written[[*header]].any(axis=0) | grid.written[body].any(axis=0))
    headings = [[row[column] for column in used] for row in headings]
    kinds = grid.kinds[body][:, used]
    index = grid.index[body][:, used]
    lines = grid.lines[body]
    words = (kinds == TEXT).sum(axis=0)

    def text(column: int) -> pl.Series:
        cells = grid.cells.gather(index[:, column])
        # Among names, "NA" is Namibia.
        absent = cells == "" if words[column] else pl.Series(kinds[:, column] == MISSING)
        return cells.set(absent, None)

    names = _names(headings) if header else None
    several = headings if len(headings) > 1 else ()
    values = grid.values[body][:, used]
    is_text = words > (kinds == NUMBER).sum(axis=0)
    written = Written(int(lines[0]), grid.columns[used].tolist(), grid.decimal, grid.units)
    return Table(
        names,
        values,
        is_text,
        words > 0,
        text,
        lambda row: f"line {lines[row]}",
        notes,
        several,
        written=written,
    )
