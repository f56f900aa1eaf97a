"""The network's inputs: the panels' statistics at each row and node, as ratios on bounded scales.

The order, scale, sign and offset of the panels change none of them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array, each, fold, shifted
from jaxseg._core.forms import divide, matmul, namespace, root
from jaxseg._detect import cusums, views, windows
from jaxseg._detect.cusums import Totals, finer
from jaxseg._detect.sketch import Sketch
from jaxseg._detect.standardize import noise_scale
from jaxseg._detect.views import Frame
from jaxseg._detect.windows import FINE, LENGTHS

LONGEST = 32_768  # rows that were simulated. Features of length stop growing there.
# The features of nodes and of rows that hold z^2 / 2, or less, for the pool and the best panel.
_HALF_SQUARES = {"mean": ((7, 24), (1, 8)), "slope": ((9, 26), ()), "variance": ((15, 28), ())}


class Features(NamedTuple):
    nodes: Float[Array, "nodes features"]
    rows: Float[Array, "n row_features"]
    live: Bool[Array, " n"]


def _log(x: Array) -> Array:
    return namespace(x).log(x + 1e-3) / 3


def _squashed(z: Array) -> Array:
    """Keep a z-score's resolution near zero, and let it grow like a logarithm."""
    sign = 0.7 - 1.4 * (z < 0).astype(z.dtype)
    return sign * namespace(z).log(1 + sign * z * (1 / 2.1))


def _lower_expectile(x: Array, members: Array, sharpness: Array) -> Array:
    """Return the level of each scale's statistics away from the changes."""
    xp, logs = namespace(x), namespace(x).log(x + 1e-3)

    def refit(level: Array, _: int) -> Array:
        weights = 1 / (1 + (xp.maximum(logs - matmul(level, members), 0) * sharpness) ** 2)
        return matmul(logs * weights, members.T) / (matmul(weights, members.T) + 1e-6)

    return xp.exp(fold(refit, xp.full_like(x, 50, shape=(len(x), len(members))), np.arange(3)))


def _own(totals: Totals, log_d: Array) -> list[Array]:
    """Return the whole panels' largest ratios, their mean ratios as z-scores, and mean shares."""
    own = totals.sums[1:] / (tested := totals.sums[0]).clip(1)
    means = _squashed((own[2:] - 1) * (tested / 2) ** 0.5)
    return [_squashed(totals.maxima / 2 - log_d), means, 3 * own[:2]]


def _below_best(level: Array) -> Array:
    """Return how far each split lies below the best within 3 splits in row 0, 7 in row 1, ..."""
    xp, best, wider = namespace(level), list[Array](), level
    for step in range(len(level) + 1):
        left, right = (shifted(wider, way << step, 1) for way in (-1, 1))
        wider = xp.maximum(wider, xp.maximum(left, right))
        if step:
            best, wider = [*best, wider[0]], wider[1:]
    return xp.stack(best) - level


