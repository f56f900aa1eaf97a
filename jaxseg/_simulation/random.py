"""Random matrices whose entries depend only on the key, the row and the column.

A larger matrix therefore extends a smaller one. The hash is JAX's own Threefry-2x32, written out
because on a CPU JAX runs its rounds as a loop over whole arrays, which takes several times as long.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxseg._runtime.blocks import float_type

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_STREAMS = 8


def threefry(key: UInt32[Array, " 2"], a: Array, b: Array) -> tuple[Array, Array]:
    """Hash the counters (a, b) in twenty rounds (Salmon, Moraes, Dror and Shaw 2011)."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    a = a + schedule[0]
    b = b + schedule[1]
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            a = a + b
            b = a ^ ((b << bits) | (b >> (32 - bits)))
        a = a + schedule[turn % 3]
        b = b + (schedule[(turn + 1) % 3] + turn)
    return a, b


def uniform(
    key: Array, stream: int, shape: tuple[int, int], first_row: Array | int = 0
) -> Float[Array, "rows columns"]:
    """Draw strictly between -1 and 1. Streams 1 to 7 are independent, and apart from JAX's own."""
    row, column = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in range(2))
    high, low = threefry(jax.random.key_data(key), (row + first_row) * _STREAMS + stream, column)
    dtype = float_type()
    cell = (high >> 9).astype(jnp.int32).astype(dtype) - 2**22
    inside = ((low >> 4).astype(dtype) + 0.5) / 2**28 if dtype == jnp.float64 else 0.5
    return (cell + inside) / 2**22


def normal(key: Array, stream: int, shape: tuple[int, int]) -> Float[Array, "rows columns"]:
    """Draw in two halves. XLA keeps a loop's result, and would repeat the hash for each reader."""
    half = -(-shape[0] // 2), shape[1]
    halves = lax.map(
        lambda first_row: 2**0.5 * lax.erf_inv(uniform(key, stream, half, first_row)),
        jnp.array([0, half[0]], jnp.uint32),
    )
    return halves.reshape(-1, shape[1])[: shape[0]]
