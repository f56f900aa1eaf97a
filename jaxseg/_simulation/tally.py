"""Sums over repetitions that add across batches, and the statistics that follow from them."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxseg._simulation.records import Record, padded


class Wanted(NamedTuple):
    alpha: float = 0.05
    quantiles: Sequence[float] = ()
    raw: bool = False


def _chosen(is_change: np.ndarray, counts: np.ndarray, outputs: int) -> np.ndarray:
    """A wrong number of changes is a failure. Where there are none, the first false one shows."""
    found = padded(
        [np.flatnonzero(x)[:outputs] + 1 for x in is_change.reshape(-1, is_change.shape[-1])],
        outputs,
    )
    right = (is_change.sum(axis=-1) == counts) | (counts == 0)
    return np.where(right[..., None], found.reshape(*is_change.shape[:-1], outputs), -1)


def _hits(found: np.ndarray, truth: np.ndarray, jitter: int) -> np.ndarray:
    """Compare as sets, in which -1 is padding."""
    width = max(found.shape[-1], truth.shape[-1])
    found, truth = (
        np.sort(
            np.pad(
                np.where(x == -1, 1e18, x),
                ((0, 0), (0, 0), (0, width - x.shape[-1])),
                constant_values=1e18,
            )
        )
        for x in (np.rint(found).astype(float), truth.astype(float))
    )
    return np.all(np.abs(found - truth) == jitter * (truth < 1e18), axis=-1)


def _rate(name: str, count: float, total: float) -> dict[str, float]:
    rate = count / total if total else np.nan
    return {name: rate, f"{name}_se": np.sqrt(rate * (1 - rate) / max(total, 1))}


def _moments(powers: np.ndarray, origin: float, repetitions: int) -> dict[str, Any]:
    count = powers[0]
    m1, m2, m3, m4 = powers[1:] / count
    second, fourth = np.maximum(m2 - m1**2, 0), m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    std = np.sqrt(second * count / (count - 1))
    spread = np.sqrt(np.maximum(fourth - second**2, 0) / count) / (2 * std) if std else 0.0
    found = {"mean": origin + m1, "mean_se": std / np.sqrt(count), "std": std, "std_se": spread}
    return found | {"failures": repetitions - int(count)}


class Tally:
    """Of one estimator in some cells. Only a statistic, or raw draws, take memory as they come."""

    def __init__(self, wanted: Wanted, origin: float = 0, jitter: int = 0) -> None:
        self._wanted, self._origin, self._jitter, self._count = wanted, origin, jitter, 0
        self._sums: dict[Any, Any] = collections.defaultdict(int)
        self._kept: list[tuple[np.ndarray, Record]] = []

    def add(self, truth: np.ndarray, record: Record) -> None:
        """Take arrays whose axes are the repetitions, the cells, and any others."""
        each, counts, found = {}, np.sum(truth > 0, axis=-1), record.get("change_points")
        if found is None and "is_change" in record:
            found = _chosen(record["is_change"], counts, max(truth.shape[-1], 1))
        if found is not None:
            each["hits"] = _hits(found, truth, self._jitter)
            valid = np.isfinite(found) & (found != -1)
            error = np.where(valid, found - float(self._origin), 0)
            square = error * error
            powers = [
                x.sum(axis=0) for x in (valid, error, square, square * error, square * square)
            ]
            for output, sums in enumerate(np.transpose(powers, (2, 1, 0))):
                self._sums[output] += sums
        if "p_value" in record:
            each["rejections"] = record["p_value"] <= self._wanted.alpha
        if "set" in record:
            inside = np.take_along_axis(record["set"], truth.clip(1).astype(int) - 1, axis=-1)
            each |= {
                "covered": np.all(inside | (truth < 0), axis=-1) & (counts > 0),
                "changed": counts > 0,
            }
            each["set_size"] = record["set"].sum(axis=-1)
        for name, x in each.items():
            self._sums[name] += x.sum(axis=0)
        if self._wanted.raw or "statistic" in record:
            self._kept.append(
                (truth, record)
                if self._wanted.raw
                else (truth[:0], {"statistic": record["statistic"]})
            )
        self._count += len(truth)

    def _draws(self, cell: int) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = []
        for truth, record in self._kept:
            for r, points in enumerate(truth[:, cell]):
                own = {name: x[r, cell] for name, x in record.items()}
                own = {
                    name: np.flatnonzero(x) + 1 if x.dtype == bool else x for name, x in own.items()
                }
                if "is_change" in own:
                    own = {"change_points": own.pop("is_change")} | own
                row = {"repetition": len(rows), "truth": points[points > 0].astype(int).tolist()}
                rows.append(row | {name: x.tolist() for name, x in own.items()})
        return rows

    @np.errstate(divide="ignore", invalid="ignore")
    def rows(self, cell: int) -> list[dict[str, Any]]:
        """Return a cell's row for each output, or for each repetition."""
        if self._wanted.raw:
            return self._draws(cell)
        sums, count = {name: x[cell] for name, x in self._sums.items()}, self._count
        rest: dict[str, Any] = {}
        if "rejections" in sums:
            rest |= _rate("rejection_rate", sums["rejections"], count)
        if "covered" in sums:
            rest |= _rate("coverage", sums["covered"], sums["changed"])
            rest["set_size"] = sums["set_size"] / count
        if self._kept:
            values = np.concatenate([record["statistic"][:, cell] for _, record in self._kept])
            rest |= {
                f"quantile_{q:g}": float(np.quantile(values, q)) for q in self._wanted.quantiles
            }
        located = [
            {"output": output}
            | _rate("accuracy", sums["hits"], count)
            | _moments(sums[output], self._origin, count)
            for output in sums
            if isinstance(output, int)
        ]
        return [row | {"repetitions": count} | rest for row in located or [{"output": 0}]]
