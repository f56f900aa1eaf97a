"""The rows of a sketch that have values, moved to the front, and what is known of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxseg._core.eager import Array, grouped, running_max, shifted
from jaxseg._core.forms import column_sums, matmul, namespace, root
from jaxseg._detect.sketch import Sketch
from jaxseg._detect.standardize import NORMAL_STEP, noise_scale


class Frame(NamedTuple):
    """Its m columns are the whole panels, and then the pool."""

    source: Int[Array, " n"]  # where each row came from
    times: Float[Array, " n"]  # from zero
    live: Bool[Array, " n"]  # the rest are padding
    is_break: Bool[Array, " n"]  # whether a given edge, such as a chromosome's, lies before the row
    inner: Float[Array, " n"]  # 1 for the rows whose step may be noise
    seen: Float[Array, "n m"]  # or one column for all
    latest: Int[Array, "n m"]  # the row of the last value that was seen, or else of the first
    observed: Float[Array, " n"]  # the share of the panels
    is_whole: Bool[Array, " k"]  # for the slots of whole panels that hold one
    shares: Float[Array, " m"]  # with which the columns' squares add up to a mean over panels
    panels: Float[Array, ""]

    def steps(self, values: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """Return the step into each observed value from the one before it."""
        xp = namespace(values)
        if self.seen.shape[1] > 1:
            values = xp.take_along_axis(values, self.latest, axis=0)
        return (values - shifted(values, -1)) * (self.live & shifted(self.live, -1))[:, None]

    def norms(self, steps: Float[Array, "n m"]) -> Float[Array, " n"]:
        """Return the root mean square over the panels of each step that may be noise."""
        return root(matmul(steps**2, self.shares)) * self.inner

    def typical(self, norms: Float[Array, " n"]) -> Float[Array, ""]:
        """Return the mean of the norms, without those of jumps."""
        return NORMAL_STEP * noise_scale(norms[:, None], self.inner.sum())[0] + 1e-6

    def step_weights(self, norms: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return 1 for the steps of noise, and for a jump the factor that pulls it in to those."""
        xp = namespace(norms)
        typical = self.typical(norms)
        deviations = xp.minimum(abs(norms - typical), typical) * self.inner
        limit = 1.02 * typical + 4 * deviations.sum() / xp.maximum(self.inner.sum(), 1)
        return self.inner * limit / xp.maximum(norms, limit)


def time_unit(times: np.ndarray) -> float:
    """Return the unit in which uneven times are given to the method: about a short interval."""
    intervals = np.diff(np.unique(times))
    return float(max(intervals.min(), np.median(intervals) / 3, intervals.mean() / 8))


def framed(
    sketch: Sketch, breaks: Bool[Array, " n-1"] | None, times: Array | None
) -> tuple[Frame, Float[Array, "n m"]]:
    """Return the frame, and its columns' values."""
    xp = namespace(sketch.panels)
    dtype = sketch.panels.dtype
    n, whole = sketch.panels.shape
    row = xp.arange(n, dtype=np.int32)
    is_present = sketch.observed > 0
    rank = is_present.cumsum()
    live = row < rank[-1]
    source = grouped("add", row * is_present, xp.maximum(rank - 1, 0), n)
    source = xp.where(live, source, source.max())
    is_break = xp.zeros_like(live)
    if breaks is not None:
        block = shifted(breaks.cumsum(), -1, size=n)[source]
        is_break = (block > shifted(block, -1)) & (row > 0)
    times = source if times is None else times[source]

    values = xp.hstack([sketch.panels, sketch.pool])
    is_used = column_sums(abs(values)) > 0
    in_pool = (xp.arange(values.shape[1]) < whole) ^ sketch.pooled
    seen = sketch.seen[source] & live[:, None]
    panels = xp.maximum(sketch.usable, 1).astype(dtype)
    frame = Frame(
        source=source,
        times=(times - times[0]).astype(dtype),
        live=live,
        is_break=is_break,
        inner=(live & (row > 0) & ~is_break).astype(dtype),
        seen=seen.astype(dtype),
        latest=xp.maximum(running_max(seen * row[:, None]), seen.argmax(axis=0)),
        observed=sketch.observed[source].astype(dtype) / panels * live,
        is_whole=is_used[:whole],
        shares=(in_pool & is_used).astype(dtype) / panels,
        panels=panels,
    )
    return frame, values[source]
