"""The problem on a working set, where the data collapse to segment means, and its optimality."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import highest, row_products


class Restricted(NamedTuple):
    """A working set of fixed capacity K. Unused slots come last and have mass zero."""

    steps: Float[Array, "K d"]  # between the segment means
    mass: Float[Array, " K+1"]
    radius: Float[Array, " K"]

    @property
    def used(self) -> Bool[Array, " K"]:
        return self.mass[1:] > 0


class Progress(NamedTuple):
    """What a solver makes of a restricted problem."""

    z: Float[Array, " K"]
    dual: Float[Array, "K d"]
    curvature: Float[Array, " K"]  # the diagonal of M^-1
    violation: Float[Array, ""]
    iterations: Int[Array, ""]


def smallest_radius(dtype: Any) -> float:
    """Return the p_i, in units of the largest step, at which a position counts as unpenalised."""
    return float(jnp.finfo(dtype).eps) ** 1.5


def rounding_limit(dtype: Any) -> float:
    """Return the largest violation that may be put down to rounding, once no step lowers it."""
    return 1e-7 if dtype == jnp.float64 else 1e-3


def is_unpenalised(p: Float[Array, " K"]) -> Bool[Array, " K"]:
    """Mark positions such as the ends of chromosomes.

    Rounding hides their share of the objective, so their multipliers are held huge, not solved for.
    """
    return p <= smallest_radius(p.dtype)


def ratios(dual: Float[Array, "K d"], p: Float[Array, " K"]) -> Float[Array, " K"]:
    return jnp.where(is_unpenalised(p), 1, jnp.sqrt(row_products(dual, dual)) / p)


def violation(ratio: Float[Array, " K"], z: Float[Array, " K"]) -> Float[Array, ""]:
    """Return how far |Q_i| / p_i is from one at the changes, and above one elsewhere."""
    return highest(jnp.where(z > 0, jnp.abs(ratio - 1), ratio - 1))
