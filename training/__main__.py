"""Remake the package's weights and calibration. A second run with the same folder resumes."""

import argparse
import shutil
from pathlib import Path

from jaxseg._detect import detect
from training import calibrate, train, workers

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("folder", type=Path, help="for checkpoints and 10 GB of simulations")
    parser.add_argument("--steps", type=int, default=train.STEPS)
    parser.add_argument("--null-batches", type=int, default=calibrate.BATCHES)
    parser.add_argument("--output", type=Path, default=Path(detect.__file__).parent)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    workers.prepare(given.folder)
    train.train(given.folder, given.steps)
    table = calibrate.calibrate(given.folder, given.null_batches)
    shutil.copy(given.folder / "weights.npz", given.output)
    train.save(given.output / "calibration.npz", **table)
