"""Two views of a sketch: as it is, and less its season, strong factors and milder wild values.

Whatever is taken out of the second may have been the signal, so the network sees both. Where the
panels are pooled, the first view's whole panels are their principal components, for faint changes
that many share, and the second's are the leaders, for changes of a few.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxseg._core.eager import Array, fold, grouped, shifted
from jaxseg._core.forms import column_sums, divide, matmul, namespace, root, row_products
from jaxseg._detect import season
from jaxseg._detect.sketch import LEADERS, Sketch
from jaxseg._detect.standardize import noise_scale, persistence_weights, winsorized

MOST_PANELS = 20_000  # that were simulated. More count as so many, which errs towards no change.
_ALWAYS_PADDED = 4  # rows: as far as a statistic looks past the end, so that more change nothing
_MILDLY_WILD = 2.5
_FAINTEST = 0.003  # noise that a fit may leave, against what it was given. Below lies rounding.
_LARGEST = 1e6  # step, so that the statistics of data without noise stay within float32


class Frame(NamedTuple):
    """What the views share. The rows that have values are moved to the front."""

    source: Int[Array, " n"]  # where each row came from
    times: Float[Array, " n"]  # from zero
    live: Bool[Array, " n"]
    is_break: Bool[Array, " n"]  # whether a given edge, such as a chromosome's, lies before the row
    whole: int  # of the m columns, so many are whole panels, and the rest are the pool
    inner: Float[Array, " n"]  # 1 for the rows whose step may be noise
    seen: Float[Array, "n whole"]
    in_pool: Float[Array, " m"]  # 1 for the columns that stand for all panels
    panels: Float[Array, ""]


class View(NamedTuple):
    values: tuple[Array, Array]  # the whole panels and the pool, in units of their noise
    weights: Float[Array, " m"]  # in pooled statistics
    panels: Float[Array, ""]  # how many independent ones the pool is worth


def time_unit(times: np.ndarray) -> float:
    """Return the unit in which uneven times are given to the method: about a short interval."""
    intervals = np.diff(np.unique(times))
    return float(max(intervals.min(), np.median(intervals) / 3, intervals.mean() / 8))


def framed(sketch: Sketch, breaks: Array, times: Array | None) -> tuple[Frame, Float[Array, "n m"]]:
    """Return the frame, and the step of each column into each of its rows."""
    xp, present, dtype = namespace(sketch.panels), sketch.observed > 0, sketch.panels.dtype
    n = len(present) + len(present) % 2 + _ALWAYS_PADDED
    row, rank = xp.arange(n), present.cumsum()
    source = grouped("add", row[: len(present)] * present, xp.maximum(rank - 1, 0), n)
    live, stepped = row < rank[-1], (row < rank[-1]) & (row > 0)
    source = xp.where(live, source, source.max())
    steps = xp.column_stack([sketch.panels, sketch.pool, breaks])
    steps = grouped("add", steps, rank[:-1], n) * stepped[:, None]
    steps, is_break = steps[:, :-1], steps[:, -1] > 0
    leading = sketch.pooled & (np.arange(whole := sketch.panels.shape[1]) < LEADERS)
    seen = sketch.seen[source] & (leading | (column_sums(abs(sketch.panels)) > 0)) & live[:, None]
    in_pool = ((xp.arange(steps.shape[1]) < whole) ^ sketch.pooled).astype(dtype)
    inner, panels = (stepped ^ is_break).astype(dtype), xp.maximum(sketch.usable, 1).astype(dtype)
    times = source if times is None else times[source]
    times, seen = (times - times[0]).astype(dtype), seen.astype(dtype)
    return Frame(source, times, live, is_break, whole, inner, seen, in_pool, panels), steps


def _rescaled(steps: Array, frame: Frame) -> tuple[Array, Array]:
    """Put each whole panel, and the pool, in units of its noise. Return the rows' norms too."""

    def norms(steps: Array) -> Array:
        return root(matmul(steps**2, frame.in_pool / frame.panels)) * frame.inner

    xp = namespace(steps)
    used = xp.column_stack([frame.seen, frame.inner]) * frame.inner[:, None]
    own = xp.column_stack([steps[:, : frame.whole], 0.8 * norms(steps)]) * used
    scales = noise_scale(own, column_sums(used))[np.arange(steps.shape[1]).clip(0, frame.whole)]
    steps = (steps * (1 / xp.maximum(scales, _FAINTEST))).clip(-_LARGEST, _LARGEST)
    return steps, norms(steps)


def _row_weights(norms: Array, frame: Frame) -> Array:
    """Return weights that pull the rows of jumps in to the size of the rest."""
    limit = 1.7 + 3.5 / frame.panels**0.5
    return frame.inner * limit / namespace(norms).maximum(norms, limit)


def _without_factors(steps: Array, weights: Array, frame: Frame) -> Array:
    """Subtract a ridge regression on the pool, which spares the Marchenko-Pastur bulk."""
    xp = namespace(steps)
    x = weights[:, None] * (steps - divide(matmul(weights**2, steps), (weights**2).sum()))
    rows, identity = xp.maximum(frame.inner.sum(), 1), xp.eye(x.shape[1], dtype=x.dtype)
    cross = frame.in_pool[:, None] * matmul(x.T, x) / rows
    total, edge = cross.trace() + 1e-3, (1 + (frame.panels / rows) ** 0.5) ** 2 / frame.panels

    def refit(state: tuple[Array, Array], _: int) -> tuple[Array, Array]:
        ridge = 3 * edge * state[0]
        fit = xp.linalg.solve(cross * frame.in_pool + ridge * identity, cross)
        bulk = ridge * (fit * frame.in_pool * (identity - fit)).sum()  # the variance that is left
        return xp.maximum(bulk, total / 300), fit

    return steps - matmul(steps, fold(refit, (total, cross), np.arange(2))[1])


