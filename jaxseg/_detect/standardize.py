"""Each panel as steps in units of its own noise. Nothing here sorts, or looks across panels."""

import numpy as np
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array, fold, once, running_max, shifted
from jaxseg._core.forms import column_sums, divide, namespace

NORMAL_STEP = 1.128  # the mean absolute difference of two standard normal values
_WILD = 4.0  # noise scales that a value may lie from the median of itself and its neighbours
_LARGEST_STEP = 200.0  # in noise scales: no less plain than 10^6, and its square fits float32
ROUNDING = 4  # spacings of floats, by which a few operations can move a constant
_HUBER = 3.0  # usual sizes, at which a step is capped. A third of the steps may be jumps.


def noise_scale(steps: Float[Array, "n d"], count: Array | int) -> Float[Array, " d"]:
    """Return Huber's estimate of the noise's deviation from `count` steps, the rest being zero.

    A panel that mostly stands still, such as rare counts, gets the root mean square of its steps
    were they all alike, and enough that its usual event is not a wild value.
    """
    xp = namespace(steps)
    sizes = abs(steps)
    moves = column_sums((sizes > 0).astype(steps.dtype))
    usual = 1.5 * xp.exp(divide(column_sums(xp.log(sizes + (sizes == 0))), moves))
    caps = np.full(3, _HUBER, steps.dtype)
    usual = fold(lambda x, cap: divide(column_sums(xp.minimum(sizes, cap * x)), moves), usual, caps)
    share = moves / xp.maximum(count, 1).astype(steps.dtype)
    return usual * xp.maximum(xp.sqrt(share) / NORMAL_STEP, 1 / 3)


def _winsorized(y: Array, limit: Array, before: Array, after: Array) -> Array:
    """Pull each value in to within `limit` of the median of itself and two neighbours."""
    xp = namespace(y)
    lowest = xp.minimum(before, after) - limit
    highest = xp.maximum(before, after) + limit
    return xp.minimum(xp.maximum(y, lowest), highest)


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
    n = len(y)
    scale = noise_scale(y[1:] - y[:-1], n - 1)
    z = _winsorized(y, _WILD * scale, y[np.r_[2, : n - 1]], y[np.r_[1:n, n - 3]])
    return once(_in_units(z[1:] - z[:-1], scale, y[0]))


def observed_steps(y: Float[Array, "n d"], seen: Bool[Array, "n d"]) -> Float[Array, "n-1 d"]:
    """Return the step into each observed value from the one before it, and zero in the gaps.

    Those of a panel with under three values are zero.
    """
    xp = namespace(y)
    n = len(y)
    count = column_sums(seen.astype(y.dtype))
    y = xp.where(seen, y, 0)
    row = xp.arange(n, dtype=np.int32)[:, None]
    last = shifted(running_max(seen * (row + 1)), -1) - 1
    following = n - shifted(running_max(seen * (n - row), reverse=True), 1)
    is_step = seen & (last >= 0)

    def at(x: Array, rows: Array) -> Array:
        return xp.take_along_axis(x, rows.clip(0, n - 1), axis=0)

    before = once(at(y, last))
    after = once(at(y, following))
    scale = noise_scale(xp.where(is_step, y - before, 0), count - 1) * (count >= 3)
    # The first and the last value have both of their neighbours on one side.
    one = xp.where(last < 0, at(after, following), before)
    other = xp.where(following == n, at(before, last), after)
    z = once(_winsorized(y, _WILD * scale, one, other))
    level = divide(column_sums(y), count)
    return _in_units(xp.where(is_step, z - at(z, last), 0), scale, level)[1:]


def persistence_weights(steps: Array, seen: Array | None) -> Float[Array, " d"]:
    """Return 1 for a panel of short memory, and less for one that would swamp a sum by wandering.

    It is read from the variance ratio of steps over four rows (Lo and MacKinlay 1988).
    """
    xp = namespace(steps)
    far = xp.minimum(abs(steps[:-3] + steps[1:-2] + steps[2:-1] + steps[3:]), 8)
    if seen is None:
        size = column_sums(far) / max(len(far), 1)
    else:
        is_counted = (seen[4:] & seen[:-4]).astype(steps.dtype)
        size = divide(column_sums(far * is_counted), column_sums(is_counted))
    return 1 / xp.maximum((size / NORMAL_STEP) ** 2 / 2, 1)
