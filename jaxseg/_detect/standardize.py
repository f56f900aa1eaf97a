"""Each panel as steps in units of its own noise. Nothing here sorts, or looks across panels."""

import numpy as np
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array, fold, once, running_max, shifted
from jaxseg._core.forms import column_sums, divide, namespace

_WILD = 4.0  # noise scales that a value may lie from the median of itself and its neighbours
_LARGEST_STEP = 200.0  # in noise scales: no less plain than 10^6, and its square fits float32
ROUNDING = 4  # spacings of floats, by which a few operations can move a constant
_HUBER = 3.0  # usual sizes, at which a step is capped. A third of the steps may be jumps.
_NORMAL_STEP = 1.128  # the mean absolute difference of two standard normal values


def noise_scale(steps: Float[Array, "n d"], count: Array | int) -> Float[Array, " d"]:
    """Return Huber's estimate of the noise's deviation from `count` steps, the rest being zero.

    A panel that mostly stands still, such as rare counts, gets the root mean square of its steps
    were they all alike, and enough that its usual event is not a wild value.
    """
    xp, sizes = namespace(steps), abs(steps)
    moves = column_sums((sizes > 0).astype(steps.dtype))
    usual = 1.5 * xp.exp(divide(column_sums(xp.log(sizes + (sizes == 0))), moves))
    caps = np.full(3, _HUBER, steps.dtype)
    usual = fold(lambda x, cap: divide(column_sums(xp.minimum(sizes, cap * x)), moves), usual, caps)
    share = moves / xp.maximum(count, 1).astype(steps.dtype)
    return usual * xp.maximum(xp.sqrt(share) / _NORMAL_STEP, 1 / 3)


def winsorized(y: Array, limit: Array | float, before: Array, after: Array) -> Array:
    """Pull each value in to within `limit` of the median of itself and two neighbours."""
    low, high = namespace(y).minimum, namespace(y).maximum
    return low(high(y, low(before, after) - limit), high(before, after) + limit)


def _in_units(steps: Array, scale: Array, level: Array) -> Array:
    """Divide by the scale. Where that is only the rounding of the level, so are the small steps."""
    xp = namespace(steps)
    spacing = np.finfo(steps.dtype).eps * abs(level)
    if xp is not np or (scale <= 2 * spacing)[scale > 0].any():
        is_rounding = (scale <= spacing / 2) | (abs(steps).max(axis=0) <= 2 * spacing)
        steps = xp.where(abs(steps) <= ROUNDING * spacing * is_rounding, 0, steps)
    return (steps * divide(1 + 0 * scale, scale)).clip(-_LARGEST_STEP, _LARGEST_STEP)


def complete_steps(y: Float[Array, "n d"]) -> Float[Array, "n-1 d"]:
    """Return the steps of panels without gaps. Those of a constant panel are zero."""
    n, scale = len(y), noise_scale(y[1:] - y[:-1], len(y) - 1)
    z = winsorized(y, _WILD * scale, y[np.r_[2, : n - 1]], y[np.r_[1:n, n - 3]])
    return once(_in_units(z[1:] - z[:-1], scale, y[0]))


def bridged_steps(y: Float[Array, "n d"], seen: Bool[Array, "n d"]) -> Float[Array, "n-1 d"]:
    """Return the steps of panels with gaps. Those of a panel with under three values are zero.

    A gap is filled by the line across it, shrunk to the panel's mean by as much as the panel is
    white noise. A line alone would carry one value's noise through the gap, as a false level.
    """
    xp, n, count = namespace(y), len(y), column_sums(seen.astype(y.dtype))
    y, row = xp.where(seen, y, 0), xp.arange(n, dtype=np.int32)[:, None]
    last = shifted(running_max(seen * (row + 1)), -1) - 1
    ahead = running_max(seen * (n - row), reverse=True)
    coming, following = n - ahead, n - shifted(ahead, 1)

    def at(x: Array, rows: Array) -> Array:
        return xp.take_along_axis(x, rows.clip(0, n - 1), axis=0)

    before, after = once(at(y, last)), once(at(y, following))
    scale = noise_scale(xp.where(seen & (last >= 0), y - before, 0), count - 1) * (count >= 3)
    one = xp.where(last < 0, at(after, following), before)
    z = once(winsorized(y, _WILD * scale, one, xp.where(following == n, at(before, last), after)))
    across = xp.where((last >= 0) & (coming < n), at(z, coming) - at(z, last), 0)
    level = divide(column_sums(y), count)
    steps = _in_units(across, scale, level) / (coming - last).astype(y.dtype)
    line = steps.cumsum(axis=0)
    line -= divide(column_sums(line * seen), count)
    shrunk = ~seen * line / xp.maximum(divide(column_sums(line**2 * seen), count) / 1.3, 1)
    return steps[1:] - (shrunk[1:] - shrunk[:-1])


def persistence_weights(steps: Array, count: Array | int, counted: Array | bool = True) -> Array:
    """Return 1 for a panel of short memory, and less for one that would swamp a sum by wandering.

    It is read from the variance ratio of steps over four rows (Lo and MacKinlay 1988), of which
    `count` are `counted`.
    """
    xp, far = namespace(steps), abs(steps[:-3] + steps[1:-2] + steps[2:-1] + steps[3:])
    ratio = column_sums(xp.minimum(far, 8) * counted) / xp.maximum(count, 1).astype(steps.dtype)
    return 1 / xp.maximum((ratio / _NORMAL_STEP) ** 2 / 2, 1)
