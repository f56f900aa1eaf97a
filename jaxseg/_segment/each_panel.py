"""Segmenting each panel of a source, a stretch of rows at a time, and fitting its own means."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from jaxseg._fits.estimate import Estimate, Request
from jaxseg._fits.panels import Structure
from jaxseg._genomics import alleles, arms, correction, profiles
from jaxseg._genomics.correction import Piece
from jaxseg._genomics.profiles import Profile
from jaxseg._genomics.screen import Screen
from jaxseg._input.sources import Source
from jaxseg._method import stitching
from jaxseg._runtime import blocks, limits
from jaxseg._runtime.progress import bar
from jaxseg._segment import persistent
from jaxseg._segment.measure import require_second_pass

_BYTES = 100  # for each value of a stretch


def _apart(splits: np.ndarray, breaks: np.ndarray, n: int, min_size: int) -> np.ndarray:
    """Drop each change that leaves too few rows to the one before it, or to a break."""
    edges = np.concatenate([[0], breaks, [n]])
    kept = [0]
    splits = np.unique(splits)
    after = np.searchsorted(edges, splits)
    for split in splits[
        np.minimum(edges[after] - splits, splits - edges[after - 1]) >= min_size
    ].tolist():
        if split - kept[-1] >= min_size:
            kept.append(split)
    return np.union1d(kept, edges).astype(int)


def _within(points: np.ndarray, start: int, stop: int) -> np.ndarray:
    return points[(points > start) & (points < stop)] - start


def _cut(piece: Piece, start: int, stop: int) -> Piece:
    rows, samples = piece.left_out
    rows = rows + piece.start - start
    is_kept = (rows >= 0) & (rows < stop - start)
    terms = piece.terms[:, start - piece.start : stop - piece.start]
    return Piece(start, terms, piece.coefficients, (rows[is_kept], samples[is_kept]))


def _partitioned(
    source: Source, screen: Screen, terms: np.ndarray, request: Request, waves: bool
) -> tuple[Iterator[np.ndarray], list[Piece]]:
    """Return each panel's edges, and the waves and wild values that were found on the way."""
    from jaxseg._genomics.cleaning import Cohort  # SciPy is slow to import
    from jaxseg._genomics.samples import own_changes

    n = source.n
    d = source.d or 0
    spans = stitching.stretches(n, d, source.breaks)
    size = _BYTES * d * max(stop - start for start, stop in spans)
    limits.require_memory(size, f"per_panel on {d} panels", "segment fewer panels at a time")
    centromeres = arms.edges(source.genome) if source.genome else source.breaks
    changes = []
    pieces = []
    with bar("segmenting panels", len(spans), source.shows_progress) as shown:
        for start, stop in spans:
            cohort = Cohort(
                values=source.rows(start, stop),
                breaks=_within(source.breaks, start, stop),
                terms=terms[:, start:stop],
                noise=screen.baseline.noise,
                weights=None if source.weights is None else source.weights[start:stop],
                alleles=None if screen.baf is None else alleles.mirrored(screen.baf[start:stop]),
                waves=waves,
                centromeres=_within(centromeres, start, stop),
            )
            panel, split, artefacts = own_changes(cohort, request.alpha / len(spans))
            changes.append(np.array([panel, split + start]))
            samples, rows = np.nonzero(artefacts.is_wild)
            pieces.append(Piece(start, artefacts.waves, artefacts.loadings, (rows, samples)))
            shown.update(1)

    seams = list(itertools.pairwise(stitching.seams(spans, [x[1] for x in changes])))
    kept = [x[:, (x[1] > a) & (x[1] <= b)] for x, (a, b) in zip(changes, seams, strict=True)]
    panel, split = np.concatenate(kept, axis=1)
    each = np.split(split[np.argsort(panel)], np.cumsum(np.bincount(panel, minlength=d))[:-1])
    edges = (_apart(splits, source.breaks, n, max(request.min_size, 2)) for splits in each)
    return edges, [_cut(piece, *seam) for piece, seam in zip(pieces, seams, strict=True)]


def _without_artefacts(source: Source, pieces: list[Piece], is_log: bool) -> Source:
    wild = sum(len(piece.left_out[0]) for piece in pieces)
    notes = [f"wild values left out, as each lies far from both of its neighbours: {wild:,}"]
    corrected = correction.less(source, pieces, is_log)
    return dataclasses.replace(corrected, notes=(*source.notes, *notes * bool(wild)))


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
    replaced = {
        j: _apart(x.astype(int), source.breaks, source.n, size)
        for j, x in zip(doubted.tolist(), again, strict=True)
    }
    return [replaced.get(j, edges) for j, edges in enumerate(each)]


def segmented(
    source: Source, screen: Screen, request: Request, waves: bool, estimate: Estimate | None = None
) -> tuple[Source, list[Profile]]:
    """Return a genome less its artefacts, and each panel's own segments with their means.

    Other data needs the `estimate` of the common changes, for its trend and its season.
    """
    require_second_pass(source, "changes of single panels")
    if source.d is None:
        raise ValueError("per_panel needs an array or a file, not a stream this long")
    common = Structure(np.array([0, source.n]), request.covariates)
    if estimate is not None:
        common = Structure.of(estimate, source.n, source.breaks, request)
    width = max(blocks.block_width(source.n, source.d, source.dtype), 16)
    each, pieces = _partitioned(source, screen, common.terms, request, waves)
    if source.is_genome:
        source = _without_artefacts(source, pieces, screen.baseline.is_log)

    fitted: list[Profile] = []
    for block in source.blocks(width, "measuring own segments"):
        listed = list(itertools.islice(each, block.shape[1]))
        if not source.is_genome:
            listed = _where_persistent(source, block.astype(float), listed, common, request)
        for column, edges in zip(np.ascontiguousarray(block.T), listed, strict=True):
            weights, baf = (
                x if x is None else x[:, len(fitted)] for x in (source.weights, screen.baf)
            )
            fitted.append(profiles.fitted(column, Structure(edges, common.terms), weights, baf))
    return source, fitted
