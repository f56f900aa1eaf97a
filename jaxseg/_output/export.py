"""A result as files that other tools take."""

import json

import numpy as np
import polars as pl

from jaxseg._model.means import segment_counts
from jaxseg._output import report, tables
from jaxseg._output.findings import Findings
from jaxseg._runtime import files


def _seg(result: Findings) -> pl.DataFrame:
    """One row for each sample and each segment in which it has a value. 1-based and inclusive."""
    names, start, end = tables.coordinates(result)
    values = result.source.load(2, "writing .seg")
    counts = np.broadcast_to(segment_counts(values, result.edges), result.effects.means.shape)
    sample, segment = np.nonzero(counts.T)
    return pl.DataFrame(
        {
            "ID": pl.Series(tables.distinct_names(result))
            .str.replace_all(r'[\t\r\n"]', " ")
            .gather(sample),
            "chrom": names[segment].tolist(),
            "loc.start": start[segment],
            "loc.end": end[segment],
            "num.mark": counts[segment, sample],
            "seg.mean": result.effects.means[segment, sample],
        }
    )


def _bed(result: Findings, threshold: float) -> pl.DataFrame:
    """One row for each segment, named for its shares gained and lost. 0-based and half-open."""
    names, start, end = tables.coordinates(result)
    shares = zip(*np.nan_to_num(tables.shares(result, threshold)), strict=True)
    titles = [f"gained={gained:.3g};lost={lost:.3g}" for gained, lost in shares]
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
            files.write_table(_seg(result), target)
        case ".bed":
            files.write_table(_bed(result, threshold), target, header=False)
        case _:
            files.write_table(tables.frame(result, table, threshold), target)
