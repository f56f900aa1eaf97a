"""Moments of the windows of 1, 2, 4, ... rows on each side of each split.

Windows of up to four rows are taken at every split, and longer ones at every quarter of their
length, so there are about 4n nodes in all. They lie along the last axis, scale after scale.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxseg._core.eager import Array, shifted
from jaxseg._core.forms import namespace

FINE = 3  # scales that have a node for every row
_SPAN = 4  # nodes that a coarse window spans. So many idle ones keep the coarse scales apart.


class Moments(NamedTuple):
    """Of the observed values x and their times t. Sums of products are about the means."""

    size: Array
    t: Array
    tt: Array
    x: Array
    tx: Array
    xx: Array
    variation: Array  # the sum of the steps' sizes, with that into the first row


def _merged(a: Moments, b: Moments) -> Moments:
    """Pool two windows without cancellation (Chan, Golub and LeVeque 1983)."""
    size, dt, dx = a.size + b.size, b.t - a.t, b.x - a.x
    share = b.size / namespace(size).maximum(size, 1)
    weight = a.size * share
    return Moments(
        *(size, a.t + share * dt, a.tt + b.tt + weight * dt * dt, a.x + share * dx),
        *(
            a.tx + b.tx + weight * dt * dx,
            a.xx + b.xx + weight * dx * dx,
            a.variation + b.variation,
        ),
    )


def sizes(n: int) -> list[int]:
    """Return the number of nodes at each scale."""
    coarse = range(1, max((n - 1).bit_length() - 2, 2))
    return [n] * FINE + [-(-n >> level) + _SPAN for level in coarse]


@functools.lru_cache(4)
def layout(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's scale, as log2 of its window, and the number of rows before its split."""
    scale = np.repeat(np.arange(len(sizes(n)), dtype=np.int32), sizes(n))
    index = np.concatenate([np.arange(size, dtype=np.int32) for size in sizes(n)])
    return scale, index << np.maximum(scale - (FINE - 1), 0)


def sides(rows: Moments) -> tuple[Moments, Moments]:
    """Return the windows before and after each node's split, from those of single rows."""
    xp, n = namespace(rows.x), rows.x.shape[1]

    def placed(windows: Iterable[Array], first: int, size: int) -> Moments:
        return Moments(*(shifted(x, -first, 1, size) for x in windows))

    # At each scale, entry i is the window that starts i - _SPAN nodes from the first row.
    scales = [placed(rows, _SPAN, n + _SPAN)]
    for length in (1, 2):
        scales.append(_merged(scales[-1], placed(scales[-1], -length, n + _SPAN)))
    for size in sizes(n)[FINE:]:
        even = [x[:, ::2] for x in scales[-1]]
        scales.append(_merged(*(placed(even, by, size + _SPAN) for by in (_SPAN // 2, 0))))

    def side(back: int) -> Moments:
        firsts = (_SPAN - min(back << scale, _SPAN) for scale in range(len(scales)))
        parts = [slice(first, first + size) for first, size in zip(firsts, sizes(n), strict=True)]
        fields = (zip(field, parts, strict=True) for field in zip(*scales, strict=True))
        return Moments(*(xp.hstack([x[:, part] for x, part in field]) for field in fields))

    return side(1), side(0)
