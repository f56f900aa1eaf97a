"""Run the benchmarks named on the command line, or all, each in a process of its own."""

import os
import subprocess
import sys

ALL = (
    "cusum",
    "solvers",
    "gpu",
    "operations",
    "monte_carlo",
    "default",
    "disk",
    "files",
    "accuracy",
    "real",
    "genomes",
    "tumours",
    "monitor",
    "calibration",
)

if unknown := set(sys.argv[1:]) - set(ALL):
    sys.exit(f"no benchmark is named {unknown.pop()}; choose from {', '.join(ALL)}")
# JAX takes a GPU if it finds one. Some benchmarks start further processes, which must share it.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
runs = [
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]) for name in sys.argv[1:] or ALL
]
sys.exit(max(run.returncode != 0 for run in runs))
