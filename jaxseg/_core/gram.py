"""The Gram matrix of the centred panels, and a small matrix that can stand in for them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.cusum import centre
from jaxseg._core.forms import matmul, outer, root, sum_over_columns
from jaxseg._core.quadratic import double_centre, leading_sums

_MAX_CHOLESKY_ROWS = 256
_MAX_REDUCED_ROWS = 2048  # past this, factoring costs more than the solvers' passes over d


def _product(y: Float[Array, "n d"]) -> Float[Array, "n n"]:
    x = y - y[0]  # enough to keep the digits; the rest of the centring is n x n work
    return outer(x)


@jax.custom_jvp
def _gram(y: Float[Array, "n d"]) -> Float[Array, "n n"]:
    return double_centre(sum_over_columns(_product, y))


@_gram.defjvp
def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Centring is linear, so the tangent is centred after the product, where it is n x n.
    half = matmul(tangents[0], centre(*primals).T)
    half = half - jnp.mean(half, axis=0)
    return _gram(*primals), half + half.T


@jax.jit
def centred_gram(y: Float[Array, "n d"]) -> Float[Array, "n n"]:
    return _gram(y)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Moments:
    """What the paper's estimators need of the data. Each array adds over panels."""

    gram: Float[Array, "m m"]  # of as many leading rows as the estimators look at, at any levels
    row_sums: Float[Array, " n"]
    count: Float[Array, ""]
    energy: Float[Array, " n-1"]  # the CUSUM statistic before weighting
    computed_in: np.dtype = dataclasses.field(metadata={"static": True})  # sets their rounding

    @property
    def shape(self) -> tuple[int]:
        return (self.row_sums.shape[0],)


@functools.partial(jax.jit, static_argnums=3)
def moments(
    gram: Float[Array, "n n"], row_sums: Float[Array, " n"], count: Array, computed_in: np.dtype
) -> Moments:
    return Moments(gram, row_sums, count, leading_sums(gram), computed_in)


@jax.jit
def row_sums(y: Float[Array, "n d"]) -> Float[Array, " n"]:
    return centre(sum_over_columns(lambda x: jnp.sum(x - x[0], axis=1, keepdims=True), y))[:, 0]


def _square_root(correlation: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Return F with F F' = correlation, which may be singular.

    A small matrix takes Cholesky with pivoting. LAPACK's threads spin on after a call, and slow
    the next matrix product by more than this whole loop takes.
    """
    m = len(correlation)
    if m > _MAX_CHOLESKY_ROWS:
        spectrum, basis = jnp.linalg.eigh(correlation)
        return basis * root(spectrum)[None, :]

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, left = state
        pivot = jnp.argmax(left)
        column = (correlation[pivot] - matmul(factor, factor[pivot])) * lax.rsqrt(left[pivot])
        spent = left[pivot] <= 8 * jnp.finfo(left.dtype).eps
        column = jnp.where(spent | (left == 0), 0, jnp.clip(column, -root(left), root(left)))
        return factor.at[:, j].set(column), (left - column**2).at[pivot].set(0)

    start = jnp.zeros_like(correlation), jnp.diagonal(correlation)
    return lax.fori_loop(0, m, eliminate, start)[0]


def stand_in(gram: Float[Array, "n n"]) -> Float[Array, "n n-1"]:
    """Return n-1 panels with the given centred Gram matrix.

    The factor is that of the correlations between successive differences, so that small
    differences keep their relative accuracy and repeated rows stay exactly equal.
    """
    steps = jnp.diff(jnp.diff(gram, axis=0), axis=1)
    rounding = jnp.finfo(gram.dtype).eps * (jnp.diagonal(gram)[1:] + jnp.diagonal(gram)[:-1])
    size = root(jnp.where(jnp.diagonal(steps) <= rounding, 0, jnp.diagonal(steps)))
    inverse = jnp.where(size == 0, 0, 1 / jnp.where(size == 0, 1, size))
    factor = size[:, None] * _square_root(inverse[:, None] * steps * inverse[None, :])
    return matmul(jnp.tri(len(gram), len(gram) - 1, k=-1, dtype=gram.dtype), factor)


def is_wide(shape: tuple[int, ...]) -> bool:
    return shape[1] > shape[0] <= _MAX_REDUCED_ROWS


@jax.custom_jvp
def _rotation(gram: Float[Array, "n n"]) -> Float[Array, "n n-1"]:
    return stand_in(gram)


@_rotation.defjvp
def _rotation_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Any dF with dF F' + F dF' = dG serves callers that see F only through G, and this one,
    # unlike the derivative of the factorisation, exists when G is singular.
    factor = centre(_rotation(*primals))
    with jax.default_matmul_precision("highest"):
        inverse = jnp.linalg.pinv(factor, rtol=jnp.finfo(factor.dtype).eps ** 0.5)
    half = matmul(tangents[0], inverse.T)
    return _rotation(*primals), half - matmul(factor, matmul(inverse, half)) / 2


def reduced(y: Float[Array, "n d"]) -> Float[Array, "n m"]:
    """Return `y`, or for wide data a rotation of it onto fewer than n panels."""
    return _rotation(centred_gram(y)) if is_wide(y.shape) else y
