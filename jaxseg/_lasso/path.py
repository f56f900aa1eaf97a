"""Many penalties on the same data, each solve starting from the last."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import alike, divide, norms
from jaxseg._core.reduction import evaluate, reduced
from jaxseg._core.segments import Mass, Rows, collapse, open_splits, partition
from jaxseg._lasso.fit import prepare
from jaxseg._lasso.solve import Options, Solution, solve

_SEARCH_STEPS = 200
_SHRINK = 0.7


@functools.partial(jax.jit, static_argnames=("options", "signals"))
def path(
    y: Float[Array, "n d"],
    mass: Mass,
    radii: Float[Array, "m n-1"],
    options: Options,
    signals: bool = False,
) -> tuple[Float[Array, "m n d"] | None, Solution]:
    y, mass, radii = alike((y, mass, radii))
    data = prepare(y, mass)
    rows = data.rows()

    def step(z: Array, radius: Array) -> tuple[Array, Solution]:
        solution = solve(rows, radius, z, options)
        return jnp.where(jnp.any(radius > 0), solution.z, 0), solution

    def signal(point: tuple[Array, Array]) -> Array:
        return data.fit(*point, len(y) - 1).signal

    solutions = lax.scan(step, alike(jnp.zeros(len(y) - 1, y.dtype), y), lax.stop_gradient(radii))[
        1
    ]
    return lax.map(signal, (radii, solutions.z)) if signals else None, solutions


def _largest(rows: Rows, unit: Array) -> Array:
    """Return the penalty from which on there is no change but the free ones."""
    segments = partition(rows, unit == 0)
    offsets = collapse(rows, segments, len(unit)).offsets[segments.label]
    size = divide(norms(segments.total - segments.mass[:, None] * offsets)[:-1], unit)
    return rows.scale * jnp.max(
        size if rows.mass is None else jnp.where(open_splits(rows.mass), size, 0)
    )


@functools.partial(jax.jit, static_argnames="options")
def search(
    y: Float[Array, "n d"], mass: Mass, unit: Float[Array, " n-1"], count: Array, options: Options
) -> tuple[Float[Array, ""], Solution]:
    """Look for a penalty with `count` changes: walk down from the largest, then bisect.

    The radii are the penalty times `unit`. Where that is zero a change is free, and is not
    counted. If no penalty tried gives `count`, the closest is returned. The search is over shares
    of the largest penalty, so the result has that one's derivative, times its share.
    """
    y, mass, unit = alike((y, mass, unit))
    rows = reduced(y, mass)
    eps = float(jnp.finfo(y.dtype).eps)
    largest = evaluate(_largest, rows, y, mass, unit)
    radius = lax.stop_gradient(largest * unit)
    is_priced = unit > 0

    def step(state: tuple) -> tuple:
        low, high, z, best, miss, steps = state
        share = jnp.where(low > 0, jnp.sqrt(low * high), _SHRINK * high)
        share = jnp.where(steps == 0, 1 + 16 * eps, share)
        solution = solve(rows, share * radius, z, options)
        n_changes = jnp.sum((solution.z > 0) & is_priced)
        error = jnp.abs(n_changes - count) + jnp.where(solution.converged, 0, len(y))
        best = jax.tree.map(
            lambda new, old: jnp.where(error < miss, new, old), (share, solution), best
        )
        too_many = (n_changes > count) | solution.full
        low = jnp.where(too_many, share, low)
        high = jnp.where(too_many, high, share)
        return low, high, solution.z, best, jnp.minimum(error, miss), steps + 1

    def unfinished(state: tuple) -> Array:
        low, high, _, _, miss, steps = state
        room = (high - low > 64 * eps * high) & (high > eps**1.25)
        return (steps == 0) | ((miss > 0) & room & (steps < _SEARCH_STEPS))

    zero = jnp.zeros((), y.dtype)
    z = jnp.zeros_like(radius)
    nothing = zero, Solution(z, zero, jnp.array(False), jnp.array(False), jnp.array(0))
    start = alike((zero, zero + 1, z, nothing, jnp.array(3 * len(y)), jnp.array(0)))
    share, solution = lax.while_loop(unfinished, step, start)[3]
    return share * largest, solution
