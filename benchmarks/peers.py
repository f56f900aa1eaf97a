"""Other tools at their best defaults, as functions from data to change points."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

_CBS = """
n <- length(chromosome <- scan("chromosome.txt", quiet = TRUE)); set.seed(0)
y <- matrix(readBin("y.bin", "double", file.size("y.bin") / 8), n)
data <- DNAcopy::CNA(y, chromosome, seq_len(n))
seconds <- system.time(found <- DNAcopy::segment(DNAcopy::smooth.CNA(data), verbose = 0))[[3]]
sample <- match(found$output$ID, names(data)) - 3
write(t(cbind(sample, found$output$loc.end, seconds)), "found.txt", 3)
"""


def _centred(y):
    return np.nan_to_num(y - np.nanmean(y, axis=0))


def prepared(y):
    """Fill gaps and scale by the noise, which suits a peer best on simulated steps."""
    y = _centred(y)
    return y / (1.048 * np.median(np.abs(np.diff(y, axis=0)), axis=0))


def z_scores(y):
    """Fill gaps and scale by the whole variance, which suits a peer best on real series."""
    y = _centred(y)
    return y / np.maximum(y.std(axis=0), 1e-300)


def pelt(y):
    from skchange.detectors import PELT

    return PELT().fit_predict(y)


def skchange(y):
    from skchange.detectors import SeededBinarySegmentation
    from skchange.interval_scorers import ESACScore

    return SeededBinarySegmentation(ESACScore()).fit_predict(y)


def ruptures(y, count):
    import ruptures

    return ruptures.KernelCPD("linear", min_size=1).fit(y).predict(count)[:-1]


def fastcpd(y):
    import fastcpd

    return fastcpd.detect_mean(y).cp_set


def has_cbs():
    command = ["Rscript", "-e", "library(DNAcopy)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def cbs(y, chromosome):
    """Return each sample's changes, the ends of the numbered chromosomes included, and the time."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "chromosome.txt"), chromosome)
        y.T.astype(float).tofile(Path(folder, "y.bin"))
        Path(folder, "cbs.R").write_text(_CBS)
        subprocess.run(["Rscript", "cbs.R"], cwd=folder, check=True)
        sample, end, seconds = np.loadtxt(Path(folder, "found.txt")).T
    # A chromosome's last segment ends at its last value, which a gap may follow.
    end, ends = end.astype(int), np.flatnonzero(np.diff(chromosome)) + 1
    inner = (np.diff(chromosome[end - 1], append=-1) == 0) & (np.diff(sample, append=-1) == 0)
    return [np.union1d(end[inner & (sample == j)], ends) for j in range(y.shape[1])], seconds[0]
