"""The one pass over wide data. Disk, devices and hosts are all the same sum over panels."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxseg._cusum import in_place
from jaxseg._cusum.energy import cusum_energy
from jaxseg._cusum.gram import centred_gram, row_sums
from jaxseg._detect import sketch
from jaxseg._input.sources import Source
from jaxseg._runtime import blocks, checks, limits, sharding
from jaxseg._runtime.compiler import quick, serial_options
from jaxseg._runtime.progress import bar
from jaxseg._runtime.transfer import Transfer

Statistic = Literal["cusum", "moments", "steps"]
Sums = dict[str, np.ndarray]
_COMPILED_FROM = 2**23  # values, from which XLA standardizes the panels
_NUMPY_BLOCK = 2**17  # values
_XLA_BLOCK = 2**19
_DOING = "summing panels"
GRAM_COPIES = 14  # n x n matrices alive at once in the default method


def _cusum(block: jax.Array) -> dict[str, jax.Array]:
    return {"energy": cusum_energy(block)}


def _moments(block: jax.Array) -> dict[str, jax.Array]:
    block = block.astype(float)  # in float32 a huge jump would swamp a small one
    return {"gram": centred_gram(block), "row_sums": row_sums(block)}


def _step_sums(block: jax.Array, gaps: bool) -> dict[str, jax.Array]:
    return sketch.step_sums(sketch.step_terms(block, gaps))


@functools.cache
def _compiled_terms() -> Any:
    return jax.jit(sketch.step_terms, static_argnames="gaps", compiler_options=serial_options())


GAPPED_STEPS = functools.partial(_step_sums, gaps=True)
KERNELS: dict[Statistic, sharding.Kernel] = {
    "cusum": _cusum,
    "moments": _moments,
    "steps": functools.partial(_step_sums, gaps=False),
}


def empty(n: int, wanted: Collection[Statistic]) -> Sums:
    shapes: dict[str, dict[str, tuple[int, ...]]] = {
        "cusum": {"energy": (n - 1,)},
        "moments": {"gram": (n, n), "row_sums": (n,)},
        "steps": {
            "steps": (n - 1, n - 1),
            "observed": (n,),
            "leaders": (sketch.LEADERS, n + 1),
            "usable": (),
        },
    }
    counts = {"count": np.zeros(()), "gaps": np.zeros(())}
    return counts | {
        name: np.zeros(shape) for kind in wanted for name, shape in shapes[kind].items()
    }


def _best(*leaders: np.ndarray) -> np.ndarray:
    rows = np.concatenate([np.reshape(x, (-1, x.shape[-1])) for x in leaders])
    rows = rows[np.isfinite(rows).all(axis=1)]
    # Ties go by the values, so that the order in which blocks are finished does not matter.
    return rows[np.lexsort(-rows.T[::-1])[: sketch.LEADERS]]


def add(one: Sums, other: Sums) -> Sums:
    """Return the sums over the panels of both."""
    total = {name: np.add(one.get(name, 0), other.get(name, 0)) for name in one | other}
    if "leaders" in one and "leaders" in other:
        total["leaders"] = _best(one["leaders"], other["leaders"])
    return total


@np.errstate(all="ignore")
def _on_host(block: np.ndarray, gaps: bool, compiled: bool) -> Sums:
    """Sum a block's steps with BLAS's symmetric product, which takes half the time of XLA's."""
    if compiled:
        return sketch.step_sums(jax.device_get(_compiled_terms()(jax.device_put(block), gaps)))
    return sketch.step_sums(sketch.step_terms(np.ascontiguousarray(block), gaps))


def _cusum_in_place(source: Source, runs: Iterable[tuple[int, jax.Array]]) -> Sums:
    sums = empty(source.n, ["cusum"])
    with bar(_DOING, source.d, source.shows_progress) as shown:
        for width, term in runs:
            sums["energy"] += jax.device_get(term)
            sums["count"] += width
            shown.update(width)
    return sums


class _Pass(NamedTuple):
    """A route's blocks, each with its number of panels, and its kernel for them."""

    blocks: Iterable[tuple[int, Any]]
    width: int
    run: Callable[[Statistic, Any, bool], blocks.Terms]  # the flag says that the block has gaps
    threads: int = 1


def _kernel(kind: Statistic, gaps: bool) -> sharding.Kernel:
    return GAPPED_STEPS if gaps else KERNELS[kind]


def _staged(source: Source, read: int, width: int, threads: int = 1) -> Iterator[tuple[int, Any]]:
    parts = (x for block in source.blocks(read, _DOING) for x in blocks.columns(block, width))
    counted, copied = itertools.tee(parts)
    return zip((x.shape[1] for x in counted), blocks.staged(copied, width, threads), strict=True)


