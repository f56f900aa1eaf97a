"""Projected Newton on the multipliers (Wytock, Sra and Kolter 2014), with a Markov Hessian.

The line search is folded into the one loop: a trial that fails halves the step and is dropped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import alike, divide, row_products, total
from jaxseg._lasso.hessian import approximate_inverse
from jaxseg._lasso.optimality import (
    Progress,
    Restricted,
    is_unpenalised,
    rounding_limit,
    violation,
)
from jaxseg._lasso.tridiagonal import factorize

_MAX_STEPS = 100  # on one working set
_PATIENCE = 6  # trials without a new best, after which rounding has the last word


class _Point(NamedTuple):
    z: Array
    q: Array  # the dual over the radius
    ratio: Array
    curvature: Array
    direction: Array
    violation: Array


def _visit(problem: Restricted, z: Array) -> _Point:
    p = problem.radius
    held = is_unpenalised(problem.radius)
    factors = factorize(problem.mass, z)
    q = factors.solve(problem.steps) / p[:, None]
    curvature = factors.inverse_diagonal()
    size = jnp.sqrt(row_products(q, q))
    ratio = jnp.where(held, 1, size)
    # 1/|Q_i| is linear in z_i, so this is the exact step when the others stand still.
    alone = divide(ratio - 1, curvature)
    free = problem.used & ~held & (z + alone > 0)
    # The Newton step, scaled on both sides to agree with that, is still a descent direction.
    stretch = jnp.sqrt(2 / (ratio + 1))
    cosine = divide(row_products(q[1:], q[:-1]), size[1:] * size[:-1])
    joint = approximate_inverse(factors, curvature, cosine, free)(p * (ratio - 1) / stretch)
    direction = jnp.where(free, stretch * joint / p, jnp.where(held, 0, -z))
    return _Point(z, q, ratio, curvature, direction, violation(ratio, z))


def newton(problem: Restricted, z: Float[Array, " K"], tolerance: Array, budget: Array) -> Progress:
    p = problem.radius
    eps = jnp.finfo(z.dtype).eps

    def step(state: tuple) -> tuple:
        here, length, best, idle, count = state
        trial = _visit(problem, jnp.maximum(here.z + length * here.direction, 0))
        # The change in the objective, in a form that does not subtract two large numbers.
        moved = (trial.z - here.z) * p * p
        change = 1 - row_products(here.q, trial.q)
        slope = 1 - here.ratio**2
        fell = (count < 0) | (total(moved * (change - 0.1 * slope) - 4 * eps * abs(moved)) <= 0)
        here = jax.tree.map(lambda new, old: jnp.where(fell, new, old), trial, here)
        better = (here.violation < 0.9 * best) | (here.violation > rounding_limit(z.dtype))
        return (
            here,
            jnp.where(fell, 1, length / 2),
            jnp.where(better, here.violation, best),
            jnp.where(better, 0, idle + 1),
            count + 1,
        )

    def unfinished(state: tuple) -> Array:
        here, length, _, idle, count = state
        moving = (length > 1e-6) & (idle < _PATIENCE) & (count < jnp.minimum(budget, _MAX_STEPS))
        return (here.violation > tolerance) & moving

    # The first trial stands still, which saves compiling a visit before the loop.
    zero = jnp.zeros_like(z)
    unknown = jnp.array(jnp.inf, z.dtype)
    here = _Point(z, jnp.zeros_like(problem.steps), zero, zero, zero, unknown)
    start = alike((here, jnp.ones((), z.dtype), unknown, jnp.array(0), jnp.array(-1)))
    here, *_, count = lax.while_loop(unfinished, step, start)
    return Progress(here.z, here.q * p[:, None], here.curvature, here.violation, count)
