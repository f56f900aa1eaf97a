"""Sums over panels that are spread over the devices and processes of a mesh."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxseg._runtime.collective import same_in_each_process

Kernel = Callable[[jax.Array], Any]
_T = TypeVar("_T")
_AXIS = "panels"


def local_devices(mesh: Mesh | None) -> Mesh | None:
    """Return this process's part of a mesh as one axis, or None for the default device."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, such as jax.make_mesh((jax.device_count(),), "
            "('panels',))"
        )
    return Mesh(np.array(mesh.local_devices), (_AXIS,))


@functools.cache
def spread(kernel: Kernel, mesh: Mesh) -> Any:
    """Run a kernel on each device's columns. Only its results cross between devices."""

    def summed(block: jax.Array) -> Any:
        terms = kernel(block)
        if "leaders" in terms:  # these are not added, so each device has a slot of its own
            is_this_device = jax.nn.one_hot(jax.lax.axis_index(_AXIS), mesh.size, dtype=block.dtype)
            terms = terms | {"leaders": is_this_device[:, None, None] * terms["leaders"][None]}
        return jax.lax.psum(terms, _AXIS)

    columns = PartitionSpec(None, _AXIS)
    mapped = jax.shard_map(
        summed, mesh=mesh, in_specs=columns, out_specs=PartitionSpec(), check_vma=False
    )
    return jax.jit(mapped, in_shardings=NamedSharding(mesh, columns))


def run(kernel: Kernel, block: np.ndarray | jax.Array, mesh: Mesh) -> Any:
    if isinstance(block, jax.Array):
        block = jax.device_put(block, NamedSharding(mesh, PartitionSpec(None, _AXIS)))
    return spread(kernel, mesh)(block)


def devices_of(y: jax.Array) -> Mesh:
    return Mesh(np.array(sorted(y.devices(), key=lambda device: device.id)), (_AXIS,))


def _add_rows(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.sum(axis=0), tree)


def add_processes(tree: Any, mesh: Mesh) -> Any:
    """Add equal-shaped host arrays over the processes of a mesh, by one all-reduce each."""
    one_each = list({device.process_index: device for device in mesh.devices.flat}.values())
    processes = Mesh(np.array(one_each), (_AXIS,))
    rows, whole = (
        NamedSharding(processes, spec) for spec in (PartitionSpec(_AXIS), PartitionSpec())
    )
    stacked = jax.tree.map(
        lambda x: jax.make_array_from_process_local_data(rows, np.asarray(x)[None]), tree
    )
    try:
        with same_in_each_process(mesh):
            total = jax.jit(_add_rows, out_shardings=whole)(stacked)
        return jax.tree.map(
            lambda x: np.asarray(jax.block_until_ready(x).addressable_data(0)), total
        )
    except (RuntimeError, ValueError) as error:
        raise ConnectionError(
            f"another process of the job was lost; see its log, then start all again ({error})"
        ) from error


def agreed(
    work: Callable[[], _T], mesh: Mesh | None, size: Callable[[_T], int] = lambda _: 0
) -> _T:
    """Run `work` here, and make its failure in any process an error in all, so that none waits.

    The `size` of its result must be the same everywhere.
    """
    if local_devices(mesh) is None or mesh is None or not mesh.is_multi_process:
        return work()
    is_this_process = np.eye(jax.process_count())[jax.process_index()]
    mine = -1
    try:
        result = work()
        mine = size(result)
    finally:
        sizes = add_processes(is_this_process * mine, mesh).astype(int)
    if (sizes < 0).any():
        raise ValueError(f"process {np.argmax(sizes < 0)} could not read its panels; see its log")
    if len(set(sizes[sizes > 0])) > 1:
        raise ValueError(
            f"the processes' data differ in their numbers of positions: {sizes.tolist()}"
        )
    return result
