"""The arm that each row is on: as given, or else by the centromeres of a human genome."""

import numpy as np

from jaxseg._genomics import bins
from jaxseg._input.panel import Genome

# The length and the centromere of 1 to 22, X and Y, in megabases. Between GRCh37 and GRCh38 a
# centromere moves by less than its width.
_NAMES = (*map(str, range(1, 23)), "x", "y")
_LENGTHS, _CENTROMERES = np.transpose([
    (249, 124), (243, 93.5), (198, 91.5), (191, 50.5), (181, 48), (171, 59.8), (159, 60),
    (146, 45.3), (141, 47), (135, 40.2), (135, 53), (134, 36), (115, 17.5), (107, 17.5),
    (102, 18.5), (90, 37), (83, 24.5), (80, 17.5), (59, 26.2), (64, 28), (48, 12.5), (51, 14.5),
    (156, 60.5), (59, 11),
])  # fmt: skip
_FEWEST_CHROMOSOMES = 3


def _human_centromeres(genome: Genome) -> np.ndarray | None:
    """Return each row's centromere, if most chromosomes end about where a human's do."""
    if genome.end is None:
        return None
    centromeres = np.full(len(genome.end), np.nan)
    shares = []
    for name, rows in bins.chromosomes(genome):
        name = {"23": "x", "24": "y"}.get(name, name)
        if name in _NAMES:
            centromeres[rows] = 1e6 * _CENTROMERES[_NAMES.index(name)]
            shares.append(genome.end[rows].max() / (1e6 * _LENGTHS[_NAMES.index(name)]))
    is_human = len(shares) >= _FEWEST_CHROMOSOMES and max(shares) < 1.03
    return centromeres if is_human and np.quantile(shares, 0.25) > 0.9 else None


def of_rows(genome: Genome) -> np.ndarray:
    """Return "p" or "q" for each row, or "" where that is unknown."""
    if genome.arm is not None:
        return genome.arm
    centromeres = _human_centromeres(genome)
    if centromeres is None:
        return np.full(len(genome.chromosome), "")
    return np.select([genome.start <= centromeres, genome.start > centromeres], ["p", "q"], "")


def edges(genome: Genome) -> np.ndarray:
    """Return the first row of each arm, and then the number of rows."""
    arm = of_rows(genome)
    return np.union1d(np.flatnonzero(arm[1:] != arm[:-1]) + 1, [0, *genome.breaks, len(arm)])
