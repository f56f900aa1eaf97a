"""A trend and a season as regressors, and the periods that frequencies belong to."""

import numpy as np

_MOST_HARMONICS = 12


def centred(x: np.ndarray) -> np.ndarray:
    return x - x.mean(axis=-1, keepdims=True)


def background(frequencies: tuple[float, ...], n: int) -> np.ndarray:
    """Return a line, then a cosine and a sine for each frequency: (terms, n)."""
    rows = np.arange(n)
    waves = (wave(2 * np.pi * f * rows) for f in frequencies for wave in (np.cos, np.sin))
    return np.array([rows / n, *waves])


def harmonics(periods: tuple[float, ...]) -> tuple[float, ...]:
    """Return the frequencies that make up seasons of any shape with these periods."""
    each = (k / p for p in periods for k in range(1, min(int(p // 2), _MOST_HARMONICS) + 1))
    return tuple(sorted({round(frequency, 12) for frequency in each}))


def seasons(frequencies: list[float], n: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the periods of which these frequencies are harmonics, and their harmonics.

    A period is a whole number if n rows cannot tell it from one.
    """
    periods: list[float] = []
    exact = set()
    for frequency in sorted(frequencies):
        near = [max(round(frequency * period), 1) / period for period in periods]
        if not (near := [f for f in near if abs(f - frequency) <= 1.5 / n]):
            whole = round(1 / frequency)
            fits = abs(frequency - 1 / whole) < (0.25 if whole <= 60 else 0.05) / n
            periods.append(whole if fits else 1 / frequency)
        exact.add(near[0] if near else 1 / periods[-1])
    short = tuple(p for p in periods if p == round(p) <= _MOST_HARMONICS)  # may have any shape
    frequencies = sorted({round(f, 12) for f in (*exact, *harmonics(short))})
    return tuple(round(period, 1) for period in periods), tuple(frequencies)
