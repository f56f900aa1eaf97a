"""Two-sample statistics of each panel at each node, added up and maximized over the panels."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseg._core.eager import Array, fold, in_chunks, shifted
from jaxseg._core.forms import matmul, namespace
from jaxseg._detect import windows
from jaxseg._detect.views import Frame, View
from jaxseg._detect.windows import FINE, Moments

MOSUMS = 4  # scales from 8 rows on that are also taken at every split, to place faint changes
_LARGEST_VARIATION = 12.0  # in noise scales, that one step adds
_CACHED = 2**16  # nodes of all the panels that are taken at a time


class Totals(NamedTuple):
    pooled: Float[Array, "14 nodes"]  # weighted sums, in the order of `_quadratic_forms`
    mosums: Float[Array, "mosums n"]
    sums: Float[Array, "10 nodes"]  # of 1, two shares, and the ratios of `_studentized`
    maxima: Float[Array, "7 nodes"]  # of those ratios


def finer(x: Array, by: int) -> Array:
    """Return each scale's value from `by` scales below it, or from the finest."""
    return x[..., np.maximum(np.arange(x.shape[-1]) - by, 0)]


def _quadratic_forms(a: Moments, b: Moments) -> list[Array]:
    """Return what a Gram matrix determines the sum of. The first three are 1 under white noise."""
    xp = namespace(a.x)
    weight = a.size * b.size / xp.maximum(a.size + b.size, 1)
    tested, dt, tt = (weight > 0).astype(a.x.dtype), b.t - a.t, a.tt + b.tt + 1e-3
    dx, slopes = (b.x - a.x) * tested, [side.tx * (1 / (side.tt + 1e-3)) for side in (a, b)]
    return [
        weight * dx**2,  # the squared CUSUM
        weight * tt / (tt + weight * dt**2) * (dx - (a.tx + b.tx) * (dt / tt)) ** 2,  # less a slope
        a.tt * b.tt / tt * (slopes[1] - slopes[0]) ** 2,  # for the difference of the slopes
        *(a.xx * tested, b.xx * tested),  # residuals about the means, then about the lines
        xp.maximum(a.xx + b.xx - slopes[0] * a.tx - slopes[1] * b.tx, 0) * tested,
        *(tested, a.size * tested, b.size * tested, dx**2),
        *(dx * dt * slope for slope in slopes),  # whether the jump goes on within each side
        *(dx * shifted(dx, by, 1) for by in (1, 4)),  # and at later nodes
    ]


def _studentized(a: Moments, b: Moments, forms: list[Array], members: Array) -> list[Array]:
    """Return two bounded shares, then statistics over the panel's own estimates of their size."""
    xp, (jump, detrended, _, left, right, lines, tested) = namespace(a.x), forms[:7]
    # What is usual at each scale. Fourth roots keep the changes out of it.
    nodes = 0.822 * xp.maximum(matmul(tested, members.T), 1)
    roots = (xp.sqrt(xp.sqrt(x + 1e-12)) for x in forms[:3])
    usual = [(matmul(x, members.T) / nodes) ** 4 + 1e-2 for x in roots]
    # What finer scales predict, which a change does not inflate as it does the scale's own.
    usual.append(finer(usual[0], 2) * xp.maximum(finer(usual[0], 2) / finer(usual[0], 4), 1))
    within, freedom = left + right + 0.3, xp.maximum(a.size + b.size - 1, 1)
    rough = (a.variation + 0.1) * b.size, (b.variation + 0.1) * a.size
    contrast = ((rough[1] - rough[0]) / (rough[1] + rough[0] + 1e-6)) ** 2 * tested
    return [
        *(2 * jump / (jump + within), 3 * contrast),
        *(jump * freedom / within, detrended * freedom / (lines + 0.1)),
        *(x * matmul(1 / size, members) for x, size in zip([*forms[:3], jump], usual, strict=True)),
        contrast * (4 * a.size * b.size / (freedom + 1)),
    ]


def _mosums(y: Array, seen: Array) -> list[Array]:
    xp, n, reach = namespace(y), y.shape[1], 1 << FINE + MOSUMS - 1
    sums, found = [xp.hstack([xp.zeros_like(x, shape=(len(x), reach)), x]) for x in (y, seen)], []
    for scale in range(1, FINE + MOSUMS):
        sums = [x + shifted(x, 1 << scale - 1, 1) for x in sums]
        if scale >= FINE:
            a, before = (x[:, reach - (1 << scale) :][:, :n] for x in sums)
            b, after = (x[:, reach:] for x in sums)
            variance = xp.maximum(before * after * (before + after), 1)
            found.append((b * before - a * after) ** 2 / variance)
    return found


def _summed(terms: list[Array], weights: Array) -> Array:
    sums = [matmul(weights, x) if len(x) > 1 else weights.sum() * x[0] for x in terms]
    return namespace(weights).stack(sums)


def totals(view: View, frame: Frame, whole: int, gaps: bool, members: Array) -> Totals:
    """Go through a view's columns, a few at a time so that they stay in a CPU's cache.

    The first are `whole` panels, which may have their own `gaps`. `members` has a row for each
    scale, with 1 for its nodes that lie within the data.
    """
    xp, n, nodes = namespace(members), len(frame.live), members.shape[1]
    times, live = (x[None].astype(members.dtype) for x in (frame.times, frame.live))

    def add(so_far: Totals, chunk: list[Array], studentize: bool) -> Totals:
        y, weights, seen = *chunk[:2], chunk[2] if gaps and studentize else live
        steps = xp.minimum(abs(y - shifted(y, -1, 1)), _LARGEST_VARIATION) * frame.inner * seen
        a, b = windows.sides(Moments(seen, times * seen, 0 * seen, y * seen, 0 * y, 0 * y, steps))
        forms, (pooled, mosums, sums, maxima) = _quadratic_forms(a, b), so_far
        if studentize:
            own, used = _studentized(a, b, forms, members), (y * seen).any(axis=1).astype(y.dtype)
            sums += _summed([forms[6], *own], used)
            maxima = xp.maximum(maxima, xp.stack([x.max(axis=0) for x in own[2:]]))
        mosums += _summed(_mosums(y * seen, seen), weights)
        return Totals(pooled + _summed(forms, weights), mosums, sums, maxima)

    shapes = (14, nodes), (MOSUMS, n), (10, nodes), (7, nodes)
    found = Totals(*(xp.zeros_like(members, shape=shape) for shape in shapes))
    for part, studentize in ((slice(whole), True), (slice(whole, None), False)):
        columns = [x.T[part] for x in (view.values, view.weights, frame.seen)]
        if count := -(-len(columns[0]) // max(_CACHED // nodes, 4)):
            chunks = [in_chunks(x, count) for x in columns]
            found = fold(functools.partial(add, studentize=studentize), found, chunks)
    return found
