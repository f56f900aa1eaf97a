"""The fit for given multipliers z, which is a Kalman smoother.

It minimises sum_j m_j |U_j - Y_j|^2 + sum_i |U_{i+1} - U_i|^2 / z_i, where z_i = 0 ties two rows
together. A general tridiagonal solver forms 1/m_j + 1/m_{j+1} + z_j and subtracts most of it
again, which loses z beside a short segment; these recurrences only ever add positive numbers.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import by_platform, running


def _precisions_sequential(mass: Array, z: Array) -> Array:
    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        after = before / (1 + row[1] * before) + row[0]
        return after, after

    return lax.scan(step, jnp.zeros_like(mass[0]), (mass, z))[1]


def _precisions_parallel(mass: Array, z: Array) -> Array:
    # Each step is the map x -> (ax + b) / (cx + 1), and such maps compose.
    def compose(first: tuple[Array, ...], then: tuple[Array, ...]) -> tuple[Array, ...]:
        (a, b, c), (e, f, g) = first, then
        scale = g * b + 1
        return (e * a + f * c) / scale, (e * b + f) / scale, (g * a + c) / scale

    return lax.associative_scan(compose, (1 + mass * z, mass, z))[1]


def precisions(mass: Float[Array, " m"], z: Float[Array, " m-1"]) -> Float[Array, " m"]:
    """Return how much the rows up to each one say about its level."""
    return by_platform(
        mass, jnp.pad(z, (1, 0)), sequential=_precisions_sequential, parallel=_precisions_parallel
    )


def _relax(rate: Float[Array, " m"], target: Float[Array, "m d"], reverse: bool) -> Array:
    """Run x <- x + rate (target - x) along the rows. The first rate is one."""

    def sequential(rate: Array, target: Array) -> Array:
        def step(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = x + row[0] * (row[1] - x)
            return x, x

        return lax.scan(step, jnp.zeros_like(target[0]), (rate, target), reverse=reverse)[1]

    def parallel(rate: Array, target: Array) -> Array:
        def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
            return first[0] + then[0] * (1 - first[0]), first[1] + (then[1] - then[0] * first[1])

        steps = rate[:, None], rate[:, None] * target
        return lax.associative_scan(compose, steps, reverse=reverse)[1]

    return by_platform(rate, target, sequential=sequential, parallel=parallel)


def smooth(
    y: Float[Array, "m d"], mass: Float[Array, " m"], z: Float[Array, " m-1"]
) -> tuple[Float[Array, "m d"], Float[Array, "m-1 d"]]:
    """Return the fit U and the dual Q, with U[i+1] - U[i] = z[i] Q[i].

    Trailing rows of mass zero are padding: their dual is zero.
    """
    precision = precisions(mass, z)
    filtered = _relax(mass / precision, y, reverse=False)
    slack = z * precision[:-1]
    fit = _relax(jnp.append(slack / (1 + slack), 1), filtered, reverse=True)
    return fit, (fit[1:] - filtered[:-1]) * (precision[:-1] / (1 + slack))[:, None]


def inverse_diagonal(mass: Float[Array, " m"], z: Float[Array, " m-1"]) -> Float[Array, " m-1"]:
    """Return the diagonal of M^-1, where M = D diag(1/mass) D' + diag(z)."""
    left, right = precisions(mass, z)[:-1], precisions(mass[::-1], z[::-1])[::-1][1:]
    return right / (1 + right * (z + 1 / left))


def inverse(mass: Float[Array, " m"], z: Float[Array, " m-1"]) -> Float[Array, "m-1 m-1"]:
    """Return M^-1, whose entries decay from the diagonal by one factor for each row between."""
    precision = precisions(mass, z)
    carried = precision[:-1] / (1 + z * precision[:-1])
    decay = jnp.pad(running(jnp.add, jnp.log1p(mass[1:] / carried))[:-1], (1, 0))
    upper = jnp.triu(jnp.exp(-jnp.abs(decay[None, :] - decay[:, None])))
    upper = upper * inverse_diagonal(mass, z)[None, :]
    return upper + jnp.triu(upper, 1).T
