"""The dual and the multipliers at the optimum, differentiated implicitly.

They satisfy M Q = steps, and |Q_i| = p_i at every change. Differentiating that takes one solve with
the Hessian, however they were found. The solves are linear operators that JAX transposes and
differentiates again without looking inside, so they may loop and choose their sizes freely.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import alike, matmul, of_any_lane
from jaxseg._core.implicit import with_derivative
from jaxseg._lasso import hessian, tridiagonal
from jaxseg._lasso.optimality import Restricted

Metric = Float[Array, "d d"] | None  # the Gram matrix of the basis, unless that is orthonormal
_FEW = 128  # changes up to which the Hessian's solve leaves out the unused slots


def lower(x: Float[Array, "K d"], metric: Metric) -> Float[Array, "K d"]:
    """Return what to multiply by, element by element, for inner products with `x`."""
    return x if metric is None else matmul(x, metric)


def _inverse(mass: Array, z: Array, factors: tridiagonal.Factors) -> Callable[[Array], Array]:
    multiply = functools.partial(tridiagonal.multiply, mass, z)
    return lambda steps: lax.custom_linear_solve(
        multiply, alike(steps, z), lambda _, b: factors.solve(b), symmetric=True
    )


def _solve_hessian(factors: tridiagonal.Factors, unit: Array, used: Array, rhs: Array) -> Array:
    def on_first(slots: int) -> Array:
        system = jax.tree.map(lambda x: x[:slots], (factors, unit, used, rhs))
        return jnp.pad(hessian.solve(*system), (0, len(rhs) - slots))

    if len(rhs) <= 4 * _FEW:
        return on_first(len(rhs))
    return lax.cond(of_any_lane(used[_FEW]), lambda: on_first(len(rhs)), lambda: on_first(_FEW))


def optimum(
    problem: Restricted, metric: Metric, z: Array, factors: tridiagonal.Factors, basis: Metric
) -> tuple[Float[Array, "K d"], Float[Array, " K"]]:
    """Return Q and z, given the z that solves `problem`, its M's factors, and metric's root."""
    solution = lax.stop_gradient(factors).solve(lax.stop_gradient(problem.steps)), z
    return with_derivative(_tangent, solution, (problem, metric, factors, basis))


def _tangent(solution: tuple, parameters: tuple, tangents: tuple) -> tuple:
    (problem, metric, factors, basis) = parameters
    (d_problem, d_metric, *_) = tangents
    dual, z = solution
    inverse = _inverse(problem.mass, z, factors)
    used = problem.used
    p = problem.radius
    unit = dual / p[:, None]
    lowered = lower(unit, metric)

    # First how the dual would move with z held still, then the dz that keeps it on its spheres.
    product = functools.partial(tridiagonal.multiply, z=z, dual=dual)
    d_dual = inverse(d_problem.steps - jax.jvp(product, (problem.mass,), (d_problem.mass,))[1])
    growth = jnp.sum(lowered * d_dual, axis=1) - d_problem.radius
    if metric is not None:
        growth += jnp.sum(matmul(unit, d_metric) * dual, axis=1) / 2
    directions = lax.stop_gradient(lower(unit, basis))
    x = lax.custom_linear_solve(
        lambda x: jnp.sum(lowered * inverse(x[:, None] * unit), axis=1),
        jnp.where(used, growth, 0),
        lambda _, b: _solve_hessian(factors, directions, used, b),
        symmetric=True,
    )
    return d_dual - inverse(x[:, None] * unit), x / p
