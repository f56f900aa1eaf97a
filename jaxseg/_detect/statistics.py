"""The network's inputs: the panels' statistics at each node, as ratios on bounded scales.

The order, scale, sign and offset of the panels change none of them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array, each, fold, shifted
from jaxseg._core.forms import divide, matmul, namespace, root
from jaxseg._detect import cusums, views, windows
from jaxseg._detect.cusums import MOSUMS, Totals, finer
from jaxseg._detect.sketch import Sketch
from jaxseg._detect.standardize import noise_scale
from jaxseg._detect.views import Frame

LONGEST = 8192  # rows that were simulated. Features of length stop growing there.
# The features that hold z^2 / 2, or less, for the pool and for the best panel.
_HALF_SQUARES = {"mean": (7, 33), "slope": (9, 35), "variance": (15, 37)}


class Features(NamedTuple):
    nodes: Float[Array, "nodes features"]
    rows: Float[Array, "n row_features"]
    live: Bool[Array, " n"]


def _log(x: Array) -> Array:
    return namespace(x).log(x + 1e-3) / 3


def _squashed(z: Array) -> Array:
    """Keep a z-score's resolution near zero, and let it grow like a logarithm."""
    sign = 1 - 2 * (z < 0).astype(z.dtype)
    return 0.7 * sign * namespace(z).log(1 + sign * z / 3)


def _lower_expectile(x: Array, members: Array, sharpness: Array) -> Array:
    """Return the level of each scale's statistics away from the changes."""
    xp, logs = namespace(x), namespace(x).log(x + 1e-3)

    def refit(level: Array, _: int) -> Array:
        weights = 1 / (1 + (xp.maximum(logs - matmul(level, members), 0) * sharpness) ** 2)
        return matmul(logs * weights, members.T) / (matmul(weights, members.T) + 1e-6)

    return xp.exp(fold(refit, xp.full_like(x, 50, shape=(len(x), len(members))), np.arange(3)))


def _at_nodes(totals: Totals, members: Array, panels: Array, log_d: Array) -> list[Array]:
    xp, spread = namespace(members), (panels / 2) ** 0.5
    means = totals.pooled / (totals.pooled[6] + 1e-9)
    jump, detrended, bend, left, right, lines, _, before, after, size = means[:10]
    before, after, size = xp.maximum(before, 1), xp.maximum(after, 1), size + 1e-3
    variance, residual = (x / (before + after - 1) for x in (left + right + 0.3, lines + 0.03))
    ratios = xp.stack([jump, detrended, bend, jump / variance, detrended / residual])
    usual = _lower_expectile(ratios, members, xp.maximum(spread, 1) / 2)
    usual = 1 + matmul(xp.vstack([usual, finer(usual[0], 1), finer(usual[0], 2)]) - 1, members)
    spreads = xp.log((right + 0.1) * before / ((left + 0.1) * after))
    contrast = spreads * xp.sqrt(before * after / (before + after) / 2)
    norms = [size, size, *(xp.sqrt(size * (shifted(size, by) + 1e-3)) for by in (1, 4))]
    tested = totals.sums[0]
    own = totals.sums[1:] / xp.maximum(tested, 1)
    logs = xp.vstack([jump, variance, ratios[3:], bend / residual, residual / variance, usual[0]])
    excess = xp.vstack([xp.vstack([ratios, jump, jump]) / (usual + 1e-6) - 1, jump - 1, contrast])
    return [
        *(_log(logs), _squashed(spread * excess)),
        (means[10:] / xp.stack(norms)).clip(-2, 2),
        *(2 * jump / (jump + left + right + 0.3), spreads / 4, own[:2]),
        *(_squashed((own[2:] - 1) * (tested / 2) ** 0.5), _squashed(totals.maxima / 2 - log_d)),
    ]


def _at_rows(mosums: Array, panels: Array) -> Array:
    """Return how far each split's moving sum lies below the best near it, and its neighbours'."""
    xp, lengths = namespace(mosums), (1 << np.arange(MOSUMS) + windows.FINE).astype(mosums.dtype)
    wider = level = mosums * (panels / 3 / (1 + panels**0.5 / lengths))[:, None]
    best = []
    for step in range(MOSUMS + 1):
        left, right = (shifted(wider, way << step, 1) for way in (-1, 1))
        wider = xp.maximum(wider, xp.maximum(left, right))
        best.append(wider[step - 1])
    near = xp.stack(best[1:]), shifted(level, 1, 1), shifted(level, -1, 1)
    return _squashed(xp.vstack([x - level for x in near]))


