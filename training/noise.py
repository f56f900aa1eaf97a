"""What panels do when nothing changes: dependence, factors, volatility, trends and seasons."""

import random

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

PROCESSES = ("white", "ARMA", "persistent", "walk", "smooth", "cycle")
KINDS = (*PROCESSES, "mixed", "ARMA factor", "slow factor")  # the last two over short memory
_BURN_IN = 30


def log_uniform(rng: Generator, low: float, high: float, size: int | tuple | None = None):
    return np.exp(rng.uniform(np.log(low), np.log(max(high, low)), size))


def chance(rng: Generator, p: float) -> bool:
    return rng.random() < p


def one_of(rng: Generator, weights: dict):
    return random.Random(rng.random()).choices(list(weights), list(weights.values()))[0]


def pick(rng: Generator, **weights: float) -> str:
    return one_of(rng, weights)


def spread(rng: Generator, most: float) -> float:
    """Return how much panels differ in something that they share: often not at all."""
    return max(rng.uniform(-0.4, 1), 0) * most


def autoregression(e: np.ndarray, rho: float) -> np.ndarray:
    """Return a stationary AR(1) of unit variance."""
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], e, axis=0, zi=rho * e[-1:])[0]


def oscillator(e: np.ndarray, period: float, cycles: float) -> np.ndarray:
    """Filter by an AR(2) that rings for so many cycles, with a peak impulse response near one."""
    radius, angle = np.exp(-1 / (period * cycles)), 2 * np.pi / period
    return lfilter([np.sin(angle)], [1, -2 * radius * np.cos(angle), radius**2], e, axis=0)


def process(rng: Generator, scales: np.ndarray, kind: str, tails: float) -> np.ndarray:
    """Return independent series whose steps have about these (n, d) deviations."""
    n, d = scales.shape
    e = rng.standard_normal((n + _BURN_IN, d), np.float32)
    e[_BURN_IN:] *= scales  # scaling the series itself would make a slow one jump
    if tails:  # a heavy-tailed step of a walk is a change by any other name, so those are milder
        tails += 3 * (kind in ("walk", "persistent"))
        e /= np.sqrt(rng.standard_gamma(tails / 2, e.shape, np.float32) / max(tails / 2 - 1, 0.4))
    if kind == "white":
        return e[_BURN_IN:]
    if kind == "ARMA":
        rho = one_of(rng, {0: 3, rng.uniform(-0.6, 0.9): 2, rng.uniform(0.5, 0.9): 3})
        theta = np.clip(rng.uniform(-1.5, 1.2), -1, 1) * (rho == 0 or chance(rng, 0.25))
        x = autoregression(e[1:] + theta * e[:-1], rho)[-n:]
        return x / np.sqrt(1 + theta**2)
    if kind == "persistent":
        rho = 1 - log_uniform(rng, min(2 / n, 0.05), 0.15)
        x = autoregression(e, rho)[-n:] / np.sqrt(1 - rho**2)
    elif kind == "walk":
        x = autoregression(e, rng.uniform(0, 0.9) * chance(rng, 0.35))[-n:].cumsum(axis=0)
    elif kind == "cycle":
        x = oscillator(e, log_uniform(rng, 5, n / 3), log_uniform(rng, 0.3, 3))[-n:]
        x /= np.diff(x, axis=0).std()
    else:
        width = log_uniform(rng, 1.5, n / 6)
        stride = max(width / 3, 1)
        at = np.arange(n)[:, None] / stride + 6
        knots = gaussian_filter1d(rng.standard_normal((int(at[-1, 0]) + 8, d)), width / stride, 0)
        i = at[:, 0].astype(int)
        x = (knots[i] + at % 1 * (knots[i + 1] - knots[i])) * np.sqrt(3.5 * width / stride)
        return log_uniform(rng, 0.4, rng.choice([6, 60])) * x + e[_BURN_IN:]
    size = log_uniform(rng, 0.2, 4 + np.sqrt(n) / 2) * chance(rng, 0.6)
    return (x + size * scales * rng.standard_normal((n, d), np.float32)) / np.sqrt(1 + size**2)


def own_noise(rng: Generator, scales: np.ndarray, kind: str, tails: float) -> np.ndarray:
    d, parts = scales.shape[1], [(scales, kind)]
    if kind == "mixed":
        shares = rng.dirichlet(np.ones(rng.integers(2, 9)))
        kinds = rng.choice(PROCESSES, len(shares), p=[0.27, 0.33, 0.13, 0.07, 0.12, 0.08])
        parts = zip(np.hsplit(scales, rng.multinomial(d, shares).cumsum()[:-1]), kinds, strict=True)
    y = np.hstack([process(rng, part, each, tails) for part, each in parts if part.size])
    if d > 2 and chance(rng, 0.1):  # neighbouring panels are alike
        y[:, 1:] = 0.7 * (y[:, 1:] + y[:, :-1])
    return y


def loadings(rng: Generator, d: int) -> np.ndarray:
    """Return those of a few factors, from too faint to stand out to nearly all of the noise."""
    k = int(log_uniform(rng, 1, min(d, 24) + 1)) if chance(rng, 0.65) else 1
    found = rng.standard_normal((k, d)) / np.arange(1, k + 1)[:, None] ** rng.uniform(0, 1)
    if chance(rng, 0.5):
        found[0] = 1 + spread(rng, 0.6) * found[0]
    most = one_of(rng, {9 / np.sqrt(d + 30): 5 * (d > 64), 1.5: 5, 4: 4, 12: 1})
    return found * log_uniform(rng, 1 / np.sqrt(d + 10), most)


