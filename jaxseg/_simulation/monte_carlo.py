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
from jaxseg._simulation import cells
from jaxseg._simulation.batches import tallies
from jaxseg._simulation.model import Model, as_key
from jaxseg._simulation.tally import statistics

if TYPE_CHECKING:
    import polars as pl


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
    for estimator in estimators.values():
        if not isinstance(estimator, str | tuple) and not callable(estimator):
            raise TypeError(
                f"an estimator is a function of the data or a scheme's name, got {estimator!r}"
            )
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
    with bar("repetitions", repetitions * len(groups), progress) as shown:
        for group in groups.values():
            models = jax.tree.map(lambda *leaves: np.stack(leaves), *group.values())
            totals: list[Any] = [0] * len(estimators)
            for count, sums in tallies(
                as_key(key), models, widths, tuple(estimators.values()), repetitions, memory, mesh
            ):
                totals = list(map(np.add, totals, sums))
                shown.update(count)
            for slot, number in enumerate(group):
                rows[number] = [
                    {name: d if name == "d" else _shown(settings[number][name]) for name in axes}
                    | {"estimator": label, "output": output}
                    | statistics(sums, repetitions, models.n // 2)
                    for column, d in enumerate(widths)
                    for label, total in zip(estimators, totals, strict=True)
                    for output, sums in enumerate(total[slot, column])
                ]
    return pl.DataFrame(
        [row for number in sorted(rows) for row in rows[number]],
        strict=False,
        infer_schema_length=None,
    )
