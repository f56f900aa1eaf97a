"""Some positions, as a user writes them: chr8:100M-140M, chr8, a gene, or the rows 100-200."""

import re
from typing import NamedTuple

import numpy as np

from jaxseg._genomics.genes import Genes
from jaxseg._input.panel import Genome, bare, listing
from jaxseg._output import coordinates

_NUMBER = r"(\d[\d,]*(?:\.\d+)?)\s*([kmg]?)(?:bp?)?"
_RANGE = re.compile(rf"(?i)\s*{_NUMBER}\s*(?:[-–]|\.\.)\s*{_NUMBER}\s*")
_FLANK = 30  # probes
_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}


class Region(NamedTuple):
    first: int
    stop: int  # the row after the last
    bases: tuple[int, int] | None = None  # the first and the last that were asked for


def _range(text: str, region: str, example: str) -> tuple[int, int]:
    match = _RANGE.fullmatch(text)
    if not match:
        raise ValueError(f"the region {region!r} is not understood; write it like {example}")
    low = float(match[1].replace(",", ""))
    high = float(match[3].replace(",", ""))
    shared = match[4] if low < high else ""  # 100-140M
    low = low * _UNITS[(match[2] or shared).lower()]
    high = high * _UNITS[match[4].lower()]
    if low >= high:
        raise ValueError(f"the region {region!r} must end after it starts, like {example}")
    return round(low), round(high)


def _around(region: str, genome: Genome, genes: Genes | None) -> Region | None:
    """Return a gene with as much again on each side, and enough probes to see it against."""
    if genes is None:
        return None
    matches = [i for i, x in enumerate(genes.name) if x.lower() == region.strip().lower()]
    if not matches:
        return None
    first = int(genes.first[matches[0]])
    stop = int(genes.stop[matches[0]])
    rows = np.flatnonzero(genome.chromosome == genome.chromosome[first])
    margin = max(stop - first, _FLANK)
    return Region(max(first - margin, int(rows[0])), min(stop + margin, int(rows[-1]) + 1))


def _on_genome(region: str, genome: Genome, genes: Genes | None) -> Region:
    names = {bare(name): name for name in dict.fromkeys(genome.chromosome.tolist())}
    # A contig's own name may have a colon.
    whole = bare(region.strip()) in names or ":" not in region
    name, _, span = (region, "", None) if whole else region.rpartition(":")
    key = bare(name.strip())
    if key not in names:
        gene = _around(region, genome, genes)
        if gene:
            return gene
        also = "or name a gene" + " of a gene column or of genes= (--genes)" * (genes is None)
        raise ValueError(
            f"the region {region!r} is on no chromosome of the data; start it with one of "
            f"{listing(list(names.values()))}, {also}"
        )
    rows = np.flatnonzero(genome.chromosome == names[key])
    bases = None
    if span is not None:
        bases = _range(span, region, "chr8:100M-140M")
        start, end = (x[rows] for x in coordinates.of_rows(genome))
        rows = rows[(end >= bases[0]) & (start <= bases[1])]
        if not len(rows):
            numbered = " (they have no positions, and are numbered)" * (genome.start is None)
            raise ValueError(
                f"the region {region!r} has no probes; choose one within {start.min():,} to "
                f"{end.max():,}, where this chromosome's lie{numbered}"
            )
    return Region(int(rows[0]), int(rows[-1]) + 1, bases)


def parse(region: str | None, n: int, genome: Genome | None, genes: Genes | None) -> Region:
    if region is None:
        return Region(0, n)
    if not isinstance(region, str):
        raise TypeError(f'region must be text, such as "chr8:100M-140M" or "0-99", got {region!r}')
    if genome is not None:
        return _on_genome(region, genome, genes)
    first, last = _range(region, region, "0-99, in rows, since the data has no chromosomes")
    if first >= n - 1:
        raise ValueError(f"the region {region!r} is beyond the data; choose rows from 0 to {n - 1}")
    return Region(first, min(last + 1, n))
