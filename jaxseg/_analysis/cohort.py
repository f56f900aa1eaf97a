"""The data as the methods see it: a source of panels, or only their summary."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxseg._analysis import sums
from jaxseg._analysis.summary import Summary, is_saved
from jaxseg._analysis.winsorize import winsorized
from jaxseg._input.inputs import open_source, paths_in
from jaxseg._input.sources import Source
from jaxseg._runtime import checks, sharding


@dataclasses.dataclass(frozen=True)
class Cohort:
    source: Source
    mesh: Mesh | None = None
    summed: sums.Sums | None = None

    @property
    def is_wide(self) -> bool:
        """Whether to sum over panels rather than load them."""
        source, mesh = self.source, self.mesh
        across_hosts = mesh is not None and mesh.is_multi_process
        return self.summed is not None or source.d is None or source.d >= source.n or across_hosts

    def sums(self, wanted: Collection[sums.Statistic]) -> sums.Sums:
        if self.summed is None:
            return sums.accumulate(self.source, wanted, self.mesh)
        if self.summed["gaps"] and "distances" not in wanted:
            raise ValueError(
                'the summary covers missing values (NaN), which only method="auto" accepts'
            )
        return self.summed


def _of_summary(summary: Summary) -> Cohort:
    if not summary.n_panels:
        raise ValueError("the summary is empty; update it with some panels first")
    n, labels, breaks = summary.n_positions, summary._labels, np.array(summary._breaks, int)
    source = Source(
        n,
        summary.n_panels,
        np.dtype(float),
        lambda _: iter(()),
        repeatable=False,
        labels=labels,
        breaks=breaks,
    )
    return Cohort(source, summed=summary._sums)


def open_cohort(
    data: Any, options: dict[str, Any], winsorize: float | None, mesh: Mesh | None, progress: bool
) -> Cohort:
    winsorize = None if winsorize is False else winsorize
    paths = sharding.agreed(lambda: paths_in(data), mesh)
    if paths and all(map(is_saved, paths)):
        data = functools.reduce(Summary.merge, map(Summary.load, paths))
    if isinstance(data, Summary):
        if options or winsorize is not None:
            raise TypeError(
                "a summary has been read already, so reading options and winsorize do not apply"
            )
        cohort = _of_summary(data)
        return dataclasses.replace(
            cohort, source=dataclasses.replace(cohort.source, paths=tuple(paths))
        )
    source = sharding.agreed(lambda: open_source(data, options, progress), mesh)
    if winsorize is not None:
        limit = float(checks.scalar(winsorize, "winsorize", checks.is_positive, "positive"))
        limit = 2.5 if winsorize is True else limit
        source = source.mapped(functools.partial(winsorized, limit=limit, breaks=source.breaks))
        source = dataclasses.replace(
            source, notes=(*source.notes, f"winsorized at {limit:g} standard deviations")
        )
    return Cohort(source, mesh)
