"""A grid of models and estimators, and its results as a table."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxseg._runtime import checks
from jaxseg._runtime.progress import bar
from jaxseg._runtime.route import Device, Route, choose
from jaxseg._simulation import batches, cells, records, sets
from jaxseg._simulation.model import Model
from jaxseg._simulation.tally import COUNT, Tally, Wanted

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


Rows = dict[tuple[int, int, str], tuple[Tally, int]]  # cells, by setting, width and estimator


@dataclasses.dataclass(frozen=True)
class Study:
    """What every cell of a grid shares."""

    key: Array
    estimators: Mapping[str, Any]
    repetitions: int
    wanted: Wanted
    memory: float
    mesh: Mesh | None
    advance: Callable[[float], Any]  # by so many repetitions of a setting
    attempts: Mapping[str, records.Attempts]

    def by_sets(
        self, draws: sets.Draws, model: Model | None, names: list[str], share: float
    ) -> list[Tally]:
        chosen = [(self.estimators[name], self.attempts[name]) for name in names]
        tallies = [
            Tally(self.wanted, *((model.n // 2, model.jitter) if model else ())) for _ in chosen
        ]
        for n, truth, results in sets.runs(
            self.key, draws, model, chosen, self.repetitions, self.memory, self.mesh
        ):
            for tally, record in zip(tallies, results, strict=True):
                tally.add(truth[:, None], jax.tree.map(lambda x: x[:, None], record), n)
            self.advance(len(truth) * share)
        return tallies

    def of_generator(self, generator: Callable[..., Any], settings: list[dict[str, Any]]) -> Rows:
        rows = {}
        names = list(self.estimators)
        for number, setting in enumerate(settings):
            draws = sets.of_generator(functools.partial(generator, **setting))
            for name, tally in zip(names, self.by_sets(draws, None, names, 1), strict=True):
                rows[number, 0, name] = tally, 0
        return rows

    def of_models(self, group: dict[int, Model], widths: tuple[int, ...]) -> Rows:
        """Run models of one shape in one program, but for the estimators that need the host."""
        models = jax.tree.map(lambda *leaves: np.stack(leaves), *group.values())
        rows = Rows()
        first = next(iter(group.values()))
        traced = {name: e for name, e in self.estimators.items() if cells.is_traceable(e, first)}
        tallies = [
            Tally(self.wanted, models.n // 2, models.jitter, callable(e)) for e in traced.values()
        ]
        truth = np.repeat(models.changes, len(widths), axis=0)
        share = len(traced) / len(self.estimators)
        given = (
            self.key,
            models,
            widths,
            tuple(traced.values()),
            self.repetitions,
            self.memory,
            self.mesh,
        )
        for count, results in batches.runs(*given) if traced else ():
            for tally, record in zip(tallies, results, strict=True):
                tally.add(np.broadcast_to(truth, (count, *truth.shape)), record, models.n)
            self.advance(count * len(group) * share)
        rest = [name for name in self.estimators if name not in traced]
        for cell, (number, d) in enumerate(itertools.product(group, widths)):
            rows |= {(number, d, name): (x, cell) for name, x in zip(traced, tallies, strict=True)}
            if rest:
                untraced = self.by_sets(
                    sets.of_model(group[number], d), group[number], rest, (1 - share) / len(widths)
                )
                rows |= {(number, d, name): (x, 0) for name, x in zip(rest, untraced, strict=True)}
        return rows

    def of_settings(
        self, model: Any, settings: list[dict[str, Any]], widths: tuple[int, ...]
    ) -> Rows:
        if not isinstance(model, Model):
            return self.of_generator(model, settings)
        each = (self.of_models(group, widths) for group in _by_shape(model, settings, widths[-1]))
        return {key: cell for rows in each for key, cell in rows.items()}


def _off_the_mesh(key: Array | int) -> Array:
    """A key that was made under `jax.set_mesh` is tied to that mesh."""
    key = checks.random_key(key)
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    kind = jax.random.key_impl(key) if typed else None
    data: Any = np.asarray(jax.random.key_data(key))
    return jax.random.wrap_key_data(data, impl=kind)


def _axes(grid: Mapping[str, Iterable[Any]] | None, model: Any) -> dict[str, list[Any]]:
    axes = {name: list(x) if np.iterable(x) else [x] for name, x in (grid or {}).items()}
    for name, values in axes.items():
        if isinstance(model, Model):
            checks.choice(
                name, "grid parameter", [field.name for field in dataclasses.fields(Model)]
            )
        if not values:
            raise ValueError(f"the grid has no values for {name}")
    return axes


def _by_shape(model: Model, settings: list[dict[str, Any]], d: int) -> list[dict[int, Model]]:
    groups: dict[Any, dict[int, Model]] = {}
    for number, setting in enumerate(settings):
        given: Any = {"changes": vars(model).get("_fractions", model.changes)} | setting
        variant = dataclasses.replace(model, d=d, **given)
        leaves, structure = jax.tree.flatten(variant)
        groups.setdefault((structure, *map(np.shape, leaves)), {})[number] = variant
    return list(groups.values())


def _values(
    key: Array | int, model: Any, axes: dict[str, list[Any]], setting: dict[str, Any]
) -> int:
    """Return the size of the largest data set, or of a generator's first."""
    if isinstance(model, Model):
        largest = [
            max(checks.whole(x, name, 1) for x in axes.get(name, [getattr(model, name)]))
            for name in "nd"
        ]
        return largest[0] * largest[1]
    with jax.set_mesh(None), Route().entered():
        return sum(map(np.size, jax.tree.leaves(model(_off_the_mesh(key), **setting))))


