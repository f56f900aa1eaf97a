"""Projected Newton on the multipliers (Wytock, Sra and Kolter 2014)."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import matmul, norms
from jaxseg._core.lasso.restricted import Restricted, is_open, violation
from jaxseg._core.lasso.smoother import inverse, smooth

_PATIENCE = 40  # steps on one working set; a handful suffice unless rounding has the last word


def solve_hessian(
    m_inverse: Float[Array, "K K"],
    directions: Float[Array, "K d"],
    free: Bool[Array, " K"],
    rhs: Float[Array, " K"],
) -> Float[Array, " K"]:
    """Solve (M^-1 * directions directions') x = rhs on the free slots; x is zero elsewhere."""
    scale = jnp.where(free, lax.rsqrt(jnp.where(free, jnp.diagonal(m_inverse), 1)), 0)
    scaled = scale[:, None] * directions
    ridge = jnp.where(free, 8 * jnp.finfo(rhs.dtype).eps, 1).astype(rhs.dtype)
    hessian = m_inverse * matmul(scaled, scaled.T) + jnp.diag(ridge)
    return scale * cho_solve(cho_factor(hessian, lower=True), scale * rhs)


def newton(
    problem: Restricted, z: Float[Array, " K"], tolerance: Array, budget: Array
) -> tuple[Float[Array, " K"], Int[Array, ""]]:
    """Return the multipliers that solve the restricted problem, and the steps taken."""
    p, held = problem.radius, is_open(problem.radius)

    def dual(z: Array) -> Array:
        return smooth(problem.means, problem.mass, z)[1] / p[:, None]

    def step(state: tuple) -> tuple:
        z, q, count, _ = state
        m_inverse, ratio = inverse(problem.mass, z), norms(q)
        safe = jnp.where(ratio > 0, ratio, 1)
        curvature = jnp.where(problem.used, jnp.diagonal(m_inverse), 1)
        # 1/|Q_i| is linear in z_i, so this is the exact step when the others stand still.
        alone = (ratio - 1) / curvature
        free = problem.used & ~held & (z + alone > 0)
        # The Newton step, scaled on both sides to agree with that, is still a descent direction.
        stretch = jnp.sqrt(2 / (safe + 1)) / p
        pull = stretch * p**2 * (ratio**2 - 1) / 2
        joint = stretch * solve_hessian(m_inverse, q / safe[:, None], free, pull)
        direction = jnp.where(free, joint, jnp.where(held, 0, -z))

        def attempt(trial: tuple) -> tuple:
            length = trial[0] / 2
            new_z = jnp.maximum(z + length * direction, 0)
            new_q = dual(new_z)
            # The change in the objective, in a form that does not subtract two large numbers.
            moved = (new_z - z) * p**2
            change = jnp.sum(moved * (1 - jnp.sum(q * new_q, axis=1)))
            return (
                length,
                new_z,
                new_q,
                change < 1e-4 * jnp.minimum(jnp.sum(moved * (1 - ratio**2)), 0),
            )

        start = jnp.array(2, z.dtype), z, q, jnp.array(False)
        _, new_z, new_q, fell = lax.while_loop(lambda t: ~t[3] & (t[0] > 1e-6), attempt, start)
        return jnp.where(fell, new_z, z), jnp.where(fell, new_q, q), count + 1, fell

    def unfinished(state: tuple) -> Array:
        z, q, count, moving = state
        wanted = (count == 0) | (violation(jnp.where(held, 1, norms(q)), z) > tolerance)
        return wanted & moving & (count < jnp.minimum(budget, _PATIENCE))

    z, _, count, _ = lax.while_loop(unfinished, step, (z, dual(z), jnp.array(0), jnp.array(True)))
    return z, count
