"""The rows that each gene covers, from the rows' own labels or from a BED file."""

import re
from typing import NamedTuple

import numpy as np

from jaxseg._input.panel import Genome, bare

_NO_GENE = {"", "-", ".", "na", "nan", "none", "antitarget", "background", "cgh"}  # as CNVkit has


class Genes(NamedTuple):
    """In the genome's order."""

    name: np.ndarray
    first: np.ndarray
    stop: np.ndarray

    def within(self, first: int, stop: int) -> list[str]:
        return self.name[(self.first < stop) & (self.stop > first)].tolist()


def _joined(genome: Genome, name: list[str], first: np.ndarray, stop: np.ndarray) -> Genes:
    """Join the pieces of a gene on a chromosome, such as its exons."""
    spans: dict[tuple[str, str], list[int]] = {}
    for gene, a, b in zip(name, first.tolist(), stop.tolist(), strict=True):
        span = spans.setdefault((gene, genome.chromosome[a]), [a, b])
        span[:] = min(span[0], a), max(span[1], b)
    rows = np.array(list(spans.values()), int).reshape(-1, 2)
    order = np.argsort(rows[:, 0], kind="stable")
    return Genes(np.array([gene for gene, _ in spans], object)[order], *rows[order].T)


def of_labels(genome: Genome) -> Genes | None:
    labels = genome.gene
    if labels is None:
        return None
    edges = np.union1d(np.flatnonzero(labels[1:] != labels[:-1]) + 1, [0, *genome.breaks])
    pieces = [
        (name.strip(), run)
        for run, label in enumerate(labels[edges])
        for name in re.split("[,;]", str(label))
        if name.strip().lower() not in _NO_GENE
    ]
    runs = np.array([run for _, run in pieces], int)
    return _joined(
        genome, [name for name, _ in pieces], edges[runs], np.append(edges, len(labels))[runs + 1]
    )


def of_intervals(genome: Genome, intervals: Genome) -> Genes:
    """Find the probes in each gene. One that lies between two probes takes the nearer."""
    if genome.start is None or genome.end is None:
        raise ValueError("genes from a BED file need data with positions; add a position column")
    assert intervals.start is not None
    assert intervals.end is not None
    assert intervals.gene is not None
    ours, theirs = (np.array([bare(name) for name in x.chromosome]) for x in (genome, intervals))
    first, stop = np.zeros((2, len(theirs)), int)
    for name in np.intersect1d(ours, theirs):
        rows = np.flatnonzero(ours == name)
        at = np.flatnonzero(theirs == name)
        start = genome.start[rows]
        end = np.maximum.accumulate(genome.end[rows])
        a = np.searchsorted(end, intervals.start[at])
        b = np.searchsorted(start, intervals.end[at], "right")
        between = (a >= b) & (a > 0) & (a < len(rows))
        back = intervals.start[at] - end[a - 1] < start[a % len(rows)] - intervals.end[at]
        first[at] = rows[0] + a - (between & back)
        stop[at] = np.where(between, first[at] + 1, rows[0] + b)
    kept = stop > first
    if not kept.any():
        raise ValueError(
            "no gene lies among the probes; check the chromosomes' names and the build"
        )
    return _joined(genome, intervals.gene[kept].tolist(), first[kept], stop[kept])
