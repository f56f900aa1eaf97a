"""A change of variance as a change of mean, in panels of the values' distances from their level."""

import numpy as np

from jaxseg._core.eager import Array, running_max, shifted, top
from jaxseg._core.forms import divide, matmul, namespace
from jaxseg._detect import sketch
from jaxseg._detect.sketch import Sketch

_NEIGHBOURS = 3  # on each side, that give a value's level
_FAR = 1e12


def _before(values: Array, seen: Array) -> tuple[Array, Array]:
    """Return the sum and the number of the last few observed values before each row."""
    xp = namespace(values)
    number = xp.arange(1, len(values) + 1, dtype=np.int32)[:, None]
    last = shifted(running_max(seen * number), -1)  # counted from 1, so that 0 is none
    total = 0 * values
    count = xp.zeros(seen.shape, values.dtype)
    neighbour = last
    for _ in range(_NEIGHBOURS):
        row = xp.maximum(neighbour - 1, 0)
        total += xp.take_along_axis(values, row, axis=0) * (neighbour > 0)
        count += neighbour > 0
        neighbour = xp.take_along_axis(last, row, axis=0)
    return total, count


def _squared_distances(values: Array, seen: Array) -> list[Array]:
    """Return those from the mean of the values before, of those after, and of both.

    A change of mean leaves one of the first two alone, and a trend the third.
    """
    xp = namespace(values)
    before = _before(values, seen)
    after = [x[::-1] for x in _before(values[::-1], seen[::-1])]
    both = before[0] + after[0], before[1] + after[1]
    return [
        xp.where(count > 0, (values - divide(total, count)) ** 2 * count / (count + 1), _FAR) * seen
        for total, count in (before, after, both)
    ]


def of(given: Sketch) -> Sketch:
    """Return the sketch of the distances' square roots, which are about normal. A pool has one."""
    xp = namespace(given.panels)
    dtype = given.panels.dtype
    whole = given.panels.shape[1]
    values = xp.hstack([given.panels, given.pool])
    squares = xp.stack(_squared_distances(values, given.seen))
    of_whole = -top(-squares[..., :whole])
    is_usable = given.seen[:, :whole] & given.panels.any(axis=0)
    pooled = -top(-matmul(squares[..., whole:], xp.ones_like(values[0, whole:])))
    squares = xp.where(given.pooled, divide(pooled, given.observed)[:, None], of_whole)
    is_pool = (given.observed[:, None] > 0) & (np.arange(whole) == 0)
    is_seen = xp.where(given.pooled, is_pool, is_usable) & (
        squares < _FAR / given.usable.clip(1) / 2
    )
    return sketch.of_panels(
        xp.where(is_seen, (squares + 1e-12) ** 0.25, np.nan).astype(dtype), dtype
    )