def _components(steps: Array, frame: Frame, count: int) -> Float[Array, "n count"]:
    """Return the steps of the pool's leading principal components, by subspace iteration.

    It starts from slow cosines and stops early, so unlike eigenvectors it is smooth in the data.
    """
    xp, live = namespace(steps), frame.live[:, None].astype(steps.dtype)
    x = (steps * frame.inner[:, None]).cumsum(axis=0) / frame.panels**0.5
    x, row = (x - matmul(live.T, x) / live.sum()) * live, live.cumsum(axis=0) - 0.5
    slots = np.eye(count, dtype=steps.dtype)

    def orthogonalized(v: Array, slot: Array) -> Array:  # modified Gram-Schmidt
        column = matmul(v, slot)[:, None]
        shares = matmul(column.T, v) / ((column**2).sum() + 1e-4)
        return v - column * shares * (slot.cumsum() - slot)

    def iterate(v: Array, _: int) -> Array:
        v = v / xp.sqrt(column_sums(v**2) + 1e-4)
        return fold(orthogonalized, matmul(x, matmul(x.T, v)) - v, slots)  # less the noise's part

    cosines = xp.cos(np.pi * row / live.sum() * np.arange(1, count + 1, dtype=steps.dtype)) * live
    v = fold(iterate, cosines, np.arange(4))
    return (v - shifted(v, -1)) / (column_sums(v**2) + 1e-4) ** 0.25 * frame.inner[:, None]


def both_steps(
    sketch: Sketch, steps: Array, frame: Frame, seasonal: bool, longest: int
) -> tuple[Float[Array, "2 n m"], Array]:
    """Return the steps of both views, and the frequencies and weights of the season's lines."""
    xp, (steps, norms) = namespace(steps), _rescaled(steps, frame)
    rest, lines, times = steps, xp.zeros((2, 0), steps.dtype), frame.times
    if seasonal:
        weights = _row_weights(norms, frame)
        centred = (steps - divide(matmul(weights, steps), weights.sum())) * frame.in_pool
        lines = season.spectral_lines(centred * weights[:, None], times, longest)
        fitted = season.seasonal_steps(steps, weights**2, times, lines)
        rest, norms = _rescaled(steps - fitted, frame)
    if sketch.pool.size:
        count = min(LEADERS, whole := frame.whole)
        leading = xp.where(
            sketch.pooled, _components(rest[:, whole:], frame, count), steps[:, :count]
        )
        steps = xp.hstack([leading, steps[:, count:]])
    return xp.stack([steps, _without_factors(rest, _row_weights(norms, frame), frame)]), lines


def effective_panels(steps: Array, most: Array) -> Array:
    """Return tr(C)^2 / tr(C^2), from products of rows three or more apart (Chen and Qin 2010)."""
    xp, twice = namespace(steps), np.array([[1], [2], [2]], steps.dtype)
    near = xp.stack([row_products(steps, shifted(steps, lag)) for lag in range(3)])
    sizes = xp.stack([near[0] * shifted(near[0], lag) for lag in range(3)])
    products = (matmul(steps.T, steps) ** 2).sum() - (twice * near**2).sum()
    squares = xp.maximum(near[0].sum() ** 2 - (twice * sizes).sum(), 1e-3)
    return 1 / xp.clip(products / squares, 1 / most, 1)


def view(steps: Array, frame: Frame, second: Bool[Array, ""]) -> View:
    """Add the steps up, and centre them between breaks."""
    xp, (steps, norms), inner = namespace(steps), _rescaled(steps, frame), frame.inner[:, None]
    (y, pool), own = xp.split(steps.cumsum(axis=0), [frame.whole], 1), steps[:, : frame.whole]
    y = xp.where(second, winsorized(y, _MILDLY_WILD, y - own, y + shifted(own, 1)), y)
    weights = xp.where(second, persistence_weights(own * inner, inner.sum() - 3), 1)
    weights = xp.append(weights * frame.seen.any(axis=0), xp.ones_like(pool[0])) * frame.in_pool
    total, block = (weights**2).sum() + 1e-9, frame.is_break.cumsum()

    def centred(y: Array, seen: Array) -> Array:
        return y - divide(*(grouped("add", x, block, block.size) for x in (y * seen, seen)))[block]

    # The second view keeps trends, which would pass for a factor, out of the count of panels.
    shares = frame.inner / (norms + 0.5)
    steps = steps - second * divide(matmul(shares, steps), shares.sum())
    most = xp.minimum(frame.panels, MOST_PANELS)
    panels = effective_panels(steps * weights * shares[:, None], most)
    # The pool's columns share the variance of all the panels.
    pool = centred(pool, frame.live[:, None].astype(y.dtype)) * (total / frame.panels) ** 0.5
    return View((centred(y, frame.seen), pool), weights**2 / total, panels)
