"""A grid of models and estimators, and its results as a table."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxseg._runtime import checks
from jaxseg._runtime.progress import bar
from jaxseg._simulation import batches, cells, on_host
from jaxseg._simulation.model import Model, as_key
from jaxseg._simulation.tally import statistics

if TYPE_CHECKING:
    import polars as pl

Estimators = cells.Estimator | Sequence[cells.Estimator] | Mapping[str, cells.Estimator]
MEMORY = 2**30


def _shown(value: Any) -> Any:
    return value if value is None or isinstance(value, str) else np.asarray(value).tolist()


def _named(estimators: Estimators) -> Mapping[str, cells.Estimator]:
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
    for estimator in estimators.values():
        if not isinstance(estimator, str | tuple) and not callable(estimator):
            raise TypeError(
                f"an estimator is a function of the data or a scheme's name, got {estimator!r}"
            )
        if isinstance(estimator, str):
            checks.choice(estimator, "estimator", cells.NAMES)
    return estimators


def study(
    key: Array | int,
    model: Model,
    estimators: Estimators,
    grid: Mapping[str, Iterable[Any]] | None,
    repetitions: int,
    memory: float = MEMORY,
    mesh: Mesh | None = None,
    progress: bool = True,
    default_method: on_host.HostEstimator | None = None,
) -> "pl.DataFrame":
    """Return the table of `simulate.monte_carlo`. The name "auto" stands for `default_method`."""
    import polars as pl

    repetitions = checks.whole(repetitions, "repetitions", 1, 2**31 - 1)
    checks.scalar(memory, "memory", checks.is_positive, "a positive number of bytes")
    estimators, key = _named(estimators), as_key(key)
    axes = {
        name: list(values) if np.iterable(values) else [values]
        for name, values in (grid or {}).items()
    }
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
    rows: dict[int, list[dict[str, Any]]] = {}
    automatic = [name for name, e in estimators.items() if default_method and e == "auto"]
    traced = {name: e for name, e in estimators.items() if name not in automatic}
    passes = len(groups) * (bool(traced) + len(automatic))
    with bar("repetitions", repetitions * passes, progress) as shown:
        for group in groups.values():
            models = jax.tree.map(lambda *leaves: np.stack(leaves), *group.values())
            runs = {}
            if traced:
                runs[tuple(traced)] = batches.tallies(
                    key, models, widths, tuple(traced.values()), repetitions, memory, mesh
                )
            for name in automatic:
                assert default_method
                runs[name,] = on_host.tallies(
                    key, models, widths, default_method, repetitions, memory
                )
            totals: dict[str, Any] = dict.fromkeys(estimators, 0)
            for names, run in runs.items():
                for count, tallies in run:
                    totals |= {
                        name: totals[name] + x for name, x in zip(names, tallies, strict=True)
                    }
                    shown.update(count)
            for slot, number in enumerate(group):
                rows[number] = [
                    {name: d if name == "d" else _shown(settings[number][name]) for name in axes}
                    | {"estimator": label, "output": output}
                    | statistics(sums, repetitions, models.n // 2)
                    for column, d in enumerate(widths)
                    for label, total in totals.items()
                    for output, sums in enumerate(total[slot, column])
                ]
    return pl.DataFrame(
        [row for number in sorted(rows) for row in rows[number]],
        strict=False,
        infer_schema_length=None,
    )
