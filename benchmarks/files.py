"""Reading a very wide table, and a whole run of the command line in a new process."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.csv

import jaxseg
from benchmarks.common import DATA, compare, speed_table, stepped, timed


def process(*arguments):
    return timed(
        lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 3
    )


def arrow(path):
    table = pyarrow.csv.read_csv(path, pyarrow.csv.ReadOptions(block_size=2**26))
    return np.column_stack([column.to_numpy() for column in table.columns])


speed_table("Files")
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "wide.csv")
    header = ",".join(f"s{k}" for k in range(10**5))
    np.savetxt(path, stepped(100, 10**5, 1)[0], "%.4f", ",", header=header, comments="")
    ours = timed(lambda: jaxseg.read_panel(path).values, 1)
    for name, read in {
        "pandas.read_csv": lambda: pd.read_csv(path).to_numpy(),
        "polars.read_csv": lambda: pl.read_csv(path).to_numpy(),
        "pyarrow.csv": lambda: arrow(path),
    }.items():
        theirs = timed(read, 0)
        np.testing.assert_allclose(ours.value, theirs.value, atol=1e-12)
        compare("read_panel, 100 x 100,000", ours, name, theirs.seconds)

    name, path = "lymphoma.csv", DATA / "lymphoma.csv"
    if not path.exists():
        name, path = "3091 x 21 (simulated)", Path(folder, "long.csv")
        np.savetxt(path, stepped(3091, 21, 100)[0], "%.4f", ",")
    start = process("-c", "import jax; jax.numpy.zeros(1)")
    compare(
        f"jaxseg segment {name}",
        process("-m", "jaxseg", "segment", path),
        "starting JAX",
        start.seconds,
    )
