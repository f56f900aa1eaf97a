"""Repetitions for which the data sets are drawn first: by a generator, or for the host's use."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxseg._simulation import cells, records
from jaxseg._simulation.batches import require_budget
from jaxseg._simulation.model import Model, assemble, random_parts
from jaxseg._simulation.records import Record

_VALUE_BYTES = 128  # for each value of a data set, with the estimator's copies in float64
_HOST_BATCH = 32
_BATCH_VALUES = 2**20
Draws = Callable[[Array], tuple[Any, np.ndarray]]  # from keys to data sets and their changes


@dataclasses.dataclass(frozen=True)
class Batched:
    """An estimator that takes all data sets at once, and returns their record."""

    run: Callable[[Any], Record]


@functools.partial(jax.jit, static_argnums=2)
def _of_model(keys: Array, model: Model, d: int) -> Array:
    return jax.vmap(lambda key: assemble(random_parts(key, model), model)[:, :d])(keys)


def of_model(model: Model, d: int) -> Draws:
    return lambda keys: (_of_model(keys, model, d), np.tile(model.changes, (len(keys), 1)))


def of_generator(generator: Callable[[Array], Any]) -> Draws:
    def one(key: Array) -> tuple[Any, Any]:
        drawn = generator(key)
        if not isinstance(drawn, tuple | list) or len(drawn) != 2:
            raise TypeError("a generator must return (y, change_points); use [] for no change")
        return drawn[0], drawn[1] if isinstance(drawn[1], jax.Array) else jax.numpy.asarray(
            drawn[1]
        )

    def on_host(keys: Array) -> tuple[Any, np.ndarray]:
        each = list(map(one, keys))
        return np.stack([y for y, _ in each]), records.padded([points for _, points in each])

    def at_once(keys: Array) -> tuple[Any, np.ndarray]:
        y, points = mapped(keys)
        return y, np.asarray(points).reshape(len(keys), points.size // len(keys))

    mapped = jax.jit(jax.vmap(one))
    return at_once if records.is_traceable(one, jax.random.key(0)) else on_host


def _over_sets(
    estimator: Any, y: Any, key: Array, model: Any, attempt: records.Attempts
) -> Callable[[Any, Array], Record]:
    if isinstance(estimator, Batched):
        return lambda data, _: estimator.run(data)

    def one(y: Any, key: Array) -> Record:
        return records.called(cells.as_function(estimator, model), y, key, model)

    if records.is_traceable(one, y, key):
        return jax.jit(jax.vmap(one))
    return lambda data, keys: records.stacked(
        [attempt(one, *x) for x in zip(np.asarray(data), keys, strict=True)], len(y)
    )


def runs(
    key: Array,
    draws: Draws,
    model: Model | None,
    estimators: Sequence[tuple[Any, records.Attempts]],
    repetitions: int,
    memory: float,
    mesh: Mesh | None,
) -> Iterator[tuple[int, np.ndarray, list[Record]]]:
    """Yield n, each batch's true changes and each estimator's record, on `batches`' draws."""
    y = draws(key[None])[0][0]
    size = _VALUE_BYTES * y.size
    require_budget(size, memory)
    most = int(min(memory // size, _HOST_BATCH if model else max(_BATCH_VALUES // y.size, 1), 4096))
    devices = mesh.size if mesh and not (model or mesh.is_multi_process) else 1
    batch = devices * -(-repetitions // (devices * -(-repetitions // most)))
    each = [_over_sets(estimator, y, key, model, attempts) for estimator, attempts in estimators]
    for start in range(0, repetitions, batch):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(
            key, np.arange(batch, dtype=np.uint32) + start
        )
        if mesh and devices > 1:
            keys = jax.device_put(
                keys, NamedSharding(Mesh(mesh.devices.ravel(), "r"), PartitionSpec("r"))
            )
        data, truth = draws(keys)
        results = jax.device_get((truth, [estimate(data, keys) for estimate in each]))
        truth, results = jax.tree.map(lambda x, count=repetitions - start: x[:count], results)
        yield len(y), truth, results
