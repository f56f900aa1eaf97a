"""Sums over repetitions that add across batches, and the statistics that follow from them."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxseg._simulation import distances
from jaxseg._simulation.records import FAILED, FIELDS, Record, padded

COUNT = "found_"  # begins the name of a column in the table of counts


class Wanted(NamedTuple):
    levels: Sequence[float] = (0.05,)
    quantiles: Sequence[float] = ()
    raw: bool = False
    margin: float = 5
    truth: Mapping[str, Any] = {}  # of further outputs: numbers, or functions of a cell's settings
    null: Mapping[str, Any] | None = None  # the settings without a change


def _marked(is_change: np.ndarray) -> np.ndarray:
    points = padded([np.flatnonzero(x) + 1 for x in is_change.reshape(-1, is_change.shape[-1])], 1)
    return points.reshape(*is_change.shape[:-1], -1)


def _chosen(estimated: np.ndarray, counts: np.ndarray, outputs: int) -> np.ndarray:
    """A wrong number of changes is a failure. Where there are none, the first false one shows."""
    right = (np.sum(estimated > 0, axis=-1) == counts) | (counts == 0)
    estimated = np.pad(estimated, ((0, 0), (0, 0), (0, outputs)), constant_values=-1)[..., :outputs]
    return np.where(right[..., None], estimated, -1)


def _hits(estimated: np.ndarray, truth: np.ndarray, jitter: int) -> np.ndarray:
    """Compare as sets, in which -1 is padding."""
    width = max(estimated.shape[-1], truth.shape[-1])
    estimated, truth = (
        np.sort(
            np.pad(
                np.where(x == -1, 1e18, x),
                ((0, 0), (0, 0), (0, width - x.shape[-1])),
                constant_values=1e18,
            )
        )
        for x in (np.rint(estimated).astype(float), truth.astype(float))
    )
    return np.all(np.abs(estimated - truth) == jitter * (truth < 1e18), axis=-1)


def _rate(name: str, count: float, total: float) -> dict[str, float]:
    rate = count / total if total else np.nan
    return {name: rate, f"{name}_se": np.sqrt(rate * (1 - rate) / max(total, 1))}


def _moments(powers: np.ndarray, origin: float, repetitions: int) -> dict[str, Any]:
    count = powers[0]
    m1, m2, m3, m4 = powers[1:] / count
    second = np.maximum(m2 - m1**2, 0)
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    std = np.sqrt(second * count / (count - 1))
    spread = np.sqrt(np.maximum(fourth - second**2, 0) / count) / (2 * std) if std else 0.0
    moments = {"mean": origin + m1, "mean_se": std / np.sqrt(count), "std": std, "std_se": spread}
    return moments | {"failures": repetitions - int(count)}


def _mean(name: str, sums: np.ndarray) -> dict[str, float]:
    count, total, squares = sums
    variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
    return {name: total / count, f"{name}_se": np.sqrt(variance / count)}


class Tally:
    """Of one estimator in some cells. Only what quantiles and raw draws need takes memory."""

    def __init__(
        self, wanted: Wanted, origin: float = 0, jitter: int = 0, distances: bool = True
    ) -> None:
        self._wanted = wanted
        self._origin = origin
        self._jitter = jitter
        self._has_distances = distances
        self._count = 0
        self._sums: dict[Any, Any] = collections.defaultdict(int)
        self._kept: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        self._draws: list[tuple[np.ndarray, Record]] = []

    def _add_mean(self, name: str, x: np.ndarray, used: np.ndarray) -> None:
        x = np.where(used, x, 0).astype(float)
        self._sums[name] += np.column_stack([used.sum(0), x.sum(0), (x * x).sum(0)])

    def _add_places(self, estimated: np.ndarray, truth: np.ndarray, worked: np.ndarray) -> None:
        self._sums["hits"] += np.sum(_hits(estimated, truth, self._jitter) & worked, axis=0)
        valid = np.isfinite(estimated) & (estimated != -1) & worked[..., None]
        error = np.where(valid, estimated - float(self._origin), 0)
        square = error * error
        powers = [x.sum(axis=0) for x in (valid, error, square, square * error, square * square)]
        for output, sums in enumerate(np.transpose(powers, (2, 1, 0))):
            self._sums[output] += sums

    def _add_distances(
        self, estimated: np.ndarray, truth: np.ndarray, n: int, worked: np.ndarray
    ) -> None:
        self._add_mean("hausdorff", distances.hausdorff(estimated, truth, n), worked)
        self._add_mean("f1", distances.f1(estimated, truth, self._wanted.margin), worked)
        self._add_mean("rand_index", distances.rand_index(estimated, truth, n), worked)
        counts = np.sum(estimated > 0, axis=-1)
        for count in np.unique(counts[worked]):
            self._sums["count", count] += np.sum((counts == count) & worked, axis=0)

    def _add_sets(
        self, sets: np.ndarray, truth: np.ndarray, worked: np.ndarray, detected: np.ndarray
    ) -> None:
        inside = np.take_along_axis(sets, truth.clip(1).astype(int) - 1, axis=-1)
        covered = np.all(inside | (truth < 0), axis=-1)
        changed = worked & np.any(truth > 0, axis=-1)
        for name, used in (("coverage", changed), ("coverage_given_detection", changed & detected)):
            self._sums[name] += np.column_stack([np.sum(covered & used, axis=0), used.sum(axis=0)])
        self._add_mean("set_size", sets.sum(axis=-1), worked)

    def add(self, truth: np.ndarray, record: Record, n: int) -> None:
        """Take arrays whose axes are the repetitions, the cells, and any others."""
        unknown = sorted(record.keys() - {*FIELDS, FAILED, *self._wanted.truth})
        if unknown:
            raise ValueError(
                f"an estimator's dict has {unknown}; use some of {', '.join(FIELDS)}, or give the "
                "true value of a further output in truth="
            )
        self._count += len(truth)
        if self._wanted.raw:
            self._draws.append((truth, record))
            return
        worked = ~record.get(FAILED, np.zeros(truth.shape[:2], bool))
        if "p_value" in record:
            worked &= ~np.isnan(record["p_value"])
        self._sums["worked"] += worked.sum(axis=0)

        estimated = placed = record.get("change_points")
        if estimated is None and "is_change" in record:
            estimated = _marked(record["is_change"])
            placed = _chosen(estimated, np.sum(truth > 0, axis=-1), max(truth.shape[-1], 1))
        detected = worked
        if estimated is not None and placed is not None:
            self._add_places(placed, truth, worked)
            detected = np.any(estimated > 0, axis=-1)
            if self._has_distances:
                self._add_distances(estimated, truth, n, worked)
        if "p_value" in record:
            rejects = (record["p_value"][..., None] <= self._wanted.levels) & worked[..., None]
            self._sums["rejections"] += rejects.sum(axis=0)
            detected = detected & rejects[..., 0]
        if "set" in record:
            self._add_sets(record["set"], truth, worked, detected)
        for name in record.keys() & self._wanted.truth.keys():
            self._add_mean(f"{name}_mean", record[name], worked & np.isfinite(record[name]))
        for name in record.keys() & {"statistic", "p_value" * (self._wanted.null is not None)}:
            self._kept[name].append(np.where(worked, record[name], np.nan))

    def _raw(self, cell: int) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = []
        for truth, record in self._draws:
            for r, points in enumerate(truth[:, cell]):
                fields = {name: x[r, cell] for name, x in record.items()}
                fields = {} if fields.pop(FAILED, False) else fields
                fields |= {
                    name: np.flatnonzero(x) + 1
                    for name, x in fields.items()
                    if x.ndim and x.dtype == bool
                }
                if "is_change" in fields:
                    fields = {"change_points": fields.pop("is_change")} | fields
                row = {"repetition": len(rows), "truth": points[points > 0].astype(int).tolist()}
                rows.append(row | {name: x.tolist() for name, x in fields.items()})
        return rows

    def _known(self, name: str, cell: int) -> np.ndarray:
        values = np.concatenate([x[:, cell] for x in self._kept[name]])
        return values[~np.isnan(values)]

    def _at_levels(self, name: str, counts: Any, total: int) -> dict[str, float]:
        """The first level has the plain name. Of several, each also has its own."""
        levels = self._wanted.levels
        rates = _rate(name, counts[0], total)
        for level, count in zip(levels, counts, strict=True) if len(levels) > 1 else ():
            rates |= _rate(f"{name}_{level:g}", count, total)
        return rates

    def _adjusted(self, cell: int, null: "Tally", null_cell: int) -> dict[str, float]:
        """Reject below the p-value that leaves no more than each level's share of the null's."""
        p_values = self._known("p_value", cell)
        unchanged = np.sort(null._known("p_value", null_cell))
        ranks = np.floor(np.multiply(self._wanted.levels, len(unchanged)) + 1e-9).astype(int)
        rejected = np.sum(p_values[:, None] < np.append(unchanged, np.nan)[ranks], axis=0)
        size = self._at_levels("size", null._sums["rejections"][null_cell], len(unchanged))
        return size | self._at_levels("size_adjusted_power", rejected, len(p_values))

    @np.errstate(divide="ignore", invalid="ignore")
    def rows(
        self, cell: int, setting: Mapping[str, Any], null: "tuple[Tally, int] | None"
    ) -> list[dict[str, Any]]:
        """Return a cell's row for each output, or for each repetition."""
        if self._wanted.raw:
            return self._raw(cell)
        sums = {name: x[cell] for name, x in self._sums.items()}
        count = self._count
        rest: dict[str, Any] = {"repetitions": count}
        if "rejections" in sums:
            rest |= self._at_levels("rejection_rate", sums["rejections"], sums["worked"])
            if null and "rejections" in null[0]._sums:
                rest |= self._adjusted(cell, *null)
        if "coverage" in sums:
            for name in ("coverage", "coverage_given_detection"):
                rest |= _rate(name, *sums[name])
            rest["set_size"] = _mean("size", sums["set_size"])["size"]
        values = self._known("statistic", cell) if "statistic" in self._kept else ()
        if len(values):
            rest |= {
                f"quantile_{q:g}": float(np.quantile(values, q)) for q in self._wanted.quantiles
            }
        if "f1" in sums:
            for name in ("hausdorff", "f1", "rand_index"):
                rest |= _mean(name, sums[name])
            counts = sorted(key[1] for key in sums if isinstance(key, tuple))
            rest |= {f"{COUNT}{k}": int(sums["count", k]) for k in counts}
        for name, true in self._wanted.truth.items():
            powers = sums.get(f"{name}_mean")
            if powers is not None:
                mean, error = _mean(name, powers).values()
                bias = mean - (true(**setting) if callable(true) else true)
                rmse = np.sqrt(np.maximum(powers[2] / powers[0] - mean**2, 0) + bias**2)
                rest |= {f"{name}_bias": bias, f"{name}_bias_se": error, f"{name}_rmse": rmse}
        located = [
            {"output": output}
            | _rate("accuracy", sums["hits"], count)
            | _moments(sums[output], self._origin, count)
            for output in sums
            if isinstance(output, int)
        ]
        unplaced: dict[str, Any] = {"output": 0, "failures": count - int(sums["worked"])}
        return [row | rest for row in located or [unplaced]]
