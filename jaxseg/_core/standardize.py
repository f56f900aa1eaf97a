"""Putting each panel on a common scale and taming its wild values, from that panel alone.

Nothing here sorts, and nothing looks across panels, so blocks can be summed in one fast pass.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxseg._core.forms import matmul, outer

WILD = 3.0
"""How many noise scales a value may lie from the median of the five values around it."""

_STEP_CAP = 4.0  # in mean absolute steps
_GAUSSIAN_STEP = 1.128  # the mean absolute difference of two standard normal values


def _low(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)  # jnp.minimum takes three instructions, to pass NaN on


def _high(a: Array, b: Array) -> Array:
    return jnp.where(a > b, a, b)


def _median(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    """Return the median of five: that of `e` and the middle two of the other four."""
    one, other = _high(_low(a, b), _low(c, d)), _low(_high(a, b), _high(c, d))
    return _high(_low(one, other), _low(_high(one, other), e))


def _column_sums(x: Float[Array, "n d"]) -> Float[Array, " d"]:
    return matmul(jnp.ones(len(x), x.dtype), x)  # XLA's own reduction down columns is slower


def _scale(steps: Float[Array, "m d"], count: Array | int) -> Float[Array, " d"]:
    """Return the mean absolute step, once jumps and wild values have been capped.

    A panel that mostly stands still, such as rare counts, gets the root mean square of its steps
    were they all alike, and enough that its usual event is not a wild value.
    """
    moves = jnp.maximum(_column_sums((steps > 0).astype(steps.dtype)), 1)
    capped = jnp.minimum(steps, _STEP_CAP * _column_sums(steps) / moves)
    divisor = jnp.minimum(jnp.sqrt(moves * count) * _GAUSSIAN_STEP, WILD * moves)
    return _column_sums(capped) / divisor


def _tame(x: Array, middle: Array, level: Array | float, scale: Array) -> Array:
    inverse = jnp.where(scale > 0, 1 / scale, 0)
    return (middle - level) * inverse + jnp.clip((x - middle) * inverse, -WILD, WILD)


def _complete(y: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Bool[Array, " d"]]:
    scale = _scale(jnp.abs(y[1:] - y[:-1]), len(y) - 1)
    parts = [(y, y)]
    if len(y) >= 5:
        inner = _median(y[:-4], y[1:-3], y[2:-2], y[3:-1], y[4:])
        parts = [(y[:2], _median(*y[:5])), (y[2:-2], inner), (y[-2:], _median(*y[-5:]))]
    return jnp.concatenate([_tame(*part, y[0], scale) for part in parts]), scale > 0


def _with_gaps(y: Float[Array, "n d"]) -> tuple[Float[Array, "n d"], Bool[Array, " d"]]:
    """Treat each panel's observed values as neighbours. Missing values stay NaN."""
    seen = ~jnp.isnan(y)

    def nearest(x: Array, reverse: bool = False) -> Array:
        def step(last: Array, row: Array) -> tuple[Array, Array]:
            return jnp.where(jnp.isnan(row), last, row), last

        observed = jnp.where(seen, x, jnp.nan)
        return lax.scan(step, jnp.full_like(x[0], jnp.nan), observed, reverse=reverse)[1]

    x = y - jnp.take_along_axis(y, jnp.argmax(seen, axis=0)[None], axis=0)
    before, after = nearest(x), nearest(x, reverse=True)
    earlier, later = nearest(before), nearest(after, reverse=True)
    middle = jnp.where(
        jnp.isnan(earlier + later), jnp.nan, _median(earlier, before, x, after, later)
    )
    for at_the_ends in (nearest(middle), nearest(middle, reverse=True), x):
        middle = jnp.where(jnp.isnan(middle), at_the_ends, middle)
    count = _column_sums(seen.astype(y.dtype))
    scale = _scale(jnp.nan_to_num(jnp.abs(x - before)), jnp.maximum(count - 1, 1))
    scale = jnp.where(count >= 3, scale, 0)
    return _tame(x, middle, 0, scale), scale > 0


@functools.partial(jax.jit, static_argnames="gaps")
def standardize(
    y: Float[Array, "n d"], gaps: bool
) -> tuple[Float[Array, "n d"], Bool[Array, " d"]]:
    """Return the standardized panels, and which are usable: not constant, and seen three times."""
    return _with_gaps(y) if gaps else _complete(y)


@jax.jit
def step_products(y: Float[Array, "n d"]) -> dict[str, Array]:
    """Return the Gram matrix of standardized steps, in which a huge jump spoils no other digits."""
    x, usable = _complete(y)
    return {"steps": outer(x[1:] - x[:-1]), "complete": jnp.sum(usable)}


@jax.jit
def pair_distances(y: Float[Array, "n d"]) -> dict[str, Array]:
    """Return the squared distance between rows over the panels seen at both, and their number."""
    x, usable = _with_gaps(y)
    seen = (usable & ~jnp.isnan(y)).astype(y.dtype)
    x = jnp.where(seen > 0, x, 0)
    half = matmul(x * x, seen.T) - outer(x)
    return {"distances": half + half.T, "pairs": outer(seen), "gapped": jnp.sum(usable)}
