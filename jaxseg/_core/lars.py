"""Least angle regression on the group fused design (Bleakley and Vert 2011)."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.cusum import bridge
from jaxseg._core.forms import first_argmax, interpolate, norms, root, squared_norms
from jaxseg._core.gram import reduced


def _entry_share(sums: Array, direction: Array, bound: Array) -> Array:
    """Return the largest s in [0, 1] with |(sums - direction) + s direction| = s bound.

    Along the direction the active penalty shrinks to the share s of itself, and a position
    enters where its own correlation catches up.
    """
    rest = sums - direction
    a = bound**2 - squared_norms(direction)
    b = jnp.sum(rest * direction, axis=1)
    c = squared_norms(rest)
    radical = root(b * b + a * c)
    # Of the two forms of the root, take the one that subtracts nothing.
    top, bottom = jnp.where(b > 0, b + radical, c), jnp.where(b > 0, a, radical - b)
    share = jnp.minimum(top / jnp.where(bottom > 0, bottom, 1), 1)
    share = jnp.where(bottom > 0, share, 1)
    noise = (64 * jnp.finfo(sums.dtype).eps) ** 2 * jnp.max(squared_norms(sums))
    return jnp.where(c <= noise, 0, share)


@functools.partial(jax.jit, static_argnames="count")
def lars_entries(
    y: Float[Array, "n d"], weights: Float[Array, " n-1"], breaks: Bool[Array, " n-1"], count: int
) -> tuple[Int[Array, " k"], Float[Array, " k"]]:
    """Return the first `count` change points and the penalties at which they enter.

    `breaks` are changes given in advance; `y` is centred between them.
    """
    sums = bridge(reduced(y))
    scale = lax.stop_gradient(jnp.max(jnp.abs(sums)))
    sums = sums / jnp.where(scale > 0, scale, 1)
    w = jnp.pad(weights, 1, constant_values=1)
    active = jnp.pad(breaks, 1, constant_values=True)

    def step(state: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        sums, active, penalty = state
        direction = interpolate(sums, active)
        share = jnp.where(active, 0, _entry_share(sums, direction, penalty / w))
        u = first_argmax(share)
        penalty = penalty * share[u]
        state = sums - (1 - share[u]) * direction, active.at[u].set(True), penalty
        return state, (jnp.where(penalty > 0, u, -1), penalty * scale)

    largest = jnp.max(jnp.where(active, 0, w * norms(sums)))
    return lax.scan(step, (sums, active, largest), length=count)[1]
