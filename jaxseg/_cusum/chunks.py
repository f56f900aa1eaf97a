"""Centred partial sums in two readings: sum chunks of rows, scan those sums, finish in the chunks.

A scan of the rows themselves would store and read each of its levels.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import alike, stored
from jaxseg._core.scans import cumulative, earlier

_ROWS_IN_REGISTERS = 25  # whose sums one reduction keeps
_ROWS_READ_AGAIN = 10  # for each partial sum that is written


class Chunks(NamedTuple):
    rows: Float[Array, "chunks rows d"]  # the last chunk is filled with zeros
    mean: Float[Array, "1 d"]
    before: Float[Array, "chunks d"]  # the sum of all earlier rows, centred


def _folded(x: Float[Array, "n d"], most: int) -> Float[Array, "chunks rows d"]:
    count = -(-len(x) // most)
    return jnp.pad(x, ((0, -len(x) % count), (0, 0))).reshape(count, -1, x.shape[1])


def _chunks(x: Float[Array, "n d"], most: int) -> Chunks:
    rows = _folded(x, most)
    sums = stored(jnp.sum(rows, axis=1))
    mean = jnp.sum(sums, axis=0, keepdims=True) / len(x)
    return Chunks(rows, *stored((mean, earlier(cumulative(sums - rows.shape[1] * mean)))))


def partial_sums(y: Float[Array, "n d"], level: Array | float = 0) -> Float[Array, "n-1 d"]:
    """Return the sums of the first 1, ..., n-1 centred rows. It is linear, and can be transposed.

    Each row that is read again loses the `level` again, or else XLA would store the differences.
    """
    _, mean, before = _chunks(y - level, _ROWS_READ_AGAIN)
    rows = _folded(y, _ROWS_READ_AGAIN)
    place = np.arange(rows.shape[1])[None, :, None]
    level = jnp.reshape(level, (1, 1, -1))
    sums = before[:, None] - (place + 1).astype(y.dtype) * mean[None]
    for lag in range(rows.shape[1]):
        lagged = jnp.pad(rows[:, : rows.shape[1] - lag], ((0, 0), (lag, 0), (0, 0)))
        sums += jnp.where(place >= lag, lagged - level, 0)
    return sums.reshape(-1, y.shape[1])[: len(y) - 1]


def energy(x: Float[Array, "n d"]) -> Float[Array, " n-1"]:
    """Return their squared norms, from one reduction with an output for each row of a chunk."""
    rows, mean, before = _chunks(x, _ROWS_IN_REGISTERS)
    inside = itertools.accumulate(rows[:, i] for i in range(rows.shape[1]))
    squares = tuple((before + (sums - count * mean)) ** 2 for count, sums in enumerate(inside, 1))
    zeros = (alike(jnp.zeros((), x.dtype), x),) * len(squares)
    norms = lax.reduce(squares, zeros, lambda a, b: tuple(map(lax.add, a, b)), (1,))
    return jnp.stack(norms, axis=1).ravel()[: len(x) - 1]
