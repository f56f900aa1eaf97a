"""Where rows and segments lie along a genome. Bases count from 1, and ends are inclusive."""

import numpy as np

from jaxseg._input.panel import Genome
from jaxseg._output.findings import Findings


def genome_of(result: Findings) -> Genome:
    if result.source.genome is None:
        raise ValueError(
            "genomic output needs a table with a chromosome column; write .csv or .json instead"
        )
    return result.source.genome


def of_segments(genome: Genome, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each segment's chromosome, first base and last base. No two segments overlap.

    Where probes overlap or share a position, the earlier segment ends just before the later one.
    Without positions, the probes of a chromosome are numbered from 1.
    """
    names = genome.chromosome[edges[:-1]]
    first = edges[:-1]
    opens = np.append(True, names[1:] != names[:-1])
    if genome.start is None or genome.end is None:
        origin = np.maximum.accumulate(np.where(opens, first, 0))
        return names, first - origin + 1, edges[1:] - origin
    start = np.maximum(genome.start[first], 1)
    end = np.maximum.reduceat(genome.end, first)
    for i in np.flatnonzero(~opens):
        start[i] = max(start[i], start[i - 1] + 1)
        end[i - 1] = min(end[i - 1], start[i] - 1)
    return names, start, np.maximum(end, start)


def of_rows(genome: Genome) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's first and last base, or without positions its number on its chromosome."""
    if genome.start is not None and genome.end is not None:
        return genome.start, genome.end
    return of_segments(genome, np.arange(len(genome.chromosome) + 1))[1:]
