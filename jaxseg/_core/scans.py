"""Recurrences along the rows: a plain loop on a CPU, and log2(n) parallel steps elsewhere."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import alike, by_platform, of_any_lane


def per_row(values: Array, like: Array) -> Array:
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def by_doubling(compose: Callable[[Any, Any], Any], terms: Any, reverse: bool = False) -> Any:
    """Return what `lax.associative_scan` does, whose program grows with the length."""
    length = len(jax.tree.leaves(terms)[0])

    def double(level: Array, terms: Any) -> Any:
        source = jnp.arange(length) + ((1 if reverse else -1) << level)
        exists = (source >= 0) & (source < length)
        joined = compose(jax.tree.map(lambda x: x.at[source].get(mode="clip"), terms), terms)
        return jax.tree.map(lambda a, b: jnp.where(per_row(exists, a), a, b), joined, terms)

    return lax.fori_loop(0, (length - 1).bit_length(), double, alike(terms))


def running(combine: Callable[[Array, Array], Array], x: Array, reverse: bool = False) -> Array:
    """Accumulate with `jnp.add`, or non-negative terms with `jnp.maximum`.

    On a CPU a loop is one kernel, where XLA's own cumulative sum compiles to a dozen.
    """

    def step(total: Array, term: Array) -> tuple[Array, Array]:
        return (combine(total, term),) * 2

    return by_platform(
        x,
        sequential=lambda x: lax.scan(step, jnp.zeros_like(x[0]), x, reverse=reverse)[1],
        parallel=lambda x: by_doubling(combine, x, reverse),
    )


def recurrence(
    factor: Float[Array, " m"], term: Array, reverse: bool = False, compensated: bool = False
) -> Array:
    """Return x[i] = factor[i] x[i-1] + term[i], which starts from zero.

    With factors of one and zero these are sums that restart. `compensated` keeps long ones
    accurate in float32, by Kahan's method.
    """

    def plain(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] * x + row[1],) * 2

    def kahan(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        total, term = row[0] * state[0], row[1] - row[0] * state[1]
        return (total + term, ((total + term) - total) - term), total + term

    def sequential(factor: Array, term: Array) -> Array:
        zero = jnp.zeros_like(term[0])
        if compensated and term.dtype == jnp.float32:
            return lax.scan(kahan, (zero, zero), (factor, term), reverse=reverse)[1]
        return lax.scan(plain, zero, (factor, term), reverse=reverse)[1]

    def parallel(factor: Array, term: Array) -> Array:
        def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
            return first[0] * then[0], then[0] * first[1] + then[1]

        return by_doubling(compose, (per_row(factor, term), term), reverse)[1]

    return by_platform(*alike((factor, term)), sequential=sequential, parallel=parallel)


def leading_recurrence(
    factor: Float[Array, " m"], term: Array, length: Int[Array, ""], reverse: bool = False
) -> Array:
    """Return `recurrence` in the first `length` rows, which are all that a CPU visits.

    The later terms must be zero if `reverse`. It has no reverse derivative.
    """

    forward = {"allow_negative_indices": False}

    def sequential(factor: Array, term: Array, length: Array) -> Array:
        length = of_any_lane(length)  # a loop that waits for one lane copies at every step

        def step(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            i = length - 1 - done if reverse else done
            a, b = (lax.dynamic_index_in_dim(x, i, 0, False, **forward) for x in (factor, term))
            x = a * state[0] + b
            return x, lax.dynamic_update_index_in_dim(state[1], x, i, 0, **forward)

        start = jnp.zeros_like(term[0]), jnp.zeros_like(term)
        return lax.fori_loop(jnp.zeros_like(length), length, step, start)[1]

    return by_platform(
        *alike((factor, term, length)),
        sequential=sequential,
        parallel=lambda factor, term, _: recurrence(factor, term, reverse),
    )


def running_count(flags: Bool[Array, " m"]) -> Int[Array, " m"]:
    return running(jnp.add, flags.astype(jnp.int32))


def latest(flags: Bool[Array, " m"]) -> Int[Array, " m"]:
    """Return the nearest flagged index at or before each index, or else the first."""
    return running(jnp.maximum, jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), 0))


def enclosing(knots: Bool[Array, " m"]) -> tuple[Int[Array, " m"], Int[Array, " m"]]:
    """Return the nearest knot at or before, and at or after, each index. Both ends are knots."""
    return latest(knots), len(knots) - 1 - latest(knots[::-1])[::-1]


def best_between(score: Float[Array, " m"], knots: Bool[Array, " m"]) -> Bool[Array, " m"]:
    """Mark the first highest positive score in each run between knots."""

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] | then[0], jnp.where(then[0], then[1], jnp.maximum(first[1], then[1]))

    def step(top: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (compose((row[0], top), row)[1],) * 2

    def best_so_far(reverse: bool) -> Array:
        return by_platform(
            alike((knots, score)),
            sequential=lambda x: lax.scan(step, jnp.zeros_like(x[1][0]), x, reverse=reverse)[1],
            parallel=lambda x: by_doubling(compose, x, reverse)[1],
        )

    score = jnp.where(knots | ~(score > 0), 0, score)
    return (score > jnp.pad(best_so_far(False)[:-1], (1, 0))) & (score == best_so_far(True))
