"""Where the centromeres are, from a mapping or a file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxseg._input.formats import contents, text
from jaxseg._input.options import ReadOptions
from jaxseg._input.panel import bare
from jaxseg._input.tables import numbers
from jaxseg._input.tables.hints import role_of


def centromeres(arms: Any) -> dict[str, int] | None:
    """Return the last base of each p arm. A file lists those, or gaps, or UCSC's bands."""
    if arms is None or isinstance(arms, Mapping):
        return None if arms is None else {bare(name): int(base) for name, base in arms.items()}
    split = text.split(contents.load(Path(arms)), ReadOptions(), [])
    cells, firsts = split.cells.str.strip_chars(), np.cumsum(split.lengths) - split.lengths
    values, rows = numbers.parse(cells, split.separator, None, ())[0], []
    for first, length, line in zip(firsts.tolist(), split.lengths, split.lines, strict=True):
        row = cells.slice(first, length).to_list()
        if len(row) < 2 or not any(row) or "chromosome" in map(role_of, row[:2]):
            continue
        at = int(len(row) > 2 and row[1].startswith("chr"))  # UCSC's tables open with a bin number
        if not np.isfinite(base := values[first + at + 1]):
            raise ValueError(
                f"{arms}, line {line}: {row[at + 1]!r} is not a position in base pairs; "
                "each line must start with a chromosome and a position"
            )
        rows.append((bare(row[at]), int(base), " ".join(row[at + 2 :])))
    for marked in (r"(?i)\bcentromere\b", r"^\S+ q[\d.A-H]*( |$)", ""):
        if kept := [(name, base) for name, base, rest in rows if base and re.search(marked, rest)]:
            break
    return dict(sorted(kept, reverse=True))  # the first base of each chromosome is the last word
