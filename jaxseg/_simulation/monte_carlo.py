"""Repetitions in batches, and their tally as a table."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxseg._core import checks, limits
from jaxseg._core.blocks import float_type
from jaxseg._progress import bar
from jaxseg._simulation import cells
from jaxseg._simulation.model import Model, as_key

if TYPE_CHECKING:
    import polars as pl

_CPU_STEP_BYTES = 2**22  # vectorizing over more than stays in cache only slows a CPU
_BATCH_VALUES = 2**25  # work between two updates of the progress bar


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def run_batch(
    key: Array,
    index: Array,
    models: Model,
    widths: tuple[int, ...],
    estimators: tuple[Any, ...],
    step: int,
    mesh: Mesh | None,
) -> list[Array]:
    """Repetition r always draws from fold_in(key, r), whichever batch or device it falls to."""

    def run(key: Array, index: Array, models: Model) -> list[Array]:
        def one(r: Array) -> list[Array]:
            return cells.repetition(jax.random.fold_in(key, r), models, widths, estimators)

        return lax.map(one, index, batch_size=step if step > 1 else None)

    if mesh is None:
        return run(key, index, models)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()

    def gathered(*args: Any) -> list[Array]:
        return lax.all_gather(run(*args), mesh.axis_names, tiled=True)

    return jax.shard_map(
        gathered, mesh=mesh, in_specs=(whole, split, whole), out_specs=whole, check_vma=False
    )(key, index, models)


def _tally(found: np.ndarray, models: Model) -> np.ndarray:
    """Add up (repetitions, variants, widths, outputs) as hits and powers 0 to 4 of the error."""
    truth = np.asarray(models.changes, float)[:, None, :]
    found = np.sort(found.astype(float), axis=-1)
    if found.shape[-1] == truth.shape[-1]:
        hit = np.all(np.abs(np.rint(found) - truth) == models.jitter, axis=-1, keepdims=True)
    else:  # the estimator gives another number of changes; only -1 can stand for none
        hit = np.all(found == -1, axis=-1, keepdims=True) & (truth.shape[-1] == 0)
    valid = np.isfinite(found) & (found != -1)
    error, term = np.where(valid, found - models.n // 2, 0), valid.astype(float)
    sums = [np.broadcast_to(hit, found.shape).sum(axis=0)]
    for _ in range(5):
        sums.append(term.sum(axis=0))
        term = term * error
    return np.stack(sums, axis=-1)


def _statistics(sums: np.ndarray, repetitions: int, origin: int) -> dict[str, Any]:
    hits, count = sums[:2]
    with np.errstate(divide="ignore", invalid="ignore"):
        m1, m2, m3, m4 = sums[2:] / count
        second, fourth = np.maximum(m2 - m1**2, 0), m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        std, accuracy = np.sqrt(second * count / (count - 1)), hits / repetitions
        return {
            "accuracy": accuracy,
            "accuracy_se": np.sqrt(accuracy * (1 - accuracy) / repetitions),
            "mean": origin + m1,
            "mean_se": std / np.sqrt(count),
            "std": std,
            "std_se": np.sqrt(np.maximum(fourth - second**2, 0) / count) / (2 * std)
            if std
            else 0.0,
            "failures": repetitions - int(count),
            "repetitions": repetitions,
        }


def _batching(
    model: Model,
    variants: int,
    widths: Sequence[int],
    repetitions: int,
    memory: float,
    devices: int,
) -> tuple[int, int]:
    """Return how many repetitions a device vectorizes over, and how many make a batch."""
    values = model.n * model.d
    size = float_type().itemsize * (
        6 * values + 4 * len(widths) * model.n**2 * cells.uses_moments(model.n, widths)
    )
    if size > memory:
        raise ValueError(
            f"one repetition needs about {size:,} bytes, over the budget memory={memory:,.0f}; "
            "raise it, or lower n or d"
        )
    limits.require_memory(size, "one repetition", "lower n or d")
    share = -(-repetitions // devices)
    room = min(memory, _CPU_STEP_BYTES) if jax.default_backend() == "cpu" else memory
    step = int(np.clip(room // size, 1, share))
    most = min(_BATCH_VALUES // (values * variants), memory // (256 * variants * len(widths)))
    batches = -(-share // max(int(most), step))
    return step, devices * step * -(-share // (batches * step))


def _shown(value: Any) -> Any:
    return value if value is None or isinstance(value, str) else np.asarray(value).tolist()


def monte_carlo(
    key: Array | int,
    model: Model,
    estimators: cells.Estimator
    | Sequence[cells.Estimator]
    | Mapping[str, cells.Estimator] = "standard",
    grid: Mapping[str, Iterable[Any]] | None = None,
    repetitions: int = 100,
    *,
    memory: float = 2**30,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> "pl.DataFrame":
    """Measure estimators on every combination of some model parameters.

    All cells and estimators share their random draws, and a smaller d takes the first panels of
    the largest. That is what makes a grid fast. It also makes the cells' errors dependent:
    differences between cells are more precise than their standard errors suggest.

    Args:
        key: A JAX random key, or a seed.
        model: The design, whose fields the grid replaces.
        estimators: One, several, or a mapping from their names. Each is a JAX function from the
            (n, d) data to one or more change points, and also gets the cell's model if it has an
            argument named `model`. A weighting scheme's name, or "exact" for the true weights,
            stands for `locate_change` and is much faster over a grid of d.
        grid: The values to try for each of some fields of the model.
        repetitions: How many data sets each cell gets.
        memory: Bytes that the data may take on a device. It does not affect the results.
        mesh: Devices to split the repetitions over. It does not affect the results.
        progress: Show a bar on standard error after two seconds.

    Returns:
        A Polars frame with a row for each cell, estimator and `output` (its first, second, ...
        change point). `accuracy` is the share of repetitions in which every change is right;
        with jitter, any of the places where panels change is right. `mean` and `std` leave out
        the `failures` (-1 or NaN). Columns ending in `_se` are Monte Carlo standard errors.

    Example:
        >>> model = jaxseg.simulate.Model(n=30, d=500, changes=20, phi=-1.0, variance=9.0)
        >>> table = jaxseg.simulate.monte_carlo(0, model, ["standard", "exact"])
        >>> table["accuracy"].round().to_list()
        [0.0, 1.0]
    """
    import polars as pl

    repetitions = checks.whole(repetitions, "repetitions", 1, 2**31 - 1)
    checks.scalar(memory, "memory", checks.is_positive, "a positive number of bytes")
    if not isinstance(estimators, Mapping):
        listed = (
            [estimators]
            if isinstance(estimators, str) or callable(estimators)
            else list[Any](estimators)
        )
        estimators = {
            e if isinstance(e, str) else getattr(e, "__name__", "estimator"): e for e in listed
        }
        if len(estimators) < len(listed):
            raise ValueError(
                "two estimators have the same name; pass a dict from names to estimators"
            )
    axes = {name: list(values) for name, values in (grid or {}).items()}
    for name, values in axes.items():
        checks.choice(name, "grid parameter", [field.name for field in dataclasses.fields(Model)])
        if not values:
            raise ValueError(f"the grid has no values for {name}")
    widths = tuple(sorted({checks.whole(d, "d", 1) for d in axes.get("d", [model.d])}))
    varied = {name: values for name, values in axes.items() if name != "d"}
    settings = [
        dict(zip(varied, values, strict=True)) for values in itertools.product(*varied.values())
    ]

    # Cells of one shape run in one program.
    groups: dict[Any, dict[int, Model]] = {}
    for number, setting in enumerate(settings):
        variant = dataclasses.replace(model, d=widths[-1], **setting)
        leaves, structure = jax.tree.flatten(variant)
        groups.setdefault((structure, *map(np.shape, leaves)), {})[number] = variant
    if mesh is not None:
        mesh = Mesh(mesh.devices.ravel(), ("repetitions",))
    rows: dict[int, list[dict[str, Any]]] = {}
    with bar("repetitions", repetitions * len(groups), progress) as shown:
        for group in groups.values():
            models = jax.tree.map(lambda *leaves: np.stack(leaves), *group.values())
            step, batch = _batching(
                models, len(group), widths, repetitions, memory, mesh.size if mesh else 1
            )
            totals: list[Any] = [0] * len(estimators)
            for start in range(0, repetitions, batch):
                index = np.arange(start, start + batch, dtype=np.uint32)
                found = run_batch(
                    as_key(key), index, models, widths, tuple(estimators.values()), step, mesh
                )
                totals = [
                    t + _tally(np.asarray(x)[: repetitions - start], models)
                    for t, x in zip(totals, found, strict=True)
                ]
                shown.update(min(batch, repetitions - start))
            for slot, number in enumerate(group):
                rows[number] = [
                    {name: d if name == "d" else _shown(settings[number][name]) for name in axes}
                    | {"estimator": label, "output": output}
                    | _statistics(sums, repetitions, models.n // 2)
                    for column, d in enumerate(widths)
                    for label, total in zip(estimators, totals, strict=True)
                    for output, sums in enumerate(total[slot, column])
                ]
    return pl.DataFrame(
        [row for number in sorted(rows) for row in rows[number]],
        strict=False,
        infer_schema_length=None,
    )
