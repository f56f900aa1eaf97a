"""Putting labels that are dates or numbers in order."""

import numpy as np
import polars as pl

from jaxseg._input.options import option

_DAYS = ("%Y-%m-%d", "%Y%m%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d")
_SHORT_DAYS = ("%d-%m-%y", "%m-%d-%y", "%d-%b-%y")
_MONTHS = ("%Y-%m", "%m-%Y", "%b-%Y", "%Y-%b", "%b-%y")
_CLOCK = (
    r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([AaPp][Mm])?"
    r"\s*(?:Z|UTC|([-+]\d\d):?(\d\d)?)?$"
)
_CENTURY = 36525 * 86400
_MOST = 0.7  # the share of labels that must be times for the others to be strays
_MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def _seconds(labels: pl.Series) -> np.ndarray:
    clock = labels.str.extract_groups(_CLOCK).struct.unnest()
    hour, minute, second, zone, zone_minute = (
        clock[group].cast(pl.Float64).fill_null(0).to_numpy() for group in "12356"
    )
    half = clock["4"].str.to_lowercase().fill_null("").to_numpy()
    return (
        3600 * (np.where(half == "", hour, hour % 12 + 12 * (half == "pm")) - zone)
        + 60 * (minute - np.copysign(zone_minute, zone))
        + second
    )


def _within_a_century(seconds: np.ndarray) -> np.ndarray:
    """Two-digit years are parsed as 1969 to 2068. Turn the century at their widest gap instead."""
    known = np.unique(seconds[np.isfinite(seconds)])
    gaps = np.diff(known, append=known[0] + _CENTURY)
    return np.where(seconds > known[gaps.argmax()], seconds - _CENTURY, seconds)


def _readings(labels: pl.Series) -> list[np.ndarray]:
    """Return the labels as seconds, NaN where they fail, for each format that fits the most."""
    days = labels.str.replace(_CLOCK, "").str.to_lowercase()
    for pattern, replacement in (
        (r"^(?:x|(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)(\d|[a-z]{3})", "$1"),
        (rf"({'|'.join(_MONTH_NAMES)})[a-z]*", "-$1-"),
        (r"(\d)(?:st|nd|rd|th)\b", "$1"),
        (r"^q([1-4])\W*(\d{4})$", "$2-$1"),
        (r"^(\d{4})\W*[qm](\d\d?)$", "$1-$2"),
        (r"^(\d{4})(\d\d)$", "$1-$2"),
        (r"[\s,./_-]+", "-"),
        (r"^-|-$", ""),
    ):
        days = days.str.replace_all(pattern, replacement)
    long_year = bool(days.head(20).str.contains(r"\d{4}").any())
    formats = [(days, f) for f in (_DAYS if long_year else _SHORT_DAYS)]
    formats += [(days + "-1", f + "-%d") for f in _MONTHS if ("%Y" in f) == long_year]

    def read(text: pl.Series, pattern: str) -> np.ndarray:
        day = text.str.to_date(pattern, strict=False)
        seconds = day.cast(pl.Float64).to_numpy() * 86400
        return np.where(
            day.dt.year().is_between(1000, 2999).fill_null(False).to_numpy(), seconds, np.nan
        )

    every = max(len(labels) // 50, 1)
    readings = [
        read(*pair)
        for pair in formats
        if np.isfinite(read(pair[0].gather_every(every), pair[1])).any()
    ]
    most = max((np.isfinite(reading).sum() for reading in readings), default=0)
    clock = _seconds(labels) if most else 0
    if not long_year:
        readings = list(map(_within_a_century, readings))
    return [reading + clock for reading in readings if np.isfinite(reading).sum() == most]


def _fiscal_years(labels: pl.Series) -> np.ndarray | None:
    """Return the first year of each, if all labels are spans such as 2012-13."""
    spans = labels.str.extract_groups(r"^(?:FY ?)?(\d{4})[-/](?:\d\d)?(\d\d)$").struct.unnest()
    first, second = (spans[group].cast(pl.Float64).to_numpy() for group in "12")
    return first if np.all((first + 1) % 100 == second) else None


def dates(labels: pl.Series, date_format: str | None = None) -> np.ndarray | None:
    """Return keys that order the labels, NaN for any that is no date, or None if few are dates."""
    if date_format:
        parsed = labels.str.to_datetime(date_format, strict=False, time_unit="us")
        readings = [parsed.cast(pl.Float64).to_numpy()]
    elif not labels.head(20).str.contains(r"\d").any():
        return None
    elif (years := _fiscal_years(labels)) is not None:
        return years
    else:
        readings = _readings(labels)
    if not readings or np.isfinite(readings[0]).mean() < _MOST:
        return None
    # Day first or month first? It only matters if the two disagree on the order.
    orders = [np.argsort(reading, kind="stable") for reading in readings]
    if all(np.array_equal(order, orders[0]) for order in orders):
        return readings[0]
    for reading in readings:
        first_seen = reading[np.sort(np.unique(reading, return_index=True)[1])]
        if is_monotone(first_seen[~np.isnan(first_seen)]):
            return reading
    raise ValueError(
        f"dates such as {labels[0]!r} could be day first or month first, and the rows are in "
        f"neither order; set {option('date_format', '%d/%m/%Y')} or the like"
    )


def month_numbers(labels: pl.Series) -> np.ndarray:
    """Read "4", "M04", "Q4" or "April"."""
    named = (
        labels.str.to_lowercase()
        .str.head(3)
        .replace_strict(_MONTH_NAMES, range(1, 13), default=None)
    )
    return (
        labels.str.extract(r"^\D?(\d\d?)(?:\.0)?$")
        .cast(pl.Float64)
        .fill_null(named.cast(pl.Float64))
        .to_numpy()
    )


def is_monotone(keys: np.ndarray) -> bool:
    steps = np.diff(keys)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def is_orderly(keys: np.ndarray) -> bool:
    """Say whether numbers could be positions: nearly all in one direction, or a shuffled grid."""
    steps, (distinct, counts) = np.diff(keys), np.unique(keys, return_counts=True)
    if 4 * min(np.sum(steps > 0), np.sum(steps < 0)) <= np.count_nonzero(steps):
        return True
    balanced = len(distinct) >= 3 and counts.min() >= 0.9 * counts.max()
    return bool(balanced and (counts.min() > 1 or is_even(distinct)))


def is_even(keys: np.ndarray) -> bool:
    steps = np.diff(keys)
    return len(keys) >= 3 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)


