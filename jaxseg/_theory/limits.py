"""The paper's formulas."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxseg import weights as _weights
from jaxseg._cusum import schemes
from jaxseg._cusum.quadratic import bridge_variance
from jaxseg._cusum.statistic import peak
from jaxseg._runtime import checks
from jaxseg._runtime.blocks import float_type
from jaxseg._runtime.placement import array_function

_TIE = 32  # in epsilons: the rounding in a weight and a variance that were computed apart


def _within(value: ArrayLike, name: str, low: float, high: float) -> Array:
    """Return a number from a closed range: an error outside it, or under a trace NaN."""
    rule = f"between {low:g} and {high:g}"
    x = jnp.asarray(
        checks.values(value, name, lambda x: (x >= low) & (x <= high), rule), float_type()
    )
    return jnp.where((x >= low) & (x <= high), x, jnp.nan)


def uncorrelated_variance(n: int) -> Float[Array, " n-1"]:
    """Return V(i)^2 = (i/n)(1 - i/n)."""
    return bridge_variance(checks.whole(n, "n", 2), float_type())


@array_function
def ma1_variance(n: int, phi: ArrayLike) -> Float[Array, " n-1"]:
    """Return V(i)^2 for MA(1) noise. It does not depend on the moving average across panels."""
    return _weights.ma1(n, phi) ** -2


@array_function
def change_profile(n: int, u: ArrayLike) -> Float[Array, " n-1"]:
    """Return H(i, u) = (min(i, u)/n)(1 - max(i, u)/n)."""
    i = jnp.arange(1, checks.whole(n, "n", 2), dtype=float_type())
    change = _within(u, "u", 1, n - 1)
    return jnp.minimum(i, change) / n * ((n - jnp.maximum(i, change)) / n)


@array_function
def noise_to_change_ratio(
    n: int, noise_variance: ArrayLike, jump: ArrayLike = 1.0
) -> Float[Array, ""]:
    """Return r = sigma^2 / (n mean(jump^2)).

    Args:
        n: Positions.
        noise_variance: sigma^2, the variance of the noise itself and not of its innovations.
        jump: The jump, or one for each panel.
    """
    size = jnp.mean(_within(jump, "jump", -np.inf, np.inf) ** 2)
    return _within(noise_variance, "noise_variance", 0, np.inf) / (checks.whole(n, "n", 2) * size)


def _terms(n: int, weights: schemes.Weights, variance: ArrayLike | None) -> tuple[Array, Array]:
    v = (
        uncorrelated_variance(n)
        if variance is None
        else schemes.vector(variance, n, float_type(), "variance")
    )
    exact = isinstance(weights, str) and weights == "exact"
    return 1 / v if exact else schemes.fixed(weights, n, v.dtype) ** 2, v


@array_function
def critical_function(
    n: int,
    u: ArrayLike,
    ratio: ArrayLike,
    weights: schemes.Weights = "standard",
    variance: ArrayLike | None = None,
) -> Float[Array, " n-1"]:
    """Return C(i) = w(i)^2 (V(i)^2 r + H(i, u)^2), the limit of t(i) / (n^2 d mean(jump^2)).

    Args:
        n: Positions.
        u: The change point.
        ratio: r, from `noise_to_change_ratio`.
        weights: A vector, "simple", "standard", or "exact" for 1/V.
        variance: V^2.
    """
    squared, v = _terms(n, weights, variance)
    return squared * (v * _within(ratio, "ratio", 0, np.inf) + change_profile(n, u) ** 2)


@array_function
def critical_peak(
    n: int,
    u: ArrayLike,
    ratio: ArrayLike,
    weights: schemes.Weights = "standard",
    variance: ArrayLike | None = None,
) -> Int[Array, ""]:
    """Return where `critical_function` peaks: the estimate's limit, u if it is consistent.

    Example:
        >>> variance = jaxseg.theory.ma1_variance(100, -3.0)
        >>> schemes = "simple", "standard", "exact"
        >>> [int(jaxseg.theory.critical_peak(100, 70, 1.8, w, variance)) for w in schemes]
        [57, 99, 70]
    """
    return peak(critical_function(n, u, ratio, weights, variance))


@array_function
def gives_perfect_estimation(variance: ArrayLike) -> Bool[Array, ""]:
    """Say whether exact weights find every change at any noise level.

    They do when V(i)/i falls strictly and V(i)/(n-i) rises strictly. For a symmetric V, such as
    that of stationary noise, the first implies the second.
    """
    v = jnp.sqrt(_within(variance, "variance", -np.inf, np.inf))
    if v.ndim != 1:
        raise ValueError(f"variance must be the vector of V(i)^2, got shape {v.shape}")
    i = jnp.arange(1, len(v) + 1, dtype=v.dtype)
    return jnp.all(v > 0) & jnp.all(jnp.diff(v / i) < 0) & jnp.all(jnp.diff(v / i[::-1]) > 0)


@array_function
def consistency_bound(n: int, u: ArrayLike, gamma: ArrayLike) -> Float[Array, ""]:
    """Return R: under uncorrelated noise the gamma-weights are consistent for r < R and not above.

    Example:
        >>> round(float(jaxseg.theory.consistency_bound(100, 70, 0.0)), 5)
        0.32077
    """
    i = jnp.arange(1, checks.whole(n, "n", 2), dtype=float_type())
    change = _within(u, "u", 1, n - 1)
    g = _within(gamma, "gamma", 0, 0.5)
    far = jnp.maximum(change, n - change)
    rival = (2 * i >= n) & (i < far) & (g < 0.5)
    # The paper's ratio of differences, as logarithms of ratios that do not cancel.
    spread = jnp.log1p(jnp.where(rival, (far - i) * (i + far - n) / (far * (n - far)), 1))
    gain = -jnp.expm1(2 * jnp.log1p((i - far) / far) - 2 * g * spread)
    ratio = gain / jnp.where(rival, jnp.expm1((1 - 2 * g) * spread), 1)
    return far / n * ((n - far) / n) * jnp.min(jnp.where(rival, ratio, jnp.inf)) + 0 * g


@array_function
def boundary(gamma: ArrayLike) -> Array:
    """Return B(gamma) = (1 + sqrt(gamma)) / (1 + 2 sqrt(gamma)), where `limit_bound` ends."""
    root = jnp.sqrt(_within(gamma, "gamma", 0, 0.5))
    return (1 + root) / (1 + 2 * root)


def _folded(zeta: ArrayLike) -> Array:
    z = _within(zeta, "zeta", 0, 1)
    return jnp.where(z < 0.5, 1 - z, z)


@array_function
def limit_bound(zeta: ArrayLike, gamma: ArrayLike) -> Array:
    """Return the limit of `consistency_bound` for u = zeta n as n grows, if zeta <= B(gamma).

    It is zeta (1 - zeta) (b - zeta) / (zeta - 1/2), with b = (1 - gamma) / (1 - 2 gamma).
    """
    z = _folded(zeta)
    g = _within(gamma, "gamma", 0, 0.5)
    beyond = z > boundary(g) * (1 + 4 * jnp.finfo(z.dtype).eps)
    if not checks.is_traced(beyond) and beyond.any():
        raise ValueError(
            "the formula holds only for zeta <= boundary(gamma); use limit_bound_quarter or "
            "consistency_bound"
        )
    return jnp.where(beyond, jnp.nan, z * (1 - z) * ((1 - g) / (1 - 2 * g) - z) / (z - 0.5))


@array_function
def limit_bound_quarter(zeta: ArrayLike) -> Array:
    """Return the limit of `consistency_bound` for gamma = 1/4, at any zeta."""
    z = _folded(zeta)
    far = z > 0.75
    # The paper's quotient for zeta > 3/4, with the factor that vanishes at 3/4 divided out.
    s = jnp.sqrt(jnp.where(far & (z < 1), 1 - z, 0.25))
    outer = jnp.where(z < 1, s**3 * (2 - s) * (1 + s) / (1 - s), 0)
    return jnp.where(far, outer, limit_bound(jnp.where(far, 0.75, z), 0.25))


@array_function
def spurious_locations(
    n: int, weights: schemes.Weights = "standard", variance: ArrayLike | None = None
) -> Bool[Array, " n-1"]:
    """Mark where the estimate ends up when nothing changes: at the maxima of w^2 V^2.

    Example:
        >>> np.flatnonzero(jaxseg.theory.spurious_locations(11, "simple")) + 1
        array([5, 6])
    """
    squared, v = _terms(n, weights, variance)
    return squared * v >= jnp.max(squared * v) * (1 - _TIE * jnp.finfo(v.dtype).eps)
