"""Where the sums over panels come from: a pass over a source, or a summary made earlier."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

from jax.sharding import Mesh

from jaxseg._input.inputs import open_source, paths_in
from jaxseg._input.sources import Source
from jaxseg._model.winsorize import winsorized
from jaxseg._runtime import checks, sharding
from jaxseg._runtime.cores import require_own_threads
from jaxseg._segment import sums
from jaxseg._segment.summary import Summary, contents, is_saved


@dataclasses.dataclass(frozen=True)
class Summation:
    source: Source
    mesh: Mesh | None = None
    summed: sums.Sums | None = None

    @property
    def is_summed_only(self) -> bool:
        """Whether the panels can be had only as sums over all of their rows."""
        across_hosts = self.mesh is not None and self.mesh.is_multi_process
        return self.summed is not None or self.source.d is None or across_hosts

    @property
    def is_wide(self) -> bool:
        """Whether to sum over panels rather than load them."""
        return self.is_summed_only or (self.source.d or 0) >= self.source.n

    def sums(self, wanted: Collection[sums.Statistic]) -> sums.Sums:
        if self.summed is None:
            return sums.accumulate(self.source, wanted, self.mesh)
        if self.summed["gaps"] and "steps" not in wanted:
            raise ValueError(
                'the summary covers missing values (NaN), which only method="auto" accepts'
            )
        return self.summed


def open_data(
    data: Any, options: dict[str, Any], winsorize: float | None, mesh: Mesh | None, progress: bool
) -> Summation:
    require_own_threads()
    winsorize = None if winsorize is False else winsorize
    paths = sharding.agreed(lambda: paths_in(data), mesh)
    if paths and all(map(is_saved, paths)):
        data = functools.reduce(Summary.merge, map(Summary.load, paths))
    if isinstance(data, Summary):
        if options or winsorize is not None:
            raise TypeError(
                "a summary has been read already, so reading options and winsorize do not apply"
            )
        source, stored = contents(data)
        return Summation(dataclasses.replace(source, paths=tuple(paths)), summed=stored)
    source = sharding.agreed(lambda: open_source(data, options, progress), mesh)
    if winsorize is not None:
        limit = float(checks.scalar(winsorize, "winsorize", checks.is_positive, "positive"))
        limit = 2.5 if winsorize is True else limit
        source = source.mapped(functools.partial(winsorized, limit=limit, breaks=source.breaks))
        source = dataclasses.replace(
            source, notes=(*source.notes, f"winsorized at {limit:g} standard deviations")
        )
    return Summation(source, mesh)
