"""Running repetitions in batches that fit in memory, over cores or devices."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxseg._runtime import limits, route
from jaxseg._runtime.blocks import float_type
from jaxseg._runtime.collective import same_in_each_process
from jaxseg._runtime.compiler import quick_options, serial_options
from jaxseg._runtime.cores import core_count, on_cores
from jaxseg._simulation import cells
from jaxseg._simulation.model import Model
from jaxseg._simulation.records import Record

_CPU_STEP_BYTES = 2**22  # vectorizing over more than stays in cache only slows a CPU
_BATCH_VALUES = 2**25  # work between two updates of the progress bar


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _run_batch(
    key: Array,
    index: Array,
    models: Model,
    widths: tuple[int, ...],
    estimators: tuple[Any, ...],
    step: int,
    mesh: Mesh | None,
) -> list[Record]:
    """Repetition r always draws from fold_in(key, r), whichever batch or device it falls to."""

    def run(key: Array, index: Array, models: Model) -> list[Record]:
        def one(r: Array) -> list[Record]:
            return cells.repetition(jax.random.fold_in(key, r), models, widths, estimators)

        return lax.map(one, index, batch_size=step if step > 1 else None)

    if mesh is None:
        return run(key, index, models)
    split = PartitionSpec(mesh.axis_names)
    whole = PartitionSpec()

    def gathered(*args: Any) -> list[Record]:
        return lax.all_gather(run(*args), mesh.axis_names, tiled=True)

    return jax.shard_map(
        gathered, mesh=mesh, in_specs=(whole, split, whole), out_specs=whole, check_vma=False
    )(key, index, models)


def require_budget(size: int, memory: float) -> None:
    if size > memory:
        raise ValueError(
            f"one repetition needs about {size:,} bytes, over the budget memory={memory:,.0f}; "
            "raise it, or lower n or d"
        )
    if route.is_on_cpu():
        limits.require_memory(size, "one repetition", "lower n or d")


def _sizes(
    models: Model, widths: int, repetitions: int, memory: float, mesh: Mesh | None
) -> tuple[int, int, int]:
    """Return the repetitions vectorized over, those in a batch, and the batches run at once."""
    values = models.n * models.d
    variants = len(np.asarray(models.changes))
    size = float_type().itemsize * (
        6 * values + 4 * widths * min(models.n, cells.MAX_GRAM_ROWS) ** 2
    )
    require_budget(size, memory)
    on_cpu = route.is_on_cpu() if mesh is None else not route.is_accelerator(mesh.devices.flat[0])
    threads = int(min(core_count(), memory // size)) if on_cpu and mesh is None else 1
    devices = 1 if mesh is None else mesh.size
    memory = memory / threads
    share = -(-repetitions // (devices * threads))
    step = int(np.clip((min(memory, _CPU_STEP_BYTES) if on_cpu else memory) // size, 1, share))
    most = min(_BATCH_VALUES // (values * variants), memory // (256 * variants * widths))
    batches = -(-share // max(int(most), step))
    return step, devices * step * -(-share // (batches * step)), threads


def runs(
    key: Array,
    models: Model,
    widths: tuple[int, ...],
    estimators: tuple[cells.Estimator, ...],
    repetitions: int,
    memory: float,
    mesh: Mesh | None,
) -> Iterator[tuple[int, list[Record]]]:
    """Yield each batch's size, and every estimator's record as (repetitions, cells, ...)."""
    if mesh is not None:
        mesh = Mesh(mesh.devices.ravel(), ("repetitions",))
    step, batch, threads = _sizes(models, len(widths), repetitions, memory, mesh)
    index = np.arange(batch, dtype=np.uint32)
    with same_in_each_process(mesh):
        lowered = _run_batch.lower(key, index, models, widths, estimators, step, mesh)
        device = route.default_device() if mesh is None else mesh.devices.flat[0]
        # A grid of schemes compiles for longer than it runs. A user's own estimator may not.
        options = {} if any(map(callable, estimators)) else quick_options(device)
        program = lowered.compile(options | (serial_options() if threads > 1 else {}))

    def run(start: int) -> tuple[int, list[Record]]:
        records = program(key, index + np.uint32(start), models)
        count = min(batch, repetitions - start)
        return count, jax.tree.map(
            lambda x: np.asarray(x)[:count].reshape(count, x.shape[1] * x.shape[2], *x.shape[3:]),
            records,
        )

    return on_cores(run, range(0, repetitions, batch), threads)
