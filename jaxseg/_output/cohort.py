"""What a cohort's segments show together, as frames: recurrent regions, genes and clones."""

import numpy as np
import polars as pl

from jaxseg._fits.means import segment_means
from jaxseg._genomics import regions
from jaxseg._genomics.cleaning import Cohort
from jaxseg._genomics.clones import clones
from jaxseg._genomics.samples import own_changes
from jaxseg._output import calls, coordinates
from jaxseg._output.findings import Findings
from jaxseg._runtime import limits

_BLOCKS = 600  # of bins, over which a cell's values are averaged to find its clone
_AT_ONCE = 2**22  # values


def recurrent(result: Findings, threshold: float) -> list[tuple[regions.Region, int]]:
    """Return the regions in the genome's order, each with 1 for a gain and -1 for a loss."""
    coordinates.genome_of(result)
    each, found = [], []
    for panel in np.setdiff1d(np.arange(len(result.panel_names)), result.screen.normal_panels):
        edges, means = result.segments_of(panel)
        sizes = calls.departures(result, means, panel, edges[:-1])
        each.append((np.full(len(sizes), panel), edges[:-1], edges[1:], sizes))
    if not each:
        return []
    *places, sizes = map(np.concatenate, zip(*each, strict=True))
    ends = np.array([0, *result.source.breaks, result.n_positions])
    for sign in (1, -1):  # two tests, so each is at half the level
        called = calls.signs(sizes, threshold) == sign
        segments = regions.Segments(*(x[called] for x in (*places, sign * sizes)))
        found += [(x, sign) for x in regions.recurrent(segments, ends, result.request.fdr / 2)]
    return sorted(found, key=lambda x: x[0][:2])


def region_table(result: Findings, threshold: float, names: list[str]) -> pl.DataFrame:
    genome, genes, rows = coordinates.genome_of(result), result.screen.genes, []
    starts, ends = coordinates.of_rows(genome)
    for (first, stop, carriers, p_value), sign in recurrent(result, threshold):
        place = genome.chromosome[first], starts[first], ends[first:stop].max(), stop - first
        carried = len(carriers), ";".join(names[panel] for panel in carriers)
        inside = ";".join(genes.within(first, stop)) if genes else None
        rows.append((*place, calls.WORDS[sign + 1], *carried, 2 * p_value, inside))
    text, whole = pl.String(), pl.Int64()
    schema = {"chromosome": text, "start": whole, "end": whole, "n_probes": whole, "call": text}
    schema |= {"n_carriers": whole, "carriers": text, "q_value": pl.Float64(), "genes": text}
    return pl.DataFrame(rows, schema, orient="row").drop([] if genes else ["genes"])


def gene_table(result: Findings, threshold: float, names: pl.Series) -> pl.DataFrame:
    """Return the mean of each sample's segments over each gene's probes."""
    genome = coordinates.genome_of(result)
    if (genes := result.screen.genes) is None:
        raise ValueError(
            "the genes are unknown; add a gene column, or give genes=FILE.bed (--genes)"
        )
    count, d = len(genes.name), len(names)
    limits.require_memory(80 * count * d, "the table of genes", "give a BED file of fewer genes")
    means, signs = np.empty((count, d)), np.empty((count, d), np.int8)
    for panel in range(d):
        edges, own = result.segments_of(panel)
        sums = (
            np.append(0, np.cumsum(x * np.diff(edges))) for x in (np.nan_to_num(own), own == own)
        )
        total, seen = (
            np.interp(genes.stop, edges, x) - np.interp(genes.first, edges, x) for x in sums
        )
        means[:, panel] = total / np.where(seen > 0.5, seen, np.nan)
        signs[:, panel] = calls.signs(
            calls.departures(result, means[:, panel], panel, genes.first), threshold
        )
    gene, sample = np.divmod(np.arange(count * d), d)
    columns = {
        "gene": pl.Series(genes.name, dtype=pl.String).gather(gene),
        "chromosome": pl.Series(genome.chromosome[genes.first], dtype=pl.String).gather(gene),
        "panel": names.gather(sample),
        "mean": means.ravel(),
        "call": calls.words(signs.ravel()),
    }
    return pl.DataFrame(columns).filter(pl.col("mean").is_not_nan())