def _at_rows(totals: Totals, members: Array, panels: Array, log_d: Array) -> tuple[Array, Array]:
    """Return the rows' features, and the usual pooled statistic at the scales without nodes."""
    xp, spread, count = namespace(members), (panels / 2) ** 0.5, len(LENGTHS)
    squares, tested, detrended, products = xp.split(totals.pooled, np.cumsum([count, count, 2]))
    jumps, local = squares / (tested + 1e-9), []
    for h in (2, 4):
        near = [sum(shifted(x[0], i) for i in range(1 - h, h) if i) for x in (squares, tested)]
        local.append(jumps[h // 2] * near[1] / (near[0] + 0.1))
    ratios = xp.vstack([jumps[:FINE], detrended / (tested[:2] + 1e-9), *local])
    usual = _lower_expectile(ratios, members, xp.maximum(spread, 1) / 2)
    sizes = squares[:5] + 1e-3
    pairs = (0, shifted(sizes[0], 1)), (1, shifted(sizes[1], 2)), (0, sizes[2]), (0, sizes[4])
    # To place a faint change: about its log likelihood, against that of the splits near it.
    level = jumps[FINE:] * (panels / 3 / (1 + panels**0.5 / xp.asarray(LENGTHS[FINE:])))[:, None]
    level = level.astype(members.dtype)
    places = [_below_best(level), *(shifted(level, by, 1) - level for by in (1, -1))]
    features = [
        *(_squashed(spread * (ratios / (usual + 1e-6) - 1)), *_own(totals, log_d)),
        *(_log(jumps[:FINE]), _log(usual[:FINE]) * members),
        products / xp.stack([xp.sqrt(sizes[i] * x + 1e-6) for i, x in pairs]),
        _squashed(xp.vstack([*places, _below_best(totals.maxima[FINE - 1 :]) / 3])),
    ]
    return xp.vstack(features), usual[:FINE, 0]


def _at_nodes(totals: Totals, members: Array, panels: Array, log_d: Array, fine: Array) -> Array:
    xp, spread = namespace(members), (panels / 2) ** 0.5
    means = totals.pooled / (totals.pooled[6] + 1e-9)
    jump, detrended, bend, left, right, lines, _, before, after, size = means[:10]
    before, after, size = xp.maximum(before, 1), xp.maximum(after, 1), size + 1e-3
    variance, residual = (x / (before + after - 1) for x in (left + right + 0.3, lines + 0.03))
    ratios = xp.stack([jump, detrended, bend, jump / variance, detrended / residual])
    usual = _lower_expectile(ratios, members, xp.maximum(spread, 1) / 2)
    usual = xp.vstack([usual, *(finer(xp.hstack([fine, usual[0]]), by) for by in (1, 2))])
    usual = 1 + matmul(usual - 1, members)
    spreads = xp.log((right + 0.1) * before / ((left + 0.1) * after))
    contrast = spreads * xp.sqrt(before * after / (before + after) / 2)
    norms = [size, size, *(xp.sqrt(size * (shifted(size, by) + 1e-3)) for by in (1, 4))]
    logs = xp.vstack([jump, variance, ratios[3:], bend / residual, residual / variance, usual[0]])
    excess = xp.vstack([xp.vstack([ratios, jump, jump]) / (usual + 1e-6) - 1, jump - 1, contrast])
    shapes = (means[10:] / xp.stack(norms)).clip(-2, 2), 2 * jump / (jump + left + right + 0.3)
    return xp.vstack(
        [_log(logs), _squashed(spread * excess), *shapes, spreads / 4, *_own(totals, log_d)]
    )


def _design(sketch: Sketch, frame: Frame, panels: Array, lines: Array) -> tuple[list, list]:
    """Describe each node's windows and each row: how long they are, and what is missing."""
    xp, n, count = namespace(panels), frame.live.sum(), frame.panels
    scale, split = map(xp.asarray, windows.layout(len(frame.live)))
    window, present = 1 << scale, sketch.observed[frame.source] / count * frame.live
    sums = xp.pad(xp.stack([present - frame.live, frame.is_break]).cumsum(1), ((0, 0), (1, 0)))
    start, middle, stop = (sums[:, (split + i * window).clip(0, n)] for i in (-1, 0, 1))
    sizes, row = [x.clip(1, window) for x in (split, n - split)], xp.arange(len(frame.live))
    everywhere = [
        xp.log(n.clip(1, LONGEST)) / 3 - 1.5,
        *(xp.log(x) / 4 - 1 for x in (xp.minimum(count, views.MOST_PANELS), *panels)),
        *(sketch.pooled, sketch.panels.any(), lines[1].sum() / 4),
    ]
    nodes = [
        *(xp.log(xp.minimum(x, 1024)) / 3 - 1 for x in (window, (n + 1) / window)),
        *(xp.log(size / window) / 2 for size in sizes),
        *(2 * (middle - start)[0] / sizes[0], 2 * (stop - middle)[0] / sizes[1]),
        *(xp.minimum((stop - start)[1], 2), *everywhere),
        (lines[1, :1] * xp.log(2 * lines[0, :1] * window[:, None] + 1e-3)).sum(axis=1) / 3,
    ]
    pairs, adjacent = (x[frame.source - 1] * (frame.live & (frame.times > 0)) for x in sketch[-2:])
    adjacent = divide(adjacent, pairs)
    adjacent = divide(adjacent, noise_scale(root(adjacent)[:, None], (pairs > 0).sum()) ** 2 * 1.27)
    intervals = frame.times - shifted(frame.times, -1)
    rows = [
        *(frame.is_break, xp.log(xp.where(intervals > 0, intervals, 1).clip(0.2, 200))),
        *(pairs / count - 1, 3 * (present + shifted(present, -1) - 2 * pairs / count)),
        *(_log(adjacent), _squashed((adjacent - 1) * (pairs.clip(1, panels[0]) / 2) ** 0.5)),
        *(*(xp.log(x.clip(1, 8) / 8) / 2 for x in (row, n - row)), *everywhere),
    ]
    return nodes, rows


def features(
    sketch: Sketch, breaks: Array, seasonal: bool, times: Array | None = None, longest: int = 0
) -> tuple[Features, Frame, Array]:
    """Return the features of the rows that have values, those rows, and the season's lines."""
    frame, steps = views.framed(sketch, breaks, times)
    both, lines = views.both_steps(sketch, steps, frame, seasonal, longest)
    xp, n, dtype = namespace(steps), len(steps), steps.dtype
    scale, split = map(xp.asarray, windows.layout(n))
    members = scale == FINE + xp.arange(len(windows.sizes(n)))[:, None]
    members = (members & (split > 0) & (split < frame.live.sum())).astype(dtype)
    splits = (frame.live & (xp.arange(n) > 0)).astype(dtype)[None]

    def of_view(given: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        view = views.view(given[0], frame, given[1])
        rows, nodes = cusums.totals(view, frame, sketch.seen.shape[1] > 1, members)
        at_rows, fine = _at_rows(rows, splits, view.panels, log_d := xp.log(frame.panels))
        return _at_nodes(nodes, members, view.panels, log_d, fine), at_rows, view.panels

    def table(statistics: Array, more: list[Array]) -> Array:
        more = [xp.broadcast_to(xp.asarray(x, dtype), statistics.shape[-1:]) for x in more]
        return xp.vstack([*statistics, *more]).clip(-6, 6).T

    *statistics, panels = each(of_view, (both, np.array([False, True])))
    nodes, rows = map(table, statistics, _design(sketch, frame, panels, lines))
    return Features(nodes, rows, frame.live), frame, lines


def z_scores(found: Features, change: str) -> Float[Array, " n"]:
    """Return the largest plain z-score at each row: over the scales, pooled or in one panel."""
    xp, sizes = namespace(found.nodes), np.array(windows.sizes(len(found.live)))[:, None]
    strides = np.arange(1, len(sizes) + 1)[:, None]
    nodes = sizes.cumsum(axis=0) - sizes + (xp.arange(len(found.live)) >> strides)
    at_nodes, at_rows = _HALF_SQUARES[change]
    squashed = xp.maximum(*(found.nodes[:, i] for i in at_nodes))[nodes].max(axis=0)
    squashed = xp.stack([squashed, *(found.rows[:, i] for i in at_rows)]).max(axis=0)
    return xp.sqrt(6 * xp.expm1(squashed.clip(0) / 0.7) + 1e-6)
