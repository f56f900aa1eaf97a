"""Moments of the windows of 1, 2, 4, ... rows on each side of each split.

Windows of up to four rows are taken at every split, and longer ones at every quarter of their
length, so there are about 4n nodes in all. They lie along the last axis, scale after scale.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxseg._core.eager import Array, fold, overwritten, shifted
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


@functools.lru_cache(4)
def _plan(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the windows of four rows and more, each scale from the one that ends at row 0.

    Returns:
        The pairs whose merges make the longer windows, in chunks that each need only earlier ones,
        and the pair at each coarse node. One loop over them compiles sooner than each scale apart.
    """
    chunk, first, stored, merges, nodes = n // 8 + 2 * _SPAN, 0, n + _SPAN, [], []
    for size in sizes(n)[FINE:]:
        halves = 2 * np.arange(-_SPAN, size + -(size + _SPAN) % chunk) + [[_SPAN], [2 * _SPAN]]
        merges.append(np.where((halves >= 0) & (halves < stored), first + halves, 0))
        first, stored = first + stored, halves.shape[1]
        nodes.append(first + np.arange(size) + [[0], [_SPAN]])
    chunks = np.hstack(merges).reshape(2, -1, chunk).swapaxes(0, 1)
    return chunks.astype(np.int32), np.hstack(nodes).astype(np.int32)


def sides(rows: Moments) -> tuple[Moments, Moments]:
    """Return the windows before and after each node's split, from those of single rows."""
    xp, n, edges = namespace(rows.x), rows.x.shape[1], np.cumsum([0, *map(len, rows)])
    (chunks, nodes), fields = _plan(n), [slice(*x) for x in itertools.pairwise(edges.tolist())]

    def apart(x: Array) -> Moments:
        return Moments(*[x[field] for field in fields])

    def merged(a: Array, b: Array) -> Array:
        return xp.vstack(_merged(apart(a), apart(b)))

    def add(store: Array, chunk: Any) -> Array:
        return overwritten(
            store, merged(*(store.take(i, 1, mode="clip") for i in chunk[0])), chunk[1]
        )

    fine = [xp.vstack(rows)]
    fine = [xp.hstack([xp.zeros_like(fine[0], shape=(edges[-1], _SPAN)), fine[0]])]
    for length in (1, 2):
        fine.append(merged(fine[-1], shifted(fine[-1], length, 1)))
    store = xp.hstack([fine[-1], xp.zeros_like(fine[0], shape=(edges[-1], chunks[:, 0].size))])
    store = fold(add, store, (chunks, n + _SPAN + chunks.shape[2] * np.arange(len(chunks))))

    def side(back: int) -> Moments:
        near = [x[:, _SPAN - (back << scale) :][:, :n] for scale, x in enumerate(fine)]
        return apart(xp.hstack([*near, store.take(nodes[1 - back], 1, mode="clip")]))

    return side(1), side(0)