def study(
    key: Array | int,
    model: Model | Callable[..., Any],
    estimators: Estimators,
    grid: Mapping[str, Iterable[Any]] | None,
    repetitions: int,
    memory: float = MEMORY,
    mesh: Mesh | None = None,
    progress: bool = True,
    default_method: sets.Batched | None = None,
    wanted: Wanted = Wanted(),  # noqa: B008
    device: Device = None,
) -> "pl.DataFrame":
    """Return the table of `simulate.monte_carlo`. The name "auto" stands for `default_method`."""
    import polars as pl

    repetitions = checks.whole(repetitions, "repetitions", 1, 2**31 - 1)
    checks.scalar(memory, "memory", checks.is_positive, "a positive number of bytes")
    if not isinstance(model, Model) and not callable(model):
        raise TypeError(f"model is a Model or a function key -> (y, change_points), got {model!r}")
    named = {name: default_method if e == "auto" else e for name, e in _named(estimators).items()}
    axes = _axes(grid, model)
    widths = (0,)
    varied = {name: x for name, x in axes.items() if name != "d" or not isinstance(model, Model)}
    settings = [dict(zip(varied, x, strict=True)) for x in itertools.product(*varied.values())]
    null = None if wanted.null is None or wanted.raw else dict(wanted.null)
    _axes({name: [x] for name, x in (null or {}).items()}, model)  # which checks their names
    values = repetitions * len(settings) * _values(key, model, axes, settings[0])
    with (
        bar(
            "repetitions", repetitions * len(settings) * (1 if null is None else 2), progress
        ) as shown,
        jax.set_mesh(None),
        choose(device, values, mesh=mesh).entered(),
    ):
        run = Study(
            _off_the_mesh(key),
            named,
            repetitions,
            wanted,
            memory,
            mesh,
            lambda count: shown.update(round(count)),
            collections.defaultdict(records.Attempts),
        )
        if isinstance(model, Model):
            widths = tuple(sorted({checks.whole(d, "d", 1) for d in axes.get("d", [model.d])}))  # type: ignore[assignment]
        rows = run.of_settings(model, settings, widths)
        nulls = (
            None if null is None else run.of_settings(model, [x | null for x in settings], widths)
        )
    for attempts in run.attempts.values():
        attempts.require_success()
    table = []
    for (number, setting), d, label in itertools.product(enumerate(settings), widths, named):
        given = {name: setting.get(name, d) for name in axes}
        tally, cell = rows[number, d, label]
        head = {name: _shown(x) for name, x in given.items()} | {"estimator": label}
        null_cell = nulls[number, d, label] if nulls else None
        table += [head | row for row in tally.rows(cell, given, null_cell)]
    frame = pl.DataFrame(table, strict=False, infer_schema_length=None)
    counts = sorted(
        filter(re.compile(rf"{COUNT}\d+").fullmatch, frame.columns), key=lambda x: (len(x), x)
    )
    filled = (pl.when(pl.col("f1").is_not_null()).then(pl.col(x).fill_null(0)) for x in counts)
    return frame.select(pl.exclude(counts), *filled)
