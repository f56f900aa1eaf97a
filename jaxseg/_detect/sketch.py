"""Any number of panels as a few that are kept whole, and a pool that stands in for all of them."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array, largest, shifted
from jaxseg._core.forms import (
    column_sums,
    divide,
    is_spread,
    matmul,
    namespace,
    of_any_lane,
    outer,
    root,
)
from jaxseg._core.reduction import eigen_factor, factored
from jaxseg._detect.standardize import complete_steps, observed_steps, persistence_weights
from jaxseg._runtime.blocks import extremes

WHOLE = 64  # panels, up to which all are kept whole
LEADERS = 8  # of more, those with the largest CUSUM are, for changes that the pool dilutes
_PARTS_FROM = 2**19  # values
_MOST_PARTS = 24
_SPLITS = 15  # at which the leaders' CUSUM is taken. A change between two loses under a tenth.


class Sketch(NamedTuple):
    """All that the statistics need of the data, in units of each panel's noise."""

    panels: Float[Array, "n k"]  # whole panels, or zeros
    pool: Float[Array, "n p"]  # has the Gram matrix of all panels, if `pooled`
    seen: Bool[Array, "n k+p"]  # or one column, if they have their gaps in common
    pooled: Bool[Array, ""]
    usable: Float[Array, ""]  # panels that vary, and have three values
    observed: Float[Array, " n"]  # of those, in each row


def _levels(steps: Float[Array, "n-1 d"]) -> Float[Array, "n d"]:
    return shifted(steps.cumsum(axis=0), -1, size=len(steps) + 1)


def _counts(steps: Array, seen: Array | None) -> tuple[Array, Array]:
    """Return 1 for each panel that is usable, and how many of those each row has."""
    is_usable = (column_sums(abs(steps)) != 0).astype(steps.dtype)
    if seen is None:
        return is_usable, namespace(steps).full(len(steps) + 1, is_usable.sum())
    return is_usable, matmul(seen.astype(steps.dtype), is_usable)


def _interpolated(steps: Float[Array, "n-1 d"], seen: Bool[Array, "n d"]) -> Array:
    """Carry panels through their gaps by inverse distance weighting (Shepard 1968).

    Only a Gram matrix needs this, since it cannot count each panel's rows. Deep in a gap many
    values are averaged, so that no single one's noise stands there as a level.
    """
    xp = namespace(steps)
    row = xp.arange(len(seen), dtype=steps.dtype)
    kernel = 1 / xp.maximum(abs(row[:, None] - row), 1) ** 3
    weights = seen.astype(steps.dtype)
    values = _levels(steps)
    smooth = divide(matmul(kernel, values * weights), matmul(kernel, weights))
    return steps + xp.diff((smooth - values) * (1 - weights), axis=0)


def _largest_cusums(steps: Float[Array, "n-1 d"], seen: Array | None) -> Float[Array, " d"]:
    """Return each panel's largest CUSUM at a few splits, and over the intervals between them."""
    xp = namespace(steps)
    first = xp.asarray(0)
    n = xp.asarray(len(steps) + 1)
    share = xp.ones((), steps.dtype)
    if seen is not None:
        first = seen.any(axis=1).argmax()
        n = n - seen.any(axis=1)[::-1].argmax() - first
        share = (column_sums(seen.astype(steps.dtype)) / n).astype(steps.dtype)
    row = (xp.arange(1, len(steps) + 1) - first).clip(0, n)
    places = np.sin(np.linspace(0, np.pi / 2, _SPLITS + 2)[1:-1, None]) ** 2
    splits = xp.floor(places * n + 0.499)
    sums = matmul((xp.minimum(row, splits) - splits * row / n).astype(steps.dtype), steps)
    sums, sizes = (xp.vstack([x, x[2:] - x[:-2]]) for x in (sums, splits.astype(steps.dtype)))
    return divide(abs(sums), root(sizes * (1 - sizes / n))).max(axis=0) * share


class _Block(NamedTuple):
    """Some panels, as they enter a pool."""

    steps: Float[Array, "n-1 d"]
    scores: Float[Array, " d"]  # their largest CUSUMs, or -1 for those that are not usable
    usable: Float[Array, ""]
    observed: Float[Array, " n"]


def _standardized(y: Float[Array, "n d"], dtype: Any, gaps: bool) -> tuple[Array, Array | None]:
    seen = y == y if gaps else None
    return (complete_steps(y) if seen is None else observed_steps(y, seen)).astype(dtype), seen


def _block(y: Float[Array, "n d"], dtype: Any, gaps: bool, for_gram: bool = True) -> _Block:
    steps, seen = _standardized(y, dtype, gaps)
    is_usable, observed = _counts(steps, seen)
    steps = steps * persistence_weights(steps, seen)
    if seen is not None and for_gram:
        steps = _interpolated(steps, seen)
    scores = _largest_cusums(steps, seen) + is_usable - 1
    return _Block(steps, scores, is_usable.sum(), observed)


