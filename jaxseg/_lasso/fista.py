"""Accelerated proximal gradient on the dual, with a step for each row and adaptive restarts.

The dual is a quadratic with a tridiagonal Hessian over a product of balls. The proximal step
projects each row onto its ball, and what it cuts off is that row's multiplier: exactly zero for
a row inside.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import alike, divide, row_products, total, when
from jaxseg._lasso.optimality import Progress, Restricted, is_unpenalised, ratios, violation
from jaxseg._lasso.tridiagonal import factorize, shifts

_STEPS_PER_CHECK = 32
_FEW = 128  # slots. Its many cheap steps would spend their time on the unused ones of a large set.
_PATIENCE = 64  # checks without a new best, after which rounding has the last word


def _fista(problem: Restricted, z: Array, tolerance: Array, budget: Array) -> Progress:
    steps, mass, p = problem
    lightness = divide(jnp.ones_like(mass), mass)
    # Gershgorin: the Hessian is at most twice its diagonal.
    stiffness = jnp.where(problem.used, 2 * (lightness[1:] + lightness[:-1]), 1)
    length = jnp.where(problem.used, 1 / stiffness, 0)[:, None]

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        q, ahead, momentum, _ = state
        proposal = ahead + length * (steps + jnp.diff(shifts(mass, ahead), axis=0))
        excess = jnp.maximum(jnp.sqrt(row_products(proposal, proposal)) / p, 1)
        new_q = proposal / excess[:, None]
        uphill = total(stiffness * row_products(ahead - new_q, new_q - q)) > 0
        momentum = jnp.where(uphill, 1, momentum)
        new_momentum = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        ahead = new_q + (momentum - 1) / new_momentum * (new_q - q)
        return new_q, ahead, new_momentum, (excess - 1) * stiffness

    def measure(z: Array, count: Array) -> Progress:
        factors = factorize(mass, z)
        dual = factors.solve(steps)
        return Progress(z, dual, factors.inverse_diagonal(), violation(ratios(dual, p), z), count)

    def check(state: tuple) -> tuple:
        inner, best, idle = state
        inner = lax.fori_loop(0, _STEPS_PER_CHECK, step, inner)
        count = best.iterations + _STEPS_PER_CHECK
        new = measure(jnp.where(is_unpenalised(p), best.z, inner[3]), count)
        better = new.violation < best.violation
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, best)
        return inner, best._replace(iterations=count), jnp.where(better, 0, idle + 1)

    def unfinished(state: tuple) -> Array:
        _, best, idle = state
        return (best.violation > tolerance) & (idle < _PATIENCE) & (best.iterations < budget)

    first = measure(z, jnp.array(0))
    start = alike(((first.dual, first.dual, jnp.ones((), z.dtype), z), first, jnp.array(0)))
    return lax.while_loop(unfinished, check, start)[1]


def fista(problem: Restricted, z: Float[Array, " K"], tolerance: Array, budget: Array) -> Progress:
    if not 8 * _FEW < len(z) < 2**16:
        return _fista(problem, z, tolerance, budget)

    def on_few(empty: Progress) -> Progress:
        few = Restricted(problem.steps[:_FEW], problem.mass[: _FEW + 1], problem.radius[:_FEW])
        found = _fista(few, z[:_FEW], tolerance, budget)
        return jax.tree.map(lambda x, y: x.at[:_FEW].set(y) if x.ndim else y, empty, found)

    zero = jnp.zeros_like(z)
    found = Progress(zero, jnp.zeros_like(problem.steps), zero, zero[0], jnp.array(0))
    found = when(~problem.used[_FEW], on_few, found)
    return when(problem.used[_FEW], lambda _: _fista(problem, z, tolerance, budget), found)