def _design(sketch: Sketch, frame: Frame, panels: Array) -> tuple[list[Array], list[Array]]:
    """Describe each node's windows and each row: how long they are, and what is missing."""
    xp, n, count = namespace(panels), frame.live.sum(), frame.panels
    scale, split = map(xp.asarray, windows.layout(len(frame.live)))
    window, present = 1 << scale, sketch.observed[frame.source] / count * frame.live
    sums = xp.pad(xp.stack([present - frame.live, frame.is_break]).cumsum(1), ((0, 0), (1, 0)))
    start, middle, stop = (sums[:, (split + i * window).clip(0, n)] for i in (-1, 0, 1))
    sizes = [x.clip(1, window) for x in (split, n - split)]
    nodes = [
        *(xp.log(xp.minimum(x, LONGEST / 8)) / 3 - 1 for x in (window, (n + 1) / window)),
        *(xp.log(size / window) / 2 for size in sizes),
        *(2 * (middle - start)[0] / sizes[0], 2 * (stop - middle)[0] / sizes[1]),
        *(xp.minimum((stop - start)[1], 2), xp.log(n.clip(1, LONGEST)) / 3 - 1.5),
        *(xp.log(x) / 4 - 1 for x in (xp.minimum(count, views.MOST_PANELS), *panels)),
        *(sketch.pooled, sketch.panels.any()),
    ]
    pairs, adjacent = (x[frame.source - 1] * (frame.live & (frame.times > 0)) for x in sketch[-2:])
    adjacent = divide(adjacent, pairs)
    adjacent = divide(adjacent, noise_scale(root(adjacent)[:, None], (pairs > 0).sum()) ** 2 * 1.27)
    intervals = frame.times - shifted(frame.times, -1)
    rows = [
        *(frame.is_break, xp.log(xp.where(intervals > 0, intervals, 1).clip(0.2, 200))),
        *(pairs / count - 1, 3 * (present + shifted(present, -1) - 2 * pairs / count)),
        *(_log(adjacent), _squashed((adjacent - 1) * (pairs.clip(1, panels[0]) / 2) ** 0.5)),
    ]
    return nodes, rows


def features(
    sketch: Sketch, breaks: Array, seasonal: bool, times: Array | None = None
) -> tuple[Features, Frame, Array]:
    """Return the features of the rows that have values, those rows, and the season's lines."""
    frame, steps = views.framed(sketch, breaks, times)
    both, lines = views.both_steps(sketch, steps, frame, seasonal)
    xp, n, k, dtype = namespace(steps), len(steps), sketch.panels.shape[1], steps.dtype
    scale, split = map(xp.asarray, windows.layout(n))
    members = scale == xp.arange(len(windows.sizes(n)))[:, None]
    members = (members & (split > 0) & (split < frame.live.sum())).astype(dtype)

    def of_view(given: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        view = views.view(given[0], frame, given[1])
        totals = cusums.totals(view, frame, k, sketch.seen.shape[1] > 1, members)
        nodes = xp.vstack(_at_nodes(totals, members, view.panels, xp.log(frame.panels)))
        return nodes, _at_rows(totals.mosums, view.panels), view.panels

    def table(statistics: Array, more: list[Array]) -> Array:
        more = [xp.broadcast_to(xp.asarray(x, dtype), statistics.shape[-1:]) for x in more]
        return xp.vstack([*statistics, *more]).clip(-6, 6).T

    at_nodes, at_rows, panels = each(of_view, (both, np.array([False, True])))
    nodes, more = _design(sketch, frame, panels)
    cycles = (lines[1, :1] * xp.log(2 * lines[0, :1] * (1 << scale)[:, None] + 1e-3)).sum(axis=1)
    found = table(at_nodes, [*nodes, lines[1].sum() / 4, cycles / 3]), table(at_rows, more)
    return Features(*found, frame.live), frame, lines


def z_scores(found: Features, change: str) -> Float[Array, " n"]:
    """Return the largest plain z-score at each row: over the scales, pooled or in one panel."""
    xp, sizes = namespace(found.nodes), np.array(windows.sizes(len(found.live)))[:, None]
    strides = np.maximum(np.arange(len(sizes))[:, None] + 1 - windows.FINE, 0)
    nodes = sizes.cumsum(axis=0) - sizes + (xp.arange(len(found.live)) >> strides)
    squashed = xp.maximum(*(found.nodes[:, i] for i in _HALF_SQUARES[change]))[nodes].max(axis=0)
    return xp.sqrt(6 * xp.expm1(squashed.clip(0) / 0.7) + 1e-6)
