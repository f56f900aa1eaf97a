"""Primitives whose best form differs between a CPU and an accelerator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_CACHED_ELEMENTS = 2**19
_STRIPS_FROM = 512


def by_platform(*args: Any, sequential: Callable[..., Any], parallel: Callable[..., Any]) -> Any:
    """Run the loop that suits a CPU's caches, or the loop-free form that fills a GPU."""
    return lax.platform_dependent(*args, cpu=sequential, default=parallel)


def sum_over_columns(kernel: Callable[[Array], Any], y: Float[Array, "n d"]) -> Any:
    """Apply a kernel that adds over columns. A CPU takes as many at a time as stay in its cache."""
    n, d = y.shape
    fewest = -(-d // max(_CACHED_ELEMENTS // n, n))
    count = next((count for count in range(fewest, 2 * fewest) if d % count == 0), fewest)
    width = d // count

    def sequential(y: Array) -> Any:
        def add(block: Array, total: Any) -> Any:
            term = kernel(lax.dynamic_slice_in_dim(y, block * width, width, axis=1))
            return jax.tree.map(jnp.add, total, term)

        if d % count:
            start = kernel(y[:, count * width :])
        else:
            start = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(kernel, y))
        return lax.fori_loop(0, count, add, start)

    return kernel(y) if count == 1 else by_platform(y, sequential=sequential, parallel=kernel)


def matmul(a: Array, b: Array) -> Array:
    """Multiply at full precision: by default a GPU rounds float32 factors to 10 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def outer(x: Float[Array, "n d"]) -> Float[Array, "n n"]:
    """Return x x'. XLA has no symmetric product, so a tall one is built from its upper strips."""
    if len(x) < _STRIPS_FROM:
        return matmul(x, x.T)
    step = -(-len(x) // 4)
    strips = [
        jnp.pad(matmul(x[i : i + step], x[i:].T), ((0, 0), (i, 0))) for i in range(0, len(x), step)
    ]
    upper = jnp.concatenate(strips)
    return jnp.triu(upper) + jnp.triu(upper, 1).T


def squared_norms(x: Float[Array, "rows d"]) -> Float[Array, " rows"]:
    return jnp.sum(x * x, axis=-1)


def norms(x: Float[Array, "rows d"]) -> Float[Array, " rows"]:
    return root(squared_norms(x))


def root(x: Array) -> Array:
    """Return the square root of the positive part, with derivative zero at zero."""
    flat = x <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, x)))


def first_argmax(x: Float[Array, " m"]) -> Int[Array, ""]:
    """Return the first index of the maximum, counting values within rounding of it as ties."""
    top = jnp.max(x)
    return jnp.argmax(x >= top - 4 * jnp.finfo(x.dtype).eps * jnp.abs(top))


def running(combine: Callable[[Array, Array], Array], x: Array, reverse: bool = False) -> Array:
    """Accumulate a vector with `jnp.add`, or a non-negative one with `jnp.maximum`.

    On a CPU a loop is one kernel, where XLA's own cumulative sum compiles to a dozen.
    """

    def step(total: Array, term: Array) -> tuple[Array, Array]:
        return (combine(total, term),) * 2

    return by_platform(
        x,
        sequential=lambda x: lax.scan(step, jnp.zeros_like(x[0]), x, reverse=reverse)[1],
        parallel=lambda x: lax.associative_scan(combine, x, reverse=reverse),
    )


def running_count(flags: Bool[Array, " m"]) -> Int[Array, " m"]:
    return running(jnp.add, flags.astype(int))


def enclosing(knots: Bool[Array, " m"]) -> tuple[Int[Array, " m"], Int[Array, " m"]]:
    """Return the nearest knot at or before, and at or after, each index. Both ends are knots."""
    index, last = jnp.arange(len(knots)), len(knots) - 1
    return (
        running(jnp.maximum, jnp.where(knots, index, 0)),
        last - running(jnp.maximum, jnp.where(knots, last - index, 0), reverse=True),
    )


def interpolate(values: Float[Array, "m d"], knots: Bool[Array, " m"]) -> Float[Array, "m d"]:
    """Join the rows of `values` at the knots by straight lines."""
    left, right = enclosing(knots)
    offset, span = jnp.arange(len(knots)) - left, jnp.maximum(right - left, 1)
    share = offset.astype(values.dtype) / span.astype(values.dtype)
    return values[left] + share[:, None] * (values[right] - values[left])


def best_between(score: Float[Array, " m"], knots: Bool[Array, " m"]) -> Bool[Array, " m"]:
    """Mark the first highest positive score in each run between knots."""
    m = len(score)
    run, index = running_count(knots), jnp.arange(m)
    score = jnp.where(knots, 0, score)
    top = jnp.zeros(m + 1, score.dtype).at[run].max(score, indices_are_sorted=True)
    tied = jnp.where((score > 0) & (score == top[run]), index, m)
    return index == jnp.full(m + 1, m).at[run].min(tied, indices_are_sorted=True)[run]
