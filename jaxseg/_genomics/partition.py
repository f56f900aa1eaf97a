"""One sample's best partition, with a price for each position, in pure JAX.

Within a segment a track is a level, plus an AR(1) wave, plus white noise. A Kalman filter for each
possible start gives the segment's likelihood with the level integrated out. This is optimal
partitioning (Jackson et al. 2005), pruned to a fixed number of starts, as the filters of Fearnhead
and Liu (2007) are. A segment may also return to the baseline, zero, and then pays for no level.
"""

import functools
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
_ROWS, _LANES = 256, 64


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
    fresh, state = (
        Filters(-row.prices, index, row.prices, 0.0, *levels),
        state._replace(score=score),
    )
    return jax.tree.map(lambda a, b: jnp.where(new, a, b), fresh, state), start


def _filtered(state: Filters, row: Rows, wave: Array) -> Filters:
    """Take in a row, and predict the next one's wave."""
    *_, level, now, p, c, q = state
    error, weight = row.values[:, None] - level - now, row.weights[:, None]
    inflation = 1 + weight * (p + 2 * c + q)
    gain, with_level, with_wave = weight / inflation, p + c, c + q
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


def _starts(given: tuple[np.ndarray, ...], lanes: int) -> np.ndarray:
    *rows, wave = given
    (tracks, d), n, found = wave.shape, rows[0].shape[-1], []

    def padded(x: np.ndarray) -> np.ndarray:
        full = np.zeros((_ROWS, *x.shape[:-2], lanes), np.float32)
        full[: x.shape[-1], ..., :d] = np.moveaxis(x, -1, 0)
        return full

    zero, one = np.zeros((STARTS, lanes), np.float32), np.ones((tracks, STARTS, lanes), np.float32)
    state = Filters(zero, zero.astype(np.int32), zero, zero, *[one] * 5)
    wave = np.pad(wave.astype(np.float32), ((0, 0), (0, lanes - d)))
    for first in range(0, n + 1, _ROWS):
        part = Rows(*(padded(x[..., first : first + _ROWS]) for x in rows))
        state, starts = _compiled(route.default_device())(state, part, np.int32(first), wave)
        found.append(starts)
    return np.vstack(found)[:, :d]


def partitions(
    values: np.ndarray, weights: np.ndarray, prices: np.ndarray, wave: np.ndarray
) -> np.ndarray:
    """Return where the segments start, counting through the samples in turn.

    The arguments are those of `advance`, with the rows along the last axis.
    """
    d, n = prices.shape
    lanes = _LANES if route.is_on_cpu() else 1 << (d - 1).bit_length()
    parts = (slice(first, first + lanes) for first in range(0, d, lanes))
    given = ((values[:, at], weights[:, at], prices[at], wave[:, at]) for at in parts)
    with jax.enable_x64(False):
        starts = np.hstack(list(on_cores(lambda part: _starts(part, lanes), given)))
    sample, stop, found = np.arange(d), np.full(d, n), []
    while len(sample):
        found.append(n * sample + (start := starts[stop, sample]))
        sample, stop = sample[start > 0], start[start > 0]
    return np.sort(np.concatenate(found))
