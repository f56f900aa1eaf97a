"""Find recurrent copy-number changes in a cohort, and write files for IGV and CNVkit.

The cohort is simulated. For your own, pass `segment` its table or its folder of .cnr files.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

import jaxseg

out = Path(sys.argv[1] if len(sys.argv) > 1 else "screen")
out.mkdir(exist_ok=True)

rng = np.random.default_rng(0)
probes = {"chr1": 400, "chr2": 350, "chr8": 250, "chr17": 150, "chrX": 250}
chromosome = np.repeat(list(probes), list(probes.values()))
position = np.concatenate([500_000 * np.arange(1, count + 1) for count in probes.values()])
log2 = rng.normal(size=(len(position), 60)) * rng.uniform(0.1, 0.3, 60)
for name, first, last, share, size in [
    ("chr1", 140e6, 200e6, 0.4, 0.5),
    ("chr8", 100e6, 115e6, 0.6, 0.8),
    ("chr17", 0, 20e6, 0.5, -0.7),
]:
    region = (chromosome == name) & (position > first) & (position <= last)
    log2[np.ix_(region, rng.random(60) < share)] += size
log2[rng.random(log2.shape) < 0.001] = -26  # bins without reads
cohort = {f"tumour{k + 1}": profile for k, profile in enumerate(log2.T)}
cohort = pl.DataFrame({"chromosome": chromosome, "position": position} | cohort)

result = jaxseg.segment(cohort, winsorize=2.5)
print(result)
recurrent = result.to_frame("segments").filter(pl.max_horizontal("gained", "lost") > 0.2)
print(recurrent)
assert recurrent["chromosome"].to_list() == ["chr1", "chr8", "chr17"]

for name in ("cohort.seg", "cohort.bed", "means.csv"):
    result.save(out / name)
result.plot(path=out / "heatmap.png")
result.plot("frequency", path=out / "frequency.png")
