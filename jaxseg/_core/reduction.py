"""Wide data as fewer than n panels with the same distances between rows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import alike, divide, matmul, namespace, outer, root, stored
from jaxseg._core.passes import step_sizes, sum_over_columns
from jaxseg._core.platforms import by_platform
from jaxseg._core.scans import latest, running
from jaxseg._core.segments import Mass, Rows, as_rows, power_of_two

_MAX_CHOLESKY_ROWS = 256
_MAX_REDUCED_ROWS = 2048  # past this, factoring costs more than the solvers' passes over d
_LARGE_STEP = 2  # times the geometric mean of the steps


def is_wide(shape: tuple[int, ...]) -> bool:
    return shape[1] > shape[0] <= _MAX_REDUCED_ROWS


def reduced_width(shape: tuple[int, ...]) -> int:
    return shape[0] if is_wide(shape) else shape[1]


def _by_eigenvectors(correlation: Float[Array, "m m"]) -> Float[Array, "m m"]:
    spectrum, basis = jnp.linalg.eigh(correlation)
    return basis * root(spectrum)[None, :]


def _by_pivoted_cholesky(correlation: Float[Array, "m m"]) -> Float[Array, "m m"]:
    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, left = state
        pivot = jnp.argmax(left)
        column = (correlation[pivot] - matmul(factor, factor[pivot])) * lax.rsqrt(left[pivot])
        spent = left[pivot] <= 8 * jnp.finfo(left.dtype).eps
        column = jnp.where(spent | (left == 0), 0, jnp.clip(column, -root(left), root(left)))
        left = jnp.where(jnp.arange(len(left)) == pivot, 0, left - column**2)
        return lax.dynamic_update_index_in_dim(factor, column, j, axis=1), left

    start = alike((jnp.zeros_like(correlation), jnp.diagonal(correlation)))
    return lax.fori_loop(0, len(correlation), eliminate, start)[0]


def _factor(gram: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Return F with F F' = gram, which may be singular. Each row keeps its relative accuracy.

    On a CPU a small matrix takes Cholesky's loop. LAPACK's threads spin on after a call, and slow
    the next matrix product by more than that whole loop takes.
    """
    size = root(jnp.diagonal(gram))
    correlation = divide(gram, size[:, None] * size[None, :])
    on_cpu = _by_pivoted_cholesky if len(gram) <= _MAX_CHOLESKY_ROWS else _by_eigenvectors
    factor = by_platform(correlation, sequential=on_cpu, parallel=_by_eigenvectors, like=gram)
    return size[:, None] * factor


def eigen_factor(gram: Float[Array, "m m"]) -> tuple[Array, Array]:
    """Return F with F F' = gram, which may be singular, and a generalized inverse of F'."""
    xp = namespace(gram)
    size = root(gram.diagonal())[:, None]
    values, vectors = xp.linalg.eigh(divide(gram, size * size.T))
    is_resolved = values > 4 * float(np.finfo(np.float32).eps) * values[-1]
    values = root(values * is_resolved.astype(gram.dtype))[None]
    return size * vectors * values, divide(vectors, size * values)


