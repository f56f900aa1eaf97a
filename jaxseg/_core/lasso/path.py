"""Many penalties on the same data, each solve starting from the last."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import norms
from jaxseg._core.gram import reduced
from jaxseg._core.lasso.solve import Options, Solution, prepare, solve

_SEARCH_STEPS = 100
_SHRINK = 0.7


@functools.partial(jax.jit, static_argnames="options")
def path(y: Float[Array, "n d"], radii: Float[Array, "m n-1"], options: Options) -> Solution:
    problem = prepare(reduced(lax.stop_gradient(y)))

    def step(z: Array, radius: Array) -> tuple[Array, Solution]:
        solution = solve(problem, radius, z, options)
        return jnp.where(jnp.any(radius > 0), solution.z, 0), solution

    return lax.scan(step, jnp.zeros(len(y) - 1, y.dtype), lax.stop_gradient(radii))[1]


@functools.partial(jax.jit, static_argnames="options")
def search(
    y: Float[Array, "n d"], unit: Float[Array, " n-1"], count: Array, options: Options
) -> tuple[Float[Array, ""], Solution]:
    """Look for a penalty with `count` changes: walk down from the largest, then bisect.

    The radii are the penalty times `unit`. Where that is zero a change is free, and is not
    counted. If no penalty tried gives `count`, the closest is returned.
    """
    y, unit = lax.stop_gradient((y, unit))
    problem = prepare(reduced(y))
    eps = jnp.finfo(y.dtype).eps
    largest = problem.scale * jnp.max(jnp.where(unit == 0, 0, norms(problem.sums[1:-1]) / unit))

    def step(state: tuple) -> tuple:
        low, high, z, best, miss, steps = state
        penalty = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), _SHRINK * high)
        penalty = jnp.where(steps == 0, high * (1 + 16 * eps), penalty)
        solution = solve(problem, penalty * unit, z, options)
        found = jnp.sum((solution.z > 0) & (unit > 0))
        error = jnp.abs(found - count) + jnp.where(solution.converged, 0, len(y))
        best = jax.tree.map(
            lambda new, old: jnp.where(error < miss, new, old), (penalty, solution), best
        )
        too_many = (found > count) | solution.full
        low, high = jnp.where(too_many, penalty, low), jnp.where(too_many, high, penalty)
        return low, high, solution.z, best, jnp.minimum(error, miss), steps + 1

    def unfinished(state: tuple) -> Array:
        low, high, _, _, miss, steps = state
        room = (high - low > 64 * eps * high) & (high > 1024 * eps * largest)
        return (steps == 0) | ((miss > 0) & room & (steps < _SEARCH_STEPS))

    zero, z = jnp.zeros_like(largest), jnp.zeros_like(unit)
    nothing = zero, Solution(z, zero, jnp.array(False), jnp.array(False), jnp.array(0))
    start = zero, largest, z, nothing, jnp.array(3 * len(y)), jnp.array(0)
    return lax.while_loop(unfinished, step, start)[3]
