"""Accelerated proximal gradient on the dual, with a step for each row and adaptive restarts.

The dual is a quadratic with a tridiagonal Hessian over a product of balls. The proximal step
projects each row onto its ball, and what it cuts off is that row's multiplier: exactly zero for
a row inside.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxseg._core.forms import norms
from jaxseg._core.lasso.restricted import Restricted, is_open, ratios, violation
from jaxseg._core.lasso.smoother import smooth

_STEPS_PER_CHECK = 32
_PATIENCE = 64  # checks without a new best, after which rounding has the last word


def fista(
    problem: Restricted, z: Float[Array, " K"], tolerance: Array, budget: Array
) -> tuple[Float[Array, " K"], Int[Array, ""]]:
    """Return the multipliers that solve the restricted problem, and the steps taken."""
    means, mass, p = problem
    lightness = jnp.where(mass > 0, 1 / jnp.maximum(mass, 1), 0)[:, None]
    # Gershgorin: the Hessian is at most twice its diagonal.
    stiffness = jnp.where(problem.used, 2 * (lightness[1:, 0] + lightness[:-1, 0]), 1)
    length = jnp.where(problem.used, 1 / stiffness, 0)[:, None]

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        q, ahead, momentum, _ = state
        fit = means + lightness * jnp.diff(jnp.pad(ahead, ((1, 1), (0, 0))), axis=0)
        proposal = ahead + length * jnp.diff(fit, axis=0)
        excess = jnp.maximum(norms(proposal) / p, 1)
        new_q = proposal / excess[:, None]
        uphill = jnp.sum(stiffness[:, None] * (ahead - new_q) * (new_q - q)) > 0
        momentum = jnp.where(uphill, 1, momentum)
        new_momentum = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        ahead = new_q + (momentum - 1) / new_momentum * (new_q - q)
        return new_q, ahead, new_momentum, (excess - 1) * stiffness

    def check(state: tuple) -> tuple:
        inner, best_z, best, idle, count = state
        inner = lax.fori_loop(0, _STEPS_PER_CHECK, step, inner)
        z = jnp.where(is_open(p), best_z, inner[3])
        error = violation(ratios(smooth(means, mass, z)[1], p), z)
        better = error < best
        return (
            inner,
            jnp.where(better, z, best_z),
            jnp.minimum(error, best),
            jnp.where(better, 0, idle + 1),
            count + _STEPS_PER_CHECK,
        )

    def unfinished(state: tuple) -> Array:
        _, _, best, idle, count = state
        return (best > tolerance) & (idle < _PATIENCE) & (count < budget)

    q = smooth(means, mass, z)[1]
    start = (q, q, jnp.ones((), z.dtype), z), z, jnp.array(jnp.inf, z.dtype), 0, jnp.array(0)
    _, z, _, _, count = lax.while_loop(unfinished, check, start)
    return z, count
