"""From the multipliers to the fitted signal and the objective."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import alike, matmul, root
from jaxseg._core.passes import mix_rows
from jaxseg._core.reduction import Contrasts, contrasts, is_wide
from jaxseg._core.segments import Mass, Rows, as_rows, collapse, partition, residuals
from jaxseg._lasso import tridiagonal
from jaxseg._lasso.derivative import Metric, lower, optimum
from jaxseg._lasso.optimality import Restricted
from jaxseg._lasso.solve import (
    Options,
    Solution,
    capacities,
    is_interpolating,
    scaled_radius,
    solve,
)


class Fit(NamedTuple):
    signal: Float[Array, "n d"]
    objective: Float[Array, ""]
    z: Float[Array, " n-1"]


def _fit_rows(
    rows: Rows, radius: Array, z: Array, capacity: int, metric: Metric = None, basis: Metric = None
) -> Fit:
    """Return the fit in the units of `rows`, whose only term is in the basis of `metric`."""
    p = scaled_radius(rows, radius)
    segments = partition(rows, z > 0)
    means = collapse(rows, segments, capacity)
    problem = Restricted(means.rows().steps(), means.mass, means.at_cuts(p, 1))
    kept = means.at_cuts(z)
    factors = tridiagonal.factorize(lax.stop_gradient(means.mass), kept)
    dual, kept = optimum(problem, metric, kept, factors, basis)

    invalid = jnp.where(jnp.isnan(z[0]), z[0], 0)
    shifts = tridiagonal.shifts(means.mass, dual) + invalid
    signal = (means.anchors.terms[0] + (means.offsets + shifts))[segments.label]
    # With no penalty equal rows are a segment only by chance, and each follows its own value.
    within = residuals(segments, means)
    signal += jnp.where(is_interpolating(p), within, 0)
    error = jnp.where(is_interpolating(p), 0, within) - shifts[segments.label]
    jumps = kept * root(jnp.sum(lower(dual, metric) * dual, axis=1))
    objective = jnp.sum(rows.weigh(jnp.sum(lower(error, metric) * error, axis=1))) / 2
    objective += jnp.sum(problem.radius * jumps)
    return Fit(signal, objective * rows.scale * rows.scale, means.to_splits(kept, z) + invalid)


class Data(NamedTuple):
    """The data, made ready for any number of penalties."""

    y: Float[Array, "n d"]
    mass: Mass
    wide: Contrasts | None

    def rows(self) -> Rows:
        """Return what the solver searches in."""
        y, mass, wide = lax.stop_gradient(self)
        return as_rows(y, mass) if wide is None else wide.rows(mass)

    def fit(self, radius: Array, z: Array, capacity: int) -> Fit:
        y, mass, wide = self
        if wide is None:
            rows = as_rows(y, mass)
            fit = _fit_rows(rows, radius, z, capacity)
            return fit._replace(signal=fit.signal * rows.scale)
        # The fit is linear in the rows, so it is found for their coordinates and applied once.
        rows = Rows((alike(wide.coordinates(), y),), mass, wide.scale)
        fit = _fit_rows(rows, radius, z, capacity, wide.gram, wide.factor)
        identity = jnp.eye(len(y), dtype=y.dtype)
        hat = identity[:1] + matmul(fit.signal, identity[1:] - identity[wide.parent()])
        return fit._replace(signal=mix_rows(hat, y, z > 0))


def prepare(y: Float[Array, "n d"], mass: Mass) -> Data:
    return Data(y, mass, contrasts(y) if is_wide(y.shape) else None)


@functools.partial(jax.jit, static_argnames="options")
def fit(
    y: Float[Array, "n d"], mass: Mass, radius: Float[Array, " n-1"], start: Array, options: Options
) -> tuple[Fit, Solution]:
    y, mass, radius, start = alike((y, mass, radius, start))
    data = prepare(y, mass)
    solution = solve(data.rows(), *lax.stop_gradient((radius, start)), options)
    # At a penalty of zero every row is a change, whatever `max_changes` is.
    capacity = capacities(len(y), options._replace(max_changes=None))[-1]
    return data.fit(radius, solution.z, capacity), solution
