"""Bins without reads, which tools write as zero or as a huge negative log ratio."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxseg._input.options import option
from jaxseg._input.panel import Panel

_FLOOR = -9.0  # a five-hundredth of the expected signal, which is less than stray reads give
_MOST_SPREAD = 1.0  # the median size of values that can be log ratios
_FEWEST_READS = 12  # in a usual bin, over all samples
_DELETION = 5  # empty bins in a row, which are no accident where other samples have reads


def _in_runs(marked: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Return which marked rows lie in a long run of them, within a chromosome."""
    opens = np.append(True, marked[1:] != marked[:-1])
    opens[breaks] = True
    run = np.cumsum(opens)
    return marked & (np.bincount(run)[run] >= _DELETION)


def fraction_unit(values: np.ndarray) -> float:
    """Return 1 for fractions and 100 for percentages, which reach up to that, and otherwise 0."""
    if not values.size or np.fmin.reduce(values, axis=None) < 0:
        return 0
    highest = np.fmax.reduce(values, axis=None)
    if 0.5 < highest <= 1 and np.any((values > 0) & (values < highest)):
        return 1
    return 100 if 99 < highest <= 100 and np.mean(values > 97) > 0.01 else 0


def unread(blocks: Iterable[np.ndarray]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the bins that are zero in every sample, unless chance would empty one, and a note."""
    totals = np.zeros(1)
    whole = True
    none = (np.zeros(0, int), ())
    for block in blocks:
        if np.fmin.reduce(block, axis=None) != 0 or fraction_unit(block):
            return none
        totals = totals + np.nansum(block, axis=1)
        whole = whole and not np.any(block[:999] % 1 > 0)
        if totals.all():
            return none
    rows = np.flatnonzero(totals == 0)
    if 2 * len(rows) > len(totals) or (whole and np.median(totals[totals > 0]) < _FEWEST_READS):
        return none
    return rows, (
        f"{len(rows):,} bins have no reads in any sample, and are taken for missing; "
        f"{option('missing', 'NA')} keeps them",
    )


def removed(panel: Panel) -> Panel:
    """Make a genome's empty bins missing, in place, but for those that are a deletion."""
    values = panel.values
    if panel.genome is None:
        return panel
    empty = values < _FLOOR
    if not empty.any():
        rows, notes = unread([values])
        values[rows] = np.nan
        return dataclasses.replace(panel, notes=panel.notes + notes)
    covered = np.sum(values >= _FLOOR, axis=1) >= empty.sum(axis=1)
    lowest = 0.0
    missing = 0
    deleted = 0
    for sample in np.flatnonzero(empty.any(axis=0)):
        x = values[:, sample]
        low = empty[:, sample]
        rest = x[x >= _FLOOR]
        if not len(rest) or np.median(np.abs(rest)) > _MOST_SPREAD:
            continue
        kept = _in_runs(low & covered, panel.genome.breaks)
        lowest = min(lowest, x[low].min())
        missing = missing + np.sum(low & ~kept)
        deleted = deleted + kept.sum()
        # The size of a floor is arbitrary, and would drown the sample's other changes.
        x[low] = np.where(kept[low], _FLOOR, np.nan)
    fates = [f"{missing:,} taken for missing"] * bool(missing)
    fates += [
        f"{deleted:,} raised to {_FLOOR:g} as deletions, being in runs where other samples have "
        "reads"
    ] * bool(deleted)
    note = (
        f"log ratios below {_FLOOR:g} (down to {lowest:.4g}) are empty bins: {', '.join(fates)}; "
        f"{option('missing', 'NA')} keeps them"
    )
    return dataclasses.replace(panel, notes=panel.notes + (note,) * bool(fates))
