"""How large each change is, which panels moved most, and which changes are worth reporting."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxseg._output.findings import Findings
from jaxseg._runtime import checks

_FAR = 3  # times the next panel's jump


class Size(NamedTuple):
    overall: float  # the root mean square of all panels' jumps, in deviations of their noise
    typical: float  # the median of those that moved
    movers: np.ndarray  # the panels that moved, from the furthest in deviations
    jumps: np.ndarray  # theirs, in the data's units
    is_alone: bool  # whether one panel moved, and any others only as false discoveries do


def sizes(result: Findings, changes: np.ndarray) -> list[Size]:
    """Return the size of the changes with these numbers. Without tests, every panel has moved."""
    effects = result.effects
    jumps = result.effects.jumps
    each = []
    for change in changes:
        scaled = np.abs(effects.standardized(jumps[change], change))
        moved = np.flatnonzero(effects.changed[change] if result.is_tested else scaled)
        moved = moved[np.argsort(-scaled[moved], kind="stable")]
        overall = float(np.sqrt(np.mean(scaled**2)))
        typical = float(np.median(scaled[moved])) if len(moved) else overall
        alone = 1 <= len(moved) <= 3 and bool(np.all(_FAR * scaled[moved[1:]] < scaled[moved[0]]))
        moved = moved[:1] if alone else moved
        each.append(Size(overall, typical, moved, jumps[change, moved], alone))
    return each


def selected(
    result: Findings, min_jump: float | None, min_share: float | None, top: int | None
) -> Findings:
    least = (
        0
        if min_jump is None
        else checks.scalar(min_jump, "min_jump", lambda x: x >= 0, "non-negative")
    )
    share = (
        0
        if min_share is None
        else checks.scalar(min_share, "min_share", lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
    )
    top = None if top is None else checks.whole(top, "top", 0)
    each = sizes(result, np.flatnonzero(~result.is_boundary))
    fewest = max(float(share) * np.sum(~result.effects.aside) - 1e-9, bool(least))
    kept = [i for i, size in enumerate(each) if np.sum(np.abs(size.jumps) >= least) >= fewest]
    kept = sorted(sorted(kept, key=lambda i: -each[i].overall)[:top])
    estimate = result.estimate
    note = f"{len(kept):,} of the {len(each):,} changes that were found are selected"
    estimate = dataclasses.replace(
        estimate,
        change_points=estimate.change_points[kept],
        p_values=None if estimate.p_values is None else estimate.p_values[kept],
        confidence_sets=estimate.confidence_sets and [estimate.confidence_sets[i] for i in kept],
        notes=(*estimate.notes, note),
    )
    # The files of `panel_output` stay those of all changes.
    measure = functools.partial(result.measure, folder=None)
    return dataclasses.replace(result, estimate=estimate, measure=measure)
