"""The quadratic forms a_i C a_i^T, for a full matrix and for stationary noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import matmul

_SAMPLED_ROWS = 256


def bridge_variance(n: int, dtype: Any) -> Float[Array, " n-1"]:
    """Return (i/n)(1 - i/n), in floating point because i(n-i) overflows int32."""
    i = jnp.arange(1, n)
    return (i.astype(dtype) / n) * ((n - i).astype(dtype) / n)


def double_centre(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    matrix = matrix - jnp.mean(matrix, axis=0, keepdims=True)
    return matrix - jnp.mean(matrix, axis=1, keepdims=True)


def _triangle_sums(matrix: Float[Array, "n n"], axis: int) -> tuple[Array, Array]:
    """Sum along an axis, on and below the diagonal and above it, in one reading."""
    is_lower = jnp.tri(len(matrix), dtype=bool)
    lower = jnp.sum(jnp.where(is_lower, matrix, 0), axis=axis)
    return lower, jnp.sum(jnp.where(is_lower, 0, matrix), axis=axis)


@jax.jit
def matrix_forms(matrix: Float[Array, "n n"]) -> Float[Array, " n-1"]:
    """Return every a_i C a_i^T in O(n^2), with no temporary of the matrix's size.

    It is B - p R + p^2 T over n, where B is the sum of the leading i x i block, R that of its rows
    and its columns in full, T the total and p = i / n. Past the middle the trailing block gives
    the same, and has lost fewer digits.
    """
    n = len(matrix)
    # Adding u[j] + u[k] to C[j, k] changes no form, so some rows' mean comes off to keep digits.
    level = lax.stop_gradient(jnp.mean(matrix[:: max(n // _SAMPLED_ROWS, 1)], axis=0))
    matrix = (matrix - level[None, :]) - (level - level[n // 2])[:, None]
    left, right = _triangle_sums(matrix, axis=1)
    below, above = _triangle_sums(matrix, axis=0)
    leading = left + above
    trailing = right + below

    split = jnp.arange(1, n)[:, None]
    is_leading = split <= n // 2
    inside = (jnp.arange(n)[None, :] < split) == is_leading
    share = jnp.minimum(split, n - split).astype(matrix.dtype) / n
    block = jnp.where(is_leading, leading[None], trailing[None])
    terms = jnp.where(inside, block - share * (leading + trailing)[None], 0)
    return jnp.sum(terms + share**2 * leading[None], axis=1) / n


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
    left = i.astype(c.dtype) / n
    right = (n - i).astype(c.dtype) / n
    head = b[jnp.minimum(i, len(b) - 1)]
    tail = b[jnp.minimum(n - i, len(b) - 1)]
    return left * right * long_run + (left * right * b[-1] - right * head - left * tail) / n


def lag_means(matrix: Float[Array, "m m"], lags: int) -> Float[Array, " lags"]:
    """Return the mean of each of the first `lags` diagonals."""
    m = len(matrix)
    lag = jnp.arange(lags)[:, None]
    column = jnp.arange(m)[None, :] + lag
    band = matrix[jnp.arange(m)[None, :], jnp.minimum(column, m - 1)]
    total = matmul(jnp.where(column < m, band, 0), jnp.ones(m, matrix.dtype))
    return total / (m - lag[:, 0]).astype(matrix.dtype)
