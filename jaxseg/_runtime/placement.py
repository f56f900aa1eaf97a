"""Letting the array functions run wherever their arguments lie."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, PartitionSpec, reshard, use_abstract_mesh

from jaxseg._runtime import route

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _is_list(value: Any) -> bool:
    return isinstance(value, list)  # a long one would be slow to walk


def _explicit_mesh(arrays: list[jax.Array]) -> AbstractMesh | None:
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _on_automatic_axes(call: Callable[..., _T], arguments: Any, mesh: AbstractMesh) -> _T:
    """Leave the layout of all that is in between to the compiler, which sums panels in place.

    A result with the data's shape is sharded as the data is, and the rest are replicated.
    """
    leaves, structure = jax.tree.flatten(arguments, is_leaf=_is_list)
    data = next((x for x in leaves if isinstance(x, jax.Array) and x.ndim == 2), None)
    where = [i for i, x in enumerate(leaves) if isinstance(x, jax.Array)]

    def layout(result: jax.Array) -> PartitionSpec:
        if data is None or result.shape[-2:] != data.shape:
            return PartitionSpec()
        return PartitionSpec(*[None] * (result.ndim - 2), *jax.typeof(data).sharding.spec)

    with use_abstract_mesh(
        mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    ):
        for i in where:
            leaves[i] = reshard(leaves[i], PartitionSpec())
        args, kwargs = jax.tree.unflatten(structure, leaves)
        results = call(*args, **kwargs)
    with use_abstract_mesh(mesh):
        return jax.tree.map(lambda x: reshard(x, layout(x)), results)


def array_function(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Make a function accept explicitly sharded arrays, and pass a transfer guard.

    The guard stays in force if the caller passes an array from the host. Otherwise all that moves
    is the function's own constants.
    """

    @functools.wraps(function)
    def placed(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        leaves = jax.tree.leaves((args, kwargs), is_leaf=_is_list)
        from_host = any(isinstance(x, np.ndarray | list) for x in leaves)
        mesh = _explicit_mesh([x for x in leaves if isinstance(x, jax.Array)])
        guard = contextlib.nullcontext() if from_host else jax.transfer_guard("allow")
        with guard, route.explained():
            if mesh is None:
                return function(*args, **kwargs)
            return _on_automatic_axes(function, (args, kwargs), mesh)

    return placed
