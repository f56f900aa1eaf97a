"""A 1.6 GB .npy file, in the page cache, in both storage orders."""

import tempfile
from pathlib import Path

import numpy as np

import jaxseg
from benchmarks.common import compare, in_turn, peak_memory, speed_table

N, D, WIDTH = 100, 4 * 10**6, 40_000


def write(path, fortran_order):
    rng = np.random.default_rng(0)
    y = np.lib.format.open_memmap(path, "w+", np.float32, (N, D), fortran_order)
    for start in range(0, D, WIDTH):
        y[:, start : start + WIDTH] = (
            rng.standard_normal((N, WIDTH), np.float32)
            + np.float32(0.05) * (np.arange(N) >= 70)[:, None]
        )
    y.flush()


def blocked_gram(path):
    y, gram = np.load(path, mmap_mode="r"), np.zeros((N, N))
    for start in range(0, D, WIDTH):
        block = y[:, start : start + WIDTH]
        block = block - block.mean(axis=0)
        gram += block @ block.T
    return gram


speed_table("From disk: 100 x 4,000,000, float32")
added = []
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "panels.npy")
    for order in "CF":
        write(path, order == "F")
        for method, peer, plain in (
            (
                "cusum",
                "a plain pass (NumPy's sum)",
                lambda: np.load(path, mmap_mode="r").sum(),
            ),
            ("auto", "a blocked NumPy Gram matrix", lambda: blocked_gram(path)),
        ):

            def work(method=method):
                return jaxseg.segment(path, method=method, progress=False)

            ours, theirs = in_turn(lambda: work().change_points, plain, repeats=2)
            assert ours.value.tolist() == [70]
            compare(f"{method}, {order} order", ours, peer, theirs.seconds)
            if order == "C":
                added.append(peak_memory(lambda: work().means)[1])
print(f"\nMemory added, each panel's results included: {max(added) / 1e6:.0f} MB.")
