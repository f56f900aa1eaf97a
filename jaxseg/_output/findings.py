"""The plain data of a fit, from which every output is made."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxseg._fits.effects import Effects
from jaxseg._fits.estimate import Estimate, Request
from jaxseg._fits.panels import OwnTerms, Structure
from jaxseg._genomics.calls import Calls, of_profiles
from jaxseg._genomics.profiles import Profile
from jaxseg._genomics.screen import Screen
from jaxseg._input.sources import Source


class OwnChanges(NamedTuple):
    """An entry for each panel's each change, by place, without the ends of chromosomes."""

    change_point: np.ndarray
    panel: np.ndarray
    before: np.ndarray
    after: np.ndarray


@dataclasses.dataclass
class Findings:
    """An estimate with its labels. The ends of chromosomes are among its change points."""

    method: str
    request: Request
    estimate: Estimate
    source: Source
    measure: Callable[..., Effects]  # the second pass
    profiles: list[Profile] | None
    screen: Screen
    own_terms: OwnTerms | None = None

    def __post_init__(self) -> None:
        estimate = self.estimate
        source = self.source
        self.n_positions = source.n
        self.n_panels = estimate.n_panels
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
        self.baseline = self.screen.baseline
        self.notes = (*source.notes, *self.screen.notes, *estimate.notes)
        self.panel_change_points = (
            None if self.profiles is None else [profile.edges[1:-1] for profile in self.profiles]
        )

    def __getstate__(self) -> dict[str, Any]:
        estimate = dataclasses.replace(self.estimate, statistic=self.statistic.copy, path=None)
        return vars(self) | {"estimate": estimate, "source": self.source.detached()}

    @functools.cached_property
    def statistic(self) -> np.ndarray:
        return self.estimate.statistic()

    @functools.cached_property
    def effects(self) -> Effects:
        source = self.source
        rate = self.request.fdr if self.is_tested else None
        structure = Structure.of(self.estimate, source.n, source.breaks, self.request)
        return self.measure(source, source.d or self.n_panels, structure, rate)

    @functools.cached_property
    def own_changes(self) -> OwnChanges:
        if self.profiles is None:
            raise ValueError("the carriers of each change need per_panel=True (--per-panel)")
        each = [
            (
                profile.edges[1:-1],
                np.full(len(profile.means) - 1, panel),
                profile.means[:-1],
                profile.means[1:],
            )
            for panel, profile in enumerate(self.profiles)
        ]
        columns = [np.concatenate(column) for column in zip(*each, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        order = order[~np.isin(columns[0][order], self.source.breaks)]
        return OwnChanges(*(column[order] for column in columns))

    @functools.cached_property
    def calls(self) -> list[Calls] | None:
        """Those of each sample's own segments, along a genome."""
        if self.profiles is None or self.source.genome is None:
            return None
        return of_profiles(self.profiles, self.screen, self.request.fdr)

    @property
    def tumours(self) -> np.ndarray:
        """The numbers of the panels that are not among the normals."""
        return np.setdiff1d(np.arange(len(self.panel_names)), self.screen.normal_panels)

    def segments_of(self, panel: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges and the means of a panel's own segments, or else of the common ones."""
        if self.profiles is None:
            return self.edges, self.effects.means[:, panel]
        return self.profiles[panel].edges, self.profiles[panel].means

    @property
    def has_effects(self) -> bool:
        return "effects" in vars(self)

    @property
    def is_tested(self) -> bool:
        return self.estimate.p_value is not None

    @property
    def mean_jump_intervals(self) -> np.ndarray:
        mean = self.effects.mean
        reach = self.request.normal_quantile * mean.jump_errors
        return np.column_stack([mean.jumps - reach, mean.jumps + reach])
