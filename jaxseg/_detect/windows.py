"""The windows on each side of a split: their sums at every row, and their moments at nodes.

Windows of h = 8, 16, ... rows have a node at every h/4 rows, which makes about n in all. The nodes
lie along the last axis, scale after scale.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxseg._core.eager import Array, shifted
from jaxseg._core.forms import namespace

FINE = 3  # scales, of 1, 2 and 4 rows, that have no nodes
LENGTHS = (1, 2, 4, 8, 16, 32, 64, 256)  # of the windows that are summed at every row
_SPAN = 4  # nodes that a window spans. So many idle ones keep the scales apart.


def moving_sums(x: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the sums before and after each split. A running sum would lose digits."""
    n, h, x = x.shape[1], 1, shifted(x, -1, 1, x.shape[1] + 1)
    for length in LENGTHS:
        while h < length:
            x = shifted(x, -h, 1, n + 3 * h)
            x, h = x[:, :-h] + x[:, h:], 2 * h
        yield x[:, :n], x[:, h:]


class Moments(NamedTuple):
    """Of the observed values x and their times t. Sums of products are about the means."""

    size: Array
    t: Array
    tt: Array
    x: Array
    tx: Array
    xx: Array
    variation: Array  # the sum of the steps' sizes, with that into the first row

    def at(self, *index: int | None) -> "Moments":
        return Moments(*(x[:, slice(*index)] for x in self))


def _merged(a: Moments, b: Moments) -> Moments:
    """Pool two windows without cancellation (Chan, Golub and LeVeque 1983)."""
    size, dt, dx = a.size + b.size, b.t - a.t, b.x - a.x
    moved = dx * (share := b.size / namespace(size).maximum(size, 1))
    tt, tx = a.tt + b.tt + a.size * share * dt * dt, a.tx + b.tx + a.size * dt * moved
    xx = a.xx + b.xx + a.size * dx * moved
    return Moments(size, a.t + share * dt, tt, a.x + moved, tx, xx, a.variation + b.variation)


def sizes(n: int) -> list[int]:
    """Return the number of nodes at each scale."""
    return [-(-n >> level) + _SPAN for level in range(1, max((n - 1).bit_length() - 2, 2))]


@functools.lru_cache(4)
def layout(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's scale, as log2 of its window, and the number of rows before its split."""
    scale = FINE + np.repeat(np.arange(len(sizes(n)), dtype=np.int32), sizes(n))
    return scale, np.hstack([np.arange(size, dtype=np.int32) for size in sizes(n)]) << scale - 2


def sides(rows: Moments) -> tuple[Moments, Moments]:
    """Return the windows before and after each node's split, from an even number of single rows."""
    xp, n = namespace(rows.x), rows.x.shape[1]

    def paired(halves: Moments, apart: int, size: int) -> Moments:
        halves = Moments(*(shifted(x, -apart, 1, size + apart) for x in halves))
        return _merged(halves.at(size), halves.at(apart, None))

    # At each scale, entry i is the window that starts i + 1 - _SPAN nodes from the first row.
    halves, scales = paired(_merged(rows.at(0, n, 2), rows.at(1, n, 2)), 1, n // 2 + 1), []
    for size in sizes(n):
        scales.append(paired(halves, _SPAN // 2, size))
        halves = scales[-1].at(1, None, 2)
    joined = (xp.hstack([0 * x[0][:, :1], *x, x[0][:, :3]]) for x in zip(*scales, strict=True))
    before, after = (every := Moments(*joined)).at(-_SPAN), every.at(_SPAN, None)
    within = layout(n)[1] < n  # an idle node would see the next scale's first windows
    return before, after._replace(**{x: getattr(after, x) * within for x in ("size", "tt", "tx")})
