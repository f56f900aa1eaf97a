"""Segmenting each panel of a source, a stretch of rows at a time, and fitting its own means."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxseg._fits.estimate import Estimate, Request
from jaxseg._fits.panels import Structure
from jaxseg._genomics import alleles, baseline, genes, sex
from jaxseg._genomics.screen import Screen
from jaxseg._input.inputs import open_source
from jaxseg._input.panel import bare, listing
from jaxseg._input.sources import Source
from jaxseg._output.findings import Profile
from jaxseg._runtime import blocks, checks, limits
from jaxseg._runtime.progress import bar
from jaxseg._segment import persistent, stitching
from jaxseg._segment.measure import require_second_pass

_BYTES = 100  # for each value of a stretch


def _alongside(data: Any, source: Source, name: str) -> tuple[np.ndarray, list[str] | None]:
    """Read other values on the same rows, and return them in the source's order, with any names."""
    other = open_source(data, {})
    values, own, theirs = other.load(2, name), source.genome, other.genome
    if own and theirs and own.start is not None and theirs.start is not None:
        sites = [list(zip(map(bare, x.chromosome), x.start, strict=True)) for x in (own, theirs)]  # type: ignore[arg-type]
        if sites[0] != sites[1]:
            index = dict(zip(sites[1], itertools.count()))
            rows = np.array([index.get(site, -1) for site in sites[0]])
            if np.sum(rows >= 0) < min(len(rows), len(values)) / 2:
                raise ValueError(
                    f"{name} has other bins than the data; make both with the same ones"
                )
            values = np.where(rows[:, None] >= 0, values[rows], np.nan)
    elif len(values) != source.n:
        raise ValueError(
            f"{name} has {len(values)} rows and the data {source.n}; give the same rows"
        )
    elif source.order is not None and other.order is None:
        values = values[source.order]
    checks.require_finite(values, allow_nan=True)
    return values, None if other.names is None else list(map(str, other.names))


def _baf(given: Any, source: Source) -> np.ndarray | None:
    if given is None:
        return source.baf
    values, names = _alongside(given, source, "baf")
    if names and source.names and set(own := list(map(str, source.names))) <= set(names):
        values = values[:, [names.index(name) for name in own]]
    if values.shape[1] != source.d:
        raise ValueError(
            f"baf has {values.shape[1]} samples and the data {source.d}; give one each"
        )
    if np.any(np.abs(values - 0.5) > 0.75):
        raise ValueError("baf has values far outside 0 to 1; give fractions, with NaN for no value")
    return values


def _normals(given: Any, source: Source) -> tuple[np.ndarray | None, tuple[int, ...]]:
    if given is None:
        return None, ()
    names = list(map(str, range(source.d or 0) if source.names is None else source.names))
    wanted = [given] if isinstance(given, str | int) else given
    if not (
        isinstance(wanted, list | tuple | range) and all(isinstance(x, str | int) for x in wanted)
    ):
        return _alongside(given, source, "normals")[0], ()
    if not (unknown := [x for x in wanted if str(x) not in names]) and wanted:
        panels = tuple(names.index(str(x)) for x in wanted)
        spans = stitching.stretches(source.n, len(names), source.breaks[:0], overlap=0)
        return np.vstack([source.rows(*span)[:, panels] for span in spans]), panels
    try:
        return _alongside(list(map(str, wanted)), source, "normals")[0], ()
    except FileNotFoundError:
        raise ValueError(
            f"the normals {listing(unknown)} are no files, nor among the samples {listing(names)}"
        ) from None


def genes_of(source: Source, bed: Any) -> genes.Genes | None:
    if source.genome is None:
        return None
    if bed is None:
        return genes.of_labels(source.genome)
    from jaxseg._input.formats.annotations import intervals

    return genes.of_intervals(source.genome, intervals(Path(bed)))


def files_in(*given: Any) -> tuple[Path, ...]:
    """Return the files among these arguments, which no output may replace."""
    each = (x for item in given for x in (item if isinstance(item, list | tuple) else [item]))
    return tuple(Path(x) for x in each if isinstance(x, str | os.PathLike) and os.path.exists(x))


def screen(source: Source, scale: Any, baf: Any, normals: Any, given_sex: Any, bed: Any) -> Screen:
    """Gather what was given about a cohort, and what its values show."""
    neutral, genome = baseline.of(source, scale), source.genome
    if genome is None and (bed is not None or given_sex is not None):
        raise ValueError("sex and genes need a table with a chromosome column; leave them out")
    karyotype = sex.karyotype(source, neutral, given_sex) if genome else None
    return Screen(
        neutral, karyotype, genes_of(source, bed), _baf(baf, source), *_normals(normals, source)
    )


