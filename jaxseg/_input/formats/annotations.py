"""Lists of places in a genome: centromeres, and named intervals such as genes."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxseg._input.formats import contents, text
from jaxseg._input.options import ReadOptions
from jaxseg._input.panel import Genome, bare
from jaxseg._input.tables import numbers
from jaxseg._input.tables.hints import role_of


def _lines(path: Path) -> Iterator[tuple[int, list[str], np.ndarray]]:
    """Yield the number, the cells and the values of each line that is no title or header."""
    rows = text.split(contents.load(path), ReadOptions(), [])
    cells = rows.cells.str.strip_chars()
    ends = np.cumsum(rows.lengths)
    values = numbers.parse(cells, rows.separator, None, ())[0]
    written = cells.to_list()
    for line, first, stop in zip(rows.lines, ends - rows.lengths, ends, strict=True):
        row = written[first:stop]
        if any(row[1:]) and "chromosome" not in map(role_of, row[:2]):
            yield line, row, values[first:stop]


def centromeres(arms: Any) -> dict[str, int] | None:
    """Return the last base of each p arm. A file lists those, or gaps, or UCSC's bands."""
    if arms is None or isinstance(arms, Mapping):
        return None if arms is None else {bare(name): int(base) for name, base in arms.items()}
    rows = []
    for line, row, values in _lines(Path(arms)):
        at = int(len(row) > 2 and row[1].startswith("chr"))  # UCSC's tables open with a bin number
        base = values[at + 1]
        if not np.isfinite(base):
            raise ValueError(
                f"{arms}, line {line}: {row[at + 1]!r} is not a position in base pairs; "
                "each line must start with a chromosome and a position"
            )
        rows.append((bare(row[at]), int(base), " ".join(row[at + 2 :])))
    for marked in (r"(?i)\bcentromere\b", r"^\S+ q[\d.A-H]*( |$)", ""):
        kept = [(name, base) for name, base, rest in rows if base and re.search(marked, rest)]
        if kept:
            break
    return dict(sorted(kept, reverse=True))  # the first base of each chromosome is the last word


def intervals(path: Path, are_named: bool = True) -> Genome:
    """Read a BED file's first four columns. The coordinates come back 1-based and inclusive."""
    what = "gene" if are_named else "region"
    remedy = "give a BED file with a chromosome, a start, an end" + " and a name" * are_named
    records = []
    for i, (line, row, values) in enumerate(_lines(path)):
        name = "".join(row[3:4])
        if (name or not are_named) and len(row) > 2 and np.isfinite(values[1:3]).all():
            records.append((row[0], int(values[1]) + 1, int(values[2]), name))
        elif i or np.isfinite(values).any():  # or it is a header
            raise ValueError(f"{path}, line {line}: {' '.join(row)[:60]!r} is no {what}; {remedy}")
    if not records:
        raise ValueError(f"{path} lists no {what}s; {remedy}")
    chromosome, start, end, name = np.array(records, object).T
    return Genome(chromosome, start.astype(np.int64), end.astype(np.int64), np.zeros(0, int), name)
