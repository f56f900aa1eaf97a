"""A whole screen: each tumour's segments and alleles, recurrent regions, genes and subtypes.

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
probes = {"chr1": 490, "chr8": 290, "chr9": 280, "chr12": 270, "chr17": 160, "chrX": 310}
chromosome = np.repeat(list(probes), list(probes.values()))
position = np.concatenate([500_000 * np.arange(1, count + 1) for count in probes.values()])


def within(name, first, last):
    return (chromosome == name) & (position > first * 1e6) & (position <= last * 1e6)


# Forty tumours, of which the first sixteen are one subtype, then eight normals. Half are men.
log2 = rng.normal(size=(len(position), 48)) * rng.uniform(0.1, 0.25, 48)
log2[chromosome == "chrX", ::2] -= 1
log2[within("chr1", 125, 245), :16] += 0.5
log2[within("chr17", 0, 24), :16] -= 0.7
genes = {"MYC": ("chr8", 127, 1.6, 10), "CDKN2A": ("chr9", 22, -1, 14), "MDM2": ("chr12", 69, 2, 5)}
gene = np.full(len(position), "-", object)
for name, (where, place, size, carriers) in genes.items():
    gene[within(where, place - 1, place)] = name
    for tumour in rng.choice(40, carriers, replace=False):
        log2[within(where, place - rng.uniform(1, 6), place + rng.uniform(0, 5)), tumour] += size
for profile in log2.T[:40]:  # each tumour also has an event of its own
    start = rng.integers(len(profile) - 400)
    profile[start : start + rng.integers(20, 60)] += rng.choice([-0.7, 0.5])
baf = rng.normal(0.5, 0.04, log2.shape)
lost = within("chr8", 0, 45)
baf[lost, 0] += 0.35 * rng.choice([-1, 1], lost.sum())  # at two copies
log2[within("chr1", 40, 50)] += 0.5  # an artefact of the assay, which the normals have too
log2 += np.outer(
    np.convolve(rng.normal(0, 0.03, len(log2)), np.ones(9), "same"), rng.normal(size=48)
)
log2[rng.random(log2.shape) < 0.001] = -26  # bins without reads

names = [f"tumour{k + 1}" for k in range(40)] + [f"normal{k + 1}" for k in range(8)]
sites = {"chromosome": chromosome, "position": position, "gene": gene.astype(str)}
cohort = pl.DataFrame(sites | dict(zip(names, log2.T, strict=True)))

result = jaxseg.segment(cohort, per_panel=True, baf=baf, normals=names[40:])
print(result)
print(regions := result.to_frame("regions"))
assert set(regions["genes"]) == {"", *genes}
assert regions.filter(genes="")["chromosome"].to_list() == ["chr1", "chr17"]
print(result.to_frame("genes").filter(gene="MDM2", call="gain"))
print(loh := result.to_frame("segments").filter(pl.col("allelic_imbalance") > 0.3))
assert loh.select("panel", "chromosome", "call").rows() == [("tumour1", "chr8", "neutral")]
assert result.to_frame("clones")["clone"].to_list() == [2] * 16 + [1] * 32

for name in ("cohort.seg", "cohort.bed", "segments.csv"):
    result.save(out / name)
for table in ("regions", "genes", "clones"):
    result.save(out / f"{table}.csv", table)
result.plot(path=out / "heatmap.png")
result.plot(region="MDM2", path=out / "MDM2.png")
result.plot("frequency", path=out / "frequency.png")
result.plot("panels", panels=["tumour1"], path=out / "tumour1.png")
