"""Remake the package's weights and calibration. A second run with the same folder resumes."""

import argparse
import os
from pathlib import Path

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxseg._detect import network
from training import calibrate, examples, train

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("folder", type=Path, help="for checkpoints and compiled programs")
    parser.add_argument("--steps", type=int, default=train.STEPS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--null-series", type=int, default=calibrate.SERIES)
    parser.add_argument("--output", type=Path, default=Path(network.__file__).parent)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    os.environ["PJRT_NPROC"] = str(max(os.cpu_count() or 1, examples.FEWEST_XLA_THREADS))
    jax.config.update("jax_compilation_cache_dir", str(given.folder / "compiled"))
    threadpool_limits(1, "blas")  # whose idle threads would spin, and take a third of the time
    train.train(given.folder, given.steps, given.seed)
    weights = dict(np.load(given.folder / "weights.npz"))
    scores = calibrate.scored(weights, given.null_series, given.seed)
    train.save(given.folder / "null.npz", scores=scores)
    train.save(given.output / "weights.npz", **weights)
    train.save(given.output / "calibration.npz", **calibrate.fitted(scores))
