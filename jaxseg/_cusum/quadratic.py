"""The quadratic forms a_i C a_i^T, for a full matrix and for stationary noise."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxseg._core.forms import matmul


def bridge_variance(n: int, dtype: Any) -> Float[Array, " n-1"]:
    """Return (i/n)(1 - i/n), in floating point because i(n-i) overflows int32."""
    i = jnp.arange(1, n)
    return (i.astype(dtype) / n) * ((n - i).astype(dtype) / n)


def _from_nearer_end(forward: Array, backward: Array) -> Array:
    """Take each form from the shorter of its two equal sums, which has lost fewer digits."""
    n = len(forward)
    return jnp.where(jnp.arange(1, n) <= n // 2, forward[:-1], backward[:-1][::-1])


def double_centre(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    matrix = matrix - jnp.mean(matrix, axis=0, keepdims=True)
    return matrix - jnp.mean(matrix, axis=1, keepdims=True)


def leading_sums(centred: Float[Array, "n n"]) -> Float[Array, " n-1"]:
    """Return the sums of the leading i x i blocks of a symmetric matrix whose rows sum to zero."""
    n = len(centred)
    below = jnp.sum(centred * jnp.tri(n, k=-1, dtype=centred.dtype), axis=1)
    steps = 2 * below + jnp.diagonal(centred)
    return _from_nearer_end(jnp.cumsum(steps), -jnp.cumsum(steps[::-1]))


def matrix_forms(matrix: Float[Array, "n n"]) -> Float[Array, " n-1"]:
    """Return every a_i C a_i^T in O(n^2)."""
    return leading_sums(double_centre((matrix + matrix.T) / 2)) / len(matrix)


def stationary_forms(autocovariance: Float[Array, " lags"], n: int) -> Float[Array, " n-1"]:
    """Return every a_i C a_i^T in O(n), for the Toeplitz C that is zero past the last lag.

    A sum of m rows has variance W(m) = m L - B(m), with L the long-run variance and
    B(m) = 2 sum_r min(r, m) c(r). Only the bounded B enters a difference, so nothing cancels
    even when n is large and L is zero.
    """
    c = autocovariance[:n]
    beyond = jnp.cumsum(c[:0:-1])[::-1]
    long_run = c[0] + 2 * jnp.sum(c[1:])
    b = 2 * jnp.concatenate([jnp.zeros(1, c.dtype), jnp.cumsum(beyond)])
    i = jnp.arange(1, n)
    left, right = i.astype(c.dtype) / n, (n - i).astype(c.dtype) / n
    head, tail = b[jnp.minimum(i, len(b) - 1)], b[jnp.minimum(n - i, len(b) - 1)]
    return left * right * long_run + (left * right * b[-1] - right * head - left * tail) / n


def lag_means(matrix: Float[Array, "m m"], lags: int) -> Float[Array, " lags"]:
    """Return the mean of each of the first `lags` diagonals."""
    m = len(matrix)
    lag = jnp.arange(lags)[:, None]
    column = jnp.arange(m)[None, :] + lag
    band = matrix[jnp.arange(m)[None, :], jnp.minimum(column, m - 1)]
    total = matmul(jnp.where(column < m, band, 0), jnp.ones(m, matrix.dtype))
    return total / (m - lag[:, 0]).astype(matrix.dtype)
