"""The fitted signal, differentiated implicitly.

Given the multipliers, the fit is linear in the data. The multipliers in turn keep |Q_i| = p_i at
every change, and differentiating that equation needs one solve with the Newton Hessian, however
they were found. All of it happens on the segment means.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from jaxseg._core.forms import matmul, norms, running_count
from jaxseg._core.gram import centred_gram, is_wide, stand_in
from jaxseg._core.lasso.newton import solve_hessian
from jaxseg._core.lasso.restricted import slots, take
from jaxseg._core.lasso.smoother import inverse, inverse_diagonal, smooth
from jaxseg._core.lasso.solve import Options, Solution, prepare, solve

_DENSE = 512  # changes up to which the Hessian is factored; beyond, conjugate gradients

_Fit = tuple[Float[Array, "n d"], Float[Array, ""], Solution]


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _fit(y: Array, radius: Array, start: Array, options: Options) -> _Fit:
    n, wide = len(y), is_wide(y.shape)
    ones, x = jnp.ones(n, y.dtype), y - y[0]
    small = stand_in(centred_gram(y)) if wide else x
    solution = solve(prepare(small), radius, start, options)
    if wide:
        hat = smooth(jnp.eye(n, dtype=y.dtype), ones, solution.z)[0]
        signal, fitted = matmul(hat, x), matmul(hat, small)
    else:
        signal = fitted = smooth(x, ones, solution.z)[0]
    variation = jnp.where(solution.z > 0, radius, 0) * norms(jnp.diff(fitted, axis=0))
    return y[0] + signal, jnp.sum((small - fitted) ** 2) / 2 + jnp.sum(variation), solution


def _tangents(capacity: int, y: Array, z: Array, dy: Array, d_radius: Array) -> tuple[Array, Array]:
    """Return the tangents of the signal and of the multipliers, given room for every change."""
    # Under vmap every capacity runs: leave nothing to do in those that are not chosen.
    count = jnp.sum(z > 0)
    change = (z > 0) & (count <= capacity) & ((capacity <= _DENSE) | (count > _DENSE))
    index, edges = slots(change, capacity)
    segment = jnp.pad(running_count(change), (1, 0))
    mass, z_kept, used = jnp.diff(edges).astype(y.dtype), take(z, index), index < len(z)
    lightness = 1 / jnp.maximum(mass, 1)[:, None]
    m_inverse = inverse(mass, z_kept) if capacity <= _DENSE else None

    def means(x: Array) -> Array:
        return jax.ops.segment_sum(x, segment, capacity + 1, indices_are_sorted=True) * lightness

    def dual(steps: Array) -> Array:
        if m_inverse is not None:
            return matmul(m_inverse, steps)
        return smooth(jnp.pad(jnp.cumsum(steps, axis=0), ((1, 0), (0, 0))), mass, z_kept)[1]

    q = dual(jnp.diff(means(y - y[0]), axis=0))
    size = jnp.where(norms(q) > 0, norms(q), 1)
    directions = q / size[:, None]
    d_means = means(dy)
    d_q = dual(jnp.diff(d_means, axis=0))
    growth = jnp.sum(directions * d_q, axis=1) - take(d_radius, index)
    if m_inverse is not None:
        x = solve_hessian(m_inverse, directions, used, growth)
    else:
        diagonal = jnp.where(used, inverse_diagonal(mass, z_kept), 1)
        tolerance = float(jnp.finfo(y.dtype).eps) ** 0.8
        x = lax.custom_linear_solve(  # cg alone cannot be transposed
            lambda x: jnp.where(used, jnp.sum(directions * dual(x[:, None] * directions), 1), x),
            growth,
            lambda hessian, b: cg(hessian, b, tol=tolerance, M=lambda x: x / diagonal)[0],
            symmetric=True,
        )
    d_q = d_q - dual(x[:, None] * directions)
    d_levels = d_means + lightness * jnp.diff(jnp.pad(d_q, ((1, 1), (0, 0))), axis=0)
    return d_levels[segment], jnp.zeros_like(z).at[index].add(x / size, mode="drop")


@_fit.defjvp
def _fit_jvp(
    options: Options, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[_Fit, _Fit]:
    (y, _, _), (dy, d_radius, _) = primals, tangents
    signal, objective, solution = _fit(*primals, options)
    z = solution.z
    ladder = (16 if is_wide(y.shape) else 64, _DENSE, len(z))  # each slot costs a pass over d
    capacities = sorted({min(capacity, len(z)) for capacity in ladder})
    d_signal, d_z = lax.switch(
        jnp.sum(jnp.sum(z > 0) > jnp.array(capacities)),
        [functools.partial(_tangents, capacity) for capacity in capacities],
        y,
        z,
        dy,
        d_radius,
    )
    # The envelope theorem: at the optimum the signal's own movement costs nothing.
    jumps = jnp.where(z > 0, norms(jnp.diff(signal, axis=0)), 0)
    d_objective = jnp.sum((y - signal) * dy) + jnp.sum(jumps * d_radius)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
    return (signal, objective, solution), (d_signal, d_objective, still._replace(z=d_z))


@functools.partial(jax.jit, static_argnames="options")
def fit(
    y: Float[Array, "n d"], radius: Float[Array, " n-1"], start: Array, options: Options
) -> _Fit:
    """Return the fitted signal, the objective and the multipliers."""
    return _fit(y, radius, start, options)
