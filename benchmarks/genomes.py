"""Single samples beside DNAcopy's CBS, and cohorts that are too large for one fit."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import jaxseg
from benchmarks import peers
from benchmarks.common import duration, row, table, timed
from benchmarks.labelled import matched


def cohort(n, d, size):
    """Return log ratios with heavy tails and their means: ten shared events, and eight own each."""
    rng, mean = np.random.default_rng(0), np.zeros((n, d))
    events = [(rng.random(d) < 0.2).nonzero()[0] for _ in range(10)] + list(np.repeat(range(d), 8))
    for samples in events:
        length = int(np.exp(rng.uniform(np.log(10), np.log(size / 3))))
        start = size * rng.integers(n // size) + rng.integers(5, size - length - 5)
        mean[start : start + length, samples] += rng.choice([-0.5, 0.3])
    return mean + 0.2 * rng.standard_t(8, (n, d)), mean


def f1(found, mean, size):
    truths = [np.flatnonzero(np.diff(column)) + 1 for column in mean.T]
    found = [np.array([u for u in own if u % size]) for own in found]
    right = sum(matched(truth, own, 2) for truth, own in zip(truths, found, strict=True))
    return f"{2 * right / sum(map(len, truths + found)):.2f}"


def beside_cbs(n=20_000, d=100, size=1000):
    y, mean = cohort(n, d, size)
    sites = pl.DataFrame({"chrom": np.arange(n) // size + 1, "position": np.arange(n) + 1})
    panel = jaxseg.read_panel(sites.hstack(pl.DataFrame(y)))
    ours = timed(
        lambda: jaxseg.segment(panel, per_panel=True, progress=False).panel_change_points, 3
    )
    table(f"Each sample's segments, {n:,} x {d}", "tool", "F1", "time", "first call", "ratio")
    row("jaxseg", f1(ours.value, mean, size), duration(ours.seconds), duration(ours.first), "")
    if not peers.has_cbs():
        return print("\nR's DNAcopy is not installed.")
    ends, seconds = peers.cbs(y, np.arange(n) // size)
    ratio = f"{seconds / ours.seconds:.3g}x faster"
    row("DNAcopy's CBS", f1(ends, mean, size), duration(seconds), "", ratio)


def large(path, n, d, *per_panel):
    """Write a file with eight changes, and segment it in a process of its own."""
    y, rng = np.lib.format.open_memmap(path, "w+", np.float32, (n, d)), np.random.default_rng(0)
    truth, level = np.arange(1, 9) * (n // 9), np.zeros(d)
    for part in np.split(y, truth):
        level = level + rng.normal(0, 0.3, d)
        for block in np.array_split(part, 20):
            block[:] = rng.standard_normal(block.shape, np.float32) + level
    y.flush()
    command = [sys.executable, "-m", "benchmarks.genomes", path, *per_panel]
    said = subprocess.check_output(command, text=True)
    seconds, memory, *found = map(float, said.split())
    right = f"{matched(truth, found, 0)} of 8, and {len(found) - matched(truth, found, 0)} more"
    row(", ".join([f"{n:,} x {d:,}", *per_panel]), duration(seconds), f"{memory:.1f} GB", right)


if sys.argv[1:]:
    start = time.perf_counter()
    points = jaxseg.segment(sys.argv[1], per_panel=bool(sys.argv[2:]), progress=False).change_points
    peak = next(x for x in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in x)
    print(time.perf_counter() - start, int(peak.split()[1]) / 1e6, *points)
else:
    with tempfile.TemporaryDirectory() as name:
        beside_cbs()
        table("From a float32 .npy file", "shape", "time", "peak resident memory", "changes found")
        for shape in ((12_000, 9_000), (500_000, 1_000, "per_panel")):
            large(Path(name, "y.npy"), *shape)