def _host_pass(source: Source, wanted: Collection[Statistic]) -> _Pass:
    n = source.n
    d = source.d or 2**40
    read = width = blocks.block_width(n, d, source.dtype)
    compiled = n * d >= _COMPILED_FROM
    if "steps" in wanted:  # its many passes should stay in the cache
        parts = -(-read // max((_XLA_BLOCK if compiled else _NUMPY_BLOCK) // n, 4 * n))
        width = -(-read // parts)
        read = parts * width

    def run(kind: Statistic, block: np.ndarray, gaps: bool) -> blocks.Terms:
        if kind == "steps":
            return _on_host(block, gaps, compiled)
        return jax.jit(KERNELS[kind])(jax.device_put(block))

    threads = blocks.thread_count(n)
    return _Pass(_staged(source, read, width, threads), width, run, threads)


def _accelerator_pass(source: Source, transfer: Transfer) -> _Pass:
    def run(kind: Statistic, block: jax.Array, gaps: bool) -> blocks.Terms:
        return quick(_kernel(kind, gaps), transfer.device)(block)

    return _Pass(source.device_blocks(_DOING), transfer.width, run)


def _mesh_pass(source: Source, mesh: Mesh) -> _Pass:
    def run(kind: Statistic, block: Any, gaps: bool) -> blocks.Terms:
        return sharding.run(_kernel(kind, gaps), block, mesh)

    y = source.on_device
    if y is not None and len(y.devices()) > 1 and y.shape[1] % mesh.size == 0:
        return _Pass([(y.shape[1], y.astype(blocks.float_type(y.dtype)))], y.shape[1], run)
    width = mesh.size * blocks.block_width(
        source.n, -(-(source.d or 2**40) // mesh.size), source.dtype
    )
    return _Pass(_staged(source, width, width), width, run)


def _added(n: int, wanted: Collection[Statistic], passing: _Pass) -> Sums:
    """A bad value shows in a block's result, so blocks are searched only after the first."""
    sums = empty(n, wanted)
    leaders = []
    gapped = False

    def counted() -> Iterator[Any]:
        for count, block in passing.blocks:
            sums["count"] += count
            yield block

    def run(kind: Statistic, block: Any, gaps: bool = False) -> blocks.Terms:
        terms = dict(passing.run(kind, block, gaps))
        if "leaders" in terms:
            leaders.append(terms.pop("leaders"))
        return terms

    def with_gaps(block: Any, number: int) -> blocks.Terms:
        nonlocal gapped
        xp = block.__array_namespace__()
        if "steps" not in wanted or xp.isinf(block).any():
            first = number * passing.width
            checks.require_finite(block, allow_nan="steps" in wanted, first_column=first)
        gaps = int(xp.isnan(block).sum())
        if not gaps:
            raise ValueError("the data overflows when squared; rescale it or use float64")
        gapped = True
        return run("steps", block, True) | {"gaps": gaps}

    def kernel(block: Any) -> blocks.Terms:
        if gapped and (block != block).any():
            return {"gaps": np.nan}
        return {name: x for kind in wanted for name, x in run(kind, block).items()}

    block_sums = blocks.sum_blocks(kernel, counted(), with_gaps, passing.threads)
    best = {"leaders": _best(sums["leaders"], *map(np.asarray, leaders))} if leaders else {}
    return add(sums, block_sums) | best


def _local(source: Source, wanted: Collection[Statistic], mesh: Mesh | None) -> Sums:
    n = source.n
    y = source.on_device
    if set(wanted) != {"cusum"}:
        limits.require_gram(
            n, GRAM_COPIES, 'pass segment an array or a file, with method="auto" or "cusum"'
        )
    if mesh is None and y is not None and len(y.devices()) > 1:
        mesh = sharding.devices_of(y)  # summed where the panels lie
    if mesh is not None:
        return _added(n, wanted, _mesh_pass(source, mesh))
    if source.transfer:
        return _added(n, wanted, _accelerator_pass(source, source.transfer))
    runs = in_place.energies(source.adoptable) if set(wanted) == {"cusum"} else None
    if runs:
        sums = _cusum_in_place(source, runs)
        if np.isfinite(sums["energy"]).all():  # otherwise the blocks will name the bad value
            return sums
    return _added(n, wanted, _host_pass(source, wanted))


def over_panels(source: Source, wanted: Collection[Statistic], mesh: Mesh | None) -> Sums:
    """Return the wanted statistics in float64, added over all panels of all processes."""
    local = sharding.local_devices(mesh)
    sums = sharding.agreed(lambda: _local(source, wanted, local), mesh, lambda _: source.n)
    if mesh is None or not mesh.is_multi_process:
        return sums
    if "leaders" not in sums:
        return sharding.add_processes(sums, mesh)
    is_this_process = np.eye(jax.process_count())[jax.process_index(), :, None, None]
    sums = sharding.add_processes(sums | {"leaders": is_this_process * sums["leaders"]}, mesh)
    return sums | {"leaders": _best(sums["leaders"])}


@dataclasses.dataclass(frozen=True)
class Opened:
    """A source of panels with the devices to sum it on, or with its sums from a summary."""

    source: Source
    mesh: Mesh | None = None
    summed: Sums | None = None
    untestable: tuple[int, ...] = ()  # splits at which the summed steps are artefacts

    @property
    def is_summed_only(self) -> bool:
        """Whether the panels can be had only as sums over all of their rows."""
        across_hosts = self.mesh is not None and self.mesh.is_multi_process
        return self.summed is not None or self.source.d is None or across_hosts

    @property
    def is_wide(self) -> bool:
        """Whether to sum over panels rather than load them."""
        return self.is_summed_only or (self.source.d or 0) >= self.source.n

    def sums(self, wanted: Collection[Statistic]) -> Sums:
        if self.summed is None:
            return over_panels(self.source, wanted, self.mesh)
        if self.summed["gaps"] and "steps" not in wanted:
            raise ValueError(
                'the summary covers missing values (NaN), which only method="auto" accepts'
            )
        return self.summed
