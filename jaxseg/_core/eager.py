"""Loops and indexing that are traced for JAX arrays, and run at once on NumPy arrays.

Code that is written in these and in `forms.namespace` is pure JAX under a trace, and needs no
compiling for a small problem on the host.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseg._core.forms import alike, namespace
from jaxseg._core.platforms import by_platform
from jaxseg._core.scans import recurrence
from jaxseg._runtime.cores import on_cores

Array: TypeAlias = Any  # of either library, which no one type describes
_THREADS_FROM = 2**18  # values; for fewer, threads would only wait for the interpreter


def _is_eager(*trees: Any) -> bool:
    return namespace(*jax.tree.leaves(trees)) is np


def fold(step: Callable[[Any, Any], Any], state: Any, items: Any) -> Any:
    """Update the state by each item along the leading axis."""
    if not _is_eager(state, items):
        return lax.scan(lambda *x: (step(*x), None), *alike((state, items)))[0]
    leaves, structure = jax.tree.flatten(items)
    for item in zip(*leaves, strict=True):
        state = step(state, jax.tree.unflatten(structure, item))
    return state


def accumulated(step: Callable[[Any, Any], tuple[Any, Any]], state: Any, items: Any) -> Any:
    """Return the outputs of `step`, which gives the next state and an output, as for `lax.scan`."""
    if not _is_eager(state, items):
        return lax.scan(step, *alike((state, items)))[1]
    outputs = []

    def recorded(state: Any, item: Any) -> Any:
        state, output = step(state, item)
        outputs.append(output)
        return state

    fold(recorded, state, items)
    return np.stack(outputs)


def each(function: Callable[[Any], Any], items: Any) -> Any:
    """Map over the leading axis, in NumPy on a thread each."""
    if not _is_eager(items):
        return jax.vmap(function)(alike(items))
    listed = fold(lambda done, item: [*done, item], [], items)
    quiet = np.errstate(all="ignore")
    run = on_cores if jax.tree.leaves(items)[0].size >= _THREADS_FROM else map
    results = list(run(quiet(function), listed))  # type: ignore[operator]
    return jax.tree.map(lambda *x: np.stack(x), *results)


def once(x: Array) -> Array:
    """Have XLA store a finite result. It repeats all that is cheaper than a division where read."""
    return x if namespace(x) is np else x / (1 + 0 * x)


def in_chunks(x: Array, count: int) -> Array:
    """Split the leading axis into so many equal chunks, with zeros to fill the last."""
    xp = namespace(x)
    more = (-len(x) % count, *x.shape[1:])
    return xp.concatenate([x, xp.zeros_like(x, shape=more)]).ravel().reshape(count, -1, *more[1:])


def shifted(x: Array, by: int, axis: int = 0, size: int | None = None) -> Array:
    """Return x[i + by] at each i below `size`, or zero past the ends."""
    size = size or x.shape[axis]
    if namespace(x) is jnp:
        edges = [(0, 0, 0)] * x.ndim
        edges[axis] = -by, by + size - x.shape[axis], 0
        return lax.pad(x, alike(jnp.zeros((), x.dtype), x), edges)
    result = np.zeros((*x.shape[:axis], size, *x.shape[axis + 1 :]), x.dtype)
    target = result.swapaxes(0, axis)[max(-by, 0) :]
    kept = x.swapaxes(0, axis)[max(by, 0) :][: len(target)]
    target[: len(kept)] = kept
    return result


def extended(x: Array, before: int, size: int) -> Array:
    """Return `size` entries along the last axis, of which the first and any past its end are zero.

    XLA stores a concatenation, where it would fuse a pad, and then not vectorize what reads it.
    """
    if namespace(x) is np:
        return shifted(x, -before, x.ndim - 1, size)
    x = x[..., : size - before]
    after = size - before - x.shape[-1]
    zero = 0 * x[..., :1]  # a constant would be turned into a pad
    left, right = (jnp.broadcast_to(zero, (*x.shape[:-1], count)) for count in (before, after))
    return jnp.concatenate([left, x, right], axis=-1)


def running_max(x: Array, reverse: bool = False) -> Array:
    if namespace(x) is jnp:
        return lax.cummax(x, reverse=reverse)
    return np.maximum.accumulate(x[::-1])[::-1] if reverse else np.maximum.accumulate(x)


def _added(zeros: Array, x: Array, groups: Array) -> Array:
    """A GPU's scatter adds in any order, so its sums, and then ties, differ from run to run."""
    goes_on = groups[1:] == groups[:-1]
    sums = recurrence(jnp.pad(goes_on, (1, 0)).astype(x.dtype), x)
    beyond = len(zeros) + jnp.arange(len(groups), dtype=groups.dtype)
    places = jnp.where(jnp.pad(goes_on, (0, 1)) | (groups >= len(zeros)), beyond, groups)
    return zeros.at[places].set(sums, mode="drop", unique_indices=True)


def grouped(how: str, x: Array, groups: Array, count: int) -> Array:
    """Reduce rows by "add", or from zero by "max", into groups whose numbers do not fall."""
    result = namespace(x).zeros_like(x, shape=(count, *x.shape[1:]))
    if namespace(x) is jnp:

        def scattered(result: Array, x: Array, groups: Array) -> Array:
            return getattr(result.at[groups], how)(x, indices_are_sorted=True)

        if how == "max" or not jnp.issubdtype(x.dtype, jnp.floating):
            return scattered(result, x, groups)
        return by_platform(result, x, groups, sequential=scattered, parallel=_added, like=result)
    starts = np.flatnonzero(np.append(True, groups[1:] != groups[:-1]))
    reduce = np.add.reduceat if how == "add" else np.maximum.reduceat
    result[groups[starts]] = x if len(starts) == len(x) else reduce(x, starts)
    return result


def top(x: Array, axis: int = 0) -> Array:
    """Return the maximum, with a derivative that holds in any compiled program.

    That of JAX's own looks for an equal value, and is NaN if XLA has rounded that otherwise.
    """
    if namespace(x) is np:
        return x.max(axis=axis)
    return _top(x, axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _top(x: Array, axis: int) -> Array:
    return x.max(axis=axis)


@_top.defjvp
def _top_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    [x], [tangent] = primals, tangents
    is_first = jax.nn.one_hot(x.argmax(axis=axis), x.shape[axis], dtype=x.dtype, axis=axis)
    return _top(x, axis), jnp.sum(tangent * is_first, axis=axis)


def largest(x: Array, count: int) -> Array:
    """Return the indices of the largest values, from the largest down."""
    if namespace(x) is jnp:
        return lax.top_k(lax.stop_gradient(x), count)[1]
    return np.argsort(-x, kind="stable")[:count]
