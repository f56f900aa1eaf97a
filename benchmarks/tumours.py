"""Each sample's own segments on real and simulated tumours, beside DNAcopy's CBS."""

import numpy as np
import pandas as pd

import jaxseg
from benchmarks import peers
from benchmarks.common import DATA, row, table
from benchmarks.labelled import matched

FOLDER, NEAR = DATA / "tumours", 500_000  # bases
SITE = ["chrom", "start", "end"]


def ours(bins, baf=None):
    return jaxseg.segment(bins, per_panel=True, baf=baf, progress=False).panel_change_points


def cbs(bins, baf=None):
    """The mirrored BAF is segmented apart, and adds the changes that the log ratio lacks."""
    chromosome = pd.factorize(bins.chrom)[0]
    found = peers.cbs(bins.drop(columns=SITE).to_numpy(), chromosome)[0]
    for j, more in enumerate([] if baf is None else peers.cbs(abs(baf - 0.5), chromosome)[0]):
        found[j] = np.union1d(found[j], more[(abs(more[:, None] - found[j]) > 20).all(axis=1)])
    return found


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


def simulated(find, y, state, margin=2, **more):
    """Return the F1 of the rows at which each sample's state changes."""
    sites = pd.DataFrame({"chrom": "chr1", "start": 1 + np.arange(len(y))}).eval("end = start")
    found = find(sites.join(pd.DataFrame(y).add_prefix("sample")), **more)
    truths = [np.flatnonzero(np.diff(column)) + 1 for column in state.T]
    right = sum(matched(*pair, margin) for pair in zip(truths, found, strict=True))
    return 2 * right / sum(map(len, [*truths, *found]))


def states(rng, d, segments, shortest, longest, count):
    """Return samples in which each segment's state, of so many, differs from the last one's."""
    draws = rng.integers(1, count, (d, segments)).cumsum(axis=1) % count
    return np.transpose([x.repeat(rng.integers(shortest, longest, segments))[:2500] for x in draws])


def rearranged(find):
    """One to five copies, which change every 20 bins."""
    copies = 1 + states(rng := np.random.default_rng(0), 8, 200, 4, 37, 5)
    return simulated(find, rng.normal(np.log2(copies / 2), 0.2), copies)


def amplicons(find):
    """Three of 40 samples have one, and all have the same wave, each to its own degree."""
    rng, mean = np.random.default_rng(0), np.zeros((2500, 40))
    mean[700:715, :2], mean[1800:1830, 2] = 3, 2
    wave = rng.normal(0, 0.15, (2500, 1)) * rng.normal(size=40)
    return simulated(find, rng.normal(mean + wave, 0.1), mean)


def alleles(find):
    """Half of the cells have a loss, a gain or copy-neutral LOH. A third of sites have a BAF."""
    state = states(rng := np.random.default_rng(0), 12, 30, 100, 600, 4)
    copies, minor = np.array([[2, 1.5, 2.5, 2], [1, 0.5, 1, 0.5]])[:, state]
    baf = rng.normal(0.5 + (0.5 - minor / copies) * rng.choice([-1, 1], state.shape), 0.05)
    baf[rng.random(state.shape) > 1 / 3] = np.nan
    return simulated(find, rng.normal(np.log2(copies / 2), 0.3), state, 20, baf=baf)


REAL = {
    "melanomas, against array CGH (F1)": melanomas,
    "breakpoints in each normal": normals,
    "89 single cells (F1)": cells,
}
SIMULATED = {
    "rearranged genomes, simulated (F1)": rearranged,
    "amplicons beside a shared wave, simulated (F1)": amplicons,
    "log ratio with BAF, simulated (F1)": alleles,
}
table("Copy number", "data", "jaxseg", "DNAcopy's CBS")
for name, score in ((REAL if FOLDER.is_dir() else {}) | SIMULATED).items():
    row(name, f"{score(ours):.2f}", f"{score(cbs):.2f}" if peers.has_cbs() else "not installed")
