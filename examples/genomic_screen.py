"""A whole screen: from read counts to purity, copy numbers, recurrent regions and genes.

The cohort is simulated. For your own, pass `segment` its table or its folder of files.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

import jaxseg

out = Path(sys.argv[1] if len(sys.argv) > 1 else "screen")
out.mkdir(exist_ok=True)

rng = np.random.default_rng(0)
bins = {"chr1": 498, "chr3": 396, "chr8": 290, "chr9": 276, "chr10": 266, "chr12": 266}
bins |= {"chr13": 228, "chr17": 166, "chrX": 312}
chromosome = np.repeat(list(bins), list(bins.values()))
end = np.concatenate([500_000 * np.arange(1, count + 1) for count in bins.values()])


def within(name, first, last):
    return (chromosome == name) & (end > first * 1e6) & (end <= last * 1e6)


# The copies of each parent's allele in thirty tumours, and then in ten normals.
one, other = np.ones((2, len(end), 40))
one[within("chr1", 124, 249), :12] += 1
one[within("chr17", 0, 24), :12] -= 1
for tumour in range(30):  # each also has events of its own
    for name, copies in zip(rng.permutation(["chr3", "chr10", "chr13"]), (0, 2), strict=False):
        other[within(name, rng.uniform(-20, 20), rng.uniform(80, 200)), tumour] = copies
genes = {"MYC": ("chr8", 128, 4, 9), "CDKN2A": ("chr9", 22, 0, 14), "MDM2": ("chr12", 69, 8, 6)}
gene = np.full(len(end), "-", object)
for name, (where, place, copies, carriers) in genes.items():
    gene[within(where, place - 1, place)] = name
    for tumour in rng.choice(30, carriers, replace=False):
        one[within(where, place - rng.uniform(2, 6), place + rng.uniform(1, 5)), tumour] = copies

purity = np.append(rng.uniform(0.25, 0.9, 30), np.zeros(10))
one, other = (purity * copies + 1 - purity for copies in (one, other))
other[within("chrX", 2.7, 156), ::2] = 0  # half are men
baf = rng.normal(np.where(rng.random(one.shape) < 0.5, one, other) / (one + other), 0.03)
baf[other == 0] = np.nan

# Reads depend on GC content through a hump, and each bin has a bias that all samples share.
gc = 0.41 + np.convolve(rng.normal(0, 0.012, len(end)), np.ones(9), "same")
bias = np.exp(-(((gc[:, None] - rng.uniform(0.4, 0.46, 40)) / 0.2) ** 2))
bias *= rng.lognormal(0, 0.1, (len(end), 1))
reads = rng.poisson((one + other) * bias * rng.uniform(150, 400, 40))

names = [f"tumour{k + 1}" for k in range(30)] + [f"normal{k + 1}" for k in range(10)]
sites = {"chromosome": chromosome, "start": end - 499_999, "end": end}
cohort = pl.DataFrame(sites | {"gene": gene.astype(str), "gc": gc})
cohort = cohort.hstack(pl.DataFrame(reads, names))

result = jaxseg.segment(cohort, baf=baf, normals=names[30:])

samples = result.to_frame("samples")
print(samples)
assert np.abs(samples["purity"][:30].to_numpy() - purity[:30]).max() < 0.05
assert samples["purity"][30:].is_null().all()

regions = result.to_frame("regions")
print(regions.drop("carriers"))
assert set(regions["genes"]) >= set(genes)

print(result.to_frame("genes").filter(gene="MDM2", call="gain"))
print(result.to_frame("arms").filter(pl.col("call") != "neutral", panel="tumour1"))
print(result.to_frame("segments").filter("amplified"))

result.save(out / "cohort.seg", log2=True)
for table in ("segments", "samples", "regions", "genes", "arms", "corrected"):
    result.save(out / f"{table}.csv", table)
result.plot(path=out / "heatmap.png")
result.plot(region="MDM2", path=out / "MDM2.png")
result.plot("frequency", path=out / "frequency.png")
result.plot("panels", panels=["tumour1"], path=out / "tumour1.png")
