"""The test for a movement that carries most panels with it, and that one split explains.

A lockdown or a vaccine takes several rows and leaves a slow aftermath, so the likelihood is as
content to call it a wandering factor. Here that factor's memory is bounded instead.
"""

import numpy as np
from scipy import special

from jaxseg._model.changes import Change, reach
from jaxseg._model.components import centred, squares

FEWEST_PANELS = 8  # with fewer, a shared movement cannot be told from their own drifts
SHARE = 0.4  # of all variance, which the leading direction must have
FEWEST_ROWS = 7.0  # the independent values that a series is worth, however slow it is
_PERSISTENT = 0.3  # below this correlation of neighbours the likelihood needs no help
_TESTS = 2.0  # the three tests agree enough to count as two


def explained(x: np.ndarray) -> np.ndarray:
    """Return the sum of squares that each split of (series, n) levels explains."""
    n = x.shape[1]
    before = np.arange(1.0, n)
    return squares(np.cumsum(centred(x), axis=1)[:, :-1]) * n / (before * (n - before))


def _by_share(series: np.ndarray, confidence: float) -> Change | None:
    series, n = centred(series), len(series)
    shares, line = explained(series[None]) / (series @ series), centred(np.arange(float(n)))
    correlation = 1 - squares(np.diff(series)) / (2 * series @ series)
    best = min(shares.max(), 1 - 1e-12)
    if correlation < _PERSISTENT or best <= (line @ series) ** 2 / (line @ line) / (
        series @ series
    ):
        return None
    rows = max(n * (1 - correlation) / (1 + correlation), min(FEWEST_ROWS, n / 2 + 1))
    ratios = (rows - 2) * shares / (1 - best)
    p = rows * special.fdtrc(1, rows - 2, ratios.max())
    places = np.flatnonzero(ratios >= ratios.max() - 2 * reach(confidence)) + 1
    return Change(int(shares.argmax()) + 1, float(np.log(_TESTS * p + 1e-300)), places)


def _by_step(series: np.ndarray) -> Change:
    split, steps = int(explained(series[None]).argmax()) + 1, np.diff(series)
    others = np.delete(steps, split - 1)
    ratio = (steps[split - 1] - others.mean()) ** 2 / max(others.var(ddof=1), 1e-300)
    p = len(series) * special.fdtrc(1, len(others) - 1, ratio)
    return Change(split, float(np.log(_TESTS * p + 1e-300)), np.array([split]))


def dominant(x: np.ndarray, panels: int, confidence: float) -> Change | None:
    """Test the least-squares split of the leading principal component of z-scores.

    It is a change if it explains too much of the component or of its ranks, more than a line
    does, or if it is too abrupt for a random walk.
    """
    if panels < FEWEST_PANELS or x.shape[1] < 10 or not x.any():
        return None
    series = x[:, squares(x).argmax()] @ x
    for turn in range(8):
        loadings = x @ series
        series = loadings / np.linalg.norm(loadings) @ x
        if turn > 1 and series @ series < SHARE * np.vdot(x, x):
            return None
    if not squares(np.diff(series)) < 2 * (1 - _PERSISTENT) * series @ series:
        return None
    ordered = np.sort(series)
    ranks = (np.searchsorted(ordered, series) + np.searchsorted(ordered, series, "right")) / 2
    tests = _by_share(series, confidence), _by_share(ranks, confidence), _by_step(series)
    return min(filter(None, tests), key=lambda change: change.log_p)