def _apart(splits: np.ndarray, breaks: np.ndarray, n: int, min_size: int) -> np.ndarray:
    """Drop each change that leaves too few rows to the one before it, or to a break."""
    edges, kept = np.concatenate([[0], breaks, [n]]), [0]
    after = np.searchsorted(edges, splits := np.unique(splits))
    for split in splits[
        np.minimum(edges[after] - splits, splits - edges[after - 1]) >= min_size
    ].tolist():
        if split - kept[-1] >= min_size:
            kept.append(split)
    return np.union1d(kept, edges).astype(int)


def _edges(
    source: Source, known: Screen, terms: np.ndarray, request: Request, waves: bool
) -> Iterator[np.ndarray]:
    from jaxseg._genomics.cleaning import Cohort  # SciPy is slow to import
    from jaxseg._genomics.samples import own_changes

    n, d, breaks, parts = source.n, source.d or 0, source.breaks, []
    spans = stitching.stretches(n, d, breaks)
    size = _BYTES * d * max(stop - start for start, stop in spans)
    limits.require_memory(size, f"per_panel on {d} panels", "segment fewer panels at a time")
    with bar("segmenting panels", len(spans), source.shows_progress) as shown:
        for start, stop in spans:
            beside = source.weights, known.baf, known.normals
            weights, baf, normals = (None if x is None else x[start:stop] for x in beside)
            cohort = Cohort(
                source.rows(start, stop),
                breaks[(breaks > start) & (breaks < stop)] - start,
                terms[:, start:stop],
                known.scale(source),
                weights,
                None if baf is None else alleles.mirrored(baf),
                normals,
                waves,
            )
            panel, split = own_changes(cohort, request.alpha / len(spans))
            parts.append(np.array([panel, split + start]))
            shown.update(1)
    seams = itertools.pairwise(stitching.seams(spans, [part[1] for part in parts]))
    kept = [
        p[:, (p[1] > low) & (p[1] <= high)] for p, (low, high) in zip(parts, seams, strict=True)
    ]
    panel, split = np.concatenate(kept, axis=1)
    each = np.split(split[np.argsort(panel)], np.cumsum(np.bincount(panel, minlength=d))[:-1])
    return (_apart(splits, breaks, n, max(request.min_size, 2)) for splits in each)


def _where_persistent(
    source: Source, y: np.ndarray, each: list[np.ndarray], common: Structure, request: Request
) -> list[np.ndarray]:
    """Replace the edges of the panels for which the cohort's model of the noise does not hold."""
    is_cut = np.array([len(edges) > len(source.breaks) + 2 for edges in each])
    if not is_cut.any():
        return each
    doubted = np.flatnonzero(is_cut & persistent.are_persistent(common.fit(y).residuals))
    again = persistent.own_splits(source, y[:, doubted], common, request) if len(doubted) else []
    size = max(request.min_size, 2)
    found = {
        j: _apart(x.astype(int), source.breaks, source.n, size)
        for j, x in zip(doubted.tolist(), again, strict=True)
    }
    return [found.get(j, edges) for j, edges in enumerate(each)]


def profiles(
    source: Source, known: Screen, estimate: Estimate, request: Request, waves: bool
) -> list[Profile]:
    """Find each panel's own segments, and fit the common terms together with their means."""
    require_second_pass(source, "changes of single panels")
    if source.d is None:
        raise ValueError("per_panel needs an array or a file, not a stream this long")
    common, found = Structure.of(estimate, source.n, source.breaks, request), list[Profile]()
    terms = common.terms
    each = _edges(source, known, terms, request, waves)
    width = max(blocks.block_width(source.n, source.d, source.dtype), 16)
    for block in source.blocks(width, "measuring own segments"):
        listed = list(itertools.islice(each, block.shape[1]))
        if not source.is_genome:
            listed = _where_persistent(source, block.astype(float), listed, common, request)
        for column, edges in zip(block.T, listed, strict=True):
            own, panel = Structure(edges, terms), [len(found)]
            fit = own.fit(column[:, None].astype(np.float64))
            means = own.design.weighted_means(
                fit, None if source.weights is None else source.weights[:, panel]
            )
            sites = None if known.baf is None else alleles.mirrored(known.baf[:, panel])[:, 0]
            imbalance = None if sites is None else alleles.imbalance(sites, edges)
            found.append(
                Profile(edges, means[:, 0], fit.counts[:, 0], fit.coefficients[:, 0], imbalance)
            )
    return found
