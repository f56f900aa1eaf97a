"""Named intervals, such as genes, from a BED file."""

import re
from pathlib import Path

import numpy as np
import polars as pl

from jaxseg._input.formats import contents, text
from jaxseg._input.panel import Genome
from jaxseg._input.tables import numbers


def intervals(path: Path) -> Genome:
    """Read the first four columns. The coordinates come back 1-based and inclusive."""
    every = enumerate(contents.load(path).decode("utf-8-sig", "replace").splitlines(), 1)
    lines = [x for x in every if x[1].strip("\t ,;") and not re.match("#|(track|browser) ", x[1])]
    separator = text.separator_of([line for _, line in lines])
    rows = np.array([[*text.cells_of(x, separator), *[""] * 3][:4] for _, x in lines], object)
    if not rows.size:
        raise ValueError(f"{path} lists no genes; give a BED file with a name in its fourth column")
    ends, kinds = numbers.parse(
        pl.Series(rows[:, 1:3].ravel(), dtype=pl.String), separator, None, ()
    )
    first = int(len(rows) > 1 and np.all(kinds[:2] == numbers.TEXT))  # after a header
    rows, ends = rows[first:], ends.reshape(-1, 2)[first:]
    if (bad := ~np.isfinite(ends).all(axis=1) | (rows[:, 3] == "")).any():
        number, line = lines[first + bad.argmax()]
        raise ValueError(
            f"{path}, line {number}: {line[:60]!r} is not a chromosome, a start, an end and a "
            "name; give a BED file with these four columns"
        )
    start, end = ends.astype(np.int64).T
    return Genome(rows[:, 0], start + 1, end, np.zeros(0, int), rows[:, 3])
