"""Joining the files of single samples on their coordinates."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from jaxseg._input.options import option
from jaxseg._input.panel import Genome, Panel, listing
from jaxseg._input.tables import genome
from jaxseg._input.tables.table import groups
from jaxseg._runtime import limits

_ENDINGS = re.compile(
    r"(?i)(\.(cn[rns]|(cna\.)?seg|regions\.bed|bed|bedgraph|bdg|bg|wig|((denoised|standardized)CR|counts"
    r"|correctedDepth)\.\w+|tsv|txt|csv|tab|parquet))?(\.(gz|bz2|xz|zip))?$"
)
_BIN = ["chromosome", "start", "end", "copy"]


def names(paths: Sequence[Path]) -> list[str]:
    stems = [_ENDINGS.sub("", path.name) for path in paths]
    return stems if len(set(stems)) == len(stems) else [str(path) for path in paths]


def _bins(sites: Genome) -> pl.DataFrame:
    """Return the coordinates, with repeated ones numbered so that they pair off in order."""
    written = pl.Series(sites.chromosome.tolist())
    codes, rows = groups(written)
    bare = pl.Series([genome.bare(name) for name in written.gather(rows)]).gather(codes)
    bins = pl.DataFrame({"chromosome": bare, "start": sites.start, "end": sites.end, "as": written})
    gene = pl.Series([None] * len(bins) if sites.gene is None else sites.gene, dtype=pl.String)
    return bins.with_columns(gene=gene, copy=pl.int_range(pl.len()).over(_BIN[:3]))


def _sites(path: Path, panel: Panel) -> Genome:
    if panel.genome is None or panel.genome.start is None:
        raise ValueError(
            f"{path} has no chromosome and position, on which several files are joined; add them, "
            "or read it on its own"
        )
    if panel.values.shape[1] > 1:
        raise ValueError(
            f"{path} has {panel.values.shape[1]} columns of values, {listing(panel.names or ())}; "
            f"choose the sample's with {option('value', 'COLUMN')}"
        )
    return panel.genome


def join(paths: Sequence[Path], panels: Iterable[Panel]) -> Panel:
    """Return one panel of all samples. A bin that a file lacks is missing."""
    known = pl.DataFrame()
    last = None
    parts = []
    notes = dict[str, None]()
    for path, panel in zip(paths, panels, strict=True):
        sites = _sites(path, panel)
        if last is None:
            known = _bins(sites)
            rows = np.arange(len(panel.values))
            size = 32 * len(rows) * len(paths)
            limits.require_memory(size, f"joining {len(paths)} files", "join fewer at a time")
        elif not all(np.array_equal(getattr(sites, x), getattr(last, x)) for x in _BIN[:3]):
            its_bins = _bins(sites).with_row_index("own")
            matches = its_bins.join(known.with_row_index("row"), _BIN, how="left").sort("own")[
                "row"
            ]
            rows = matches.fill_null(0).to_numpy().astype(int)
            new = matches.is_null()
            if 2 * matches.count() < min(len(its_bins), len(known)):
                odd = "{as}:{start}-{end}".format(**its_bins.filter(new).row(0, named=True))
                raise ValueError(
                    f"the bins of {path} disagree with those of {paths[0]}: only {matches.count()} "
                    f"of {len(its_bins)} match, and {odd} does not; make all files with the "
                    "same bins and genome build"
                )
            rows[new.to_numpy()] = len(known) + np.arange(matches.null_count())
            known = pl.concat([known, its_bins.filter(new).drop("own")])
        last = sites
        parts.append((rows, panel.values, panel.weights, panel.baf, panel.covariates))
        notes |= dict.fromkeys(panel.notes if len(parts) == 1 else ())
        own_notes = [note for note in panel.notes if "far from" in note and note not in notes]
        notes |= dict.fromkeys(f"{path.name}: {note}" for note in own_notes)

    placed = genome.sites(known["as"], known["start"].to_numpy(), known["end"].to_numpy(), False)
    order = np.lexsort([known["end"].to_numpy(), placed.places()])
    rank = np.argsort(order)
    values = np.full((len(order), len(paths)), np.nan)
    weights = np.zeros_like(values) if any(part[2] is not None for part in parts) else None
    baf = values.copy() if any(part[3] is not None for part in parts) else None
    covariates: dict[str, np.ndarray] = {}
    for sample, (rows, own_values, own_weights, own_baf, own_covariates) in enumerate(parts):
        values[rank[rows], sample] = own_values[:, 0]
        if weights is not None:
            weights[rank[rows], sample] = 1 if own_weights is None else own_weights[:, 0]
        if baf is not None and own_baf is not None:
            baf[rank[rows], sample] = own_baf[:, 0]
        for name, x in own_covariates.items():
            joined = covariates.setdefault(name, np.full(len(order), np.nan))
            joined[rank[rows]] = np.where(np.isnan(joined[rank[rows]]), x, joined[rank[rows]])
    said = [f"{len(paths)} samples, one from each file, read like the first", *notes]
    short = [paths[i].name for i, part in enumerate(parts) if len(part[0]) < len(order)]
    if short:
        said.append(f"the files' bins disagree: some are missing from {listing(short, 3)}")
    sites = placed._replace(gene=known["gene"] if known["gene"].count() else None).genome(order)
    return Panel(values, None, names(paths), sites, tuple(said), covariates, weights, baf=baf)
