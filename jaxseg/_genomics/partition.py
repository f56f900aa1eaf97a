"""One sample's best partition, with a price for each position, in pure JAX.

Within a segment a track is a level, plus an AR(1) wave, plus white noise. A Kalman filter for each
possible start gives the segment's likelihood with the level integrated out. This is optimal
partitioning (Jackson et al. 2005), pruned to a fixed number of starts, as the filters of Fearnhead
and Liu (2007) are. A segment may also return to the baseline, zero, and then pays for no level.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxseg._core.eager import Array
from jaxseg._runtime import route
from jaxseg._runtime.compiler import one_kernel
from jaxseg._runtime.cores import on_cores

STARTS = 12  # that are kept. The first is the baseline's.
DECAY = 0.9  # of the wave, from row to row
SPREAD = 1.5  # noise deviations: the scale of the Cauchy prior on a level
SHORT = 2.0  # rows. A segment of m values pays the prices of its ends (1 + SHORT / m) times.
LONE = 100.0  # the price of a segment with fewer than two values
DIFFUSE, TIGHT = 100.0, 0.002  # the variances with which a free level and the baseline start
_DEAD = -1e30
# Of one call on a CPU, so that all data shares one compiled program. LLVM unrolls a loop over half
# as many lanes rather than vectorizing it, and then takes as long.
_ROWS = 256
_LANES = 64


class Filters(NamedTuple):
    """Each is (starts, samples), and the last five have a leading axis for the tracks.

    The samples lie last, where `vmap` would not put them: a CPU then takes half the time.
    """

    score: Array  # the log posterior so far, less that of the best partition
    start: Array
    price: Array
    size: Array  # observed values
    level: Array
    wave: Array
    level_variance: Array
    covariance: Array
    wave_variance: Array


class Rows(NamedTuple):
    values: Float[Array, "n tracks d"]  # in noise deviations. Any near value fills a gap.
    weights: Float[Array, "n tracks d"]  # precisions, and 0 where a value is missing
    prices: Float[Array, "n d"]  # of a change before the row, and 0 where there must be one


def _level_prior(state: Filters) -> Array:
    """Return the log ratio of the prior on each track's level to the diffuse start."""
    return -jnp.log((SPREAD + state.level**2 / SPREAD) * (np.pi / 2 / DIFFUSE) ** 0.5)


def _opened(state: Filters, row: Rows, index: Array, wave: Array) -> tuple[Filters, Array]:
    """Close the best segment before a row, and start new ones there in place of the worst."""
    slot = jnp.arange(STARTS)[:, None]
    free = (slot > 0) | (jnp.arange(len(wave))[:, None, None] > 0)
    total = state.score + sum(jnp.where(free, _level_prior(state), 0))
    closed = total - SHORT * (state.price + row.prices) / jnp.maximum(state.size, 1)
    closed -= LONE * (state.size < 2)
    best = closed.max(axis=0)
    start = jnp.where(closed == best, state.start, 0).max(axis=0)
    score = jnp.where(row.prices > 0, jnp.maximum(state.score - best, _DEAD), _DEAD)
    rank = jnp.where(row.prices > 0, total, _DEAD)
    rank = jnp.where(slot > 0, rank - (1e-4 + 1e-6 * abs(rank)) * slot, jnp.inf)  # without ties
    new = (rank == rank.min(axis=0)) | ((slot == 0) & (score < -row.prices))
    levels = row.values[:, None] * free, 0.0, jnp.where(free, DIFFUSE, TIGHT), 0.0, wave[:, None]
    fresh = Filters(-row.prices, index, row.prices, 0.0, *levels)
    state = state._replace(score=score)
    return jax.tree.map(lambda a, b: jnp.where(new, a, b), fresh, state), start


def _filtered(state: Filters, row: Rows, wave: Array) -> Filters:
    """Take in a row, and predict the next one's wave."""
    *_, level, now, p, c, q = state
    error = row.values[:, None] - level - now
    weight = row.weights[:, None]
    inflation = 1 + weight * (p + 2 * c + q)
    gain = weight / inflation
    with_level = p + c
    with_wave = c + q
    return state._replace(
        score=state.score - (gain * error**2 + jnp.log(inflation)).sum(axis=0) / 2,
        size=state.size + (weight > 0).any(axis=0),
        level=level + gain * with_level * error,
        wave=DECAY * (now + gain * with_wave * error),
        level_variance=p - gain * with_level**2,
        covariance=DECAY * (c - gain * with_level * with_wave),
        wave_variance=DECAY**2 * (q - gain * with_wave**2) + (1 - DECAY**2) * wave[:, None],
    )