def clone_numbers(result: Findings) -> np.ndarray:
    source, rows, start = result.source, np.arange(result.n_positions), 0
    if not source.repeatable:
        raise ValueError(
            "clones need the data, which this result does not have; pass an array or a file"
        )
    firsts = np.union1d(rows[:: len(rows) // _BLOCKS + 1], source.breaks)
    lengths, parts = np.diff(firsts, append=len(rows)), []
    for block in source.blocks(max(_AT_ONCE // source.n, 1), "finding clones"):
        panels, start = np.arange(start, start + block.shape[1]), start + block.shape[1]
        means = segment_means(block.astype(float), lengths)
        if not result.baseline.is_log:  # a ratio's logarithm would make noise of a low count
            means = np.sqrt(means.clip(0) / calls.level(result, panels))
        parts.append(means.clip(-3 if source.genome else -np.inf).T)
    x = np.ma.masked_invalid(np.vstack(parts))
    if (karyotype := result.screen.karyotype) is not None:  # sex makes no clone
        on_x = np.nan_to_num(karyotype.neutral[1])
        for level in np.unique(on_x):
            part = np.ix_(on_x == level, karyotype.kinds[firsts] > 0)
            x[part] -= x[part].mean(axis=0)
    x = x - x.mean(axis=0)
    x = (x - np.ma.median(x, axis=1, keepdims=True)).filled(0) * np.sqrt(lengths)
    return clones(x / (x.std() or 1))


def consensus(result: Findings, numbers: np.ndarray, threshold: float) -> pl.DataFrame:
    """Segment the mean of each clone's cells, in log2 ratios to the baseline."""
    source, genome, start = result.source, coordinates.genome_of(result), 0
    members = 1.0 * (numbers[:, None] == np.arange(1, numbers.max() + 1))
    totals, counts = np.zeros((2, source.n, members.shape[1]))
    for block in source.blocks(max(_AT_ONCE // source.n, 1), "averaging clones"):
        panels, start = np.arange(start, start + block.shape[1]), start + block.shape[1]
        level = calls.level(result, panels)
        x = block - level if result.baseline.is_log else block / level
        totals, counts = (
            totals + np.nan_to_num(x) @ members[panels],
            counts + (x == x) @ members[panels],
        )
    means = totals / np.where(counts, counts, np.nan)
    terms = (
        np.zeros((0, source.n)) if result.request.covariates is None else result.request.covariates
    )
    cohort = Cohort(means, source.breaks, terms, result.screen.scale(source), waves=False)
    clone, split = own_changes(cohort, result.request.alpha)
    frames = []
    for number, own in enumerate(means.T):
        edges = np.union1d(split[clone == number], [0, *source.breaks, source.n]).astype(int)
        levels = segment_means(own[:, None], np.diff(edges))[:, 0]
        levels = levels if result.baseline.is_log else calls.log2(levels)
        if result.baseline.level is None:  # a cell's own median is a rough one
            levels -= np.nanmedian(np.repeat(levels, np.diff(edges)))
        typical = np.flatnonzero(numbers == number + 1)[0]
        names, first, last = coordinates.of_segments(genome, edges)
        called = calls.words(
            calls.signs(levels - calls.neutral(result, typical, edges[:-1]), threshold)
        )
        columns = {"clone": number + 1, "chromosome": names.tolist(), "start": first, "end": last}
        frames.append(
            pl.DataFrame(columns | {"n_probes": np.diff(edges), "mean": levels, "call": called})
        )
    return pl.concat(frames).filter(pl.col("mean").is_not_nan())
