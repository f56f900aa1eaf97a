"""Passes over very wide data that make no temporary of its size.

On a CPU the first touch of such a temporary costs as much as a matrix product with it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxseg._core.forms import alike, by_platform, is_spread, matmul, of_any_lane
from jaxseg._core.scans import running_count

_BLOCKS_FROM = 2**21  # values; for fewer the loops take longer to compile than they ever save
_BLOCK_VALUES = 2**16
_FEW_SEGMENTS = 8


def _goes_in_blocks(y: Float[Array, "n d"]) -> bool:
    return y.size >= _BLOCKS_FROM and not is_spread(y)


def _width(y: Float[Array, "n d"]) -> int:
    return min(max(_BLOCK_VALUES // len(y), 256), y.shape[1])


def _fold(update: Callable[[Array, Array, Array], Array], state: Array, y: Array) -> Array:
    """Apply `update(state, block, its first column)`. The last block overlaps the one before."""
    width, d = _width(y), y.shape[1]

    def step(number: Array, state: Array) -> Array:
        start = jnp.minimum(number * width, d - width)
        return update(state, lax.dynamic_slice_in_dim(y, start, width, axis=1), start)

    return lax.fori_loop(0, -(-d // width), step, alike(state, y))


def step_sizes(y: Float[Array, "n d"]) -> Float[Array, " n-1"]:
    """Return the largest step of any panel after each row."""

    def steps(y: Array) -> Array:
        return jnp.abs(y[1:] - y[:-1])

    def sequential(y: Array) -> Array:
        zero = jnp.zeros((len(y) - 1, _width(y)), y.dtype)
        return _fold(lambda top, block, _: jnp.maximum(top, steps(block)), zero, y).max(axis=1)

    if not _goes_in_blocks(y):
        return steps(y).max(axis=1)
    return by_platform(y, sequential=sequential, parallel=lambda y: steps(y).max(axis=1))


def _mix(hat: Float[Array, "m n"], y: Float[Array, "n d"]) -> Float[Array, "m d"]:
    level = lax.stop_gradient(y[:1])
    return level + matmul(hat, y - level)


def _mix_blocks(hat: Float[Array, "m n"], y: Float[Array, "n d"]) -> Float[Array, "m d"]:
    def write(out: Array, block: Array, start: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(out, _mix(hat, block), start, axis=1)

    return _fold(write, jnp.zeros((len(hat), y.shape[1]), y.dtype), y)


@jax.custom_jvp
def _mix_segments(hat: Float[Array, "n n"], y: Float[Array, "n d"], cuts: Array) -> Array:
    def sequential(hat: Array, y: Array, cuts: Array) -> Array:
        label = running_count(jnp.pad(cuts, (1, 0)))
        first = jnp.sum(label[None, :] < jnp.arange(_FEW_SEGMENTS, dtype=label.dtype)[:, None], 1)
        return lax.cond(
            of_any_lane(label[-1]) < _FEW_SEGMENTS,
            lambda: _mix_blocks(hat[jnp.minimum(first, len(y) - 1)], y)[label],
            lambda: _mix_blocks(hat, y),
        )

    return by_platform(
        *alike((hat, y, cuts)), sequential=sequential, parallel=lambda hat, y, _: _mix(hat, y)
    )


@_mix_segments.defjvp
def _mix_segments_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _mix_segments(*primals), jax.jvp(_mix, primals[:2], tangents[:2])[1]


def mix_rows(
    hat: Float[Array, "n n"], y: Float[Array, "n d"], cuts: Bool[Array, " n-1"]
) -> Float[Array, "n d"]:
    """Return `hat @ y`, which changes only at `cuts`. The rows of `hat` sum to one."""
    return _mix_segments(hat, y, cuts) if _goes_in_blocks(y) else _mix(hat, y)
