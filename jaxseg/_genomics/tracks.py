"""Samples as the partition takes them: in units of their own noise, around their own baseline.

Arrays are float32, with the rows along the last axis. A partition is where its segments start,
counting through the samples in turn.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxseg._core.means import weighted_means
from jaxseg._genomics.partition import DECAY, partitions

HEAVY = 3.0  # times its measured variance: real waves have heavy tails, and segments absorb them
_SAMPLED = 4096  # values of a sample that give a quantile


class Tracks(NamedTuple):
    values: np.ndarray  # (tracks, d, n)
    weights: np.ndarray  # (tracks, d, n): precisions, and 0 where a value is missing
    wave: np.ndarray  # (tracks, d): the variance of the noise's slow part
    breaks: np.ndarray  # the first row of each chromosome, from 0


def sampled(x: np.ndarray) -> np.ndarray:
    return x[..., :: x.shape[-1] // _SAMPLED + 1]


def filled(x: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Fill each gap with the value before it, or at the start with the first."""
    if seen.all():
        return x
    rows = np.where(seen, np.arange(x.shape[1], dtype=np.int32), seen.argmax(axis=1)[:, None])
    return np.nan_to_num(np.take_along_axis(x, np.maximum.accumulate(rows, axis=1), axis=1))


def levels(x: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each segment's mean and its weight. The first axis may be that of the tracks."""
    flat = (*x.shape[:-2], -1)
    return weighted_means(x.reshape(flat), weights.reshape(flat), starts, axis=-1)


def fitted(x: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> np.ndarray:
    means = levels(x, weights, starts)[0]
    return np.repeat(means, np.diff(starts, append=x.size)).reshape(x.shape)


def spread(x: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return each sample's root mean square over the entries in use: Huber's proposal 2."""
    sizes = np.abs(x) * used
    count = np.maximum(np.count_nonzero(used, 1), 1).astype(x.dtype)[:, None]
    scale = 1.25 * sizes.sum(axis=1, keepdims=True) / count
    for limit in (2, 2, 2.5, 2.5):
        clipped = np.minimum(sizes, limit * scale)
        kept = 0.978 if limit > 2 else 0.921  # of a normal variance
        scale = np.sqrt(np.einsum("ij,ij->i", clipped, clipped)[:, None] / count / kept)
    return scale


def steps(x: np.ndarray) -> np.ndarray:
    """Return a sample of the differences of neighbours."""
    return sampled(x[:, 1:]) - sampled(x[:, :-1])


def noise(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each sample's deviation at unit weight."""
    before = sampled(weights[:, :-1])
    after = sampled(weights[:, 1:])
    before = np.where(before > 0, before, 1)
    return spread(steps(x) * np.sqrt(before * after / (before + after)), after > 0)


def _without_lone_values(x: np.ndarray, seen: np.ndarray, limit: float) -> np.ndarray:
    """Pull each value in to near the range of the two that were observed beside it."""
    if x.shape[1] < 3:
        return x
    x = filled(x, seen)
    ahead = filled(x[:, ::-1], seen[:, ::-1])[:, ::-1]
    before = np.hstack([ahead[:, 1:2], x[:, :-1]])
    after = np.hstack([ahead[:, 1:], x[:, -2:-1]])
    return np.clip(x, np.minimum(before, after) - limit, np.maximum(before, after) + limit)


def standardized(x: np.ndarray, weights: np.ndarray, lone: float) -> tuple[np.ndarray, np.ndarray]:
    """Return samples in units of their noise and without lone values, and those units."""
    unit = np.maximum(noise(x, weights), 1e-4 * np.abs(x).max(axis=1, keepdims=True) + 1e-20)
    return _without_lone_values(x / unit, weights > 0, lone), unit


def long_run(wave: np.ndarray, mass: np.ndarray | float) -> np.ndarray:
    """Return about the variance of a mean over so much weight, against that under white noise."""
    memory = (1 + DECAY) / (1 - DECAY)
    return 1 + wave * memory * mass / (mass + memory - 1)


def merged(data: Tracks, starts: np.ndarray, least: float, errors: float = 0) -> np.ndarray:
    """Drop changes of under `least` plus so many standard errors in each track, the least first."""
    (means, mass) = levels(data.values, data.weights, starts)
    n = data.values.shape[2]
    totals = means * mass
    is_given = np.isin(starts % n, data.breaks)
    while True:
        variance = long_run(data.wave[:, starts // n], mass) / (mass + 1e-9)
        bar = least + errors * np.sqrt(variance + np.roll(variance, 1, axis=1))
        sizes = np.max(np.abs(np.diff(totals / (mass + 1e-9), prepend=0)) / bar, axis=0)
        sizes[is_given] = np.inf
        weakest = (sizes < 1) & (sizes <= np.roll(sizes, 1)) & (sizes < np.roll(sizes, -1))
        if not weakest.any():
            return starts
        kept = np.flatnonzero(~weakest)
        starts = starts[kept]
        is_given = is_given[~weakest]
        totals, mass = (np.add.reduceat(x, kept, axis=1) for x in (totals, mass))


def partition(data: Tracks, rates: np.ndarray | float, least: float) -> np.ndarray:
    """Return the best partition given the chance of a change at each split, less slight ones."""
    prices = np.empty(data.values.shape[1:], np.float32)
    prices[:] = -np.log(np.minimum(rates, 0.9))
    prices[:, data.breaks] = 0
    return merged(data, partitions(data.values, data.weights, prices, data.wave), least)


def commonest(x: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the mean of the segments that lie near each sample's median one."""
    (means, mass) = levels(x, weights, starts)
    (d, n) = x.shape
    sample = starts // n
    order = np.lexsort([means, sample])
    totals = np.bincount(sample, mass, d)
    halves = np.searchsorted(np.cumsum(mass[order], dtype=float), totals.cumsum() - totals / 2)
    near = mass * (np.abs(means - means[order[halves.clip(0, len(order) - 1)]][sample]) < 0.25)
    centres = np.bincount(sample, near * means, d) / np.maximum(np.bincount(sample, near, d), 1e-9)
    return centres[:, None].astype(x.dtype)


def _inflation(x: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """Return the variance of the differences of blocks over white noise's.

    It is shrunk to the cohort's, and lowered by the standard error of that.
    """
    count = x.shape[1] // size
    if count < 4:
        return np.ones(len(x))
    blocks = (a[:, : count * size].reshape(len(x), count, size) for a in (x * weights, weights))
    sums, masses = (a @ np.ones(size, a.dtype) + 1e-9 for a in blocks)
    moves = np.diff(sums / masses) / np.sqrt(1 / masses[:, 1:] + 1 / masses[:, :-1])
    used = sampled(np.minimum(masses[:, 1:], masses[:, :-1]) > 1e-6)
    log_ratios = 2 * np.log(np.maximum(spread(sampled(moves), used)[:, 0], 0.1))
    error = 4 / used.shape[1]
    real = max(log_ratios.var() - error, 0)
    return np.exp(
        log_ratios.mean()
        + (log_ratios - log_ratios.mean()) * real / (real + error)
        - np.sqrt(error / len(x))
    )


@functools.cache
def _of_wave(size: int) -> float:
    """Return the variance that a unit wave gives the difference of two blocks, over white's."""
    contrast = np.repeat([-1, 1], size)
    rows = np.arange(2 * size)
    return contrast @ DECAY ** np.abs(rows[:, None] - rows) @ contrast / (2 * size)


def white_and_wave(residuals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances of the noise's two parts, from those of short and of long blocks."""
    sizes = 2, int(np.clip(residuals.shape[1] // 25, 6, 16))
    short, long = (_inflation(residuals, weights, size) for size in sizes)
    a, b = map(_of_wave, sizes)
    short = np.maximum(short, 1)
    wave = np.clip((long - short) / (b - a), 0, short / a / 2)
    return short - a * wave, HEAVY * wave
