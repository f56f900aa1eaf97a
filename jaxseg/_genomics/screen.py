"""What is known of a cohort besides its values."""

from typing import NamedTuple

import numpy as np

from jaxseg._genomics.baseline import Baseline
from jaxseg._genomics.genes import Genes
from jaxseg._genomics.sex import Karyotype
from jaxseg._input.sources import Source


class Screen(NamedTuple):
    baseline: Baseline
    karyotype: Karyotype | None = None
    genes: Genes | None = None
    baf: np.ndarray | None = None  # (n, d)
    normals: np.ndarray | None = None  # (n, any)
    normal_panels: tuple[int, ...] = ()  # those of the cohort that are among them

    @property
    def notes(self) -> tuple[str, ...]:
        return self.baseline.notes + (self.karyotype.notes if self.karyotype else ())

    def scale(self, source: Source) -> str | None:
        """Say whether the values are "log" or "linear" copy numbers, or none."""
        return None if source.genome is None else "log" if self.baseline.is_log else "linear"
