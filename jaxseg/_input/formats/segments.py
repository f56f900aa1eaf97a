"""Segments that another tool has made: a .seg file, or CNVkit's .cns for each sample."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from jaxseg._input.formats import contents, files
from jaxseg._input.options import ReadOptions
from jaxseg._input.panel import Genome, Panel
from jaxseg._input.tables import genome, hints, samples

_COUNTS = {
    "nummark",
    "nummarkers",
    "numprobes",
    "probes",
    "bins",
    "markers",
    "nprobes",
    "numpointscopyratio",
}
_SAMPLES = {"id", "sample", "sampleid"}
_MEANS = {*genome.SEGMENTED, "log2", "log2copyratioposterior50"}
_GRID = 8192  # rows over the genome, so that a long segment has many


def _frame(path: Path, options: ReadOptions) -> pl.DataFrame:
    table = files.table(contents.load(path), path, options)
    names = [hints.reduced(table.name(c)) for c in table.columns]
    roles = list(map(hints.role_of, names))
    site = [roles.index(x) if x in roles else i for i, x in enumerate(hints.ROLES[:2], 1)]
    site.append(roles.index("end") if "end" in roles else 3)
    means = [c for c, name in enumerate(names) if name in _MEANS]
    mean = means[0] if means else table.columns[-1]
    is_last = len(table.columns) <= 6 and mean > max(site) and names[mean] not in _COUNTS
    if max(site) >= len(names) or table.is_text[mean] or not (means or is_last):
        raise ValueError(
            f"{path} needs a sample, a chromosome, a start, an end and a column named seg.mean"
        )
    before = range(site[0])
    named = [c for c, name in enumerate(names) if name in _SAMPLES]
    named = named or [c for c in before if roles[c] == "panel"] or list(before[-1:])
    table.require_numbers([mean], options.missing)
    table.zero_based = path.name.lower().removesuffix(".gz").endswith(".cns") or None
    table, sites = genome.locate(
        table, dict(zip(("chromosome", "start", "end"), site, strict=True))
    )
    counts = [table.numbers[:, c] for c, name in enumerate(names) if name in _COUNTS]
    columns = {
        "sample": table.text(named[0]).fill_null("") if named else samples.names([path])[0],
        "chromosome": sites.chromosome,
        "start": sites.start,
        "end": sites.end,
        "count": counts[0] if counts else np.full(len(table), np.nan),
        "mean": table.numbers[:, mean],
    }
    return pl.DataFrame(columns)


def _rows(sites: genome.Sites) -> tuple[Genome, np.ndarray, np.ndarray]:
    """Cut the genome at every end and on a grid. Also return each segment's first and stop row."""
    assert sites.start is not None
    assert sites.end is not None
    rank = genome.Sites(sites.chromosome, None, None).places()
    chromosome = genome.groups(sites.chromosome)
    rank = np.argsort(np.argsort(rank[chromosome[1]]))[chromosome[0]]
    room = int(sites.end.max()) + 2
    first = rank * room + sites.start
    stop = rank * room + sites.end + 1
    spans = [(first[rank == i].min(), stop[rank == i].max()) for i in range(rank.max() + 1)]
    step = max(sum(b - a for a, b in spans) // _GRID, 1)
    cuts = np.unique(np.concatenate([first, stop, *(np.arange(*span, step) for span in spans)]))
    is_row = cuts[1:] // room == cuts[:-1] // room
    starts = cuts[:-1][is_row]
    names = sites.chromosome.gather(np.unique(rank, return_index=True)[1]).gather(starts // room)
    rows = genome.Sites(names, starts % room, cuts[1:][is_row] % room - 1)
    first, stop = np.searchsorted(starts, [first, stop])
    return rows.genome(np.arange(len(starts))), first, stop


def read(paths: Sequence[Path], options: ReadOptions) -> tuple[Panel, list[pl.DataFrame]]:
    """Return a panel without values, and each sample's first, stop, count and mean, in order."""
    frame = pl.concat(_frame(path, options) for path in paths)
    sites = genome.sites(
        frame["chromosome"], frame["start"].to_numpy(), frame["end"].to_numpy(), False
    )
    rows, first, stop = _rows(sites)
    each = frame.with_columns(first=first, stop=stop).partition_by("sample")
    each = [sample.sort("first") for sample in each]
    for sample in each:
        # Many tools start a segment at the base where the last one ended.
        is_inside = sample["first"] < sample["stop"].shift(1) - 1
        if is_inside.any():
            row = sample.filter(is_inside).row(0, named=True)
            raise ValueError(
                "the segments of {sample!r} overlap at {chromosome}:{start}; give each sample "
                "once, under its own name".format(**row)
            )
    names = [sample["sample"][0] for sample in each]
    empty = Panel(np.zeros((len(rows.chromosome), 0)), names=names, genome=rows)
    return files.finished(empty, options), each