def step_terms(y: Float[Array, "n d"], gaps: bool) -> dict[str, Array]:
    """Return the "steps" of a block of panels, their counts, and the "leaders" among them.

    A leader is its score, then its standardized values. An unexpected value makes "usable" NaN.
    """
    steps, scores, usable, observed = _block(y, np.float32, gaps)
    usable += 0 * scores.sum()
    best = largest(scores, min(LEADERS, y.shape[1]))
    leaders = namespace(y).vstack([scores[best].clip(0), _levels(steps[:, best])]).T + 0 * usable
    return {"steps": steps, "usable": usable, "observed": observed, "leaders": leaders}


def step_sums(terms: dict[str, Array]) -> dict[str, Array]:
    """Return what adds over blocks. In the steps' Gram matrix a huge jump spoils no digits."""
    return terms | {"steps": outer(terms["steps"])}


def of_sums(sums: Mapping[str, Any]) -> Sketch:
    """Return the sketch of the panels that `step_sums` were added over."""
    leaders = sums["leaders"]
    return Sketch(
        panels=leaders[:, 1:].T * (leaders[:, 0] > 0),
        pool=_levels(eigen_factor(sums["steps"])[0]),
        seen=sums["observed"][:, None] > 0,
        pooled=namespace(leaders).asarray(True),
        usable=sums["usable"],
        observed=sums["observed"],
    )


def _with_gram(y: Float[Array, "n d"], dtype: Any, gaps: bool) -> _Block:
    """Return all the panels as one block, with the Gram matrix in place of their steps.

    Under a trace, large data is taken some panels at a time, and spared the work for gaps that
    those do not have.
    """

    def summed(y: Array, gaps: bool) -> _Block:
        block = _block(y, dtype, gaps)
        return block._replace(steps=outer(block.steps))

    def of_part(part: Array) -> _Block:
        has_gaps = of_any_lane(jnp.isnan(part).any())
        return lax.cond(has_gaps, *(functools.partial(summed, gaps=x) for x in (True, False)), part)

    n, d = y.shape
    if namespace(y) is np or y.size < _PARTS_FROM or is_spread(y):
        return summed(y, gaps)
    count = min(_MOST_PARTS, -(-y.size // _PARTS_FROM))
    width = -(-d // count)
    starts = np.minimum(np.arange(count) * width, d - width)  # the last overlaps the one before

    def of_number(number: Array) -> _Block:
        start = jnp.minimum(number * width, d - width)
        is_new = start + jnp.arange(width) >= number * width
        return of_part(jnp.where(is_new, lax.dynamic_slice(y, (0 * start, start), (n, width)), 0))

    parts = lax.map(of_number, jnp.arange(count))
    repeated = (count - 1) * width - starts[-1]
    scores = jnp.concatenate([parts.scores[:-1].ravel(), parts.scores[-1, repeated:]])
    return _Block(parts.steps.sum(axis=0), scores, parts.usable.sum(), parts.observed.sum(axis=0))


def of_panels(y: Float[Array, "n d"], dtype: Any, slots: int = WHOLE, gaps: bool = True) -> Sketch:
    """Return the sketch of panels with NaN as missing, in `dtype`.

    Whether they are pooled goes by how many are usable, so padding changes nothing. A caller who
    knows that they will be can ask for only `LEADERS` slots.
    """
    xp = namespace(y)
    n, d = y.shape
    if d <= slots:
        steps, seen = _standardized(y, dtype, gaps)
        is_usable, observed = _counts(steps, seen)
        values = _levels(steps)
        seen = observed[:, None] > 0 if seen is None else seen
        return Sketch(values, values[:, :0], seen, xp.asarray(False), is_usable.sum(), observed)

    is_wide = d >= n
    block = _with_gram(y, dtype, gaps) if is_wide else _block(y, dtype, gaps, for_gram=False)
    pool = block.steps
    if is_wide:
        pool = eigen_factor(pool)[0] if xp is np else factored(pool)
    pooled = block.usable > slots
    best = y[:, largest(block.scores, slots)]
    leaders = _block(best, dtype, gaps, for_gram=is_wide).steps * (np.arange(slots) < LEADERS)
    panels = xp.where(pooled, leaders, _standardized(best, dtype, gaps)[0])

    is_present = block.observed[:, None] > 0
    if not gaps:
        seen = is_present
    elif is_wide:
        seen = xp.hstack(
            [xp.where(pooled, is_present, best == best), xp.repeat(is_present, n - 1, 1)]
        )
    else:
        seen = xp.hstack([best == best, y == y])
    return Sketch(
        _levels(panels), _levels(pool * pooled), seen, pooled, block.usable, block.observed
    )


def of_values(y: np.ndarray, dtype: Any = np.float32) -> Sketch:
    """Return the sketch of concrete panels, without the work that only a trace would need."""
    varied = np.sum(np.less(*extremes(y)))
    sketch = of_panels(y, dtype, LEADERS if varied > WHOLE else WHOLE, bool(np.isnan(y).any()))
    has_common_gaps = (sketch.seen == sketch.seen[:, :1]).all()
    return sketch._replace(seen=sketch.seen[:, :1]) if has_common_gaps else sketch
