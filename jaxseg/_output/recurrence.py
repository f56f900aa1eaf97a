"""The gains and losses that recur in a cohort."""

import numpy as np
import polars as pl

from jaxseg._genomics import regions
from jaxseg._output import calls, coordinates
from jaxseg._output.findings import Findings


def recurrent(result: Findings, threshold: float | None) -> list[tuple[regions.Region, int]]:
    """Return the regions in the genome's order, each with 1 for a gain and -1 for a loss."""
    coordinates.genome_of(result)
    each = []
    for panel in result.tumours:
        edges = result.segments_of(panel)[0]
        sizes, signs = calls.of(result, panel, threshold)
        each.append((np.full(len(sizes), panel), edges[:-1], edges[1:], sizes, signs))
    if not each:
        return []
    *columns, signs = map(np.concatenate, zip(*each, strict=True))
    ends = np.array([0, *result.source.breaks, result.n_positions])
    peaks = []
    for sign in (1, -1):  # two tests, so each is at half the level
        segments = regions.Segments(*(x[signs == sign] for x in columns))
        peaks += [(x, sign) for x in regions.recurrent(segments, ends, result.request.fdr / 2)]
    return sorted(peaks, key=lambda x: x[0][:2])


def region_table(result: Findings, threshold: float | None, names: list[str]) -> pl.DataFrame:
    genome = coordinates.genome_of(result)
    genes = result.screen.genes
    rows = []
    starts, ends = coordinates.of_rows(genome)
    for (first, stop, carriers, p_value), sign in recurrent(result, threshold):
        place = genome.chromosome[first], starts[first], ends[first:stop].max(), stop - first
        carried = len(carriers), ";".join(names[panel] for panel in carriers)
        inside = ";".join(genes.within(first, stop)) if genes else None
        rows.append((*place, calls.WORDS[sign + 1], *carried, 2 * p_value, inside))
    text = pl.String()
    whole = pl.Int64()
    schema = {"chromosome": text, "start": whole, "end": whole, "n_probes": whole, "call": text}
    schema |= {"n_carriers": whole, "carriers": text, "q_value": pl.Float64(), "genes": text}
    return pl.DataFrame(rows, schema, orient="row").drop([] if genes else ["genes"])
