"""What is known of a cohort besides its values."""

from typing import Any, NamedTuple

import numpy as np

from jaxseg._genomics import sex
from jaxseg._genomics.baseline import Baseline
from jaxseg._genomics.genes import Genes


class Screen(NamedTuple):
    baseline: Baseline
    karyotype: sex.Karyotype | None = None
    genes: Genes | None = None
    baf: np.ndarray | None = None  # (n, d)
    normal_panels: tuple[int, ...] = ()
    slopes: np.ndarray | None = None  # (p, d): of the covariates that the signal is corrected for

    @property
    def notes(self) -> tuple[str, ...]:
        return self.baseline.notes + (self.karyotype.notes if self.karyotype else ())

    def kinds(self, edges: np.ndarray) -> np.ndarray:
        """Return for each segment the kind of chromosome that its middle is on."""
        middles = (edges[:-1] + edges[1:]) // 2
        return (
            np.zeros(len(middles), int) if self.karyotype is None else self.karyotype.kinds[middles]
        )

    def neutral(self, panels: Any, edges: np.ndarray) -> Any:
        """Return the segments' log ratios that are neither gain nor loss: 0, but on X and Y."""
        return 0 if self.karyotype is None else self.karyotype.neutral[:, panels][self.kinds(edges)]

    def normal_copies(self, panel: int, edges: np.ndarray) -> np.ndarray:
        is_male = self.karyotype is not None and self.karyotype.is_male[panel]
        return 2 - is_male * np.isin(self.kinds(edges), (sex.X, sex.Y))

    def departures(self, panel: int, edges: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return how far above neutral a sample's segments lie, in log2."""
        level = self.baseline.level_of(edges, means)
        return self.baseline.log_ratios(means, level) - self.neutral(panel, edges)
