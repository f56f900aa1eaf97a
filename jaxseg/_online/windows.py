"""CUSUMs of white residuals over a dyadic grid of windows, and the limits that they must pass.

Squared CUSUMs are added over the panels above a few levels, from all panels for a dense change to
the largest for a sparse one (Chen, Wang and Samworth 2022). Every window restarts, so no sum drifts.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

OCTAVES = 10  # each has two windows, and the longest has 2^(OCTAVES + 1) rows
LOOKS = 3.0
GAMMA = 0.6


class Windows(NamedTuple):
    sums: Float[Array, "windows channels"]
    counts: Float[Array, "windows channels"]  # of the observed values
    lengths: Int[Array, " windows"]
    excess: Float[Array, " windows"]  # the mean squared CUSUM so far, less 1


def empty(channels: int, dtype: np.dtype) -> Windows:
    zeros = jnp.zeros((2 * OCTAVES, channels), dtype)
    return Windows(zeros, zeros, jnp.zeros(2 * OCTAVES, np.int32), zeros[:, 0])


@functools.lru_cache(16)
def limits(d: int, patience: float) -> np.ndarray:
    """Return the levels, a panel's mean term, and the sum's limits for 1 row and for 256: (4, 3).

    The limits are saddlepoint quantiles under normal noise. A long window changes slowly, so it
    has fewer chances to pass its limit, which is lower.
    """
    z, tilts = np.linspace(0, 40, 8001)[1:] - 0.0025, np.linspace(0, 0.495, 200)[1:, None]
    tails = np.log(LOOKS * patience) + np.log(np.log(patience)) - GAMMA * np.log([1, 256])
    found = []
    for level in np.log(d + 1) * np.array([0, 0.8, 1.8]):
        terms = np.maximum(z**2 - level, 0)
        density = np.exp(np.vstack([0, tilts]) * terms - z**2 / 2)
        total, first, second = (density @ terms**k for k in range(3))
        mean, variance = first / total, second / total - (first / total) ** 2
        rate = d * (tilts[:, 0] * mean[1:] - np.log(total[1:] / total[0]))
        minus_log_p = rate + np.log1p(tilts[:, 0] * np.sqrt(2 * math.pi * d * variance[1:]))
        found.append([level, mean[0], *np.interp(tails, minus_log_p, d * (mean[1:] - mean[0]))])
    return np.transpose(found)


def added(old: Windows, residuals: Array, seen: Array, row: Array, restart: Array) -> Windows:
    """Take in row number `row`. One window starts with it, as the power of two in `row` says."""
    octave = jnp.minimum(lax.population_count((row & -row) - 1), OCTAVES - 1)
    slot = 2 * octave + ((row >> jnp.minimum(octave + 1, OCTAVES - 1)) & 1)
    kept = (jnp.arange(2 * OCTAVES, dtype=row.dtype) != slot) & ~restart
    sums, counts = (jnp.where(kept[:, None], x, 0) for x in old[:2])
    return Windows(sums + residuals, counts + seen, old.lengths * kept + 1, old.excess)


def squared(sums: Array, counts: Array, skewness: Array, known_from: Array) -> Array:
    """Return squared CUSUMs whose tails are about normal, as Bernstein's and Student's bounds say."""
    variance = counts + jnp.maximum(skewness / 3 * sums, 0) + sums**2 / (2 * known_from)
    return sums**2 / (variance + 1e-9)


def scores(
    now: Windows, squares: Array, shares: Array, table: Array, rows: Array, crowding: Array
) -> tuple[Windows, Float[Array, " windows"]]:
    """Return each window's largest statistic over its limit, having learned from `rows` rows.

    Dependence that the filters missed shows as an excess in the past squares, or as `crowding`, the
    number of panels that are worth one. `shares` is each channel's part of a degree of freedom.
    """
    levels, means, short, long = table[..., None]
    lengths = jnp.maximum(now.lengths, 1).astype(squares.dtype)
    present = jnp.sum((now.counts > 0) * shares, axis=1)
    longest = 2.0 ** (1 + np.arange(2 * OCTAVES, dtype=squares.dtype) // 2)
    doubt = 2 * jnp.sqrt(2 * longest / (rows * shares.sum()))
    inflation = 1 + lax.cummax(jnp.maximum(now.excess - doubt, 0))
    terms = squares * shares / inflation[:, None]
    sums = jnp.stack([jnp.maximum(terms - level, 0).sum(axis=1) for level in levels])
    limit = short + (long - short) * jnp.minimum(jnp.log(lengths) / math.log(256), 1)
    excess = (sums[0] * inflation - present) / shares.sum()
    now = now._replace(excess=now.excess + (excess - now.excess) / rows)
    return now, ((sums - means * present) / limit).max(axis=0) / crowding**0.7
