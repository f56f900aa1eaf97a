"""A trend and a season as regressors, and the periods that frequencies belong to."""

import numpy as np

DAY = 86_400.0
CALENDAR = {"year": 365.2425 * DAY, "week": 7 * DAY, "day": DAY}
_MOST_HARMONICS = 12
_SHARP_HARMONICS = 128  # of a season such as office hours
_MOST_TERM_VALUES = 2**25
_UNITS = {
    "year": CALENDAR["year"],
    "month": CALENDAR["year"] / 12,
    "day": DAY,
    "hour": 3600,
    "minute": 60,
    "second": 1,
    "millisecond": 1e-3,
    "microsecond": 1e-6,
}


def centred(x: np.ndarray) -> np.ndarray:
    return x - x.mean(axis=-1, keepdims=True)


def elapsed(times: np.ndarray | None, n: int) -> np.ndarray:
    return np.arange(n) if times is None else times


def background(frequencies: tuple[float, ...], times: np.ndarray) -> np.ndarray:
    """Return a line, then a cosine and a sine for each frequency: (terms, n)."""
    waves = (wave(2 * np.pi * f * times) for f in frequencies for wave in (np.cos, np.sin))
    return np.array([(times - times[0]) / (np.ptp(times) + 1), *waves])


def in_ticks(seconds: float, tick: float) -> float:
    """Return a duration in ticks. A short one that is nearly a whole number is taken for it."""
    ticks = seconds / tick
    return round(ticks) if ticks < 30 and abs(ticks - round(ticks)) < 0.045 * ticks else ticks


def harmonics(periods: tuple[float, ...], most: int = _MOST_HARMONICS) -> tuple[float, ...]:
    """Return the frequencies that make up seasons of any shape with these periods."""
    each = (k / p for p in periods for k in range(1, min(int(p // 2), most) + 1))
    return tuple(sorted({round(frequency, 12) for frequency in each}))


def affordable_harmonics(values: int) -> int:
    """Return how many a sharp season may have, if each regressor has so many values."""
    return int(np.clip(_MOST_TERM_VALUES // (2 * values), _MOST_HARMONICS, _SHARP_HARMONICS))


def seasons(
    frequencies: list[float], given: tuple[float, ...], n: float, tick: float | None
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the periods of which these frequencies are harmonics, and their harmonics.

    A period is one of the calendar, or else a whole number, if n ticks cannot tell it from that.
    The `given` periods come first, as they are.
    """
    periods = list(given)
    exact = set(harmonics(given))
    calendar = [in_ticks(x, tick) for x in CALENDAR.values()] if tick else []
    for frequency in sorted(frequencies):
        periods += [
            period
            for period in calendar
            if 2 <= period <= n / 2
            and period not in periods
            and any(abs(frequency - k / period) < 0.4 / n for k in (1, 2, 3))
        ]
        near = [max(round(frequency * period), 1) / period for period in periods]
        near = [f for f in near if abs(f - frequency) <= 1.5 / n]
        if not near:
            whole = round(1 / frequency)
            fits = abs(frequency - 1 / whole) < (0.25 if whole <= 60 else 0.05) / n
            periods.append(whole if fits else 1 / frequency)
        exact.add(near[0] if near else 1 / periods[-1])
    short = tuple(p for p in periods if p == round(p) <= _MOST_HARMONICS)  # may have any shape
    exact.update(harmonics(short))
    rounded = (round(period, 2 if period in calendar else 1) for period in periods[len(given) :])
    return (*given, *rounded), tuple(sorted({round(f, 12) for f in exact}))


def spoken(seconds: float) -> str:
    """Return a duration in the largest unit of which it is about one or more."""
    unit = next((name for name, size in _UNITS.items() if seconds > 0.97 * size), "microsecond")
    count = float(seconds / _UNITS[unit])
    if abs(count - round(count)) < 0.03 * min(count, 1):
        count = round(count)
    return f"{count:.3g} {unit}{'' if count == 1 else 's'}"
