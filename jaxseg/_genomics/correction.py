"""The corrected signal, in the data's units: the values less their bias, without the bins left out.

A correction is a few small arrays, and is applied to whichever rows or samples are read.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxseg._genomics import bias, sex
from jaxseg._genomics.baseline import Baseline
from jaxseg._input.sources import Source

_AT_ONCE = 2**20  # values
_UNMAPPABLE = 0.5


class Piece(NamedTuple):
    """What is taken out of a stretch of rows, from `start` on."""

    start: int
    terms: np.ndarray  # (p, rows)
    coefficients: np.ndarray  # (p, d), which give the bias in log2
    left_out: tuple[
        np.ndarray, np.ndarray
    ]  # the rows, from `start`, and the samples of single values


class Normals(NamedTuple):
    values: np.ndarray  # (n, any)
    panels: tuple[int, ...] = ()  # those of the cohort that are among them
    pairs: tuple[tuple[int, int], ...] = ()  # a panel, and the number of its own normal


def _applied(
    pieces: Sequence[Piece], is_log: bool, block: np.ndarray, rows: slice, columns: slice
) -> np.ndarray:
    block = block.astype(np.result_type(block, np.float32))
    for start, terms, coefficients, (row, sample) in pieces:
        first = max(start, rows.start)
        stop = min(start + terms.shape[1], rows.stop)
        if first >= stop:
            continue
        part = block[first - rows.start : stop - rows.start]
        if len(terms):
            log_bias = terms[:, first - start : stop - start].T @ coefficients[:, columns]
            part[:] = part - log_bias if is_log else part * np.exp2(-log_bias)
        row = row + start - first
        sample = sample - columns.start
        is_here = (row >= 0) & (row < len(part)) & (sample >= 0) & (sample < part.shape[1])
        part[row[is_here], sample[is_here]] = np.nan
    return block


def less(source: Source, pieces: Sequence[Piece], is_log: bool) -> Source:
    if not any(len(x.terms) or len(x.left_out[0]) for x in pieces):
        return source
    return source.transformed(functools.partial(_applied, pieces, is_log))


def _masked(is_left_out: np.ndarray, block: np.ndarray, rows: slice, _: slice) -> np.ndarray:
    return np.where(is_left_out[rows, None], np.float32(np.nan), block)


def without(source: Source, is_left_out: np.ndarray, why: str) -> Source:
    """Make some bins missing in every sample."""
    if not is_left_out.any():
        return source
    if is_left_out.all():
        raise ValueError(f"every bin {why}, so nothing is left to segment")
    notes = (*source.notes, f"bins left out, as each {why}: {is_left_out.sum():,}")
    masked = source.transformed(functools.partial(_masked, is_left_out))
    return dataclasses.replace(masked, notes=notes)


def _slopes(covariates: np.ndarray, curves: bias.Terms, coefficients: np.ndarray) -> np.ndarray:
    """Return the coefficients of the straight lines that are nearest to the curves."""
    centred = covariates - covariates.mean(axis=1, keepdims=True)
    return np.linalg.lstsq(centred.T, curves.values.T)[0] @ coefficients[: len(curves.values)]


def unbiased(
    source: Source, baseline: Baseline, given: Normals | None = None, is_sex_given: bool = False
) -> tuple[Source, np.ndarray | None]:
    """Return the source less a genome's covariates and the normals, and the covariates' slopes."""
    n = source.n
    genome = source.genome
    covariates = source.covariates if genome else {}
    if not covariates and given is None:
        return source, None
    from jaxseg._genomics import normals  # SciPy is slow to import

    mappability = covariates.get("mappability")
    if mappability is not None:
        is_low = mappability < _UNMAPPABLE * np.quantile(mappability, 0.9)
        source = without(source, is_low, "has under half of the usual mappability")

    parts = [bias.curves(covariates)] if covariates else []
    offset = np.zeros(n)
    weights = np.ones(n)
    rows = samples = np.zeros(0, int)
    if given is not None:
        kinds = sex.kinds_of_rows(genome, is_sex_given) if genome else np.zeros(n, np.int8)
        offset, shared, weights, variants = normals.reference(given.values, baseline, genome, kinds)
        parts.append(shared)
        source = without(source, weights == 0, "has no signal in the normals, or a common variant")
        tumours, matched = np.array(given.pairs, int).reshape(-1, 2).T
        rows, pair = np.nonzero(variants[:, matched])
        samples = tumours[pair]
        if not baseline.is_log and source.weights is None:
            each = np.broadcast_to(weights[:, None], (n, source.d or 0))
            source = dataclasses.replace(source, weights=each)

    terms = bias.Terms.joined(*parts)
    regression = bias.Regression(terms, offset, weights, source.breaks)
    fitted = []
    units = []
    for block in source.blocks(max(_AT_ONCE // regression.rows.size // 4, 1), "fitting the bias"):
        fitted.append(regression.coefficients(block, baseline.is_log))
        level = np.ma.masked_invalid(block[regression.rows.ravel()]).mean(axis=0).filled(0)
        units.append(np.ones_like(level) if baseline.is_log else np.log(2) * level)
    coefficients = np.hstack(fitted)
    piece = Piece(
        start=0,
        terms=np.vstack([terms.values, offset]),
        coefficients=np.vstack([coefficients, np.ones_like(coefficients[:1])]),
        left_out=(rows, samples),
    )
    slopes = None
    if covariates:
        values = np.array(list(covariates.values()))
        slopes = _slopes(values, parts[0], coefficients) * np.concatenate(units)
    return less(source, [piece], baseline.is_log), slopes
