"""What a summary knows of its rows: all that `segment` would take from the same table."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jaxseg._input.sources import Source
from jaxseg._output import report
from jaxseg._runtime import checks


def _are_equal(one: np.ndarray, other: np.ndarray) -> bool:
    if "M" in (one.dtype.kind, other.dtype.kind):
        return one.dtype.kind == other.dtype.kind and np.array_equal(one, other)
    return np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True)  # one may be float32


@dataclasses.dataclass(frozen=True)
class Rows:
    labels: list[str] | None = None
    breaks: list[int] = dataclasses.field(default_factory=list)
    times: np.ndarray | None = None
    covariates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    is_genome: bool = False

    @classmethod
    def of(
        cls, source: Source, times: np.ndarray | None, covariates: dict[str, np.ndarray]
    ) -> Self:
        labels = None if source.labels is None else [str(report.plain(x)) for x in source.labels]
        return cls(labels, source.breaks.tolist(), times, covariates, source.is_genome)

    def merged(self, other: "Rows") -> "Rows":
        """Return what either knows, if they are the same rows."""
        for row, (label, new) in enumerate(
            zip(self.labels or (), other.labels or (), strict=False)
        ):
            if label != new:
                raise ValueError(
                    f"row {row} is {label!r} in one cohort and {new!r} in the other; "
                    "align their rows"
                )
        if self.labels and other.labels and self.breaks != other.breaks:
            raise ValueError(
                "the cohorts are cut into different chromosomes or arms; read them with the same "
                "options"
            )
        both_have_times = self.times is not None and other.times is not None
        if both_have_times and not _are_equal(np.asarray(self.times), np.asarray(other.times)):
            raise ValueError("the cohorts' rows are at different times; align their rows")
        for name in self.covariates.keys() & other.covariates.keys():
            if not _are_equal(self.covariates[name], other.covariates[name]):
                raise ValueError(
                    f"the covariate {name!r} differs between the cohorts; give both the same "
                    "values, or give each its own name"
                )
        return Rows(
            self.labels or other.labels,
            self.breaks or other.breaks,
            other.times if self.times is None else self.times,
            self.covariates | other.covariates,
            self.is_genome or other.is_genome,
        )

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return their entries in a file's header, and their arrays."""
        header = {
            "labels": self.labels,
            "breaks": self.breaks,
            "covariates": list(self.covariates),
            "genome": self.is_genome,
        }
        arrays = {f"covariate{i}": x for i, x in enumerate(self.covariates.values())}
        return header, arrays if self.times is None else arrays | {"times": self.times}

    @classmethod
    def restored(cls, n: int, header: Mapping[str, Any], stored: Any) -> Self:
        labels = header["labels"] and list(map(str, header["labels"]))
        breaks = [checks.whole(u, "each break", 1, n - 1) for u in header["breaks"]]
        times = stored.get("times")
        names = enumerate(header.get("covariates", ()))
        covariates = {str(name): stored[f"covariate{i}"].astype(float) for i, name in names}
        for values in (labels or None, times, *covariates.values()):
            if values is not None and np.shape(values) != (n,):
                raise ValueError("its labels, times or covariates do not match its rows")
        return cls(labels, breaks, times, covariates, bool(header.get("genome")))
