"""The system M Q = steps, with M = D diag(1/mass) D' + diag(z), which gives the dual for given z.

A general tridiagonal solver forms 1/m_j + 1/m_{j+1} + z_j and subtracts most of it again, which
loses z beside a short segment. This factorisation is a Kalman filter's, and only ever adds positive
numbers. Trailing segments of mass zero are padding: their dual is zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import divide, highest
from jaxseg._core.platforms import by_platform
from jaxseg._core.scans import fixed_recurrence, in_levels, leading_recurrence


def _precisions_sequential(mass: Array, z: Array) -> Array:
    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (before / (1 + row[1] * before) + row[0],) * 2

    return lax.scan(step, jnp.zeros_like(mass[0]), (mass, z))[1]


def _precisions_parallel(mass: Array, z: Array) -> Array:
    # Each step is the map x -> (ax + b) / (cx + 1), and such maps compose.
    def compose(first: tuple[Array, ...], then: tuple[Array, ...]) -> tuple[Array, ...]:
        (a, b, c) = first
        (e, f, g) = then
        scale = g * b + 1
        return (e * a + f * c) / scale, (e * b + f) / scale, (g * a + c) / scale

    return in_levels(compose, (1 + mass * z, mass, z), (1, 0, 0))[1]


class Factors(NamedTuple):
    """M = L diag(1 / weight) L', where L has ones on its diagonal and -gain below it."""

    gain: Float[Array, " K"]
    weight: Float[Array, " K"]

    def solve(self, steps: Float[Array, "K d"]) -> Float[Array, "K d"]:
        used = highest(jnp.where(self.weight != 0, lax.iota(jnp.int32, len(steps)) + 1, 0))
        innovation = leading_recurrence(jnp.pad(self.gain[:-1], (1, 0)), steps, used)
        return leading_recurrence(self.gain, self.weight[:, None] * innovation, used, reverse=True)

    def inverse_diagonal(self) -> Float[Array, " K"]:
        return fixed_recurrence(self.gain**2, self.weight, reverse=True)


def factorize(mass: Float[Array, " K+1"], z: Float[Array, " K"]) -> Factors:
    precision = by_platform(  # how much the segments up to each one say about its level
        mass,
        jnp.pad(z, (1, 0)),
        sequential=_precisions_sequential,
        parallel=_precisions_parallel,
        like=mass,
    )
    gain = precision[:-1] / ((1 + z * precision[:-1]) * precision[1:])
    return Factors(gain, gain * mass[1:])


def shifts(mass: Float[Array, " K+1"], dual: Float[Array, "K d"]) -> Float[Array, "K+1 d"]:
    """Return the fit less the mean, for each segment."""
    lightness = divide(jnp.ones_like(mass), mass)
    return lightness[:, None] * jnp.diff(jnp.pad(dual, ((1, 1), (0, 0))), axis=0)


def multiply(mass: Array, z: Array, dual: Float[Array, "K d"]) -> Float[Array, "K d"]:
    return z[:, None] * dual - jnp.diff(shifts(mass, dual), axis=0)
