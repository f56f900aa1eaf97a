"""Bringing what is known on other intervals onto the data's bins."""

from collections.abc import Iterator

import numpy as np

from jaxseg._input.panel import Genome, bare

_EXCLUDED = 0.25  # of a bin's bases


def chromosomes(genome: Genome) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each chromosome's name without its prefix, and its rows."""
    names = genome.chromosome
    starts = np.flatnonzero(np.append(True, names[1:] != names[:-1]))
    runs: dict[str, list[np.ndarray]] = {}
    for rows in np.split(np.arange(len(names)), starts[1:]):
        runs.setdefault(bare(names[rows[0]]), []).append(rows)
    return ((name, np.concatenate(each)) for name, each in runs.items())


def _integrals(genome: Genome, intervals: Genome, values: np.ndarray, what: str) -> np.ndarray:
    """Return the sum over each bin's bases of the values of the intervals that hold them."""
    if genome.start is None or genome.end is None:
        raise ValueError(f"{what} needs data with positions; add a position column")
    if intervals.start is None or intervals.end is None:
        raise ValueError(f"{what} has no positions; give a wiggle, bedGraph or BED file")
    theirs = dict(chromosomes(intervals))
    shared = [(rows, theirs[name]) for name, rows in chromosomes(genome) if name in theirs]
    if not shared:
        raise ValueError(f"{what} is on none of the data's chromosomes; check their names")
    totals = np.zeros(len(genome.start))
    for rows, spans in shared:
        bases = np.concatenate([intervals.start[spans] - 1, intervals.end[spans]])
        order = np.argsort(bases)
        density = np.cumsum(np.concatenate([values[spans], -values[spans]])[order])
        integral = np.append(0, np.cumsum(density[:-1] * np.diff(bases[order])))
        totals[rows] = np.interp(genome.end[rows], bases[order], integral)
        totals[rows] -= np.interp(genome.start[rows] - 1, bases[order], integral)
    return totals


def averaged(genome: Genome, intervals: Genome, values: np.ndarray, what: str) -> np.ndarray:
    """Return the mean of a track over each bin's bases, or NaN where it has none."""
    total = _integrals(genome, intervals, np.nan_to_num(values), what)
    bases = _integrals(genome, intervals, 1.0 * ~np.isnan(values), what)
    return total / np.where(bases > 0.5, bases, np.nan)


def are_covered(genome: Genome, intervals: Genome, what: str) -> np.ndarray:
    bases = _integrals(genome, intervals, np.ones(len(intervals.chromosome)), what)
    assert genome.start is not None
    assert genome.end is not None
    return bases >= _EXCLUDED * (genome.end - genome.start + 1)
