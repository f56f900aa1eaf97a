"""The plain data of a fit, from which every output is made."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxseg._input.sources import Source
from jaxseg._model.effects import Effects
from jaxseg._model.estimate import Estimate, Request


@dataclasses.dataclass
class Findings:
    """An estimate with its labels. The ends of chromosomes are among its change points."""

    method: str
    request: Request
    estimate: Estimate
    source: Source
    measure: Callable[[Source], Effects]
    panel_change_points: list[np.ndarray] | None = None

    def __post_init__(self) -> None:
        estimate, source = self.estimate, self.source
        self.n_positions, self.n_panels = source.n, estimate.n_panels
        self.change_points = np.union1d(estimate.change_points, source.breaks).astype(int)
        self.edges = np.array([0, *self.change_points, source.n])
        self.is_boundary = np.isin(self.change_points, source.breaks)
        self.row_labels: Sequence[Any] = range(source.n) if source.labels is None else source.labels
        self.panel_names: Sequence[Any] = (
            range(source.d or self.n_panels) if source.names is None else source.names
        )
        self.labels = [self.row_labels[u] for u in self.change_points]
        self.p_values: np.ndarray | None = None
        self.confidence_sets: list[np.ndarray] | None = None
        if estimate.confidence_sets is not None:
            self.p_values = np.full(len(self.change_points), np.nan)
            self.p_values[~self.is_boundary] = estimate.p_values
            sets = dict(zip(estimate.change_points, estimate.confidence_sets, strict=True))
            self.confidence_sets = [sets.get(u, np.array([u])) for u in self.change_points]
        self.covariate_names = tuple(source.covariates)
        self.notes = (*source.notes, *estimate.notes)

    def __getstate__(self) -> dict[str, Any]:
        estimate = dataclasses.replace(self.estimate, statistic=self.statistic.copy, path=None)
        return vars(self) | {"estimate": estimate, "source": self.source.detached()}

    @functools.cached_property
    def statistic(self) -> np.ndarray:
        return self.estimate.statistic()

    @functools.cached_property
    def effects(self) -> Effects:
        return self.measure(self.source)

    @property
    def has_effects(self) -> bool:
        return "effects" in vars(self)

    @property
    def is_tested(self) -> bool:
        return self.estimate.p_value is not None

    @property
    def jumps(self) -> np.ndarray:
        return np.diff(self.effects.estimates, axis=0)
