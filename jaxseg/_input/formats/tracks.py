"""What the name and the directives of a genome browser's or CNVkit's file say of its columns."""

import re

import numpy as np

from jaxseg._input.tables import times
from jaxseg._input.tables.table import Table

# The columns of the chromosome, start and end, in the formats that count from 0.
_SITES = {
    **dict.fromkeys((".bed", ".bedgraph", ".bdg", ".bg", ".cnr", ".cnn", ".igv"), (0, 1, 2)),
    ".cn": (1, 2),
}


def _bears_out(table: Table, site: tuple[int, ...]) -> bool:
    """Say whether each chromosome is one run of rows, along which whole positions rise."""
    if max(site) >= len(table.columns) or not table.is_whole(site[1]):
        return False
    codes, first = table.groups(site[:1])
    steps = np.diff(table.numbers[:, site[1]])[np.diff(codes) == 0]
    return bool(2 * len(first) < len(steps) == len(table) - len(first) and np.mean(steps > 0) > 0.9)


def _has_closed_bins(table: Table) -> bool:
    """Say whether bins run as 1 to 1000 and 1001 to 2000, which no count from 0 would give."""
    if len(table.columns) < 3 or len(table) < 3:
        return False
    start = table.numbers[:, 1]
    end = table.numbers[:, 2]
    return bool(np.mean((start[1:] == end[:-1] + 1) & (start[1:] % 10 == 1)) > 0.7)


def _numbers_the_features(table: Table) -> bool:
    """Say whether the fourth column of a BED file is its name, though it holds numbers."""
    stranded = len(table.columns) > 5 and set(table.text(5).drop_nulls()) <= {"+", "-", "."}
    x = table.numbers[:, 3]
    is_numbering = len(x) > 5 and (times.is_monotone(x) or times.is_count(np.sort(x)))
    numbered = table.is_whole(3) and (is_numbering or not table.is_whole(4))
    return table.names is None and (stranded or numbered)


def declare(table: Table, ending: str, inner: str, head: str) -> None:
    """Mark the table's site and labels. An `inner` ending, as in a.bed.txt, is only a hint."""
    if ending not in _SITES and inner in _SITES and _bears_out(table, _SITES[inner]):
        ending = inner
    if ending not in _SITES:
        return
    directives = " ".join(re.findall(r"(?m)^#(?:track|columns|coords)\b.*", head))
    said = dict(re.findall(r"\b(chr|start|end|data|coords)=([\d-]+)", directives))
    table.site = _SITES[ending]
    table.zero_based = said.get("coords") != "1"
    table.zero_based &= not (table.names and ending == ".bed" and _has_closed_bins(table))
    table.is_sample = ending in (".cnr", ".cnn")
    if {"chr", "start"} <= said.keys():
        table.site = [int(said[role]) - 1 for role in ("chr", "start", "end") if role in said]
    data = re.fullmatch(r"(\d+)(?:-(\d*))?", said.get("data", ""))
    if data:
        last = int(data[2] or len(table.columns))
        table.index = [c for c in table.columns if not int(data[1]) <= c + 1 <= last]
    elif ending == ".cnn" and "depth" in (table.names or ()):  # its log2 is of the depth, no ratio
        table.index = [c for c in table.columns if table.name(c) == "log2"]
    elif len(table.columns) > 4 and "chr" not in said:
        named = ending == ".igv" or (ending == ".bed" and _numbers_the_features(table))
        table.index = [3] * named
