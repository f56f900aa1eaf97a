"""Timing, test data, and Markdown tables."""

import os
import time
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil

DATA = Path(os.environ.get("JAXSEG_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Timed(NamedTuple):
    value: Any
    seconds: float  # the median of the later calls
    first: float  # the first call, compilation included


def in_turn(*works, repeats):
    """Time calls alternately, so that a machine whose speed drifts favours none of them."""
    values, times = [None] * len(works), [[] for _ in works]
    for _ in range(repeats + 1):
        for i, work in enumerate(works):
            start = time.perf_counter()
            values[i] = jax.block_until_ready(work())
            times[i].append(time.perf_counter() - start)
    return [Timed(value, median(t[1:] or t), t[0]) for value, t in zip(values, times, strict=True)]


def timed(work, repeats=7):
    return in_turn(work, repeats=repeats)[0]


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def table(title, *columns):
    device, cores = jax.devices()[0], os.cpu_count()
    name = "the CPU" if device.platform == "cpu" else device.device_kind
    print(f"\n### {title}\n\nJAX {jax.__version__} on {name}, with {cores} CPU cores.\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def speed_table(title):
    table(title, "work", "jaxseg", "first call", "beside", "its time", "ratio")


def compare(work, ours, peer, seconds):
    gain = seconds / ours.seconds
    ratio = f"{gain:.3g}x faster" if gain >= 1 else f"{1 / gain:.3g}x its time"
    row(work, duration(ours.seconds), duration(ours.first), peer, duration(seconds), ratio)


def stepped(n, d, changes, dtype=np.float64, jump=1.0):
    """Return white noise with evenly spaced changes of normal size, and where they are."""
    rng = np.random.default_rng(0)
    y = rng.standard_normal((n, d), dtype)
    points = np.linspace(0, n, changes + 2)[1:-1].astype(int)
    for u in points:
        y[u:] += jump * rng.standard_normal(d, dtype)
    return y, points


def bladder():
    """Return the bladder profiles, or simulated ones of that shape where the file is absent."""
    if (path := DATA / "bladder_gflseg.csv.gz").exists():
        return "bladder", np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:].copy()
    return "2143 x 57 (simulated)", 0.2 * stepped(2143, 57, 40, jump=0.5)[0]


def numpy_cusum(y):
    n = len(y)
    i = np.arange(1, n) / n
    sums = np.cumsum(y - y.mean(axis=0), axis=0)[:-1]
    return (sums * sums).sum(axis=1) / (i * (1 - i))


def peak_memory(work):
    """Return the value of `work` and the most memory it added, leaving out mapped files."""
    import threading

    process, done = psutil.Process(), threading.Event()

    def used():
        info = process.memory_info()
        return info.rss - getattr(info, "shared", 0)

    def watch():
        while not done.wait(0.002):
            seen.append(used())

    seen = [used()]
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        value = jax.block_until_ready(work())
    finally:
        done.set()
        watcher.join()
    return value, max(seen) - seen[0]
