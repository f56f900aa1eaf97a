"""Small operations, in the forms that XLA runs accurately and in few kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

_T = TypeVar("_T")
_STRIPS_FROM = 512
_SHORT_ROW = 16


def namespace(*arrays: Any) -> Any:
    """Return `jax.numpy` if any of these is a JAX array, and else NumPy."""
    for x in arrays:
        if type(x) is not np.ndarray and isinstance(x, jax.Array):  # the first test is far quicker
            return jnp
    return np


def is_spread(y: Array) -> bool:
    """Say whether `y` lies on a mesh over which the compiler may have split it."""
    mesh = jax.typeof(y).sharding.mesh
    return any(size > 1 for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)


def alike(tree: _T, *others: Any) -> _T:
    """Inside `shard_map`, let each array vary over every mesh axis that any of these does.

    A loop must start with the type that it ends with, and constants start out invariant.
    """

    def varying(x: Any) -> frozenset:
        kind = jax.typeof(x)
        return kind.vma if hasattr(kind, "vma") else kind.manual_axis_type.varying

    def cast(x: Any) -> Any:
        missing = tuple(axes - varying(x))
        if not missing:
            return x
        if hasattr(lax, "pcast"):
            return lax.pcast(x, missing, to="varying")
        return lax.pvary(x, missing)  # type: ignore[attr-defined]  # JAX 0.8

    axes = frozenset().union(*map(varying, jax.tree.leaves((tree, others))))
    return jax.tree.map(cast, tree)


@jax.custom_batching.custom_vmap
def of_any_lane(x: Array) -> Array:
    """Return a flag or a count, or under vmap its largest value, which is the same in all lanes."""
    return x


of_any_lane.def_vmap(lambda _, __, x: (of_any_lane(jnp.max(x)), False))


def stored(x: _T) -> _T:
    """Have a GPU compute a result once, and not again inside each kernel that reads it."""
    return lax.optimization_barrier(x)


def matmul(a: Array, b: Array) -> Array:
    """Multiply at full precision: by default a GPU rounds float32 factors to 10 bits."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def outer(x: Float[Array, "n d"]) -> Float[Array, "n n"]:
    """Return x x'. XLA has no symmetric product, so a tall one is built from its upper strips."""
    if len(x) < _STRIPS_FROM or namespace(x) is np:
        return matmul(x, x.T)
    step = -(-len(x) // 4)
    strips = [
        jnp.pad(matmul(x[i : i + step], x[i:].T), ((0, 0), (i, 0))) for i in range(0, len(x), step)
    ]
    upper = jnp.concatenate(strips)
    return jnp.triu(upper) + jnp.triu(upper, 1).T


def squared_norms(x: Float[Array, "rows d"]) -> Float[Array, " rows"]:
    return jnp.sum(x * x, axis=-1)


def norms(x: Float[Array, "rows d"]) -> Float[Array, " rows"]:
    return root(squared_norms(x))


def root(x: Array) -> Array:
    """Return the square root of the positive part, with derivative zero at zero."""
    flat = x <= 0
    xp = namespace(x)
    return xp.where(flat, 0, xp.sqrt(xp.where(flat, 1, x)))


def divide(top: Array, bottom: Array) -> Array:
    """Return the quotient, or zero with derivative zero where `bottom` is zero."""
    xp = namespace(top, bottom)
    return xp.where(bottom == 0, 0, top / xp.where(bottom == 0, 1, bottom))


def _reduce(combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """Reduce from zero, as a pair of halves. A CPU compiles a plain reduction to four kernels."""
    halves = tuple(jnp.split(jnp.pad(x, (0, len(x) % 2)), 2))
    zero = alike(jnp.zeros((), x.dtype), x)
    return combine(*lax.reduce(halves, (zero, zero), lambda a, b: tuple(map(combine, a, b)), (0,)))


def row_products(a: Float[Array, "rows d"], b: Float[Array, "rows d"]) -> Float[Array, " rows"]:
    """Short rows are added term by term, which fuses with what makes them. A reduction does not."""
    if namespace(a, b) is np:
        return np.einsum("ij,ij->i", a, b)  # type: ignore[return-value]
    if a.shape[1] > _SHORT_ROW:
        return jnp.sum(a * b, axis=1)
    first, *rest = jnp.unstack(a * b, axis=1)
    return sum(rest, first)


def total(x: Array) -> Array:
    return _reduce(lax.add, x)


def count_true(flags: Bool[Array, " m"]) -> Int[Array, ""]:
    return total(flags.astype(jnp.int32))


def highest(x: Array) -> Array:
    """Return the largest positive value or else zero, with no derivative."""
    return _reduce(lax.max, lax.stop_gradient(x))


def first_argmax(x: Float[Array, " m"], ulps: int = 4) -> Int[Array, ""]:
    """Return the first index of the maximum, counting values within rounding of it as ties."""
    top = jnp.max(x)
    return jnp.argmax(x >= top - ulps * jnp.finfo(x.dtype).eps * jnp.abs(top))


def min_and_argmin(x: Float[Array, "rows m"]) -> tuple[Float[Array, " rows"], Int[Array, " rows"]]:
    """Return each row's least value and where it first is, from one reduction."""

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        is_a = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(is_a, a[0], b[0]), lax.select(is_a, a[1], b[1])

    worst = jnp.array(jnp.inf, x.dtype), jnp.array(x.shape[1] - 1, jnp.int32)
    operands = x, lax.broadcasted_iota(jnp.int32, x.shape, 1)
    return lax.reduce(*alike((operands, worst)), better, (1,))


def column_sums(x: Float[Array, "n d"]) -> Float[Array, " d"]:
    """XLA's own reduction down columns is slower, and a product needs its operand written out.

    So quarters of the rows are added first, which fuses with whatever makes them.
    """
    if namespace(x) is np:
        return matmul(namespace(x).ones(len(x), x.dtype), x)
    size = len(x) // 4
    quarters = sum(x[i * size : (i + 1) * size] for i in range(1, 4)) + x[:size]
    return sum(x[4 * size :], matmul(jnp.ones(size, x.dtype), quarters))
