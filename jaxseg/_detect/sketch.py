"""Any number of panels as a few that are kept whole, and a pool that stands in for all of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array, largest
from jaxseg._core.forms import column_sums, divide, matmul, namespace, outer, root
from jaxseg._core.reduction import eigen_factor, rotated
from jaxseg._detect.standardize import bridged_steps, complete_steps, persistence_weights
from jaxseg._runtime.blocks import extremes

WHOLE = 64  # panels, up to which all are kept whole
LEADERS = 8  # of more, those with the largest CUSUM are, for changes that the pool dilutes
_SPLITS = 15  # at which the leaders' CUSUM is taken. A change between two loses under a tenth.
_COUNTS = ("usable", "observed", "pairs", "adjacent")


class Sketch(NamedTuple):
    """All that the statistics need of the data."""

    panels: Float[Array, "n-1 k"]  # the steps of whole panels, or zeros
    seen: Bool[Array, "n k"]  # or one column, if the panels have their gaps in common
    pool: Float[Array, "n-1 p"]  # has the Gram matrix of all panels' steps, if `pooled`
    pooled: Bool[Array, ""]
    usable: Float[Array, ""]  # panels that vary, and have three values
    observed: Float[Array, " n"]  # of those, in each row
    pairs: Float[Array, " n-1"]  # of those, on both sides of each split
    adjacent: Float[Array, " n-1"]  # the sum of the pairs' squared steps


def _counts(steps: Array, seen: Array | None) -> tuple[Array, ...]:
    usable = (column_sums(abs(steps)) > 0).astype(steps.dtype)
    if seen is None:
        observed = namespace(steps).full(len(steps) + 1, usable.sum())
        return usable.sum(), observed, observed[1:], matmul(steps**2, usable)
    both = (seen[1:] & seen[:-1]).astype(steps.dtype)
    sums = (matmul(x, usable) for x in (seen.astype(steps.dtype), both, both * steps**2))
    return usable.sum(), *sums


def _weighted(steps: Array, seen: Array | None) -> tuple[Array, Array]:
    """Return the steps as they enter the pool, and their largest CUSUM over a few intervals."""
    xp = namespace(steps)
    first, n, share = xp.asarray(0), xp.asarray(len(steps) + 1), xp.ones((), steps.dtype)
    if seen is not None:
        first = seen.any(axis=1).argmax()
        n = n - seen.any(axis=1)[::-1].argmax() - first
        share = (column_sums(seen.astype(steps.dtype)) / n).astype(steps.dtype)
    row = (xp.arange(1, len(steps) + 1) - first).clip(0, n)
    steps = steps * persistence_weights(steps, n - 4, ((row > 0) & (row < n - 3))[:-3, None])
    splits = xp.floor(np.sin(np.linspace(0, np.pi / 2, _SPLITS + 2))[:, None] ** 2 * n + 0.499)
    splits = splits[1:-1]
    sums = matmul((xp.minimum(row, splits) - splits * row / n).astype(steps.dtype), steps)
    sums, size = (xp.vstack([x, x[2:] - x[:-2]]) for x in (sums, splits.astype(steps.dtype)))
    return steps, divide(abs(sums), root(size * (1 - size / n))).max(axis=0) * share


def step_terms(y: Float[Array, "n d"], gaps: bool) -> dict[str, Array]:
    """Return the "steps" of a block of panels, their counts, and the "leaders" among them.

    A leader is its score, then its standardized values. An unexpected value makes "usable" NaN.
    """
    xp, seen = namespace(y), y == y if gaps else None
    steps = complete_steps(y) if seen is None else bridged_steps(y, seen)
    steps, scores = _weighted(steps.astype(np.float32), seen)
    best = largest(scores, min(LEADERS, y.shape[1]))
    values = xp.vstack([scores[best], 0 * scores[best], steps[:, best].cumsum(axis=0)]).T
    usable, *counts = _counts(steps, seen)
    usable += 0 * counts[-1].sum()
    sums = dict(zip(_COUNTS, (usable, *counts), strict=True))
    return sums | {"steps": steps, "leaders": values + 0 * usable}


def step_sums(terms: dict[str, Array]) -> dict[str, Array]:
    """Return what adds over blocks. In the steps' Gram matrix a huge jump spoils no digits."""
    return terms | {"steps": outer(terms["steps"])}


def of_sums(sums: Mapping[str, Any]) -> Sketch:
    """Return the sketch of the panels that `step_sums` were added over."""
    xp, leaders = namespace(sums["steps"]), sums["leaders"]
    steps, seen = xp.diff(leaders[:, 1:]).T * (leaders[:, 0] > 0), sums["observed"][:, None] > 0
    counts = (sums[name] for name in _COUNTS)
    return Sketch(steps, seen, eigen_factor(sums["steps"])[0], xp.asarray(True), *counts)


def of_panels(y: Float[Array, "n d"], dtype: Any, slots: int = WHOLE, gaps: bool = True) -> Sketch:
    """Return the sketch of panels with NaN as missing, in `dtype`.

    Whether they are pooled goes by how many are usable, so padding changes nothing. A caller who
    knows that they will be can ask for only `LEADERS` slots.
    """
    xp, seen = namespace(y), y == y
    steps = (bridged_steps(y, seen) if gaps else complete_steps(y)).astype(dtype)
    usable = column_sums(abs(steps)) > 0
    seen &= usable
    if y.shape[1] <= slots:
        return Sketch(steps, seen, steps[:, :0], xp.asarray(False), *_counts(steps, seen))
    pooled, (weighted, scores) = usable.sum() > slots, _weighted(steps, seen)
    best, steps = largest(xp.where(usable, scores, -1), slots), xp.where(pooled, weighted, steps)
    panels = steps[:, best] * (~pooled | (np.arange(slots) < LEADERS))
    pool = pooled * (rotated(steps) if y.shape[1] >= len(y) else steps)
    kept = xp.where(pooled, seen.any(axis=1)[:, None], seen[:, best])
    return Sketch(panels, kept, pool, pooled, *_counts(steps, seen))


def of_values(y: np.ndarray, dtype: Any = np.float32) -> Sketch:
    """Return the sketch of concrete panels, without the work that only a trace would need."""
    gaps, varied = bool(np.isnan(y).any()), np.sum(np.less(*extremes(y)))
    found = of_panels(y, dtype, LEADERS if varied > WHOLE else WHOLE, gaps)
    return found._replace(seen=found.seen.any(1)[:, None]) if found.pooled or not gaps else found
