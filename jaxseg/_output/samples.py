"""Frames with a row for each sample, or for each sample's genes or arms."""

from typing import Any

import numpy as np
import polars as pl

from jaxseg._genomics import arms
from jaxseg._output import calls, coordinates
from jaxseg._output.findings import Findings
from jaxseg._runtime import limits


def _totals(values: np.ndarray, edges: np.ndarray, first: np.ndarray, stop: np.ndarray) -> Any:
    """Add up over runs of rows the values of the segments that they lie in."""
    sums = np.append(0, np.cumsum(np.nan_to_num(values) * np.diff(edges)))
    return np.interp(stop, edges, sums) - np.interp(first, edges, sums)


def _averages(
    values: np.ndarray, means: np.ndarray, edges: np.ndarray, first: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """Only the segments that have a mean count."""
    rows = _totals(1.0 * ~np.isnan(means), edges, first, stop)
    return _totals(values, edges, first, stop) / np.where(rows > 0.5, rows, np.nan)


def _long(places: dict[str, Any], names: pl.Series, **columns: Any) -> pl.DataFrame:
    """Return a row for each place and sample with a mean, from each sample's columns."""
    frame = pl.DataFrame(places).join(
        pl.DataFrame({"panel": names}), how="cross", maintain_order="left_right"
    )
    values = {name: np.transpose(each).ravel() for name, each in columns.items()}
    frame = frame.with_columns(**values | {"call": calls.words(values["call"])})
    return frame.filter(pl.col("mean").is_not_nan())


def gene_table(result: Findings, threshold: float | None, names: pl.Series) -> pl.DataFrame:
    """A gene has the mean of its probes' segments, and the call of the most extreme of those."""
    genome = coordinates.genome_of(result)
    genes = result.screen.genes
    if genes is None:
        raise ValueError(
            "the genes are unknown; add a gene column, or give genes=FILE.bed (--genes)"
        )
    size = 80 * len(genes.name) * len(names)
    limits.require_memory(size, "the table of genes", "give a BED file of fewer genes")
    means = []
    called = []
    for panel in range(len(names)):
        edges, levels = result.segments_of(panel)
        means.append(_averages(levels, levels, edges, genes.first, genes.stop))
        sizes, signs = calls.of(result, panel, threshold)
        events = np.append(np.nan_to_num(sizes) * signs, 0)
        first = np.searchsorted(edges, genes.first, "right") - 1
        spans = np.column_stack([first, np.searchsorted(edges, genes.stop)]).ravel()
        gain = np.maximum.reduceat(events, spans)[::2]
        loss = np.minimum.reduceat(events, spans)[::2]
        called.append(np.sign(np.where(gain > -loss, gain, loss)).astype(np.int8))
    places = {
        "gene": pl.Series(genes.name, dtype=pl.String),
        "chromosome": pl.Series(genome.chromosome[genes.first], dtype=pl.String),
    }
    return _long(places, names, mean=means, call=called)


def arm_table(result: Findings, threshold: float | None, names: pl.Series) -> pl.DataFrame:
    """An arm is gained or lost if more than half of its probes are."""
    genome = coordinates.genome_of(result)
    ends = arms.edges(genome)
    each = []
    for panel in range(len(names)):
        edges, means = result.segments_of(panel)
        signs = calls.of(result, panel, threshold)[1]
        columns = (means, 1.0 * (signs > 0), 1.0 * (signs < 0))
        each.append([_averages(x, means, edges, ends[:-1], ends[1:]) for x in columns])
    mean, gained, lost = np.transpose(each, (1, 0, 2))
    chromosome, start, end = coordinates.of_segments(genome, ends)
    places = {
        "chromosome": chromosome.tolist(),
        "arm": pl.Series(
            [arm or None for arm in arms.of_rows(genome)[ends[:-1]].tolist()], dtype=pl.String
        ),
        "start": start,
        "end": end,
        "n_probes": np.diff(ends),
    }
    called = (gained > 0.5).astype(np.int8) - (lost > 0.5)
    return _long(places, names, mean=mean, gained=gained, lost=lost, call=called)


def sample_table(result: Findings, threshold: float | None, names: pl.Series) -> pl.DataFrame:
    coordinates.genome_of(result)
    if result.profiles is None or result.calls is None:
        raise ValueError("purity and ploidy need per_panel=True (--per-panel)")
    karyotype = result.screen.karyotype
    is_male = [None] * len(names) if karyotype is None else karyotype.is_male.tolist()
    noise = []
    altered = []
    for panel, profile in enumerate(result.profiles):
        level = calls.level(result, panel)
        noise.append(profile.noise if result.baseline.is_log else profile.noise / level / np.log(2))
        sizes, signs = calls.of(result, panel, threshold)
        probes = profile.counts * ~np.isnan(sizes)
        altered.append(probes @ abs(signs) / (probes.sum() or np.nan))
    columns = {
        "panel": names,
        "purity": np.array([x.purity for x in result.calls]),
        "ploidy": np.array([x.ploidy for x in result.calls]),
        "sex": pl.Series(
            [{True: "male", False: "female", None: None}[x] for x in is_male], dtype=pl.String
        ),
        "noise": np.array(noise),
        "altered": np.array(altered),
    }
    return pl.DataFrame(columns, nan_to_null=True)
