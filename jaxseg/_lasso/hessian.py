"""The Hessian in the multipliers, H = M^-1 * U U' element by element, for unit directions U.

M^-1 is the covariance of a Markov chain. Replacing the cosine between two directions by the product
of the cosines between their neighbours keeps H one too, with an inverse that costs O(K). That is
exact for one panel and for orthogonal directions, and close in between. Nothing K x K is formed.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxseg._core.forms import alike, divide
from jaxseg._core.scans import recurrence
from jaxseg._lasso.tridiagonal import Factors

_MAX_STEPS = 200


def approximate_inverse(
    factors: Factors, diagonal: Array, cosine: Float[Array, " K-1"], free: Bool[Array, " K"]
) -> Callable[[Array], Array]:
    """Return the Markov chain's inverse on the free slots, which is zero elsewhere.

    `diagonal` is that of M^-1, and `cosine` is between each direction and the next.
    """
    spread = jnp.sqrt(diagonal)
    cosine = jnp.clip(cosine, -1, 1)
    link = factors.gain[:-1] * divide(spread[1:], spread[:-1])
    # This is 1 - correlation^2, which is small beside a short segment and must not cancel.
    fresh = divide(factors.weight, diagonal)[:-1] + link**2 * (1 - cosine) * (1 + cosine)
    into = jnp.pad(link * cosine, (1, 0))
    onward = jnp.pad(link * cosine, (0, 1))
    seen = jnp.pad(free[:-1], (1, 0))

    def apply(rhs: Array) -> Array:
        # Predict each free slot from the one before it, and divide the error by its variance.
        value = jnp.where(free, divide(rhs, spread), 0)
        through = jnp.where(seen, 0, into)
        predicted = recurrence(through, into * jnp.pad(value[:-1], (1, 0)))
        variance = recurrence(through**2, jnp.pad(fresh, (1, 0), constant_values=1))
        error = jnp.where(free, divide(value - predicted, variance), 0)
        later = recurrence(jnp.where(free, 0, onward), error, reverse=True)
        return jnp.where(free, divide(error - onward * jnp.pad(later[1:], (0, 1)), spread), 0)

    return apply


def solve(
    factors: Factors, directions: Float[Array, "K d"], free: Bool[Array, " K"], rhs: Array
) -> Float[Array, " K"]:
    """Solve H x = rhs on the free slots, by preconditioned conjugate gradients."""
    cosine = jnp.sum(directions[1:] * directions[:-1], axis=1)
    precondition = approximate_inverse(factors, factors.inverse_diagonal(), cosine, free)
    size = jnp.max(jnp.abs(rhs))
    eps = jnp.finfo(rhs.dtype).eps

    def step(state: tuple) -> tuple:
        x, residual, search, before, first, count = state
        guess = precondition(residual)
        error = jnp.sum(guess * residual)
        search = guess + divide(error, before) * search
        image = jnp.sum(directions * factors.solve(search[:, None] * directions), axis=1)
        length = divide(error, jnp.sum(search * image))
        first = jnp.where(count == 0, error, first)
        return x + length * search, residual - length * image, search, error, first, count + 1

    def unfinished(state: tuple) -> Array:
        *_, error, first, count = state
        return (count == 0) | ((error > eps**1.5 * first) & (count < _MAX_STEPS))

    zero = jnp.zeros_like(rhs)
    none = jnp.zeros_like(size)
    start = alike((zero, divide(rhs, size), zero, none, none, jnp.array(0)), directions)
    return size * lax.while_loop(unfinished, step, start)[0]
