"""Weighting schemes w(i), for i = 1, ..., n-1.

All are on the paper's scale, w = 1/V, so uncorrelated noise gives the standard weights. Estimated
schemes return the standard weights when the estimate of V^2 is not positive everywhere.
"""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxseg._cusum import schemes
from jaxseg._cusum.convex import convex_fit
from jaxseg._cusum.quadratic import bridge_variance
from jaxseg._cusum.statistic import partial_sum_variance
from jaxseg._runtime import checks
from jaxseg._runtime.blocks import float_type
from jaxseg._runtime.placement import array_function

__all__ = [
    "banded",
    "estimated",
    "exact",
    "from_differences",
    "ma1",
    "select_bandwidth",
    "simple",
    "smooth",
    "standard",
    "weighted",
]


def simple(n: int) -> Float[Array, " n-1"]:
    """Return w = 1, which pulls the estimate towards the middle."""
    return schemes.fixed("simple", checks.whole(n, "n", 2), float_type())


def standard(n: int) -> Float[Array, " n-1"]:
    """Return w = ((i/n)(1 - i/n))^(-1/2): least squares, and exact for uncorrelated noise."""
    return schemes.fixed("standard", checks.whole(n, "n", 2), float_type())


@array_function
def weighted(n: int, gamma: ArrayLike) -> Float[Array, " n-1"]:
    """Return w = ((i/n)(1 - i/n))^(-gamma), for 0 <= gamma <= 1/2."""
    power = checks.scalar(gamma, "gamma", lambda g: (g >= 0) & (g <= 0.5), "between 0 and 1/2")
    g = jnp.asarray(power, float_type(power.dtype))
    w = bridge_variance(checks.whole(n, "n", 2), g.dtype) ** -g
    return jnp.where((g >= 0) & (g <= 0.5), w, jnp.nan)


@array_function
def exact(cov: ArrayLike, n: int | None = None) -> Float[Array, " n-1"]:
    """Return w = 1/V, where V(i)^2 = a_i cov a_i^T / sigma^2 and sigma^2 is the mean variance.

    Args:
        cov: The noise's covariance or autocovariances, as for `jaxseg.partial_sum_variance`.
        n: The number of positions. Autocovariances need it.

    Example:
        >>> jaxseg.weights.exact([2.0, -1.0], n=4).round(1)
        Array([2.2, 2.3, 2.2], dtype=float...)
    """
    forms = partial_sum_variance(cov, n)
    if not checks.is_traced(forms) and not np.all(np.asarray(forms) > 0):
        raise ValueError(
            "cov gives a partial sum a variance that is not positive; "
            "check that it is positive definite"
        )
    c = jnp.asarray(cov, forms.dtype)
    variance = c[0] if c.ndim == 1 else jnp.mean(jnp.diagonal(c))
    return jnp.where(jnp.all(forms > 0), jnp.sqrt(variance / forms), jnp.nan)


@array_function
def ma1(n: int, phi: ArrayLike) -> Float[Array, " n-1"]:
    """Return the exact weights for the noise e[i] = eta[i] + phi eta[i-1].

    V(i)^2 = (((1 + phi)^2 + 2 phi/n) (i/n)(1 - i/n) - 2 phi/n) / (1 + phi^2).
    """
    checked = checks.scalar(phi, "phi", np.isfinite, "finite")
    f = jnp.asarray(checked, float_type(checked.dtype))
    base = bridge_variance(checks.whole(n, "n", 2), f.dtype)
    return jnp.sqrt((1 + f**2) / ((1 + f) ** 2 * base - 2 * f / n * (1 - base)))


@array_function
def estimated(y: ArrayLike) -> Float[Array, " n-1"]:
    """Return the exact weights of the sample covariance across panels.

    This assumes that all panels jump alike. Jumps that differ, as gains and losses do, are taken
    for noise and the change is missed: prefer `from_differences`.
    """
    return schemes.estimated(schemes.as_data(y))[0]


@array_function
def banded(
    y: ArrayLike,
    training: tuple[int | None, int | None] | None = None,
    bandwidth: int | Literal["auto"] = 2,
    center: bool = True,
) -> Float[Array, " n-1"]:
    """Return the exact weights of a banded stationary covariance, fitted on change-free rows.

    Args:
        y: The data, of shape (n, d).
        training: The bounds of a slice of rows without a change. The default is the first fifth.
        bandwidth: h, the last lag with any covariance, or "auto" for `select_bandwidth`.
        center: Remove each panel's training mean. Without that, panels must share their level.
    """
    return schemes.banded(schemes.as_data(y), training, bandwidth, center)[0]


@array_function
def select_bandwidth(
    y: ArrayLike,
    training: tuple[int | None, int | None] | None = None,
    max_bandwidth: int | None = None,
) -> Int[Array, ""]:
    """Choose the bandwidth for `banded` by tenfold cross-validation over panels.

    Args:
        y: The data, of shape (n, d).
        training: As for `banded`.
        max_bandwidth: The widest band to try. The default is half the training period, up to 10.
    """
    return schemes.select_bandwidth(schemes.as_data(y), training, max_bandwidth)


@array_function
def from_differences(y: ArrayLike, max_lag: int | None = None) -> Float[Array, " n-1"]:
    """Return the exact weights of the variogram median_j |y[j + r] - y[j]|^2 / (2d).

    This needs no training period, and holds whatever the panels' levels and jumps.

    Args:
        y: The data, of shape (n, d) or (n,).
        max_lag: The last lag r used: by default n/5, up to 20. Dependence is taken to end at
            half of it, and the later lags are averaged into the variance.
    """
    return schemes.from_differences(schemes.as_data(y), max_lag)[0]


@array_function
def smooth(
    w: ArrayLike, shape: Literal["auto", "convex", "concave"] = "auto"
) -> Float[Array, " n-1"]:
    """Return the least-squares convex or concave fit to estimated weights.

    Standard weights replace a fit that is not positive.

    Args:
        w: The weights.
        shape: "convex", "concave", or "auto" for whichever is closer.

    Example:
        >>> jaxseg.weights.smooth([4.0, 1.0, 2.5, 1.0, 4.0], "convex").round(2)
        Array([4. , 1.5, 1.5, 1.5, 4. ], dtype=float...)
    """
    checks.choice(shape, "shape", ("auto", "convex", "concave"))
    given = checks.numbers(w, "weights")
    x = schemes.vector(given, max(given.size, 1) + 1, float_type(given.dtype))
    signs = {"auto": (1, -1), "convex": (1,), "concave": (-1,)}[shape]
    fits = jnp.stack([sign * convex_fit(sign * x) for sign in signs])
    fit = fits[jnp.argmin(jnp.sum((fits - x[None]) ** 2, axis=1))]
    return jnp.where(jnp.any(fit <= 0), schemes.standard(len(x) + 1, x.dtype), fit)
