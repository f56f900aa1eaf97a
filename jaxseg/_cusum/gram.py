"""The Gram matrix of the centred panels, and the other sums over panels."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxseg._core.forms import matmul, outer
from jaxseg._core.passes import sum_over_columns
from jaxseg._cusum.energy import centre
from jaxseg._cusum.quadratic import double_centre, matrix_forms


def _product(y: Float[Array, "n d"], first: Float[Array, "1 d"]) -> Float[Array, "n-1 n-1"]:
    return outer(y[1:] - first)  # enough to keep the digits; the rest of the centring is n x n work


@jax.custom_jvp
def _gram(y: Float[Array, "n d"]) -> Float[Array, "n n"]:
    return double_centre(jnp.pad(sum_over_columns(_product, y), (1, 0)))


@_gram.defjvp
def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Centring is linear, so the tangent is centred after the product, where it is n x n.
    half = matmul(tangents[0], centre(*primals).T)
    half = half - jnp.mean(half, axis=0, keepdims=True)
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
    return Moments(gram, row_sums, count, len(gram) * matrix_forms(gram), computed_in)


@jax.jit
def row_sums(y: Float[Array, "n d"]) -> Float[Array, " n"]:
    sums = sum_over_columns(lambda x, first: jnp.sum(x - first, axis=1), y)
    return sums - jnp.mean(sums)
