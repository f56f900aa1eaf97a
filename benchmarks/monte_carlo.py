"""The Monte Carlo driver beside a NumPy loop that draws each cell afresh."""

import itertools

import numpy as np
from scipy.linalg import toeplitz

from benchmarks.common import compare, peak_memory, speed_table, timed
from jaxseg.simulate import Model, monte_carlo

N, REPETITIONS = 100, 100
SCHEMES = ("standard", "exact", "estimated", "banded")
GRID = {"changes": [55, 90], "phi": [-2, -1, -0.5, 0, 1], "d": [*range(50, 2000, 100), 2000]}
CONTRASTS = np.tri(N - 1, N) - np.arange(1, N)[:, None] / N


def forms(covariance):
    return ((CONTRASTS @ covariance) * CONTRASTS).sum(axis=1)


def numpy_cell(rng, u, phi, d):
    """Return the accuracy of the four schemes."""
    standard, exact = forms(np.eye(N)), forms(toeplitz(np.r_[1 + phi**2, phi, np.zeros(N - 2)]))
    hits = np.zeros(len(SCHEMES))
    for _ in range(REPETITIONS):
        e = 3 * rng.standard_normal((N + 1, d + 1))
        e = e[1:] + phi * e[:-1]
        y = (
            e[:, 1:]
            + e[:, :-1]
            + np.outer(rng.uniform(-(27**0.5), 27**0.5, N), np.arange(1, d + 1) ** -0.5)
        )
        y[u:] += 1
        sums = np.cumsum(y - y.mean(axis=0), axis=0)[:-1]
        training = np.cov(y[:20] - y[:20].mean(axis=0))
        banded = forms(
            toeplitz(np.r_[[np.diagonal(training, r).mean() for r in range(3)], np.zeros(N - 3)])
        )
        variances = standard, exact, sums.var(axis=1), banded if (banded > 0).all() else standard
        hits += np.argmax((sums * sums).sum(axis=1) / variances, axis=1) + 1 == u
    return hits / REPETITIONS


def check(table, theirs):
    """Two independent estimates of each accuracy must agree within five standard errors."""
    ours = table["accuracy"].to_numpy()
    pooled = (ours + np.ravel(theirs)) / 2
    assert np.all(
        np.abs(ours - np.ravel(theirs)) <= 5 * np.sqrt(2 * pooled * (1 - pooled) / REPETITIONS)
    )


speed_table("Monte Carlo, four weightings, 100 repetitions")
rng = np.random.default_rng(0)
ours = timed(lambda: monte_carlo(0, Model.paper(), SCHEMES, GRID, REPETITIONS, progress=False), 1)
theirs = timed(lambda: [numpy_cell(rng, *cell) for cell in itertools.product(*GRID.values())], 0)
check(ours.value, theirs.value)
compare(
    "the grid of Figures 3 and 4, compiling included",
    ours._replace(seconds=ours.first),
    "NumPy loop",
    theirs.seconds,
)
compare("the same, warm", ours, "NumPy loop", theirs.seconds)

ours = timed(lambda: monte_carlo(0, Model.paper(changes=55, phi=-1.0), SCHEMES, progress=False), 5)
theirs = timed(lambda: numpy_cell(rng, 55, -1.0, 1000), 5)
check(ours.value, theirs.value)
compare("one cell, d = 1000", ours, "NumPy loop", theirs.seconds)

print()
for count in (10**6, 10**7):
    run = timed(
        lambda count=count: peak_memory(
            lambda: monte_carlo(0, Model(10, 5, 6), repetitions=count, progress=False)
        ),
        0,
    )
    print(
        f"{count:,} repetitions of 10 x 5 took {run.seconds:.1f} s and added "
        f"{run.value[1] / 1e6:.0f} MB."
    )
