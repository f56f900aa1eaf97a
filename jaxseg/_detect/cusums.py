"""Two-sample statistics of each panel at each row and node, added up and maximized over panels."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseg._core.eager import Array, fold, in_chunks, shifted
from jaxseg._core.forms import matmul, namespace
from jaxseg._detect import windows
from jaxseg._detect.views import Frame, View
from jaxseg._detect.windows import FINE, Moments

_LARGEST_VARIATION = 12.0  # in noise scales, that one step adds
_CACHED = 2**18  # values that are taken at a time


class Totals(NamedTuple):
    pooled: Float[Array, "forms places"]  # weighted sums of what a Gram matrix determines
    sums: Float[Array, "3+ratios places"]  # of 1, two bounded shares, and the studentized ratios
    maxima: Float[Array, "ratios places"]


def finer(x: Array, by: int) -> Array:
    """Return for each scale that has nodes the value from `by` scales below, or the finest."""
    return x[..., np.maximum(np.arange(FINE, x.shape[-1]) - by, 0)]


def _usual(squares: Array, tested: Array, members: Array) -> Array:
    """Return each panel's usual statistic at each scale. Fourth roots keep the changes out."""
    xp, count = namespace(squares), 0.822 * matmul(tested, members.T).clip(1)
    roots = xp.sqrt(xp.sqrt(squares + 1e-12)) * tested
    return ((matmul(roots, members.T) / count) ** 2) ** 2 + 1e-2


def _row_forms(y: Array, times: Array, seen: Array) -> list[Array]:
    """Return the MOSUMs' squares, where they are tested, two beside a trend, and four products."""
    xp, counts = namespace(y), list(windows.moving_sums(seen))
    units = [(a, b, 1 / xp.sqrt(xp.maximum(a * b * (a + b), 1))) for a, b in counts]
    weights = [(b * unit, a * unit) for a, b, unit in units]

    def mosums(x: Array, count: int | None = None) -> list[Array]:
        pairs = zip(weights[:count], windows.moving_sums(x), strict=False)
        return [w[1] * after - w[0] * before for w, (before, after) in pairs]

    z, line = mosums(y), mosums(times, 4)
    return [
        *(x * x for x in z),
        *(xp.minimum(a * b, 1) for a, b in counts),
        *((z[i] - z[i + 2] * (line[i] / xp.maximum(line[i + 2], 0.1))) ** 2 for i in (0, 1)),
        *(z[0] * shifted(z[0], 1, 1), z[1] * shifted(z[1], 2, 1), z[0] * z[2], z[0] * z[4]),
    ]


def _node_forms(a: Moments, b: Moments) -> list[Array]:
    """Return quadratic forms of the two windows. The first three are 1 under white noise."""
    xp = namespace(a.x)
    weight = a.size * b.size / xp.maximum(a.size + b.size, 1)
    tested, dt, tt = (weight > 0).astype(a.x.dtype), b.t - a.t, a.tt + b.tt + 1e-3
    dx, slopes = (b.x - a.x) * tested, [side.tx * (1 / (side.tt + 1e-3)) for side in (a, b)]
    size, onward = dx * dx, dx * dt
    return [
        weight * size,  # the squared CUSUM
        weight * tt / (tt + weight * dt**2) * (dx - (a.tx + b.tx) * (dt / tt)) ** 2,  # less a slope
        a.tt * b.tt / tt * (slopes[1] - slopes[0]) ** 2,  # for the difference of the slopes
        *(a.xx * tested, b.xx * tested),  # residuals about the means, then about the lines
        xp.maximum(a.xx + b.xx - slopes[0] * a.tx - slopes[1] * b.tx, 0) * tested,
        *(tested, a.size * tested, b.size * tested, size),
        *(onward * slope for slope in slopes),  # whether the jump goes on within each side
        *(dx * shifted(dx, by, 1) for by in (1, 4)),  # and at later nodes
    ]


