"""The clones among a cohort's cells, and the profile of each."""

import numpy as np
import polars as pl

from jaxseg._core.means import segment_means
from jaxseg._genomics import sex
from jaxseg._genomics.baseline import Noise
from jaxseg._genomics.cleaning import Cohort
from jaxseg._genomics.clones import clones
from jaxseg._genomics.samples import own_changes
from jaxseg._output import calls, coordinates
from jaxseg._output.findings import Findings

_BLOCKS = 600  # of bins, over which a cell's values are averaged to find its clone
_AT_ONCE = 2**22  # values


def numbers_of(result: Findings) -> np.ndarray:
    source = result.source
    rows = np.arange(result.n_positions)
    start = 0
    if not source.repeatable:
        raise ValueError(
            "clones need the data, which this result does not have; pass an array or a file"
        )
    firsts = np.union1d(rows[:: len(rows) // _BLOCKS + 1], source.breaks)
    lengths = np.diff(firsts, append=len(rows))
    parts = []
    for block in source.blocks(max(_AT_ONCE // source.n, 1), "finding clones"):
        panels = np.arange(start, start + block.shape[1])
        start = start + block.shape[1]
        means = segment_means(block.astype(float), lengths)
        if not result.baseline.is_log:  # a ratio's logarithm would make noise of a low count
            means = np.sqrt(means.clip(0) / calls.level(result, panels))
        parts.append(means.clip(-3 if source.genome else -np.inf).T)
    x = np.ma.masked_invalid(np.vstack(parts))
    karyotype = result.screen.karyotype
    if karyotype is not None:  # sex makes no clone
        on_x = np.nan_to_num(karyotype.neutral[sex.X])
        for level in np.unique(on_x):
            part = np.ix_(on_x == level, karyotype.kinds[firsts] != sex.AUTOSOME)
            x[part] -= x[part].mean(axis=0)
    x = x - x.mean(axis=0)
    x = (x - np.ma.median(x, axis=1, keepdims=True)).filled(0) * np.sqrt(lengths)
    return clones(x / (x.std() or 1))


def consensus(result: Findings, numbers: np.ndarray, threshold: float | None) -> pl.DataFrame:
    """Segment the mean of each clone's cells, in log2 ratios to the baseline."""
    source = result.source
    genome = coordinates.genome_of(result)
    start = 0
    members = 1.0 * (numbers[:, None] == np.arange(1, numbers.max() + 1))
    totals, counts = np.zeros((2, source.n, members.shape[1]))
    for block in source.blocks(max(_AT_ONCE // source.n, 1), "averaging clones"):
        panels = np.arange(start, start + block.shape[1])
        start = start + block.shape[1]
        level = calls.level(result, panels)
        x = block - level if result.baseline.is_log else block / level
        totals = totals + np.nan_to_num(x) @ members[panels]
        counts = counts + (x == x) @ members[panels]
    means = totals / np.where(counts, counts, np.nan)
    noise: Noise = "log" if result.baseline.is_log else "ratio"
    cohort = Cohort(means, source.breaks, np.zeros((0, source.n)), noise, waves=False)
    clone, split, _ = own_changes(cohort, result.request.alpha)
    frames = []
    for number, clone_mean in enumerate(means.T):
        edges = np.union1d(split[clone == number], [0, *source.breaks, source.n]).astype(int)
        levels = segment_means(clone_mean[:, None], np.diff(edges))[:, 0]
        levels = result.baseline.log_ratios(levels, 0 if result.baseline.is_log else 1)
        if result.baseline.level is None:  # a cell's own median is a rough one
            levels -= np.nanmedian(np.repeat(levels, np.diff(edges)))
        typical = np.flatnonzero(numbers == number + 1)[0]
        names, first, last = coordinates.of_segments(genome, edges)
        called = calls.words(
            calls.beyond(levels - result.screen.neutral(typical, edges), threshold)
        )
        columns = {"clone": number + 1, "chromosome": names.tolist(), "start": first, "end": last}
        frames.append(
            pl.DataFrame(columns | {"n_probes": np.diff(edges), "mean": levels, "call": called})
        )
    return pl.concat(frames).filter(pl.col("mean").is_not_nan())
