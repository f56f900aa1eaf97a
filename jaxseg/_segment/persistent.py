"""Own changes of panels whose noise has a long memory, which a cohort's partition cuts into steps.

That partition is made for copy numbers: white noise, and a slight wave.
"""

import dataclasses

import numpy as np

from jaxseg._core.means import zeroed
from jaxseg._fits.effects import Effects, measured
from jaxseg._fits.estimate import Request
from jaxseg._fits.panels import Structure
from jaxseg._genomics.tracks import spread
from jaxseg._input.sources import Source
from jaxseg._method.accumulate import Opened
from jaxseg._method.default import stretchwise

_PERSISTENT = 0.3  # the correlation of neighbouring rows


def are_persistent(y: np.ndarray) -> np.ndarray:
    """Read each panel's AR(1) from its robust variogram at lags 1 and 2, which jumps hardly move.

    It is shrunk towards the panels' mean by as much as their spread is sampling error.
    """
    moves = ((y[lag:] - y[:-lag]).T for lag in (1, 2))
    near, far = (spread(zeroed(x), x == x)[:, 0] for x in moves)
    correlations = np.clip((far / np.maximum(near, 1e-300)).clip(0, 2) ** 2 - 1, -1, 1)
    error = 4 / len(y)
    excess = max(correlations.var() - error, 0)
    trust = excess / (excess + error) if len(correlations) > 1 else 1
    return correlations.mean() + trust * (correlations - correlations.mean()) > _PERSISTENT


def own_splits(
    source: Source, y: np.ndarray, common: Structure, request: Request
) -> list[np.ndarray]:
    """Return the default method's changes in each panel alone, and the common ones that it has."""
    effects = Effects(common, y.shape[1], request.fdr)
    effects.fill(slice(0, y.shape[1]), measured(effects.task, y, None, gaps=True))
    alone = dataclasses.replace(request, count=None, at=None, min_size=max(request.min_size, 2))
    splits = []
    for column, has_common in zip(y.T, effects.changed.T, strict=True):
        single = dataclasses.replace(source.holding(column[:, None]), shows_progress=False)
        estimate = stretchwise.run(Opened(single), alone)[0]
        shared = common.edges[1:-1][has_common]
        sets = zip(estimate.change_points, estimate.confidence_sets or (), strict=True)
        splits.append(
            np.union1d(shared, [u for u, near in sets if not np.isin(shared, near).any()])
        )
    return splits
