"""Exact least-squares segmentation by dynamic programming, in tiles and O(nk) memory."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.cusum import bridge, centre
from jaxseg._core.forms import first_argmax, matmul, squared_norms
from jaxseg._core.gram import reduced

_TILE = 128
_FUSED = 16  # starts folded into one elementwise kernel, which XLA vectorizes unlike a reduction

_Points = tuple[Array, Array, Array]  # position, partial sum, last break before it


def _gains(starts: _Points, ends: _Points, min_size: Array) -> Float[Array, "starts ends"]:
    """Return the sum of squares that one mean explains between each start and each end."""
    origin = ends[1][0]  # a nearby origin keeps short segments accurate
    a, b = starts[1] - origin, ends[1] - origin
    energy = squared_norms(a)[:, None] + squared_norms(b)[None, :] - 2 * matmul(a, b.T)
    length = ends[0][None, :] - starts[0][:, None]
    allowed = (length >= min_size) & (starts[0][:, None] >= ends[2][None, :])
    return jnp.where(allowed, energy / jnp.maximum(length, 1).astype(a.dtype), -jnp.inf)


def _max_plus(best: Array, left: Array, right: Array) -> Array:
    """Return max(best, max over s of left[:, s] + right[s, :])."""

    def fold(best: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        for s in range(_FUSED):
            term = chunk[0][s][:, None] + chunk[1][s][None, :]
            best = jnp.where(term > best, term, best)
        return best, None

    chunks = left.T.reshape(-1, _FUSED, len(left)), right.reshape(-1, _FUSED, right.shape[1])
    return lax.scan(fold, best, chunks)[0]


def _table(points: _Points, segments: int, min_size: Array) -> Float[Array, "segments+1 points"]:
    """Return the largest gain of j segments that end at each point."""
    size, dtype = len(points[0]), points[1].dtype

    def tile(index: Array) -> _Points:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * _TILE, _TILE), points)

    def fill(index: Array, table: Array) -> Array:
        ends = tile(index)

        def from_earlier(earlier: Array, best: Array) -> Array:
            before = lax.dynamic_slice_in_dim(table, earlier * _TILE, _TILE, axis=1)[:-1]
            return _max_plus(best, before, _gains(tile(earlier), ends, min_size))

        best = lax.fori_loop(0, index, from_earlier, jnp.full((segments, _TILE), -jnp.inf, dtype))
        inside = _gains(ends, ends, min_size)

        def from_inside(fewer: Array, best: Array) -> tuple[Array, Array]:
            best = _max_plus(best[None], fewer[None], inside)[0]
            return best, best

        none = lax.dynamic_slice_in_dim(table[0], index * _TILE, _TILE)
        return lax.dynamic_update_slice(
            table, lax.scan(from_inside, none, best)[1], (jnp.ones_like(index), index * _TILE)
        )

    empty = jnp.full((segments + 1, size), -jnp.inf, dtype).at[0, 0].set(0)
    return lax.fori_loop(0, size // _TILE, fill, empty)


def _trace_back(table: Array, points: _Points, last: int, count: Array, min_size: Array) -> Array:
    """Return the `count` best change points, padded with -1."""

    def step(end: Array, j: Array) -> tuple[Array, Array]:
        length = points[0][end] - points[0]
        gain = squared_norms(points[1] - points[1][end]) / length.astype(table.dtype)
        allowed = (length >= min_size) & (points[0] >= points[2][end])
        start = first_argmax(jnp.where(allowed, table[j] + gain, -jnp.inf))
        return jnp.where(j <= count, start, end), jnp.where(j <= count, points[0][start], -1)

    return lax.scan(step, jnp.array(last), jnp.arange(1, len(table) - 1), reverse=True)[1]


def _residual(y: Float[Array, "n d"], change_points: Int[Array, " k"]) -> Float[Array, ""]:
    """Sum the squares about the segment means: total less gain cancels, and has no derivative."""
    n, slots = len(y), len(change_points) + 1
    starts = (
        jnp.zeros(n, int).at[jnp.where(change_points < 0, n, change_points)].set(1, mode="drop")
    )
    label = jnp.cumsum(starts)
    total = functools.partial(jax.ops.segment_sum, segment_ids=label, num_segments=slots)
    means = total(y) / jnp.maximum(total(jnp.ones(n, y.dtype)), 1)[:, None]
    return jnp.sum((y - means[label]) ** 2)


@functools.partial(jax.jit, static_argnames=("count", "every_count"))
def optimal_partitions(
    y: Float[Array, "n d"],
    candidates: Int[Array, " m"],
    breaks: Bool[Array, " n-1"],
    min_size: Int[Array, ""],
    count: int,
    every_count: bool,
) -> tuple[Int[Array, "counts k"], Float[Array, " counts"]]:
    """Return the best change points and their cost, for `count` changes or for 0, ..., `count`.

    No segment crosses one of the `breaks`, and they count among the changes.
    """
    n = len(y)
    y = centre(reduced(y))
    last = len(candidates) + 1
    inner = jnp.sort(jnp.clip(candidates, 0, n))
    position = jnp.concatenate([jnp.zeros(1, int), inner, jnp.full(_TILE - last % _TILE, n)])
    fence = lax.cummax(jnp.pad(jnp.where(breaks, jnp.arange(1, n), 0), (2, 0)))
    points = position, bridge(lax.stop_gradient(y))[position], fence[position]
    table = _table(points, count + 1, min_size)

    def solution(count: Array) -> tuple[Array, Array]:
        found = _trace_back(table, points, last, count, min_size)
        cost = jnp.where(jnp.isfinite(table[count + 1, last]), _residual(y, found), jnp.inf)
        cost = jnp.where(jnp.all(jnp.isfinite(y)), cost, jnp.nan)
        return jnp.where(jnp.isfinite(cost), found, -1), cost

    return lax.map(solution, jnp.arange(0 if every_count else count, count + 1))
