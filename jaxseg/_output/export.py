"""A result as files that other tools take."""

import json

import numpy as np
import polars as pl

from jaxseg._model.means import segment_counts
from jaxseg._output import calls, coordinates, report, tables
from jaxseg._output.findings import Findings
from jaxseg._runtime import files

_SEG_COLUMNS = ("ID", "chrom", "loc.start", "loc.end", "num.mark", "seg.mean")


def _seg(result: Findings, threshold: float) -> pl.DataFrame:
    """One row for each sample and each segment in which it has a value. 1-based and inclusive."""
    genome = coordinates.genome_of(result)
    ids = pl.Series(tables.distinct_names(result)).str.replace_all(r'[\t\r\n"]', " ")
    if result.profiles is not None:
        columns = tables.own_segments(result, threshold, ids).drop("call").get_columns()
        return pl.DataFrame(dict(zip(_SEG_COLUMNS, columns, strict=True)))
    names, start, end = coordinates.of_segments(genome, result.edges)
    values, means = result.source.load(2, "writing .seg"), result.effects.means
    counts = np.broadcast_to(segment_counts(values, result.edges), means.shape)
    sample, segment = np.nonzero(counts.T)
    places = names[segment].tolist(), start[segment], end[segment]
    common = ids.gather(sample), *places, counts[segment, sample], means[segment, sample]
    return pl.DataFrame(dict(zip(_SEG_COLUMNS, common, strict=True)))


def _bed(result: Findings, threshold: float) -> pl.DataFrame:
    """One row for each segment, named for its shares gained and lost. 0-based and half-open."""
    genome, (edges, *shares) = coordinates.genome_of(result), calls.shares(result, threshold)
    names, start, end = coordinates.of_segments(genome, edges)
    titles = [f"gained={gained:.3g};lost={lost:.3g}" for gained, lost in np.nan_to_num(shares).T]
    return pl.DataFrame({"chrom": names.tolist(), "start": start - 1, "end": end, "name": titles})


def save(result: Findings, path: files.PathArg, table: str, threshold: float) -> None:
    target = files.check_output(path, files.RESULT_FORMATS, result.source.paths)
    match target.suffix.lower():
        case ".json":
            with files.atomic(target) as temporary:
                temporary.write_text(json.dumps(report.as_dict(result)) + "\n")
        case ".npy":
            files.write_array(result.effects.means, target)
        case ".seg":
            files.write_table(_seg(result, threshold), target)
        case ".bed":
            files.write_table(_bed(result, threshold), target, header=False)
        case _:
            files.write_table(tables.frame(result, table, threshold), target)
