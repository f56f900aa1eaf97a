"""What the distances between neighbouring rows show, whatever the changes."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxseg._analysis.auto.views import View

_NEARBY = 7
_PLAIN_JUMP = 4.5  # robust standard deviations of the cube roots of the steps' energies


class Steps(NamedTuple):
    typical: float
    swell: np.ndarray  # running sums, by row, of the local noise level over the overall one
    jumps: np.ndarray  # plain jumps, which do not count as noise even before they are found
    freedom: float  # the degrees of freedom of the other steps
    grain: float  # where the noise is rare events, the variance that one of them brings


def _rare_events(steps: np.ndarray, across: np.ndarray) -> tuple[float, float]:
    """Return the freedom and the grain of noise that leaves some rows at a standstill.

    An event is a step that is undone at once. Their number in a row is taken to be Poisson.
    """
    nothing = 1e-9 * steps.max()
    if still := np.mean(steps <= nothing):
        both = np.minimum(steps[1:], steps[:-1])
        if len(events := both[(both > nothing) & (across < both)]):
            return -2 * np.log(still), float(still * np.median(events))
    return np.inf, 0.0


def survey(view: View) -> Steps:
    distances, shares = view.lagged(2)
    distance, share = distances[0, :-1], shares[0, :-1]
    typical = np.median(distance[share > 0] / share[share > 0]) if share.any() else 0.0
    steps = typical + (distance - typical * share) / np.sqrt(np.maximum(share * share.max(), 1e-9))
    both = np.minimum(shares[-1, :-2], 1)
    across = distances[-1, :-2] / np.maximum(both, 1e-9)
    most, grain = _rare_events(distance, across)
    if len(steps) < _NEARBY or typical <= 0:
        return Steps(typical, np.arange(view.n + 1.0), np.zeros(0, int), most, grain)
    nearby = ndimage.median_filter(steps, _NEARBY, mode="mirror")
    # Second differences, because a steady climb is not noise.
    bends = np.maximum(2 * (steps[1:] + steps[:-1]) - across, 0)
    bends = np.where(both > 0.5 * share.max(), bends, np.median(bends))
    bends = ndimage.median_filter(bends, _NEARBY + 2, mode="mirror")
    swell = np.pad((bends + 1e-9 * typical) / (bends.mean() + 1e-9 * typical), 1, "edge")
    excess = np.cbrt(steps) - np.cbrt(typical)
    spread = max(
        1.48 * np.median(np.abs(excess)), np.cbrt(typical) * np.sqrt(2 / 9 / view.panels) / 2
    )
    # A run of large steps is a noisy stretch, not a run of jumps.
    plain = (excess > _PLAIN_JUMP * spread) & (steps - typical > 5 * (nearby - typical))
    # Steps two apart share no row, and a slow swell of the noise hardly separates them.
    scatter = 1.05 * np.median(np.abs(excess[2:] - excess[:-2])) / (1 + 1 / np.sqrt(len(steps)))
    freedom = 2 / 9 * (np.cbrt(typical) / scatter) ** 2 + 4 / 9 if scatter > 0 else np.inf
    swell = np.pad(np.cumsum(swell), (1, 0))
    return Steps(typical, swell, np.flatnonzero(plain) + 1, min(freedom, most), grain)
