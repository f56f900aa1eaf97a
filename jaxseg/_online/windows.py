"""CUSUMs of white residuals over a dyadic grid of windows, and the limits that they must pass.

Squared CUSUMs are added over the panels above a few levels, from all panels for a dense change to
the largest for a sparse one (Chen, Wang and Samworth 2022).
A window is the difference of two running totals. They are integers that wrap round, so none drifts.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxseg._core.forms import matmul
from jaxseg._online.whitening import stacked
from jaxseg._runtime.results import serializable

OCTAVES = 10  # each has two windows, and the longest has 2^OCTAVES rows
_LOOKS = 0.55  # with the next, fitted so that simulated patience is a little over the nominal
_SLOWNESS = 0.6  # the power of a window's length by which its false alarms are rarer
_GRAIN = 2**12  # steps of the totals in one deviation
# The windows that each of four rows in turn tests. A long one can wait a row or three.
_TESTED = np.array(
    [[0, 1, 2, 3, 4 + i % 2, 6 + i % 2, 8 + i, 12 + i, 16 + i] for i in range(4)], "i"
)


@serializable
class Windows(NamedTuple):
    totals: Int[Array, "2 channels"]  # of the residuals, and of how many were observed
    starts: Int[Array, "windows 2 channels"]  # the totals before each window
    lengths: Int[Array, " windows"]  # 0 for one that an alarm has closed
    excess: Float[Array, " windows"]  # the mean squared CUSUM so far, less 1


def empty(channels: int, dtype: np.dtype) -> Windows:
    zeros = jnp.zeros((2 * OCTAVES, 2, channels), np.int32)
    return Windows(zeros[0], zeros, zeros[:, 0, 0], jnp.zeros(len(zeros), dtype))


@functools.lru_cache(16)
def limits(d: int, patience: float) -> np.ndarray:
    """Return the levels, a panel's mean term, and the sum's limits for 1 row and for 256: (4, 3).

    The limits are saddlepoint quantiles under normal noise. A long window changes slowly, so it
    has fewer chances to pass its limit, which is lower.
    """
    z = np.linspace(0, 40, 8001)[1:] - 0.0025
    tilts = np.linspace(0, 0.495, 200)[1:, None]
    tails = np.log(
        _LOOKS * (1 - 0.8 / d**0.5) * patience * np.log(patience) ** 2
    ) - _SLOWNESS * np.log([1, 256])
    thresholds = []
    for level in np.log(d + 1) * np.array([0, 0.8, 1.8]):
        terms = np.maximum(z**2 - level, 0)
        density = np.exp(np.vstack([0, tilts]) * terms - z**2 / 2)
        total, first, second = (density @ terms**k for k in range(3))
        mean = first / total
        variance = second / total - (first / total) ** 2
        rate = d * (tilts[:, 0] * mean[1:] - np.log(total[1:] / total[0]))
        minus_log_p = rate + np.log1p(tilts[:, 0] * np.sqrt(2 * math.pi * d * variance[1:]))
        thresholds.append(
            [level, mean[0], *np.interp(tails, minus_log_p, d * (mean[1:] - mean[0]))]
        )
    return np.transpose(thresholds)


def added(old: Windows, residuals: Array, seen: Array, row: Array) -> Windows:
    """Take in row number `row`. One window starts with it, as the power of two in `row` says."""
    octave = jnp.minimum(lax.population_count((row & -row) - 1), OCTAVES - 1)
    slot = 2 * octave + ((row >> jnp.minimum(octave + 1, OCTAVES - 1)) & 1)
    lengths = old.lengths + (old.lengths > 0)
    lengths = jnp.where(np.arange(2 * OCTAVES, dtype=slot.dtype) == slot, 1, lengths)
    more = stacked([jnp.round(residuals * _GRAIN), seen]).astype(np.int32)
    starts = lax.dynamic_update_index_in_dim(old.starts, old.totals, slot, 0)
    return Windows(old.totals + more, starts, lengths, old.excess)


def contents(now: Windows, slots: Array) -> tuple[Array, Array]:
    """Return some windows' sums, and their counts of observed values."""
    both = (now.totals - now.starts.at[slots].get(mode="promise_in_bounds")).astype(
        now.excess.dtype
    )
    return both[..., 0, :] / _GRAIN, both[..., 1, :]


def scores(
    now: Windows, row: Array, shares: Array, tails: tuple[Array, Array], table: Array, rows: Array
) -> tuple[Windows, Float[Array, " windows"]]:
    """Return each window's largest statistic over its limit, or 0 if this row does not test it.

    Args:
        now: The windows. They come back having learned what dependence the filters left.
        row: The row's number.
        shares: Each channel's part of a degree of freedom.
        tails: Each channel's skewness, and the values behind its variance. With them the CUSUM's
            tails are made about normal, as Bernstein's and Student's bounds say.
        table: The `limits`.
        rows: How many have been learned from.
    """
    (levels, means, short, long) = table[..., None]
    slots = jnp.asarray(_TESTED)[row % 4]
    (sums, counts) = contents(now, slots)
    lengths = now.lengths[slots].astype(shares.dtype)
    usual = jnp.asarray(
        2.0 ** np.minimum(1 + np.arange(2 * OCTAVES) // 2, OCTAVES - 1), shares.dtype
    )
    # Dependence that the filters left counts once it is two errors from none, and then amply.
    doubt = 2 * jnp.sqrt(2 * usual / (rows * shares.sum()))
    excess = jnp.minimum(4 * (now.excess - doubt), 1.3 * now.excess + doubt)
    inflation = 1 + jnp.max(excess * (usual <= usual[slots, None]), axis=1, initial=0)
    variance = counts + jnp.maximum(tails[0] / 3 * sums, 0) + sums**2 * (0.5 / tails[1])
    terms = sums**2 * shares / (variance * inflation[:, None] + 1e-9)
    present = matmul(jnp.minimum(counts, 1), shares)
    totals = matmul(jnp.maximum(terms - levels[..., None], 0), jnp.ones_like(shares))
    limit = short + (long - short) * jnp.minimum(jnp.log(lengths.clip(1)) / math.log(256), 1)
    best = ((totals - means * present) / limit).max(axis=0) * (lengths > 0)
    gain = (
        lengths / (usual[slots] + 0.5) * np.array([1, 1, 1, 1, 2, 2, 4, 4, 4], shares.dtype) / rows
    )
    surplus = (totals[0] * inflation - present) / shares.sum() - now.excess[slots]
    chosen = slots[:, None] == np.arange(2 * OCTAVES)
    learned, best = (jnp.sum(chosen * x[:, None], axis=0) for x in (gain * surplus, best))
    return now._replace(excess=now.excess + learned), best
