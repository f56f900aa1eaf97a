"""Repetitions of an estimator that ends on the host, and chooses its number of changes."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxseg._simulation.batches import require_budget
from jaxseg._simulation.model import Model, assemble, random_parts
from jaxseg._simulation.tally import tally

HostEstimator = Callable[[Float[Array, "sets n d"]], list[np.ndarray]]
_VALUE_BYTES = 128  # for each value of a data set, with the estimator's copies in float64
_LARGEST_BATCH = 32  # the host's share of the work is far larger, so more would gain nothing


@jax.jit
def _draw(key: Array, index: Array, model: Model) -> Float[Array, "sets n d"]:
    return jax.vmap(lambda r: assemble(random_parts(jax.random.fold_in(key, r), model), model))(
        index
    )


def _as_outputs(points: np.ndarray, changes: int) -> np.ndarray:
    """A wrong number of changes is a failure. Where there are none, the first false one shows."""
    if changes == 0 and len(points):
        return points[:1]
    return points if 0 < len(points) == changes else np.full(max(changes, 1), -1)


def tallies(
    key: Array,
    models: Model,
    widths: tuple[int, ...],
    estimator: HostEstimator,
    repetitions: int,
    memory: float,
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Yield what `batches.tallies` does, on the same draws."""
    require_budget(size := _VALUE_BYTES * models.n * models.d, memory)
    batches = -(-repetitions // int(min(memory // size, _LARGEST_BATCH)))
    batch, (variants, changes) = -(-repetitions // batches), np.shape(models.changes)
    for start in range(0, repetitions, batch):
        index, count = np.arange(batch, dtype=np.uint32) + start, min(batch, repetitions - start)
        found = np.empty((batch, variants, len(widths), max(changes, 1)), int)
        for variant in range(variants):
            data = _draw(key, index, jax.tree.map(lambda x, i=variant: x[i], models))
            for column, d in enumerate(widths):
                each = estimator(data[..., :d])
                found[:, variant, column] = [_as_outputs(points, changes) for points in each]
        yield count, [tally(found[:count], models)]
