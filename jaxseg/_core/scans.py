"""Recurrences along the rows: a plain loop on a CPU, and log7(n) parallel steps elsewhere."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import alike, of_any_lane, stored
from jaxseg._core.platforms import by_platform

_RADIX = 7  # the most rows that one kernel reads for each that it writes


def per_row(values: Array, like: Array) -> Array:
    return lax.expand_dims(values, range(values.ndim, like.ndim))


def earlier(x: Array, by: int = 1, fill: float = 0) -> Array:
    """Return x[i - by] at each row i, or `fill` past the ends."""
    edges = [(by, -by, 0)] + [(0, 0, 0)] * (x.ndim - 1)
    return lax.pad(x, np.array(fill, x.dtype), edges)


def in_levels(
    compose: Callable[[Any, Any], Any], terms: Any, identity: Any, reverse: bool = False
) -> Any:
    """Return all prefixes under an associative `compose`, by Hillis and Steele's scan.

    Each level is one elementwise kernel. It joins up to seven runs of rows, where the textbook's
    joins two: a GPU has arithmetic to spare, and pays for each launch.
    """
    length = len(jax.tree.leaves(terms)[0])
    levels = max(math.ceil(math.log(max(length, 1), _RADIX) - 1e-9), 1)
    radix = next(radix for radix in range(2, _RADIX + 2) if radix**levels >= length)

    def shifted(terms: Any, by: int) -> Any:
        by = -by if reverse else by
        return jax.tree.map(lambda x, fill: earlier(x, by, fill), terms, identity)

    for level in range(levels):
        stride = radix**level
        runs = [shifted(terms, by) for by in range(stride, min(radix * stride, length), stride)]
        terms = jax.tree.map(stored, functools.reduce(compose, [*runs[::-1], terms]))
    return terms


def _in_a_loop(step: Callable[[Array, Any], Array], rows: Any, zero: Array, reverse: bool) -> Array:
    """On a CPU a loop is one kernel, where XLA's own cumulative sum compiles to a dozen."""
    return lax.scan(lambda x, row: (step(x, row),) * 2, zero, rows, reverse=reverse)[1]


@functools.partial(jax.jit, static_argnums=(0, 2))
def running(combine: Callable[[Array, Array], Array], x: Array, reverse: bool = False) -> Array:
    """Accumulate with `jnp.add`, or non-negative terms with `jnp.maximum`."""
    return by_platform(
        x,
        sequential=lambda x: _in_a_loop(combine, x, jnp.zeros_like(x[0]), reverse),
        parallel=lambda x: in_levels(combine, x, 0, reverse),
        like=x,
    )


def _affine_in_levels(factor: Array, term: Array, reverse: bool) -> Array:
    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] * then[0], then[0] * first[1] + then[1]

    return in_levels(compose, (per_row(factor, term), term), (1, 0), reverse)[1]


def _affine_in_a_loop(factor: Array, term: Array, reverse: bool, compensated: bool) -> Array:
    def kahan(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        total = row[0] * state[0]
        term = row[1] - row[0] * state[1]
        return (total + term, ((total + term) - total) - term), total + term

    zero = jnp.zeros_like(term[0])
    if compensated and term.dtype == jnp.float32:
        return lax.scan(kahan, (zero, zero), (factor, term), reverse=reverse)[1]
    return _in_a_loop(lambda x, row: row[0] * x + row[1], (factor, term), zero, reverse)


@functools.partial(jax.jit, static_argnames=("reverse", "compensated"))
def fixed_recurrence(
    factor: Float[Array, " m"], term: Array, reverse: bool = False, compensated: bool = False
) -> Array:
    """Return `recurrence` for a search, which needs no derivative and is quicker to trace."""
    return by_platform(
        factor,
        term,
        sequential=functools.partial(_affine_in_a_loop, reverse=reverse, compensated=compensated),
        parallel=functools.partial(_affine_in_levels, reverse=reverse),
        like=term,
    )


@functools.partial(jax.jit, static_argnames=("reverse", "compensated"))
def recurrence(
    factor: Float[Array, " m"], term: Array, reverse: bool = False, compensated: bool = False
) -> Array:
    """Return x[i] = factor[i] x[i-1] + term[i], which starts from zero.

    With factors of one and zero these are sums that restart. `compensated` keeps long ones
    accurate in float32, by Kahan's method. It is a bidiagonal system, so each derivative is one
    more recurrence.
    """
    factor, term = alike((factor, term))
    step = -1 if reverse else 1
    return lax.custom_linear_solve(
        lambda x: x - per_row(factor, x) * earlier(x, step),
        term,
        lambda _, b: fixed_recurrence(factor, b, reverse, compensated),
        lambda _, b: fixed_recurrence(earlier(factor, -step), b, not reverse, compensated),
    )


@functools.partial(jax.jit, static_argnames="reverse")
def cumulative(x: Array, reverse: bool = False) -> Array:
    """Return the running sums down the rows. Each derivative is one more running sum."""
    return lax.custom_linear_solve(
        lambda sums: sums - earlier(sums, -1 if reverse else 1),
        x,
        lambda _, b: running(jnp.add, b, reverse),
        lambda _, b: running(jnp.add, b, not reverse),
    )


@functools.partial(jax.jit, static_argnames="reverse")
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
        factor,
        term,
        length,
        sequential=sequential,
        parallel=lambda factor, term, _: _affine_in_levels(factor, term, reverse),
        like=term,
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

    def sequential(rows: tuple[Array, Array]) -> Array:
        zero = jnp.zeros_like(rows[1][0])
        return _in_a_loop(lambda top, row: compose((row[0], top), row)[1], rows, zero, False)

    score = jnp.where(knots | ~(score > 0), 0, score)
    both_ways = tuple(jnp.stack([x, x[::-1]], axis=1) for x in (knots, score))
    best = by_platform(
        both_ways,
        sequential=sequential,
        parallel=lambda rows: in_levels(compose, rows, (False, 0))[1],
        like=both_ways[1],
    )
    return (score > earlier(best[:, 0])) & (score == best[::-1, 1])


@jax.jit
def segment_ends(starts: Int[Array, " m"]) -> Bool[Array, " m"]:
    """Go back from the last row, given where a segment that ends with each row starts."""
    m = len(starts)

    def sequential(starts: Array) -> Array:
        def step(start: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.where(row[0] < start, row[1], start), row[0] < start

        rows = jnp.arange(m, dtype=starts.dtype), starts
        return lax.scan(step, jnp.full_like(starts[0], m), rows, reverse=True)[1]

    def by_pointer_jumping(starts: Array) -> Array:
        def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            reached, jump = state
            return reached.at[jnp.where(reached, jump, 0)].set(True), jump[jump]

        start = alike((jnp.arange(m + 1) == m, jnp.pad(starts, (1, 0))))
        return lax.fori_loop(0, m.bit_length(), double, start)[0][1:]

    return by_platform(starts, sequential=sequential, parallel=by_pointer_jumping, like=starts > 0)
