import numpy as np
import pandas as pd
import pytest

from tests.oracles import panels

SIZES = {"chr1": 50, "chr2": 40, "chr10": 1, "chrX": 29}
SAMPLES = ["a", "b", "c", "flat"]


def genome(y, sizes=SIZES, step=1000):
    """Return a table of four samples with evenly spaced probes."""
    frame = pd.DataFrame(y, columns=SAMPLES)
    frame.insert(0, "chromosome", np.repeat(list(sizes), list(sizes.values())))
    positions = np.concatenate([step * np.arange(1, n + 1) for n in sizes.values()])
    frame.insert(1, "position", positions)
    return frame


@pytest.fixture
def cohort():
    """Samples a and b gain and c loses from probe 20 of chr1; b loses from probe 10 of chrX."""
    y = 0.05 * panels(120, 4)
    y[20:50, :3] += [0.8, 0.6, -0.7]
    y[101:, :3] += [0.1, -1, -0.1]
    y[:, 3] = 0
    return genome(y)


@pytest.fixture
def private():
    """Samples a and c gain on rows 20 to 39, b loses on rows 80 to 99, and chr2 starts at 60."""
    y = 0.05 * panels(120, 4)
    y[20:40, [0, 2]] += 1
    y[80:100, 1] -= 1
    return genome(y, {"chr1": 60, "chr2": 60}, 1_000_000)
