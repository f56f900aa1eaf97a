"""A change of variance as a change of mean, in panels of the values' distances from their level."""

import numpy as np

from jaxseg._core.eager import Array, shifted, top
from jaxseg._core.forms import divide, matmul, namespace
from jaxseg._detect import sketch
from jaxseg._detect.sketch import Sketch

_NEIGHBOURS = 3  # on each side, that give a value's level
_FAR = 1e12


def _squared_distances(values: Array, seen: Array) -> list[Array]:
    """Return those from the mean of the values before, of those after, and of both.

    A change of mean leaves one of the first two alone, and a trend the third.
    """
    xp = namespace(values)
    sides = [range(1, _NEIGHBOURS + 1), range(-_NEIGHBOURS, 0)]
    sums: list[Array] = [sum(shifted(values * seen, i) for i in side) for side in sides]
    counts: list[Array] = [sum(shifted(seen, i) for i in side) for side in sides]
    each = zip([*sums, sums[0] + sums[1]], [*counts, counts[0] + counts[1]], strict=True)
    return [
        xp.where(count > 0, (values - divide(total, count)) ** 2 * divide(count, count + 1), _FAR)
        * seen
        for total, count in each
    ]


def of(given: Sketch) -> Sketch:
    """Return the sketch of the distances' square roots, which are about normal. A pool has one."""
    xp = namespace(given.panels)
    dtype = given.panels.dtype
    whole = given.panels.shape[1]
    values = xp.hstack([given.panels, given.pool])
    seen = xp.broadcast_to(given.seen, values.shape).astype(dtype)
    squares = xp.stack(_squared_distances(values, seen))
    of_whole = -top(-squares[..., :whole])
    is_usable = (seen[:, :whole] > 0) & given.panels.any(axis=0)
    pooled = -top(-matmul(squares[..., whole:], xp.ones_like(values[0, whole:])))
    squares = xp.where(given.pooled, divide(pooled, given.observed)[:, None], of_whole)
    is_pool = (given.observed[:, None] > 0) & (np.arange(whole) == 0)
    is_seen = xp.where(given.pooled, is_pool, is_usable) & (
        squares < _FAR / given.usable.clip(1) / 2
    )
    return sketch.of_panels(
        xp.where(is_seen, (squares + 1e-12) ** 0.25, np.nan).astype(dtype), dtype
    )
