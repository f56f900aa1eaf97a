"""Changes of mean, slope and variance: where they fall, which panels move, how far and how fast."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import lfilter

from training.noise import chance, log_uniform, one_of, oscillator, pick, spread


def change_points(rng: Generator, n: int, most: float, least: int = 0) -> np.ndarray:
    least = least or one_of(rng, {2: 35, 3: 15, 5: 50})
    count = min(1 if chance(rng, 0.2) else int(log_uniform(rng, 1, most + 1)), n // least - 1)
    if count < 1:
        return np.array([n // 2])
    shares = rng.dirichlet(np.full(count + 1, rng.choice([0.3, 1, 2, 2, 6, 1000])))
    return np.cumsum(least + rng.multinomial(n - least * (count + 1), shares))[:-1]


def episodes(rng: Generator, points: np.ndarray, n: int, length: int) -> np.ndarray:
    """Return the ends of short stretches that start at every other one of these points."""
    starts = points[::2][np.diff(points[::2], append=n + 1) > length + 3]
    ends = starts + length + rng.integers(2, size=len(starts))
    return np.union1d(starts, ends) if len(starts) else points


def resolution(noise: np.ndarray, length: float, gap: int = 0) -> np.ndarray:
    """Return each panel's standard error of a jump over a `gap`, from up to `length` rows."""
    noise = noise[:1024]
    sums, errors = np.cumsum(noise - noise.mean(axis=0), axis=0), []
    usable = max(min(length, len(noise) / 6), 1)
    for window in {1, int(usable**0.5), int(usable)}:
        at = np.arange(window, max(len(sums) - window - gap, window + 1), max(len(sums) // 40, 1))
        a, b, c, d = (sums.take(at + i, 0, mode="clip") for i in (-window, 0, gap, gap + window))
        errors.append((np.std(d - c - b + a, axis=0) + 1e-3) / window)
    best, longest = np.min(errors, axis=0), np.argmin(errors, axis=0) > 0
    return best * np.where(longest, np.sqrt(min(usable / length, 1)), 1)


def directions(rng: Generator, count: int, d: int, loadings: np.ndarray) -> tuple[np.ndarray, str]:
    """Return jumps that just show under independent noise, in standard errors, and their way."""
    moved = np.ones((1, d), bool)
    if d > 1 and chance(rng, 0.4 if d < 600 else 0.55):
        order = rng.random((count if chance(rng, 0.6) else 1, d))
        few = int(log_uniform(rng, 1, one_of(rng, {d: 1, min(d, 8): 1 + 2 * (d >= 600)}) + 1))
        moved = order <= np.partition(order, few - 1, axis=1)[:, [few - 1]]
    way = pick(rng, signs=3, normal=2.5, together=2.2, few=1, factors=3.5 * bool(len(loadings)))
    x = rng.standard_normal((count, d))
    if way == "signs" or d == 1:
        x = np.sign(x) * rng.uniform(1, rng.choice([1, 1.5, 2]), x.shape)
    elif way == "together":
        common = rng.choice([-1, 1], (count, 1)) * rng.uniform(0.6, 1.4, (count, 1))
        x = common * (1 + spread(rng, 1) * (0.6 * rng.standard_normal(d) + 0.3 * rng.random() * x))
    elif way != "normal":
        basis = rng.standard_normal((3, d)) if way == "few" else loadings
        x = rng.standard_normal((count, len(basis))) @ basis
    x, few = x * moved, moved[0].sum()
    needed = min(3 * np.sqrt(2 * d), few * (2 * np.log(d) + 2)) + 10
    return x * np.sqrt(needed / np.mean(np.sum(x**2, axis=1))), way


def strength(rng: Generator, faint: float = 27) -> float:
    ranges = {(0.9, 2.2): faint, (1.6, 6): 38, (5, 40): 26, (40, 1e6): 9}
    return log_uniform(rng, *one_of(rng, ranges))


def segment_levels(rng: Generator, vectors: np.ndarray, episodes: bool) -> np.ndarray:
    """Turn a vector for each segment into levels: a walk, classes, states or excursions."""
    count = len(vectors)
    style = pick(rng, walk=4, classes=2.2, states=1.8, excursions=2 + 12 * episodes)
    if chance(rng, 0.5):
        uneven = rng.choice([0.3, 0.7, 1.2, 4], p=[0.45, 0.3, 0.15, 0.1])
        vectors = vectors * np.exp(np.minimum(uneven * np.abs(rng.standard_normal((count, 1))), 12))
    if style == "excursions":
        vectors = vectors if chance(rng, 0.5) else vectors[0] * rng.uniform(0.8, 1.4, (count, 1))
        return vectors * ((np.arange(count) + (not episodes and chance(rng, 0.2))) % 2)[:, None]
    if style == "walk" or np.linalg.matrix_rank(vectors[:, :50], rtol=0.3) < 2:
        return vectors.cumsum(axis=0)
    states = rng.integers(2, 6) if style == "states" else count
    order = np.cumsum(rng.integers(1, states, count)) if style == "states" else np.arange(count)
    return 0.75 * vectors[order % min(states, count)] if states <= count else vectors.cumsum(axis=0)


def response(rng: Generator, mean: np.ndarray, width: float, room: float) -> np.ndarray:
    """Let the panels follow a step function as real systems do. `room` is a short segment's length.

    A change that spreads to both sides is at its middle, and one that has an onset is there.
    """
    (n, d), mean = mean.shape, mean - mean[0]
    transient = {"ringing": 1.5 * (room > 20), "fading": 2 * (room > 8)}
    way = pick(rng, spread=3.5, lag=3.5, delays=0.7 * (d > 1), **transient)
    if way == "delays" or (d > 1 and way == "spread" and chance(rng, 0.4)):
        delays = np.round(rng.standard_normal(d) * min(width / 3, 5)).astype(int)
        mean = np.take_along_axis(mean, np.clip(np.arange(n)[:, None] - delays, 0, n - 1), 0)
    if way == "spread":
        if chance(rng, 0.5):
            return uniform_filter1d(mean, 2 * int(width / 2) + 1, 0, mode="nearest")
        return gaussian_filter1d(mean, width / 4, 0, mode="nearest")
    if way == "delays":
        return mean
    groups = rng.integers(rng.choice([1, 1, 3, 5]), size=d)
    period = log_uniform(rng, 10, room / 1.5)
    for group in np.unique(groups):
        x = mean[:, groups == group]
        rho = np.exp(-(log_uniform(rng, 0.3, 10) if group else 3) / width)
        if way == "ringing":  # a controller brings most panels back
            steps = np.diff(x, axis=0, prepend=0)
            ring = oscillator(steps, period * rng.uniform(0.7, 1.4), log_uniform(rng, 0.3, 1.5))
            x = x * rng.choice([0, 0.2, 1]) + 1.5 * ring
        elif way == "fading":  # a shock, and a partial recovery
            slow = np.exp(-1 / (room * rng.uniform(0.25, 1.5)))
            x = x - rng.uniform(0.4, 1) * lfilter([0, 1 - slow], [1, -slow], x, axis=0)
        for _ in range(1 + chance(rng, 0.2)):
            x = lfilter([1 - rho], [1, -rho], x, axis=0)
        mean[:, groups == group] = x
    return mean


def bends(rng: Generator, y: np.ndarray, segment: np.ndarray) -> np.ndarray:
    """Return a continuous broken line, whose bends show against the noise `y`."""
    length = len(y) / (segment[-1] + 1)
    vectors = directions(rng, segment[-1] + 1, y.shape[1], y[:0])[0]
    walked = np.diff(y, axis=0).std(axis=0) * np.sqrt(length)
    errors = np.where(y.std(axis=0) > 0.2 * walked, walked, 4 * resolution(y, length)) / length
    slopes = (vectors * errors * min(strength(rng), 300)).cumsum(axis=0)
    slopes = (slopes - slopes[0] * chance(rng, 0.5))[segment]
    return slopes.cumsum(axis=0) - slopes


def scales(rng: Generator, count: int, d: int) -> np.ndarray:
    """Return each segment's scale of noise, for all panels alike or each its own."""
    size = log_uniform(
        rng, *one_of(rng, {(0.15 + 0.3 / np.sqrt(d), 1.4): 6, (0.7, 1.6): 3, (2, 6): 1})
    )
    odd = (np.arange(count)[:, None] + chance(rng, 0.35)) % 2
    logs = size * (odd + 0.3 * rng.standard_normal((count, 1)))
    if d > 1 and chance(rng, 0.4):
        logs = logs * (rng.random(d) < rng.uniform(0.2, 1))
        logs += 0.4 * min(size, 1) * rng.standard_normal((count, d))
    return np.exp(logs - np.median(logs, axis=0))


def regimes(rng: Generator, segment: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return a segment's own movement: an activity's rhythm, a class's spread, a fault's unrest."""
    y = np.zeros((len(segment), len(sizes)))
    way, size = pick(rng, rhythm=4, spread=3, unrest=3), log_uniform(rng, 0.12, 0.8)
    for label in np.flatnonzero(rng.random(segment[-1] + 1) < 0.75):
        rows = np.flatnonzero(segment == label)
        x, period = rng.standard_normal((len(rows), 3)), log_uniform(rng, 3, len(rows) / 3)
        if way == "rhythm":
            phase = 2 * np.pi * rows[:, None] / period * [1, 1, 2] + rng.uniform(0, 7, 3)
            x = (np.sin(phase) + 0.1 * x) * 2  # it averages out, so it may exceed the jump
        elif way == "unrest":
            fading = np.geomspace([1], log_uniform(rng, 0.02, 1), len(x))
            x = oscillator(x, 3 * period, 0.7) * fading
            x *= (label > 0) / x.std()
        y[rows] = x @ rng.standard_normal((3, len(sizes))) * log_uniform(rng, 0.3, 1) * size * sizes
    return y
