"""Each sample's own segments on real tumours, normals and single cells, beside DNAcopy's CBS."""

import sys

import numpy as np
import pandas as pd

import jaxseg
from benchmarks import peers
from benchmarks.common import DATA, row, table
from benchmarks.labelled import matched

FOLDER, NEAR = DATA / "tumours", 500_000  # bases
SITE = ["chrom", "start", "end"]


def ours(bins):
    return jaxseg.segment(bins, per_panel=True, progress=False).panel_change_points


def cbs(bins):
    return peers.cbs(bins.drop(columns=SITE).to_numpy(), pd.factorize(bins.chrom)[0])[0]


def autosomal(steps):
    return steps[~steps.chromosome.str.contains("X|Y")].reset_index(drop=True)


def steps_found(find, bins):
    """Return a row for each change within an autosome: its bases, its row and its jump."""
    parts, chromosome = [], bins.chrom.astype(str).to_numpy()
    for name, own in zip(bins.columns.drop(SITE), find(bins), strict=True):
        means = bins[name].groupby(np.searchsorted(own, bins.index, "right")).mean()
        part = {"chromosome": chromosome[own], "panel": name, "row": own, "jump": np.diff(means)}
        part |= {"low": bins.end.to_numpy()[own - 1], "high": bins.start.to_numpy()[own]}
        parts.append(pd.DataFrame(part)[chromosome[own] == chromosome[own - 1]])
    return autosomal(pd.concat(parts))


def steps_between(segments):
    before = segments.groupby(["panel", "chromosome"])[["end", "mean"]].shift()
    steps = segments.assign(
        low=before.end, high=segments.start, jump=segments["mean"] - before["mean"]
    )
    return autosomal(steps.dropna(subset="jump"))


def share_confirmed(steps, others):
    pairs = steps.reset_index().merge(others, on=["panel", "chromosome"])
    close = np.maximum(pairs.low_x, pairs.low_y) <= np.minimum(pairs.high_x, pairs.high_y) + NEAR
    return pairs["index"][close & (pairs.jump_x * pairs.jump_y > 0)].nunique() / len(steps)


def melanomas(find):
    """Recall is of the arrays' jumps over 0.3 between broad segments, and precision of any."""
    found = steps_found(find, pd.read_parquet(FOLDER / "melanomas.parquet").drop(columns="gene"))
    arrays = pd.read_parquet(FOLDER / "melanomas_arrays.parquet")
    clear = steps_between(arrays.query("n_probes >= 20 and end - start > 1e6"))
    recall = share_confirmed(clear[clear.jump.abs() > 0.3], found)
    return 2 / (1 / recall + 1 / share_confirmed(found, steps_between(arrays)))


def normals(find):
    bins = pd.read_parquet(FOLDER / "normals.parquet")
    return len(steps_found(find, bins)) / (bins.shape[1] - len(SITE))


def cells(find):
    """The truth is the copy number of each cell's clone, to within a bin."""
    bins = pd.read_parquet(FOLDER / "cells.parquet")
    truth = np.flatnonzero(bins.pop("tumour_copies").diff().ne(0) & bins.chrom.duplicated())
    clones, found = (
        pd.read_csv(FOLDER / "cells_clones.tsv", sep="\t").dropna(),
        steps_found(find, bins),
    )
    each = [
        (truth if clone == "tumour" else [], found.row[found.panel == cell])
        for cell, clone in clones.to_numpy()
    ]
    return 2 * sum(matched(*pair, 1) for pair in each) / sum(len(a) + len(b) for a, b in each)


if not FOLDER.is_dir():
    print(f"There are no tumours in {DATA}; set JAXSEG_DATA.")
    sys.exit()
table("Real copy number", "data", "jaxseg", "DNAcopy's CBS")
for name, score in {
    "melanomas, against array CGH (F1)": melanomas,
    "breakpoints in each normal": normals,
    "89 single cells (F1)": cells,
}.items():
    row(name, f"{score(ours):.2f}", f"{score(cbs):.2f}" if peers.has_cbs() else "not installed")