@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def advance(
    state: Filters, rows: Rows, first: Array, wave: Float[Array, "tracks d"]
) -> tuple[Filters, Int[Array, "n d"]]:
    """Go through rows from number `first` on, with waves of variance `wave`.

    Returns:
        The state, and the start of the best segment that ends before each row.
    """

    def step(state: Filters, given: tuple[Rows, Array]) -> tuple[Filters, Array]:
        state, start = _opened(state, *given, wave)
        return _filtered(state, given[0], wave), start

    return lax.scan(step, state, (rows, first + jnp.arange(len(rows.prices), dtype=jnp.int32)))


@functools.cache
def _compiled(device: jax.Device) -> Callable[..., tuple]:
    return one_kernel(advance, device)


def _scanned(given: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return `advance`'s starts for some lanes: on an accelerator from one call."""
    *rows, wave = given
    tracks, count = wave.shape
    n = rows[0].shape[-1]
    height = _ROWS
    lanes = _LANES
    if not route.is_on_cpu():
        height, lanes = (1 << x.bit_length() for x in (n, count - 1))

    def padded(x: np.ndarray) -> np.ndarray:
        full = np.zeros((height, *x.shape[:-2], lanes), np.float32)
        full[: x.shape[-1], ..., :count] = np.moveaxis(x, -1, 0)
        return full

    zero = np.zeros((STARTS, lanes), np.float32)
    one = np.ones((tracks, STARTS, lanes), np.float32)
    state = Filters(zero, zero.astype(np.int32), zero, zero, *[one] * 5)
    wave = np.pad(wave.astype(np.float32), ((0, 0), (0, lanes - count)))
    parts = []
    for first in range(0, n + 1, height):
        part = Rows(*(padded(x[..., first : first + height]) for x in rows))
        state, starts = _compiled(route.default_device())(state, part, np.int32(first), wave)
        parts.append(starts)
    return np.vstack(parts)[:, :count]


def _cuts(breaks: np.ndarray, n: int, d: int) -> np.ndarray:
    """Return the breaks at which each sample is cut into lanes, from 0 to n.

    An accelerator gets lanes about as short as a chromosome. A CPU gets the number that leaves
    it the least padding.
    """
    edges = np.append(breaks, n)

    def into(count: int) -> np.ndarray:
        targets = np.linspace(0, n, count + 1)
        return edges[np.unique(abs(edges[:, None] - targets).argmin(axis=0))]

    def work(cuts: np.ndarray) -> int:
        return -(-d * (len(cuts) - 1) // _LANES) * (np.diff(cuts).max() + _ROWS)

    most = min(len(breaks), _LANES)
    return min(map(into, range(1, most + 1)), key=work) if route.is_on_cpu() else into(most)


def _in_lanes(x: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Turn (..., d, n) into (..., d x pieces, longest), with zeros after each piece."""
    if len(cuts) == 2:
        return x
    lanes = np.zeros((*x.shape[:-1], len(cuts) - 1, np.diff(cuts).max()), x.dtype)
    for piece, (start, stop) in enumerate(itertools.pairwise(cuts)):
        lanes[..., piece, : stop - start] = x[..., start:stop]
    return lanes.reshape(*x.shape[:-2], -1, lanes.shape[-1])


def partitions(
    values: np.ndarray, weights: np.ndarray, prices: np.ndarray, wave: np.ndarray
) -> np.ndarray:
    """Return where the segments start, counting through the samples in turn.

    The arguments are those of `advance`, with the rows along the last axis. Samples and
    chromosomes are the lanes of the scan.
    """
    d, n = prices.shape
    cuts = _cuts(np.flatnonzero(prices[0] == 0), n, d)
    pieces = len(cuts) - 1
    values, weights, prices = (_in_lanes(x, cuts) for x in (values, weights, prices))
    wave = np.repeat(wave, pieces, axis=1)
    width = _LANES if route.is_on_cpu() else len(prices)
    parts = (slice(first, first + width) for first in range(0, len(prices), width))
    given = ((values[:, at], weights[:, at], prices[at], wave[:, at]) for at in parts)
    with jax.enable_x64(False):
        starts = np.hstack(list(on_cores(_scanned, given)))

    lane = np.arange(len(prices))
    origins = lane // pieces * n + cuts[lane % pieces]
    stop = np.diff(cuts)[lane % pieces]
    traced = []
    while len(lane):
        start = starts[stop, lane]
        traced.append(origins[lane] + start)
        stop = start[start > 0]
        lane = lane[start > 0]
    return np.sort(np.concatenate(traced))
