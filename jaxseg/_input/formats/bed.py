"""Named intervals, such as genes, from a BED file."""

from pathlib import Path

import numpy as np

from jaxseg._input.formats import contents
from jaxseg._input.panel import Genome


def intervals(path: Path) -> Genome:
    """Read the first four columns. The coordinates come back 1-based and inclusive."""
    rows = []
    for number, line in enumerate(
        contents.load(path).decode("utf-8-sig", "replace").splitlines(), 1
    ):
        cells = [cell.strip() for cell in line.split("\t" if "\t" in line else None)]
        if not any(cells) or line.startswith(("#", "track", "browser")):
            continue
        if len(cells) > 3 and cells[1].isdecimal() and cells[2].isdecimal():
            rows.append(cells[:4])
        elif number > 1 or len(cells) < 4:  # the first line may be a header
            raise ValueError(
                f"{path}, line {number}: {line[:60]!r} is not a chromosome, a start, an end and a "
                "name; give a BED file with these four columns"
            )
    if not rows:
        raise ValueError(f"{path} lists no genes; give a BED file with a name in its fourth column")
    names, start, end, gene = np.array(rows, object).T
    return Genome(names, start.astype(np.int64) + 1, end.astype(np.int64), np.zeros(0, int), gene)