@jax.custom_jvp
def factored(gram: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Return m columns with this Gram matrix, for a smooth function of that alone."""
    return eigen_factor(gram)[0]


@factored.defjvp
def _factored_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Any rotation will do, so it is held fixed. Eigenvectors have no derivative at a tie.
    factor, inverse = eigen_factor(*primals)
    moved = matmul(tangents[0], inverse)
    return factor, moved - matmul(factor, matmul(inverse.T, moved)) / 2


def _add_up(steps: Float[Array, "n-1 d"]) -> Float[Array, "n d"]:
    return running(jnp.add, jnp.pad(steps, ((1, 0), (0, 0))))


def stand_in(gram: Float[Array, "n n"]) -> Float[Array, "n n-1"]:
    """Return n-1 panels with the given centred Gram matrix. Repeated rows stay exactly equal."""
    steps = jnp.diff(jnp.diff(gram, axis=0), axis=1)
    rounding = jnp.finfo(gram.dtype).eps * (jnp.diagonal(gram)[1:] + jnp.diagonal(gram)[:-1])
    moves = ~(jnp.diagonal(steps) <= rounding)
    return _add_up(_factor(jnp.where(moves[:, None] & moves[None, :], steps, 0)))


@jax.custom_jvp
def _contrast_gram(y: Float[Array, "n d"], parent: Int[Array, " n-1"], scale: Array) -> Array:
    def product(x: Array, _: Array, parent: Array, scale: Array) -> Array:
        return outer((x[1:] - x[parent]) * (1 / scale))

    return sum_over_columns(product, y, parent, scale)


@_contrast_gram.defjvp
def _contrast_gram_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The tangent's contrasts are taken after the product, where it is n x n.
    y, parent, scale = primals
    half = matmul(tangents[0], ((y[1:] - y[parent]) * (1 / scale)).T) / scale
    half = half[1:] - half[parent]
    return _contrast_gram(*primals), half + half.T


class Contrasts(NamedTuple):
    """The rows in a basis of n-1 differences, chosen so that their Gram matrix loses little.

    The Gram matrix of levels loses small jumps beside a huge one, and that of steps loses the slow
    variation. So a row that follows a large step, or none, is an anchor and is measured from the
    row before it. Every other row is measured from the last anchor.
    """

    is_anchor: Bool[Array, " n"]
    gram: Float[Array, "n-1 n-1"]
    factor: Float[Array, "n-1 n-1"]  # has no derivative
    scale: Float[Array, ""]

    def parent(self) -> Int[Array, " n-1"]:
        return _parent(self.is_anchor)

    def coordinates(self) -> Float[Array, "n n-1"]:
        """Return which differences add up to each row less the first."""
        row = jnp.arange(len(self.is_anchor))
        leads_on = (self.is_anchor | jnp.roll(self.is_anchor, -1))[None, 1:]
        used = (row[None, 1:] == row[:, None]) | ((row[None, 1:] < row[:, None]) & leads_on)
        return used.astype(self.gram.dtype)

    def rows(self, mass: Mass) -> Rows:
        siblings = ~(self.is_anchor[1:] | self.is_anchor[:-1])
        steps = self.factor - jnp.where(siblings[:, None], jnp.roll(self.factor, 1, axis=0), 0)
        levels = _add_up(steps)
        return Rows((levels, _add_up(steps - jnp.diff(levels, axis=0))), mass, self.scale)


def _parent(is_anchor: Bool[Array, " n"]) -> Int[Array, " n-1"]:
    before = jnp.arange(len(is_anchor) - 1, dtype=jnp.int32)
    return jnp.where(is_anchor[1:], before, latest(is_anchor)[:-1])


def contrasts(y: Float[Array, "n d"]) -> Contrasts:
    size = stored(step_sizes(lax.stop_gradient(y)))  # or XLA reads the data again for its maximum
    usual = jnp.exp(jnp.mean(jnp.log(jnp.where(size > 0, size, 1)), where=size > 0))
    is_anchor = jnp.pad((size == 0) | (size > _LARGE_STEP * usual), (1, 0), constant_values=True)
    scale = power_of_two(jnp.max(size))
    gram = _contrast_gram(y, _parent(is_anchor), scale)
    return Contrasts(is_anchor, gram, _factor(lax.stop_gradient(gram)), scale)


def reduced(y: Float[Array, "n d"], mass: Mass) -> Rows:
    """Return the data to search in, which has no derivative: if wide, rotated onto n-1 panels."""
    y, mass = lax.stop_gradient((y, mass))
    return contrasts(y).rows(mass) if is_wide(y.shape) else as_rows(y, mass)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shortcut(kernel: Callable[..., Any], rows: Rows, y: Array, mass: Mass, *args: Any) -> Any:
    return kernel(rows, *args)


@_shortcut.defjvp
def _shortcut_jvp(kernel: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    def in_full(y: Array, mass: Mass, *args: Any) -> Any:
        return kernel(as_rows(y, mass), *args)

    return jax.jvp(in_full, primals[1:], tangents[1:])


def evaluate(kernel: Callable[..., Any], rows: Rows, y: Array, mass: Mass, *args: Any) -> Any:
    """Return `kernel(rows, *args)` for `rows = reduced(y, mass)`, with its derivatives.

    They are taken on the panels themselves, since a rotation has none where its rank changes.
    """
    return _shortcut(kernel, rows, y, mass, *args)
