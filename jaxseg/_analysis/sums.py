"""The one pass over wide data. Disk, devices and hosts are all the same sum over panels."""

from collections.abc import Collection, Iterator
from typing import Literal

import jax
import numpy as np
from jax.sharding import Mesh

from jaxseg._core import standardize
from jaxseg._core.cusum import columns_energy, cusum_energy, rows_energy
from jaxseg._core.gram import centred_gram, row_sums
from jaxseg._input.sources import Source
from jaxseg._runtime import blocks, checks, limits, sharding
from jaxseg._runtime.cores import on_cores
from jaxseg._runtime.progress import bar

Statistic = Literal["cusum", "moments", "distances"]
Sums = dict[str, np.ndarray]
_IN_PLACE_WIDTH = 2**19
GRAM_COPIES = 14  # n x n matrices alive at once in the default method


def _cusum(block: jax.Array) -> dict[str, jax.Array]:
    return {"energy": cusum_energy(block)}


def _moments(block: jax.Array) -> dict[str, jax.Array]:
    block = block.astype(float)  # in float32 a huge jump would swamp a small one
    return {"gram": centred_gram(block), "row_sums": row_sums(block)}


KERNELS: dict[Statistic, sharding.Kernel] = {
    "cusum": _cusum,
    "moments": _moments,
    "distances": standardize.step_products,
}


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


def _cusum_in_place(source: Source, y: np.ndarray) -> Sums:
    """Sum blocks of a mapped file where they lie: copying them would cost more than the CUSUM."""
    by_rows = not y.flags.c_contiguous
    whole, sums = jax.device_put(np.asarray(y.T if by_rows else y)), empty(source.n, ["cusum"])

    def energy(start: int) -> tuple[int, np.ndarray]:
        width = min(_IN_PLACE_WIDTH, y.shape[1] - start)
        return width, np.asarray((rows_energy if by_rows else columns_energy)(whole, start, width))

    with bar("summing panels", source.d, source.shows_progress) as shown:
        for width, term in on_cores(energy, range(0, y.shape[1], _IN_PLACE_WIDTH)):
            sums["energy"] += term
            sums["count"] += width
            shown.update(width)
    return sums


def _local(source: Source, wanted: Collection[Statistic], mesh: Mesh | None) -> Sums:
    n, devices = source.n, 1 if mesh is None else mesh.size
    if set(wanted) != {"cusum"}:
        limits.require_gram(
            n, GRAM_COPIES, 'use method="cusum", or segment stretches of rows apart'
        )
    elif (
        source.adoptable is not None
        and mesh is None
        and source.adoptable.shape[1] > _IN_PLACE_WIDTH
    ):
        sums = _cusum_in_place(source, source.adoptable)
        if np.isfinite(sums["energy"]).all():  # otherwise the blocks will name the bad value
            return sums
    width = devices * blocks.block_width(n, -(-(source.d or 2**40) // devices), source.dtype)
    count, gapped = 0, False

    def counted() -> Iterator[np.ndarray]:
        nonlocal count
        for block in source.blocks(width, "summing panels"):
            count += block.shape[1]
            yield block

    def with_gaps(block: np.ndarray, number: int) -> blocks.Terms:
        nonlocal gapped
        checks.require_finite(block, allow_nan="distances" in wanted, first_column=number * width)
        if not (gaps := np.isnan(block).sum()):
            raise ValueError("the data overflows when squared; rescale it or use float64")
        gapped = True
        return sharding.run(standardize.pair_distances, block, mesh) | {"gaps": gaps}

    def kernel(block: np.ndarray) -> blocks.Terms:
        # A bad value shows in the result, so blocks are only searched once there has been one.
        if gapped and np.isnan(block.max()):
            return {"gaps": np.nan}
        runs = (sharding.run(KERNELS[kind], block, mesh) for kind in wanted)
        return {name: term for terms in runs for name, term in terms.items()}

    found = blocks.sum_blocks(kernel, blocks.staged(counted(), width), with_gaps)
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
