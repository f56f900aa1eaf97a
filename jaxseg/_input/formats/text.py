"""From bytes to rows of cells: encoding, comments and separators."""

import codecs
import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxseg._input.formats import contents
from jaxseg._input.options import ReadOptions, option

_BYTES_PER_CELL, _BYTES_PER_LINE = 80, 280  # taken on the way to a panel
# SAM's header, and UCSC's
_PREAMBLE = re.compile(r"@[A-Z]{2}\t|track\s.*\w=|browser (position|hide|full|pack|dense) ")
_SPACED_DATE = re.compile(r"^\s*[A-Z][a-z]{2,8}\.? \d|^\s*\d+ [A-Z][a-z]{2}|\d \d\d?:\d\d")
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?A")  # a spreadsheet's
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


class Rows(NamedTuple):
    """Rows of any length, laid end to end."""

    cells: pl.Series
    lengths: np.ndarray
    lines: np.ndarray  # where each row is in the file, from 1
    separator: str | None


def marked_encoding(raw: bytes) -> str | None:
    return next((name for name, marks in _MARKS.items() if raw.startswith(marks)), None)


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or marked_encoding(raw)
    head = raw[:4000]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or utf-16") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"the file is not {encoding} at byte {error.start}; name its encoding, "
                f"such as {option('encoding', 'cp1252')}"
            ) from None
        text = raw.decode("cp1252", errors="replace")
        notes.append(
            "not UTF-8, so read as Windows-1252; if names look wrong, set "
            f"{option('encoding', 'cp1250')}"
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(
            "the file is binary, and in no format that is read; save it as CSV or Parquet"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _separator_of(lines: list[str]) -> str:
    """Return the separator that most lines agree on. A comma comes last: it may be a decimal."""
    ends = filter(str.strip, lines[:40] + lines[40:][-20:])
    sample = [re.sub(r'"[^"]*"', "q", line[:20_000]) for line in ends]

    def in_most(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line)) for line in sample) > 0.6 * len(sample)

    separator = next((mark for mark in "\t;|," if in_most(re.escape(mark))), " ")
    padded = in_most(r"\d,\d+ +[-+]?\d") and "," not in re.sub(r"\d,\d", "", sample[-1])
    return " " if separator == "," and padded else separator


def _is_data(cells: list[str]) -> bool:
    return not re.search("[A-Za-z]{3}", " ".join(cells))


