"""One change: the weighted CUSUM statistic and what is built directly on it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import first_argmax
from jaxseg._core.loading import load
from jaxseg._core.segments import open_splits
from jaxseg._cusum import in_place, schemes
from jaxseg._cusum.energy import cusum_energy, weighted_deviations
from jaxseg._cusum.gram import Moments, centred_gram
from jaxseg._cusum.quadratic import matrix_forms, stationary_forms
from jaxseg._runtime import checks, limits
from jaxseg._runtime.blocks import float_type, over_panels
from jaxseg._runtime.placement import array_function


@jax.jit
def _weighted_energy(y: Array, mass: Array) -> tuple[Array, Array]:
    counts = mass > 0
    gap = jnp.arange(len(y) - 1)
    inside = (gap >= jnp.argmax(counts)) & (gap < len(y) - 1 - jnp.argmax(counts[::-1]))
    energy = cusum_energy(weighted_deviations(y, mass))
    return energy * inside.astype(y.dtype), open_splits(mass)


def _plain_energy(data: schemes.Data) -> Float[Array, " n-1"]:
    if isinstance(data, Moments):
        return data.energy
    runs = in_place.energies(data)
    if runs is None:
        return over_panels(cusum_energy, data)
    return functools.reduce(jnp.add, (energy for _, energy in runs))


def statistic(
    y: ArrayLike, weights: schemes.Weights, row_weights: ArrayLike | None
) -> tuple[Float[Array, " n-1"], Bool[Array, " n-1"] | bool]:
    """Return t, and the splits at which a change can be."""
    is_open: Array | bool = True
    data: schemes.Data
    if row_weights is not None:
        data, x, _, mass = load(y, row_weights)
        w = schemes.resolve(weights, x, mass)
        energy, is_open = _weighted_energy(x, mass)
    elif isinstance(weights, str) and weights == "estimated":
        data = schemes.as_data(y)
        (w, _), energy = schemes.estimated_with_energy(data)
    else:
        data = schemes.as_data(y)
        w = schemes.resolve(weights, data)
        energy = _plain_energy(data)
    t = w * w * energy
    checks.explain_failure(data, t)
    return t, is_open


def at_open_splits(
    y: ArrayLike, weights: schemes.Weights, row_weights: ArrayLike | None
) -> Float[Array, " n-1"]:
    t, is_open = statistic(y, weights, row_weights)
    return t if is_open is True else t * jnp.asarray(is_open, t.dtype)


@array_function
def cusum(
    y: ArrayLike, weights: schemes.Weights = "standard", *, row_weights: ArrayLike | None = None
) -> Float[Array, " n-1"]:
    """Return the weighted CUSUM statistic.

    t(i) = w(i)^2 sum_k (sum_{j <= i} (y[j, k] - mean_k))^2, for i = 1, ..., n-1.

    Args:
        y: The data, of shape (n, d) or (n,).
        weights: n-1 positive numbers, or "simple", "standard", "estimated", "banded" or
            "from_differences"; see `jaxseg.weights`.
        row_weights: n non-negative numbers or booleans. A whole number acts as that many copies of
            the row. A row of weight zero is ignored even if it is NaN, so series of different
            lengths can be padded and batched; a change among such rows is put before the first.
            "standard" and "estimated" weights follow the cumulative weight.

    Example:
        >>> jaxseg.cusum([0.0, 0.0, 2.0, 2.0], "simple").tolist()
        [1.0, 4.0, 1.0]
    """
    return statistic(y, weights, row_weights)[0]


@jax.jit
def peak(t: Float[Array, " n-1"]) -> Int[Array, ""]:
    return jnp.where(jnp.all(jnp.isfinite(t)) & jnp.any(t > 0), first_argmax(t) + 1, -1)


@jax.jit
def _soft_peak(t: Float[Array, " n-1"], is_open: Array, temperature: Array) -> Float[Array, ""]:
    is_open = jnp.broadcast_to(is_open, t.shape)
    top = jnp.max(t * is_open.astype(t.dtype))
    share = jax.nn.softmax(t / jnp.where(top == 0, 1, top) / temperature, where=is_open)
    location = jnp.sum(share * jnp.arange(1, len(t) + 1, dtype=t.dtype))
    return jnp.where((top > 0) & (temperature > 0), location, jnp.nan)


@array_function
def locate_change(
    y: ArrayLike, weights: schemes.Weights = "standard", *, row_weights: ArrayLike | None = None
) -> Int[Array, ""]:
    """Return the number of rows before the change: the first i that maximises t(i).

    The result is -1 for constant data and, under a trace, for data or weights that are not valid.

    Args:
        y: The data, of shape (n, d) or (n,).
        weights: As for `cusum`.
        row_weights: As for `cusum`.

    Example:
        >>> int(jaxseg.locate_change([0.0, 0.1, 0.0, 2.0, 2.1]))
        3
    """
    return peak(at_open_splits(y, weights, row_weights))


@array_function
def soft_change_location(
    y: ArrayLike,
    temperature: ArrayLike = 0.05,
    weights: schemes.Weights = "standard",
    *,
    row_weights: ArrayLike | None = None,
) -> Float[Array, ""]:
    """Return a differentiable change location: the mean of i under softmax(t(i) / (T max t)).

    It tends to `locate_change` as T falls to zero, and is NaN for constant data.

    Args:
        y: The data, of shape (n, d) or (n,).
        temperature: T, as a share of the statistic's maximum, so that it has no units.
        weights: As for `cusum`.
        row_weights: As for `cusum`.

    Example:
        >>> round(float(jaxseg.soft_change_location([0.0, 0.1, 0.0, 2.0, 2.1], 0.01)), 2)
        3.0
    """
    t, is_open = statistic(y, weights, row_weights)
    heat = jnp.asarray(
        checks.scalar(temperature, "temperature", checks.is_positive, "positive"), t.dtype
    )
    return _soft_peak(t, is_open, heat)


@array_function
def gram(y: ArrayLike) -> Float[Array, "n n"]:
    """Return X X^T, where X is `y` less each panel's mean, without making a copy of `y`.

    Args:
        y: The data, of shape (n, d) or (n,), with n at most 8192.

    Example:
        >>> jaxseg.gram([1.0, 3.0]).tolist()
        [[1.0, -1.0], [-1.0, 1.0]]
    """
    data = checks.panel(y)
    limits.require_gram(
        len(data), 3, "cusum and the solvers work on long data without it", data=data
    )
    result = over_panels(centred_gram, data)
    checks.explain_failure(data, result)
    return result


@array_function
def partial_sum_variance(cov: ArrayLike, n: int | None = None) -> Float[Array, " n-1"]:
    """Return a_i cov a_i^T, the variance of n^(-1/2) sum_{j <= i} (e_j - mean), for each i < n.

    Args:
        cov: The noise's (n, n) covariance, which takes O(n^2). Or its autocovariances at lags
            0, 1, ..., taken as zero past the last, which takes O(n) and builds nothing n x n.
        n: The number of positions. Autocovariances need it.

    Example:
        >>> jaxseg.partial_sum_variance([1.0], n=4).tolist()
        [0.1875, 0.25, 0.1875]
    """
    checked = checks.values(cov, "cov", np.isfinite, "finite")
    c = jnp.asarray(checked, float_type(checked.dtype))
    if c.ndim == 1 and len(c) and n is not None:
        return stationary_forms(c, checks.whole(n, "n", 2))
    if c.ndim != 2 or c.shape[0] != c.shape[1] or len(c) < 2 or n not in (None, len(c)):
        raise ValueError(
            "cov must be a square n x n matrix with n >= 2, or a vector of autocovariances "
            f"given together with n; got shape {c.shape} and n={n}"
        )
    return matrix_forms(c)
