"""Segment each tumour of a cohort, find the recurrent events, and write files for IGV and CNVkit.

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
probes = {"chr1": 490, "chr2": 480, "chr8": 290, "chr17": 160, "chrX": 310}
chromosome = np.repeat(list(probes), list(probes.values()))
position = np.concatenate([500_000 * np.arange(1, count + 1) for count in probes.values()])
log2 = rng.normal(size=(len(position), 60)) * rng.uniform(0.1, 0.3, 60)
for name, first, last, share, size in [
    ("chr1", 140e6, 200e6, 0.4, 0.5),
    ("chr8", 110e6, 130e6, 0.6, 0.8),
    ("chr17", 0, 20e6, 0.5, -0.7),
]:
    region = (chromosome == name) & (position > first) & (position <= last)
    log2[np.ix_(region, rng.random(60) < share)] += size
for profile in log2.T:  # each tumour also has an event of its own
    start = rng.integers(len(profile) - 80)
    profile[start : start + rng.integers(20, 80)] += rng.choice([-0.7, 0.5])
gc = 0.42 + np.convolve(rng.normal(0, 0.01, len(position)), np.ones(15), "same")
log2 += np.outer(gc - gc.mean(), rng.normal(0, 1, 60))  # waves that follow GC content
log2[rng.random(log2.shape) < 0.001] = -26  # bins without reads
cohort = {f"tumour{k + 1}": profile for k, profile in enumerate(log2.T)}
cohort = pl.DataFrame({"chromosome": chromosome, "position": position, "gc": gc} | cohort)

result = jaxseg.segment(cohort, per_panel=True)
print(result)
print(result.to_frame("segments").filter(panel="tumour1"))
print(result.to_frame("carriers").filter(pl.col("n_carriers") >= 10))
recurrent = result.to_frame("frequency").filter(pl.max_horizontal("gained", "lost") > 0.25)
assert set(recurrent["chromosome"]) == {"chr1", "chr8", "chr17"}

for name in ("cohort.seg", "cohort.bed", "segments.csv"):
    result.save(out / name)
result.save(out / "carriers.csv", "carriers")
result.plot(path=out / "heatmap.png")
result.plot(region="chr8:100M-140M", path=out / "chr8.png")
result.plot("frequency", path=out / "frequency.png")
result.plot("panels", panels=["tumour1"], path=out / "tumour1.png")