def direction(keys: np.ndarray) -> int:
    """Return 1 if at least as many steps rise as fall, and otherwise -1."""
    return 1 if np.sign(np.diff(keys)).sum() >= 0 else -1


def unwrapped(keys: np.ndarray) -> np.ndarray | None:
    """Order months, weeks or two-digit years that start again. Return None if they are in no order.

    The cycle is cut at the first row, where that leaves fewer rows out of turn.
    """
    oldest_first = keys[:: direction(keys)]

    def cut(x: np.ndarray) -> np.ndarray:
        return np.where(x < oldest_first[0], x + keys.max() + 1, x)

    plain, turned = (np.sum(np.diff(x) < 0) for x in (oldest_first, cut(oldest_first)))
    if 3 * min(plain, turned) > np.count_nonzero(np.diff(keys)):
        return None
    return cut(keys) if turned < plain else keys


def clock_times(labels: pl.Series) -> np.ndarray | None:
    """Return the seconds since midnight, NaN for any stray, if most labels are times of day."""
    spaced = " " + labels.fill_null("")
    is_time = spaced.str.contains("^" + _CLOCK).to_numpy()
    return np.where(is_time, _seconds(spaced), np.nan) if is_time.mean() >= _MOST else None


def are_years(keys: np.ndarray) -> bool:
    return bool(np.all((keys >= 1500) & (keys <= 2200) & (keys % 1 == 0)))


def is_count(keys: np.ndarray) -> bool:
    """Say whether numbers run in equal whole steps, as a numbering does."""
    steps = np.diff(keys)
    return len(keys) >= 3 and bool(
        np.all(keys % 1 == 0) and steps[0] != 0 and np.all(steps == steps[0])
    )


def mostly_times(labels: pl.Series, date_format: str | None = None) -> np.ndarray | None:
    """Return keys if most labels plainly name distinct times: dates, years, or t1, t2, ...

    The key of any other label is NaN.
    """

    def matching(pattern: str) -> np.ndarray | None:
        keys = labels.str.extract(pattern).cast(pl.Float64, strict=False).to_numpy()
        return keys if np.isfinite(keys).mean() >= _MOST else None

    if len(labels) < 3:
        return None
    labels = labels.fill_null("").str.strip_suffix(".0")
    keys = matching(r"^(?:t|(?i:time|day|week|month|period|pos|position))[ _.]?(\d+)$")
    if (
        keys is None
        and (keys := matching(r"(?i)^(?:x|y|yr|fy)?(\d{4})(?: \[YR\d+\])?$")) is not None
    ):
        years = keys[~np.isnan(keys)]
        if not (are_years(years) and (is_monotone(years) or is_count(np.sort(years)))):
            keys = None
    if keys is None and (keys := dates(labels, date_format)) is None:
        return None
    known = keys[~np.isnan(keys)]
    return keys if len(np.unique(known)) == len(known) >= 3 else None


def axis(labels: pl.Series) -> np.ndarray | None:
    """Return keys if all labels plainly name distinct times."""
    keys = mostly_times(labels)
    return None if keys is None or np.isnan(keys).any() else keys
