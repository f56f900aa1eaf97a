"""The forward recursion: the total weight of all partitions of the rows up to each row."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from jaxseg._core.forms import alike
from jaxseg._core.implicit import with_derivative
from jaxseg._core.platforms import by_platform
from jaxseg._core.scans import earlier

IMPOSSIBLE = -1e30  # stands for log 0, whose differences would be NaN
_BLOCK = 32
Total = Callable[..., Array]  # `logsumexp` for the sum over paths, or `max` for the best


def _nothing_yet(weights: Float[Array, "ends starts"]) -> Float[Array, " starts+1"]:
    first = jnp.arange(weights.shape[1] + 1) == 0
    return alike(jnp.where(first, 0, IMPOSSIBLE).astype(weights.dtype), weights)


def _by_rows(total: Total, weights: Float[Array, "n n"]) -> Float[Array, " n"]:
    def step(t: Array, before: Array) -> Array:
        return before.at[t + 1].set(total(before[:-1] + weights[t]))

    return lax.fori_loop(0, len(weights), step, _nothing_yet(weights))[1:]


def _closure(total: Total, links: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Return the log of I + A + A^2 + ..., as (I + A)(I + A^2)(I + A^4)..., given the log of A."""
    size = len(links)

    def square(_: Array, both: Array) -> Array:
        products = total(both[:, :, None] + both[None, size:], axis=1)
        return jnp.concatenate(
            [total(jnp.stack([both[:size], products[:size]]), axis=0), products[size:]]
        )

    identity = jnp.where(jnp.eye(size, dtype=bool), 0, IMPOSSIBLE).astype(links.dtype)
    start = jnp.concatenate(alike([identity, links]))
    return lax.fori_loop(0, (size - 1).bit_length(), square, start)[:size]


def _by_blocks(total: Total, weights: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Close the paths inside all blocks of rows at once, and then take a step for each block."""
    n = len(weights)
    spare = -len(weights) % _BLOCK
    weights = jnp.pad(weights, ((0, spare), (0, spare + 1)), constant_values=IMPOSSIBLE)
    firsts = jnp.arange(0, n, _BLOCK)
    links = jax.vmap(lambda at: lax.dynamic_slice(weights, (at, at + 1), (_BLOCK, _BLOCK)))(firsts)

    def step(before: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        at, closure = block
        entering = total(before[None, :-1] + lax.dynamic_slice_in_dim(weights, at, _BLOCK), 1)
        reached = total(closure + entering[None], axis=1)
        return lax.dynamic_update_slice(before, reached, (at + 1,)), None

    closures = jax.vmap(functools.partial(_closure, total))(links)
    return lax.scan(step, _nothing_yet(weights), (firsts, closures))[0][1 : n + 1]


def _totals(total: Total, weights: Float[Array, "n n"]) -> Float[Array, " n"]:
    weights = lax.stop_gradient(weights)
    sequential, parallel = (functools.partial(form, total) for form in (_by_rows, _by_blocks))
    return by_platform(weights, sequential=sequential, parallel=parallel, like=weights[0])


def last_starts(totals: Float[Array, " n"], weights: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return at [t, s] the log probability that the segment which ends with row t starts at s."""
    return jax.nn.log_softmax(earlier(totals)[None] + weights, axis=1)


def _tangent(totals: Array, weights: Array, d_weights: Array) -> Array:
    """A total moves as the mean of its terms does, which is one triangular system for all."""
    chances = jnp.exp(last_starts(totals, weights))
    links = jnp.pad(chances[:, 1:], ((0, 0), (0, 1)))
    direct = jnp.sum(chances * d_weights, axis=1, keepdims=True)
    solve = lax.linalg.triangular_solve
    return solve(-links, direct, left_side=True, lower=True, unit_diagonal=True)[:, 0]


def log_totals(weights: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Return for each t the log of the sum, over all partitions of rows 0 to t, of their weights.

    Args:
        weights: At [t, s], the log weight of the segment from row s to row t, or `IMPOSSIBLE`.
    """
    return with_derivative(_tangent, _totals(logsumexp, weights), weights)


def best_starts(weights: Float[Array, "n n"]) -> Int[Array, " n"]:
    """Return where the last segment starts in the heaviest partition of the rows up to each."""
    return jnp.argmax(earlier(_totals(jnp.max, weights))[None] + weights, axis=1)