def _studentized(
    a: Moments, b: Moments, rows: list[Array], nodes: list[Array], members: Array
) -> tuple[list[Array], list[Array]]:
    """Return the terms of `Totals.sums`: statistics over the panel's own estimate of their size."""
    xp, (jump, detrended, _, left, right, lines, tested) = namespace(a.x), nodes[:7]
    chosen, every = (0, 1, 2, 4, 6), xp.ones_like(rows[0][:1])
    fine = [_usual(rows[i], rows[i + len(windows.LENGTHS)], every) for i in chosen]
    own = [rows[i] * (1 / size) for i, size in zip(chosen, fine, strict=True)]
    usual = [_usual(x, tested, members) for x in nodes[:3]]
    # What finer scales predict, which a change does not inflate as it does the scale's own.
    near, far = (finer(xp.hstack([*fine[:FINE], usual[0]]), by) for by in (2, 4))
    usual.append(near * xp.maximum(near / far, 1))
    within, freedom = left + right + 0.3, xp.maximum(a.size + b.size - 1, 1)
    rough = (a.variation + 0.1) * b.size, (b.variation + 0.1) * a.size
    contrast = ((rough[1] - rough[0]) / (rough[1] + rough[0] + 1e-6)) ** 2 * tested
    return [rows[len(windows.LENGTHS)], *(x / (x + 2) for x in own[:3:2]), *own], [
        *(tested, jump / (jump + within), contrast),
        *(jump * freedom / within, detrended * freedom / (lines + 0.1)),
        *(x * matmul(1 / size, members) for x, size in zip([*nodes[:3], jump], usual, strict=True)),
        contrast * (4 * a.size * b.size / (freedom + 1)),
    ]


def _summed(terms: list[Array], weights: Array) -> Array:
    sums = [matmul(weights, x) if len(x) > 1 else weights.sum() * x[0] for x in terms]
    return namespace(weights).stack(sums)


def totals(view: View, frame: Frame, gaps: bool, members: Array) -> list[Totals]:
    """Return those at the rows and at the nodes, from as many columns at a time as a cache holds.

    Whole panels may have their own `gaps`. `members` has a row for each scale, with 1 for its nodes
    that lie within the data.
    """
    xp, n, nodes = namespace(members), len(frame.live), members.shape[1]
    times, live = (x[None].astype(members.dtype) for x in (frame.times, frame.live))

    def add(so_far: list[Totals], chunk: list[Array], studentize: bool) -> list[Totals]:
        (y, weights, seen, *_), steps = (*chunk, live), (zero := 0 * live)
        if studentize:
            steps = abs(y - shifted(y, -1, 1)).clip(0, _LARGEST_VARIATION) * (frame.inner * seen)
        y, t = y * seen, times * seen
        a, b = windows.sides(Moments(seen, t, zero, y, zero, zero, steps))
        forms, found = (_row_forms(y, t, seen), _node_forms(a, b)), []
        ratios = _studentized(a, b, *forms, members) if studentize else ([], [])
        for (pooled, sums, maxima), terms, own in zip(so_far, forms, ratios, strict=True):
            if studentize:
                sums += _summed(own, y.any(axis=1).astype(y.dtype))
                maxima = xp.maximum(maxima, xp.stack([x.max(axis=0) for x in own[3:]]))
            found.append(Totals(pooled + _summed(terms, weights), sums, maxima))
        return found

    zeros = functools.partial(xp.zeros_like, members)
    found = [Totals(*(zeros(shape=(k, n)) for k in (22, 8, 5)))]
    found.append(Totals(*(zeros(shape=(k, nodes)) for k in (14, 10, 7))))
    whole = [view.values[0], view.weights[: frame.whole]] + [frame.seen] * gaps
    pool = [view.values[1], view.weights[frame.whole :]]
    for columns, studentize in ((whole, True), (pool, False)):
        if count := -(-len(columns[1]) // max(_CACHED // n, 5)):
            chunks = [in_chunks(x.T, count) for x in columns]
            found = fold(functools.partial(add, studentize=studentize), found, chunks)
    return found
