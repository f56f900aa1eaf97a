"""How values reach a table: skewed, rounded or counted; held or averaged; with gaps."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from training.noise import autoregression, chance, log_uniform, pick


def measured(rng: Generator, y: np.ndarray, mean: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Pass some or all panels through a monotone link. `mean` is the part that changes."""
    way = pick(rng, skewed=9, floored=3, rounded=7, binary=7, counts=9 * (y.size < 40_000))
    moves, (n, d) = np.ptp(mean, axis=0), y.shape
    z = (y - np.median(y[:: n // 50 + 1], axis=0)) / (y.std(axis=0) + 1e-9)
    if way == "skewed":
        x = np.exp(rng.uniform(0.3, 1.6) * np.clip(z, -6, 6))
    elif way == "floored":
        x = np.maximum(z, rng.uniform(-1, 0.2 if moves.any() else 1.5))
    elif way == "rounded":
        x = np.round(y / log_uniform(rng, 0.5, 2.5) + rng.random(d))
    elif way == "binary" and moves.any():
        flips = changes[:, None] & (np.diff(mean, axis=0, prepend=mean[:1]) != 0)
        rare = log_uniform(
            rng,
            rng.choice([0.003, 0.03]),
            min(0.05 * (n * d / (changes.sum() + 1) / 6) ** 0.5, 0.35),
        )
        errors = rare * rng.uniform(0.5, 1.2, (2, d))  # in each of the two states
        x = flips.cumsum(axis=0) % 2 > 0
        x ^= rng.random(y.shape) < np.where(x, *errors)
    elif way == "binary":
        # Cutting slow noise at a level would leave steps that anyone would call changes.
        e = rng.standard_normal((n, d)) + rng.integers(2) * rng.standard_normal((n, 1))
        x = autoregression(e, max(rng.uniform(-0.6, 0.6), 0)) > rng.uniform(-0.5, 2.2)
    else:
        rate = log_uniform(rng, 0.1 if moves.any() else 0.02, 60) * np.exp(0.5 * rng.normal(size=d))
        link = rng.uniform(0.5, 1.2) if moves.any() else rng.uniform(0, 1) * chance(rng, 0.7)
        rate = rate * np.exp(link * np.clip(z, -4, 4))
        if moves.any() and chance(rng, 0.5):  # a rate that is steady between the changes
            high = log_uniform(rng, 2, 30) * abs(mean - mean[0]) / (moves + 1e-9)
            rate = log_uniform(rng, 0.02, 2) * np.exp(0.3 * rng.normal(size=d)) + high
        x = rng.poisson(rate)
    return np.where(rng.random(d) < rng.choice([1, 1, 0.5]), x, y)


def published(rng: Generator, y: np.ndarray, clutter: float) -> np.ndarray:
    """Hold some panels' values between refreshes, or average all over time."""
    (n, d), t = y.shape, np.arange(len(y))[:, None]
    if n >= 30 and chance(rng, clutter * 0.15 * (d > 2)):
        for _ in range(rng.integers(1, 4)):
            # If most were held, or held for long at random, anyone would see changes.
            held = (rng.random(d) < log_uniform(rng, 1.5 / d, 1)) & (np.arange(d) % 5 > 1)
            every = int(log_uniform(rng, 2, min(n / 12, 30)))
            ticks = (t + rng.integers(every, size=held.sum()) * chance(rng, 0.5)) % every == 0
            if every <= 6 and chance(rng, 0.3):
                ticks = rng.random(ticks.shape) < 1 / every
            x = y[:, held]
            if chance(rng, 0.3):  # a rate over a longer window than the refresh
                x = lfilter([1], [1, -1 + 1 / (every * rng.uniform(1, 4))], x - x[0], axis=0)
            y[:, held] = np.take_along_axis(x, np.maximum.accumulate(t * ticks), 0)
    elif n >= 40 and chance(rng, 0.06 * clutter):
        y = uniform_filter1d(y, int(rng.choice([3, 5, 7, 7, 12])), 0, mode="reflect")
    return y


def missing(rng: Generator, n: int, d: int) -> np.ndarray:
    """Return scattered gaps, panels that start late or end early, or runs of missing values."""
    t, way = np.arange(n)[:, None], pick(rng, scattered=5, staggered=8 * (d > 1), runs=1.5)
    if way == "scattered":
        share = log_uniform(rng, 0.01, 0.3) if chance(rng, 0.5) else rng.uniform(0.2, 0.75)
        gaps = rng.random((n, d)) < share
    else:
        waves = rng.integers(d if chance(rng, 0.35) else 3, size=d)  # panels may come in cohorts
        first, last = (rng.uniform(-0.5 * chance(rng, 0.4), 1, (2, d + 2)) * n)[:, waves]
        gaps = t < first * rng.uniform(0.2, 0.75)
        gaps |= (t >= n - last / 3) & chance(rng, 0.5)
        if way == "runs":
            gaps = (t >= first) & (t < first + np.abs(last) * rng.uniform(0.05, 0.4))
    gaps[:, rng.integers(d)] &= chance(rng, 0.4)
    return gaps


def uneven_times(rng: Generator, n: int, most: float) -> np.ndarray:
    """Return times at random, with holes, or at two rates. `most` bounds their mean interval."""
    way, mean = pick(rng, random=6, holes=3, rates=1.5), log_uniform(rng, 1.03, min(most, 10))
    gaps = rng.geometric(1 / mean, n) if way == "random" else np.ones(n, int)
    if way == "holes":
        gaps[rng.integers(1, n, rng.integers(1, 4))] += int(log_uniform(rng, 2, n / 2))
    elif way == "rates":
        gaps[(np.arange(n) < rng.integers(n)) ^ chance(rng, 0.5)] += round(mean)
    return np.cumsum(gaps) - gaps[0]