def _split_padded(lines: list[str]) -> list[list[str]]:
    """Split on spaces. Where names hold single spaces, only longer runs can separate."""
    token = re.compile(r'"[^"]*"|\S+')
    rows = [token.findall(line) if '"' in line else line.split() for line in lines]
    usual = Counter(map(len, filter(None, rows))).most_common(1)[0][0]
    for row in rows:  # a remark such as "Provisional" may follow a full row of numbers
        if len(row) > usual > 2 and all(map(str.isalpha, row[usual:])) and _is_data(row[:usual]):
            del row[usual:]
    widths = Counter(map(len, filter(None, rows)))
    if len(widths) > 1 or _SPACED_DATE.search(lines[len(lines) // 2]):
        loose = [re.split(r"\s{2,}|\t", line.strip()) if line.strip() else [] for line in lines]
        width, agreeing = Counter(map(len, filter(None, loose))).most_common(1)[0]
        crowded = any(re.search(r'\d [-+]?\d+\.\d|" [-+]?\d', line) for line in lines[-9:])
        if agreeing >= widths[usual] and (width > 1 or not crowded):
            rows = loose
        else:
            rows = [b if len(a) != usual == len(b) else a for a, b in zip(rows, loose, strict=True)]
    # Sentences above a header are titles, however many words they have.
    heads = [i for i, row in enumerate(rows[:20]) if len(row) == usual and not _is_data(row[1:])]
    for i in range(heads[-1] if heads and _is_data(rows[len(rows) // 2]) else 0):
        rows[i] = [lines[i].strip()] if len(rows[i]) > usual else rows[i]
    return [[cell.strip('"') for cell in row] for row in rows]


def from_lists(rows: list[list[str]], lines: np.ndarray, separator: str | None) -> Rows:
    cells = pl.Series([cell for row in rows for cell in row], dtype=pl.String)
    return Rows(cells, np.array([len(row) for row in rows], int), lines, separator)


def split(raw: bytes, options: ReadOptions, notes: list[str]) -> Rows:
    text = decode(raw, options.encoding, notes)
    cells = max(map(text.count, options.separator or "\t;|,")) or text.count(" ")
    size = 3 * len(text) + _BYTES_PER_CELL * cells + _BYTES_PER_LINE * text.count("\n")
    contents.require_room(size, "reading this table")
    return of_lines(text.split("\n"), options, notes)


def of_lines(lines: list[str], options: ReadOptions, notes: list[str]) -> Rows:
    """Split a table's lines, of which it blanks those that are no part of it."""
    separator = options.separator
    lines[: options.skip_rows] = [""] * min(options.skip_rows, len(lines))
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
        separator = separator or declared[1]
    top = list(itertools.takewhile(lambda x: _PREAMBLE.match(x) or x.strip()[:1] in "#", lines))
    lines[: len(top)] = ["" if _PREAMBLE.match(line) else line for line in top]
    if any(line[:1] == "#" for line in lines):
        _blank_comments(lines, notes)
    if not any(map(str.strip, lines)):
        raise ValueError("the file is empty: it has no rows of data")
    return cells_of(lines, separator or _separator_of(lines))


def cells_of(lines: list[str], separator: str) -> Rows:
    numbers = np.arange(1, len(lines) + 1)
    if separator == " ":
        return from_lists(_split_padded(lines), numbers, separator)
    written = pl.Series(lines, dtype=pl.String)
    if not written.str.contains('"', literal=True).any():
        parts = written.str.split(separator)
        return Rows(parts.explode(), parts.list.len().to_numpy().astype(int), numbers, separator)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    except csv.Error as error:
        raise ValueError(
            f"line {reader.line_num} cannot be split ({error}); look for an unclosed quote"
        ) from None
    return from_lists(list(rows), np.array(ends), separator)


def _blank_comments(lines: list[str], notes: list[str]) -> None:
    """Blank the lines that start with #, but for a header and for rows whose name does."""
    plain = [i for i, line in enumerate(lines) if line.strip() and line[0] != "#"]
    if not plain:
        lines[:] = [""]
        return
    top = lines[plain[0]]
    usual = lines[plain[len(plain) // 2]]
    cut = re.compile(next((re.escape(mark) for mark in "\t;,|" if mark in top), r"\s+")).split
    numeric = re.compile(r"(^|[\s;,|])([-+]?[\d.]+([eE][-+]?\d+)?|NA)\s*$").search
    marked = [i for i, line in enumerate(lines) if line[:1] == "#" and not _ERROR.match(line)]
    # A row that is commented out has a date, a number or a name that other rows have too.
    named = marked and marked[-1] > plain[0] and not re.match(r'[\s"]*[-+.\d]', usual)
    names = {cut(lines[i].strip())[0] for i in plain} if named else set()
    for i in marked:
        line = lines[i]
        lines[i] = ""
        cells = cut(line.lstrip("# ").rstrip(" "))
        if i == plain[0] - 1 and numeric(top[-60:]) and len(cells) == len(cut(top.strip(" "))) > 1:
            lines[i] = re.sub(r"(^|[\s,])'([^'\t]*)'", r"\1\2", line.lstrip("# "))
        elif named and i > plain[0] and len(cells) == len(cut(usual.strip(" "))) > 1:
            lines[i] = line if cells[0] not in names and any(map(numeric, cells[1:])) else ""
    kept = [i + 1 for i in marked if lines[i][:1] == "#"]
    if kept:
        notes.append(f"rows whose name starts with # are data, the first at line {kept[0]}")
