"""The one pass over wide data. Disk, devices and hosts are all the same sum over panels."""

from collections.abc import Collection, Iterator
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from jaxseg._core import blocks, checks, limits, standardize
from jaxseg._core.cusum import cusum_energy
from jaxseg._core.gram import centred_gram, row_sums
from jaxseg._data import sharding
from jaxseg._data.sources import Source

Statistic = Literal["cusum", "moments", "distances"]
Sums = dict[str, np.ndarray]
GRAM_COPIES = 14  # n x n matrices alive at once in the default method


def _cusum(block: jax.Array) -> dict[str, jax.Array]:
    return {"energy": cusum_energy(block)}


def _moments(block: jax.Array) -> dict[str, jax.Array]:
    return {"gram": centred_gram(block), "row_sums": row_sums(block)}


KERNELS = {"cusum": _cusum, "moments": _moments, "distances": standardize.step_products}


def empty(n: int, wanted: Collection[Statistic]) -> Sums:
    shapes: dict[str, dict[str, tuple[int, ...]]] = {
        "cusum": {"energy": (n - 1,)},
        "moments": {"gram": (n, n), "row_sums": (n,)},
        "distances": {"distances": (n, n), "pairs": (n, n), "usable": ()},
    }
    counts = {"count": np.zeros(()), "gaps": np.zeros(())}
    return counts | {
        name: np.zeros(shape) for kind in wanted for name, shape in shapes[kind].items()
    }


def _local(source: Source, wanted: Collection[Statistic], mesh: Mesh | None) -> Sums:
    n, devices = source.n, 1 if mesh is None else mesh.size
    if set(wanted) != {"cusum"}:
        limits.require_gram(
            n, GRAM_COPIES, 'use method="cusum", or segment stretches of rows apart'
        )
    width = devices * blocks.block_width(n, -(-(source.d or 2**40) // devices), source.dtype)
    count = first = 0

    def counted() -> Iterator[np.ndarray]:
        nonlocal count, first
        for block in source.blocks(width, "summing panels"):
            first, count = count, count + block.shape[1]
            yield block

    def kernel(block: np.ndarray) -> dict[str, Any]:
        if np.isfinite([block.max(), block.min()]).all():
            return {
                k: v for kind in wanted for k, v in sharding.run(KERNELS[kind], block, mesh).items()
            }
        checks.require_finite(block, allow_nan="distances" in wanted, first_column=first)
        return sharding.run(standardize.pair_distances, block, mesh) | {
            "gaps": np.isnan(block).sum()
        }

    found = blocks.sum_blocks(kernel, blocks.staged(counted(), width))
    if not all(np.isfinite(x).all() for x in found.values()):
        raise ValueError("the data overflows when squared; rescale it or use float64")
    sums = {name: zero + found.get(name, 0) for name, zero in empty(n, wanted).items()}
    sums["count"] += count
    if "steps" in found:
        products = np.pad(found["steps"].cumsum(axis=0).cumsum(axis=1), (1, 0))
        sums["distances"] += np.diagonal(products)[:, None] + np.diagonal(products) - 2 * products
        sums["pairs"] += found["complete"]
        sums["usable"] += found["complete"]
    if "gapped" in found:
        sums["usable"] += found["gapped"]
    return sums


def accumulate(source: Source, wanted: Collection[Statistic], mesh: Mesh | None) -> Sums:
    """Return the wanted statistics in float64, added over all panels of all processes."""
    local = sharding.local_devices(mesh)
    sums = sharding.agreed(lambda: _local(source, wanted, local), mesh, lambda _: source.n)
    return (
        sharding.add_processes(sums, mesh) if mesh is not None and mesh.is_multi_process else sums
    )
