"""A result as files that other tools take."""

import json
import warnings

import numpy as np
import polars as pl

from jaxseg._core.means import segment_counts
from jaxseg._output import calls, coordinates, report, tables
from jaxseg._output.findings import Findings
from jaxseg._runtime import files

_SEG_COLUMNS = ("ID", "chrom", "loc.start", "loc.end", "num.mark", "seg.mean")


def _seg(result: Findings, log2: bool) -> pl.DataFrame:
    """One row for each sample and each segment in which it has a value. 1-based and inclusive."""
    genome = coordinates.genome_of(result)
    parts = []
    ids = pl.Series(tables.distinct_names(result)).str.replace_all(r'[\t\r\n"]', " ")
    if not (log2 or result.baseline.is_log):
        warnings.warn(
            "the .seg file has the data's units, which CNVkit and IGV take for log2 ratios; "
            "log2=True (--log2) writes log2 ratios to the baseline",
            stacklevel=4,
        )
    if result.profiles is None:
        common = segment_counts(result.source.load(2, "writing .seg"), result.edges)
    for panel in range(len(ids)):
        edges, means = result.segments_of(panel)
        counts = (
            result.profiles[panel].counts if result.profiles else common[:, panel % common.shape[1]]
        )
        means = calls.log_ratios(result, means, panel) if log2 else means
        parts.append(
            (np.full(len(means), panel), *coordinates.of_segments(genome, edges), counts, means)
        )
    sample, names, *rest = map(np.concatenate, zip(*parts, strict=True))
    columns = zip(_SEG_COLUMNS, (ids.gather(sample), names.tolist(), *rest), strict=True)
    return pl.DataFrame(dict(columns)).filter(pl.col("num.mark") > 0)


def _bed(result: Findings, threshold: float | None) -> pl.DataFrame:
    """One row for each segment, named for its shares gained and lost. 0-based and half-open."""
    genome = coordinates.genome_of(result)
    (edges, *shares) = calls.shares(result, threshold)
    names, start, end = coordinates.of_segments(genome, edges)
    titles = [f"gained={gained:.3g};lost={lost:.3g}" for gained, lost in np.nan_to_num(shares).T]
    return pl.DataFrame({"chrom": names.tolist(), "start": start - 1, "end": end, "name": titles})


def save(
    result: Findings, path: files.PathArg, table: str, threshold: float | None, log2: bool
) -> None:
    target = files.check_output(path, files.RESULT_FORMATS, result.source.paths)
    match target.suffix.lower():
        case ".json":
            with files.atomic(target) as temporary:
                temporary.write_text(json.dumps(report.as_dict(result)) + "\n")
        case ".npy":
            files.write_array(result.effects.means, target)
        case ".seg":
            files.write_table(_seg(result, log2), target)
        case ".bed":
            files.write_table(_bed(result, threshold), target, header=False)
        case _:
            files.write_table(tables.frame(result, table, threshold), target)
