"""Each segment's log density under normal noise, with its normal means integrated out.

Entry [t, s] is for the rows s to t. It leaves out the constant that all partitions share.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import divide, outer, squared_norms
from jaxseg._core.reduction import factored
from jaxseg._core.scans import cumulative, earlier, running
from jaxseg._core.segments import Rows
from jaxseg._partitions import strips

_VALUES_AT_ONCE = 2**20


def _sums_of_squares(y: Float[Array, "n d"], mass: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Return at [t, s] that of the rows s to t about their mean, or zero if they have no mass."""
    (n, d) = y.shape
    zero = jnp.zeros((), y.dtype)
    width = strips.widest(n) * strips.tile_size(d) // max(d, strips.tile_size(d))
    parts = strips.strips(Rows((y,), mass, zero + 1), jnp.zeros(n, jnp.int32), zero, width)
    to_strip = jax.checkpoint(lambda index: strips.to_strip(parts, index, zero), prevent_cse=False)
    cost = lax.collapse(lax.map(to_strip, jnp.arange(len(parts.group))), 0, 2)[:n, :n]
    return jnp.where(cost == jnp.inf, 0, cost)


def of_like_panels(
    y: Float[Array, "n d"], mass: Float[Array, " n"], noise: Array, prior: Array
) -> Float[Array, "n n"]:
    """Panels with the same rows and variances need only matrix products."""
    n, d = y.shape
    if d > n:  # only the rows' inner products matter
        y = cumulative(factored(outer(y - earlier(y))))
    is_run = jnp.tri(n, dtype=bool)
    size = cumulative(jnp.where(is_run, mass[:, None], 0))
    about_zero = cumulative(jnp.where(is_run, (mass * squared_norms(y))[:, None], 0))
    shrinkage = noise / (noise + size * prior)
    squares = (1 - shrinkage) * _sums_of_squares(y, mass) + shrinkage * about_zero
    return -(squares / noise + d * jnp.log1p(size * prior / noise)) / 2


def of_each_panel(
    y: Float[Array, "n d"], mass: Float[Array, "n d"], noise: Array, prior: Array
) -> Float[Array, "n n"]:
    """Panels with their own gaps and variances need their own sums, in O(n^2 d)."""
    row = jnp.arange(len(y), dtype=jnp.int32)
    last = running(jnp.maximum, jnp.where(mass > 0, row[:, None], 0))
    anchors = lax.stop_gradient(jnp.take_along_axis(y, last, axis=0))
    noise, prior = (jnp.reshape(x, (1, -1)) for x in (noise, prior))

    @jax.checkpoint
    def ending_with(given: tuple[Array, Array]) -> Array:
        # Sums run back from each panel's last value and are measured from it, which keeps digits.
        t, anchor = given
        weights = jnp.where((row <= t)[:, None], mass, 0)
        x = y - anchor[None]
        size, total, squares = cumulative(
            jnp.stack([weights, weights * x, weights * x * x], 1), True
        ).swapaxes(0, 1)
        shift = divide(total, size)
        cost = (squares - total * shift) / noise + jnp.log1p(size * prior / noise)
        cost += size * (shift + anchor[None]) ** 2 / (noise + size * prior)
        return -jnp.sum(cost, axis=1) / 2

    return lax.map(ending_with, (row, anchors), batch_size=max(_VALUES_AT_ONCE // y.size, 1))
