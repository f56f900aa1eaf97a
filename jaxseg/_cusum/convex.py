"""Least-squares convex regression on an even grid, by an active-set method."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxseg._core.eager import grouped
from jaxseg._core.forms import alike
from jaxseg._core.scans import best_between, earlier, enclosing


def _spline(w: Float[Array, " m"], knots: Bool[Array, " m"]) -> Float[Array, " m"]:
    """Return the closest function that is linear between knots, from its tridiagonal system."""
    m = len(w)
    index = jnp.arange(len(w), dtype=jnp.int32)
    left, right = enclosing(knots)
    share = (index - left).astype(w.dtype) / jnp.maximum(right - left, 1).astype(w.dtype)
    rank = jnp.cumsum(knots.at[0].set(True)) - 1

    def gather(on_left: Array, on_right: Array) -> Array:
        return grouped("add", on_left, rank, m) + earlier(grouped("add", on_right, rank, m))

    diagonal = gather((1 - share) ** 2, share**2)
    upper = gather(share * (1 - share), jnp.zeros_like(w))
    heights = lax.linalg.tridiagonal_solve(
        jnp.roll(upper, 1),
        jnp.where(diagonal == 0, 1, diagonal),
        upper,
        gather((1 - share) * w, share * w)[:, None],
    )[:, 0]
    return heights[rank] + share * (heights[rank[right]] - heights[rank])


def _bends(fit: Float[Array, " m"], knots: Bool[Array, " m"]) -> Float[Array, " m"]:
    """Return the change of slope at each knot, measured across whole pieces for accuracy."""
    left, right = enclosing(knots)
    slope = (fit[right[1:]] - fit[left[:-1]]) / (right[1:] - left[:-1]).astype(fit.dtype)
    return jnp.pad(jnp.diff(slope), 1)


def _find_knots(w: Float[Array, " m"]) -> Bool[Array, " m"]:
    m = len(w)
    ends = (jnp.arange(m) == 0) | (jnp.arange(m) == m - 1)

    def step(state: tuple) -> tuple:
        knots, bends, loss, _, count = state
        fit = _spline(w, knots)
        target = _bends(fit, knots)
        concave = knots & ~ends & (target < 0)
        # Either move towards the fit until a bend vanishes, and drop that knot ...
        reach = jnp.where(concave, bends / jnp.where(concave, bends - target, 1), jnp.inf)
        length = jnp.minimum(jnp.min(reach), 1)
        bends = jnp.maximum(bends + length * (target - bends), 0)
        # ... or accept the fit, and add the knots at which a bend would lower the loss most.
        pull = jnp.pad(jnp.cumsum(jnp.cumsum(w - fit))[:-1], (1, 0))
        added = best_between(pull, knots)
        feasible = ~jnp.any(concave)
        new_loss = jnp.sum((w - fit) ** 2)
        done = feasible & (~jnp.any(added) | (new_loss >= loss))
        knots = jnp.where(feasible, knots | (added & ~done), knots & (reach > length))
        return knots, bends, jnp.where(feasible, new_loss, loss), done, count + 1

    start = (ends, jnp.zeros_like(w), jnp.array(jnp.inf, w.dtype), jnp.array(False), jnp.array(0))
    return lax.while_loop(lambda s: ~s[3] & (s[4] < 20 * m), step, alike(start, w))[0]


@jax.jit
def convex_fit(w: Float[Array, " m"]) -> Float[Array, " m"]:
    """Project `w` onto convex sequences. Given its knots the fit is linear in `w`."""
    if len(w) < 3:
        return w
    level = jnp.mean(w)
    return level + _spline(w - level, _find_knots(lax.stop_gradient(w - level)))
