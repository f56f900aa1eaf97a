"""Passes over very wide data that make no temporary of its size.

On a CPU the first touch of such a temporary costs as much as a matrix product with it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxseg._core.forms import alike, is_spread, matmul, of_any_lane
from jaxseg._core.platforms import by_platform
from jaxseg._core.scans import running_count

_BLOCKS_FROM = 2**21  # values; for fewer the loops take longer to compile than they ever save
_BLOCK_VALUES = 2**16
_FEW_SEGMENTS = 8
_FIRST_ROWS = 8
_HARMLESS_LEVEL = 16  # times a panel's spread over those rows
_CACHED_VALUES = 2**19
_LARGE_BLOCK_VALUES = 2**23  # or a quarter of the data if that is more, on an accelerator


def _sum_over_blocks(kernel: Callable[..., Array], y: Array, widest: int) -> Array:
    d = y.shape[1]
    count = -(-d // widest)
    grain = 2 ** max((d // count).bit_length() - 11, 0)  # a product would pad an odd width
    width = -(-d // (count * grain)) * grain
    if width >= d:
        return kernel(y, y[:1])

    def add(number: Array, total: Array) -> Array:
        start = jnp.minimum(number * width, d - width)  # the last block overlaps the one before
        is_new = (start + jnp.arange(width, dtype=start.dtype) >= number * width)[None]
        block, first = (lax.dynamic_slice(y, (0 * start, start), (n, width)) for n in (len(y), 1))
        return total + kernel(jnp.where(is_new, block, first), first)

    zero = jnp.zeros_like(jax.eval_shape(kernel, y, y[:1]))
    return lax.fori_loop(0, -(-d // width), add, alike(zero, y))


def sum_over_columns(kernel: Callable[..., Array], y: Float[Array, "n d"], *given: Array) -> Array:
    """Add up `kernel(columns, their first row, *given)`, to which a constant column adds nothing.

    A CPU takes as many at a time as stay in its cache, and a GPU few enough to save its memory.
    """
    n, d = y.shape

    def in_blocks(values: int) -> Callable[..., Array]:
        widest = max(values // n, n)
        return lambda y, *given: _sum_over_blocks(lambda *x: kernel(*x, *given), y, widest)

    if d <= max(_CACHED_VALUES // n, n) or is_spread(y):  # slicing would gather other devices' part
        return kernel(y, y[:1], *given)
    return by_platform(
        y,
        *given,
        sequential=in_blocks(_CACHED_VALUES),
        parallel=in_blocks(max(_LARGE_BLOCK_VALUES, y.size // 4)),
        like=jnp.zeros_like(jax.eval_shape(kernel, y, y[:1], *given)),
    )


def _goes_in_blocks(y: Float[Array, "n d"]) -> bool:
    return y.size >= _BLOCKS_FROM and not is_spread(y)


def _width(y: Float[Array, "n d"], values: int = _BLOCK_VALUES) -> int:
    return min(max(values // len(y), 256), y.shape[1])


def _fold(
    update: Callable[[Array, Array, Array], Array],
    state: Array,
    y: Array,
    width: int,
    wanted: Array | int = 1,
) -> Array:
    """Apply `update(state, block, its first column)`. The last block overlaps the one before."""
    d = y.shape[1]

    def step(number: Array, state: Array) -> Array:
        start = jnp.minimum(number * width, d - width)
        return update(state, lax.dynamic_slice_in_dim(y, start, width, axis=1), start)

    return lax.fori_loop(0, wanted * -(-d // width), step, alike(state, y))


def step_sizes(y: Float[Array, "n d"]) -> Float[Array, " n-1"]:
    """Return the largest step of any panel after each row."""

    def steps(y: Array) -> Array:
        return jnp.abs(y[1:] - y[:-1])

    def sequential(y: Array) -> Array:
        zero = jnp.zeros((len(y) - 1, _width(y)), y.dtype)
        return _fold(lambda top, block, _: jnp.maximum(top, steps(block)), zero, y, _width(y)).max(
            axis=1
        )

    if not _goes_in_blocks(y):
        return steps(y).max(axis=1)
    return by_platform(
        y, sequential=sequential, parallel=lambda y: steps(y).max(axis=1), like=y[1:, 0]
    )


def _mix(hat: Float[Array, "m n"], y: Float[Array, "n d"]) -> Float[Array, "m d"]:
    level = lax.stop_gradient(y[:1])
    return level + matmul(hat, y - level)


def _write_mixed(hat: Float[Array, "m n"], out: Array, block: Array, start: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(out, _mix(hat, block), start, axis=1)


def _mix_blocks(hat: Float[Array, "m n"], y: Float[Array, "n d"]) -> Float[Array, "m d"]:
    empty = jnp.zeros((len(hat), y.shape[1]), y.dtype)
    return _fold(functools.partial(_write_mixed, hat), empty, y, _width(y))


def _mix_at_once(hat: Float[Array, "n n"], y: Float[Array, "n d"], _: Array) -> Float[Array, "n d"]:
    """Take one plain product. Where a panel's level would cost it digits, go again by blocks."""
    spread = jnp.max(jnp.abs(y[:_FIRST_ROWS] - y[:1]), axis=0)
    has_levels = of_any_lane(jnp.any(jnp.abs(y[0]) > _HARMLESS_LEVEL * spread))
    width = _width(y, _BLOCKS_FROM)
    return _fold(
        functools.partial(_write_mixed, hat), matmul(hat, y), y, width, has_levels.astype(int)
    )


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

    return by_platform(hat, y, cuts, sequential=sequential, parallel=_mix_at_once, like=y)


@_mix_segments.defjvp
def _mix_segments_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _mix_segments(*primals), jax.jvp(_mix, primals[:2], tangents[:2])[1]


def mix_rows(
    hat: Float[Array, "n n"], y: Float[Array, "n d"], cuts: Bool[Array, " n-1"]
) -> Float[Array, "n d"]:
    """Return `hat @ y`, which changes only at `cuts`. The rows of `hat` sum to one."""
    return _mix_segments(hat, y, cuts) if _goes_in_blocks(y) else _mix(hat, y)
