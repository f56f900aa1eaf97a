"""The test for a movement that carries most panels with it, and that one split explains.

A lockdown or a vaccine takes several rows and leaves a slow aftermath, so the likelihood is as
content to call it a wandering factor. Here that factor's memory is bounded instead.
"""

import numpy as np
from scipy import ndimage, special

from jaxseg._model.changes import Change, reach
from jaxseg._model.components import centred, squares
from jaxseg._model.directions import leading

FEWEST_PANELS = 8  # with fewer, a shared movement cannot be told from their own drifts
SHARE = 0.4  # of all variance, which the leading direction must have to count as shared
WALK_ROWS = 7.0  # the independent values that a random walk is worth to this test, by simulation
SHARED_ROWS = 8.0  # the fewest that a shared movement is held to be worth
_PERSISTENT = 0.3  # below this correlation of neighbours the likelihood needs no help
_DISTINCT = 2.5  # times the next direction's variance, which a smaller share must have
_TESTS = 2.0  # the three tests agree enough to count as two


def explained(x: np.ndarray) -> np.ndarray:
    """Return the sum of squares that each split of (series, n) levels explains."""
    n = x.shape[1]
    before = np.arange(1.0, n)
    return squares(np.cumsum(centred(x), axis=1)[:, :-1]) * n / (before * (n - before))


def _is_persistent(series: np.ndarray) -> bool:
    return bool(squares(np.diff(series)) < 2 * (1 - _PERSISTENT) * series @ series)


def _by_share(series: np.ndarray, shared: bool, confidence: float) -> Change | None:
    series, n = centred(series), len(series)
    shares, line = explained(series[None]) / (series @ series), centred(np.arange(float(n)))
    correlation = 1 - squares(np.diff(series)) / (2 * series @ series)
    best = min(shares.max(), 1 - 1e-12)
    if correlation < _PERSISTENT or best <= (line @ series) ** 2 / (line @ line) / (
        series @ series
    ):
        return None
    rows = max(n * (1 - correlation) / (1 + correlation), SHARED_ROWS) if shared else WALK_ROWS
    ratios = (rows - 2) * shares / (1 - best)
    p = rows * special.fdtrc(1, rows - 2, ratios.max())
    places = np.flatnonzero(ratios >= ratios.max() - 2 * reach(confidence)) + 1
    return Change(int(shares.argmax()) + 1, float(np.log(_TESTS * p + 1e-300)), places)


def _by_step(series: np.ndarray) -> Change:
    """Test the largest step that lasts against all the others."""
    steps, lasting = np.diff(series), np.diff(ndimage.median_filter(series, 3, mode="mirror"))
    at = int(np.abs(lasting).argmax())
    others = np.delete(steps, at)
    size = min(abs(step[at] - others.mean()) for step in (steps, lasting))
    p = len(series) * special.fdtrc(1, len(others) - 1, size**2 / max(others.var(ddof=1), 1e-300))
    return Change(at + 1, float(np.log(_TESTS * p + 1e-300)), np.array([at + 1]))


def dominant(x: np.ndarray, panels: int, confidence: float) -> list[Change]:
    """Test the least-squares split of the leading principal component of z-scores.

    It is a change if it explains more than a line does, and more than it would of a random walk.
    Of a shared movement, it is enough to explain more than it would of an AR(1) process, in values
    or in ranks, and so is any step that is too abrupt for a random walk.
    """
    if x.shape[1] < 2 * SHARED_ROWS or not x.any():
        return []
    loadings = x @ (np.arange(x.shape[1]) > explained(x).argmax())
    if not _is_persistent(loadings @ x):
        return []
    values, vectors = leading(x @ x.T, 2)
    series, share = vectors[:, 0] @ x, values[0] / np.vdot(x, x)
    if not _is_persistent(series) or (share < SHARE and values[0] < _DISTINCT * values[-1]):
        return []
    if panels < FEWEST_PANELS or share < SHARE:
        return list(filter(None, [_by_share(series, False, confidence)]))
    ordered = np.sort(series)
    ranks = (np.searchsorted(ordered, series) + np.searchsorted(ordered, series, "right")) / 2
    shares = filter(None, (_by_share(values, True, confidence) for values in (series, ranks)))
    return [_by_step(series), *sorted(shares, key=lambda change: change.log_p)[:1]]