def scores(rng: Generator, scales: np.ndarray, kind: str, tails: float) -> np.ndarray:
    """Return the factors' series. White ones may be those of classes, in random order."""
    if kind != "white" or chance(rng, 0.7):
        return process(rng, scales, kind, tails)
    (n, k), shares = scales.shape, rng.dirichlet(np.full(rng.integers(2, 12), 2))
    centres = rng.standard_normal((len(shares), k))[rng.choice(len(shares), n, p=shares)]
    return scales * (centres + log_uniform(rng, 0.05, 0.7) * rng.standard_normal((n, k)))


def volatility(rng: Generator, n: int, d: int) -> np.ndarray:
    """Return scales that wander, or grow steadily, together or panel by panel."""
    if chance(rng, 0.25):
        return np.exp(rng.uniform(-1.3, 1.3) * np.linspace(-1, 1, n))[:, None]
    e = rng.standard_normal((n, d if d < 100 and chance(rng, 0.25) else 1))
    rho = rng.choice([0, 0.8, 0.9, 0.97])
    return np.exp(rng.uniform(0.2, 0.5 + 0.25 * rho) * autoregression(e, rho))


def trend(rng: Generator, n: int, d: int) -> np.ndarray:
    x = np.linspace(-0.5, 0.5, n)[:, None]
    size = log_uniform(rng, 0.5, 30 if chance(rng, 0.65) else 5 * n)
    y = x * (rng.normal(1, spread(rng, 1), d) if chance(rng, 0.6) else rng.normal(0, 0.6, d))
    if chance(rng, 0.35):
        curve = x**2 if chance(rng, 0.6) else np.exp(rng.uniform(2, 7) * (x - 0.5))
        y = y + rng.uniform(0.3, 2) * curve * rng.normal(rng.normal(), rng.uniform(0.2, 1), d)
    return size * y


def season(rng: Generator, n: int, d: int) -> np.ndarray:
    """Return a pattern that comes round: any for a short period, and a smooth one for a long."""
    period = rng.choice([4, 6, 7, 7, 7, 12, 12, 24, 52.18, *log_uniform(rng, 2, n / 2.5, 4)])
    if period > n / 2.5:
        return np.zeros((n, 1))
    t = np.arange(n)[:, None] + rng.integers(100)
    if period in (4, 6, 7, 12) and chance(rng, 0.6):
        shape = rng.standard_normal((int(period), 1))
        if period == 7 and chance(rng, 0.7):
            shape = 2.0 * (np.arange(7) > 4)[:, None]
        own = spread(rng, 1) ** 2 * rng.standard_normal((int(period), d))
        y = (shape + own)[t[:, 0] % int(period)]
    else:
        phase = 2 * np.pi * t / period + rng.choice([0, 0.5, 3]) * rng.standard_normal(min(d, 16))
        harmonics = range(1, rng.integers(2, 5))
        y = sum(np.sin(h * phase + rng.uniform(0, 7)) / h**1.5 for h in harmonics)
        if period > 15 and chance(rng, 0.25):  # peaks of unequal height, as of an infection
            heights = np.exp(0.4 * rng.standard_normal(n + 110))[(t / period + 0.5).astype(int)]
            y = 2 * np.exp(rng.uniform(1, 6) * (np.cos(phase) - 1)) * heights
        y = y[:, np.arange(d) % y.shape[1]]
    sizes = (1 + spread(rng, 0.7) * rng.uniform(-1, 1, d)) * (
        rng.random(d) < rng.choice([1, 1, 1, 0.4])
    )
    growth = np.exp(rng.uniform(-1, 1.5) * chance(rng, 0.25) * np.linspace(-0.5, 0.5, n))
    return log_uniform(rng, 0.4, 12) * y * sizes * growth[:, None]


def add_wild_values(rng: Generator, y: np.ndarray, changes: np.ndarray, clutter: float) -> None:
    n, d = y.shape
    if chance(rng, 0.11 + 0.07 * clutter):
        rows = rng.integers(0, n, rng.integers(1, 3 + n // 80))
        if chance(rng, 0.5):  # at an end, or at a change
            rows[0] = rng.choice([0, 1, n - 2, n - 1, *np.flatnonzero(changes)[:2].repeat(4)])
        rows[1:2] = min(rows[0] + 1, n - 1) if d > 10 and chance(rng, 0.2) else rows[1:2]
        way = rng.standard_normal((len(rows), d))
        if np.ptp(rows[:2]) != 1 and chance(rng, 0.5):
            way = rng.standard_normal((len(rows), 1)) + spread(rng, 1) * way
        y[rows] += log_uniform(rng, 2, 30) * way * (rng.random(d) < log_uniform(rng, 0.1, 3))
    if chance(rng, 0.1 * clutter):
        at = rng.integers(0, y.size, 1 + int(y.size * log_uniform(rng, 0.0005, 0.03)))
        y.flat[at] += log_uniform(rng, 4, 100) * (rng.standard_normal(len(at)) + rng.integers(2))
