"""Putting labels that are dates, periods or numbers in order."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxseg._input.options import option
from jaxseg._input.tables.table import groups

_DAYS = ("%Y-%m-%d", "%Y%m%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d")
_ISO = (
    ("^[12][0-9]{3}-[0-9]{2}-[0-9]{2}$", "", "%Y-%m-%d"),
    ("^[12][0-9]{3}-[0-9]{2}$", "-01", "%Y-%m-%d"),
    ("^(19|20)[0-9]{2}(0[1-9]|1[0-2])[0-9]{2}$", "", "%Y%m%d"),
)
_SHORT_DAYS = ("%d-%m-%y", "%m-%d-%y", "%d-%b-%y")
_MONTHS = ("%Y-%m", "%m-%Y", "%b-%Y", "%Y-%b", "%b-%y")
_CLOCK = (
    r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([AaPp][Mm])?"
    r"\s*(?:Z|UTC|([-+]\d\d):?(\d\d)?)?$"
)
DAY = 86400
YEAR = 86400 * 365.25
_CENTURY = 100 * YEAR
_MOST = 0.7  # the share of labels that must be times for the others to be strays
_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Portuguese, Dutch and Nordic
    "january januar jänner janner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz marz maerz mrz mars marzo março marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro desember",
)
_MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
_NUMBERED_PANEL = re.compile(r"(?i)(s|p|id|sample|patient|subject|station|site|cell|gsm)[\W_]?\d")
_ACCENTS = "[\u0300-\u036f]"  # written apart from their letters, as macOS does
_WEEKDAY = "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_UNIT = r"(?:[qkthswmp]|quart[a-z]*|qtr|trim[a-z]*|half|hy|hj|sem[a-z]*|week|wk|woche|[kc]w)"
_NUMBERED = rf"(?:{_UNIT}\W*(?P<a>\d\d?)|(?P<b>\d)(?:st|nd|rd|th|er|e)?\W*{_UNIT})"
_PERIODS = (
    rf"^(?:x|fy)?(?P<year>\d{{4}})[\W_]*{_NUMBERED}(?:-(?P<day>[1-7]))?$",
    rf"^{_NUMBERED}[\W_]*(?:fy)?(?P<year>\d{{4}})$",
    r"^(?:[qh](?P<a>[1-4])\W+|(?P<b>[1-4])[qh]\W*)(?:fy)?(?P<year>\d\d)$",
)


def _seconds(labels: pl.Series) -> np.ndarray:
    clock = labels.str.extract_groups(_CLOCK).struct.unnest()
    parts = clock.drop("4").cast(pl.Float64).fill_null(0)
    hour, minute, second, zone, zone_minute = parts.to_numpy().T
    half = clock["4"].str.to_lowercase().fill_null("").to_numpy()
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm")) - zone
    return 3600 * hour + 60 * (minute - np.copysign(zone_minute, zone)) + second


def _within_a_century(seconds: np.ndarray) -> np.ndarray:
    """Two-digit years are parsed as 1969 to 2068. Turn the century at their widest gap instead."""
    known = np.unique(seconds[np.isfinite(seconds)])
    gaps = np.diff(known, append=known[0] + _CENTURY)
    return np.where(seconds > known[gaps.argmax()], seconds - _CENTURY, seconds)


def as_dates(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype(np.int64).astype("datetime64[us]")


def from_calendar(year: np.ndarray, month: np.ndarray | int = 1) -> np.ndarray:
    """Return the seconds from 1970 to the start of each month."""
    months = (year - 1970) * 12 + month - 1
    start = np.nan_to_num(months).astype(int).astype("M8[M]").astype("M8[s]").astype(float)
    return np.where(np.isnan(months), np.nan, start)


def _periods(labels: pl.Series) -> np.ndarray | None:
    """Read fiscal years such as 2012-13, and numbered half-years, quarters, months and weeks."""

    def parts(pattern: str) -> dict[str, np.ndarray]:
        captured = labels.str.to_lowercase().str.extract_groups(pattern).struct.unnest()
        return {part.name: part.cast(pl.Float64, strict=False).to_numpy() for part in captured}

    sample = _sample(labels)

    def may_fit(pattern: str) -> bool:
        return any(map(re.compile(pattern).match, sample))

    spans = r"^(?:fy ?)?(\d{4})[-/–](?:\d\d)?(\d\d)$"
    if may_fit(spans):
        first, second = parts(spans).values()
        if np.all((first + 1) % 100 == second):
            return from_calendar(first)
    for fields in map(parts, filter(may_fit, _PERIODS)):
        year = fields["year"]
        number = np.fmax(fields["a"], fields["b"])
        year = np.where(year < 100, 1969 + (year - 69) % 100, year)
        if np.isfinite(year).any() and are_years(year[np.isfinite(year)]):
            share = (number - 1 + np.nan_to_num(fields.get("day", 0)) / 8) / np.nanmax(number)
            return from_calendar(year) + 365 * DAY * share
    return None


def _sample(labels: pl.Series) -> list[str]:
    """Return a few labels, on which Python tries a pattern faster than Polars compiles it."""
    return [x.lower() for x in labels.gather_every(max(len(labels) // 50, 1)).to_list() if x]


def _may_be_dated(label: str) -> bool:
    word = re.split(r"[\W\d_]", re.sub(_ACCENTS, "", label).lstrip("'(["))[0]
    opens = word in _MONTH_OF or re.fullmatch(rf"|x|fy|{_WEEKDAY}|{_UNIT}", word)
    return bool(opens and re.search(r"\d\D+\d|\d{4}\D|\D{3}\d\d|^x?\d{6}", label))


def _readings(labels: pl.Series) -> list[np.ndarray]:
    """Return the labels as seconds, NaN where they fail, for each format that fits the most."""
    for shape, rest, pattern in _ISO:
        if re.match(shape, labels[0] or "") and labels.str.contains(shape).all():
            days = (labels + rest).str.to_date(pattern, strict=False)
            return [days.cast(pl.Float64).to_numpy() * DAY]
    is_compact = labels.str.contains(r"^\d\d[A-Za-z]{3}\d\d$").all()  # either number is the year
    days = labels.str.replace(_CLOCK, "").str.to_lowercase().str.replace_all(" de ", " ")
    days = days.str.replace_all(_ACCENTS, "").str.replace(r"/[0-9]{4}-[0-9]{2}-[0-9]{2}$", "")
    days = days.str.replace(rf"^(?:x|{_WEEKDAY}\W+)(\d|[a-z]{{3}})", "$1")
    for word in set(days.str.extract(r"(\p{L}{3,})").unique()) & _MONTH_OF.keys():
        english = _MONTH_NAMES[_MONTH_OF[word] - 1][:3]
        days = days.str.replace(rf"(^|\P{{L}}){word}(\P{{L}}|$)", f"${{1}}-{english}-${{2}}")
    for pattern, replacement in (
        (r"(\d)(?:st|nd|rd|th|er)\b", "$1"),
        (r"^(\d{4})(\d\d)$", "$1-$2"),
        (r"[\s,./_年月日-]+", "-"),
        (r"^-|-$", ""),
    ):
        days = days.str.replace_all(pattern, replacement)
    if days.str.contains(r"^\d\d?-\w+-\d\d$").any():  # some years are short, so shorten all
        days = days.str.replace(r"^(\d\d?-\w+-)\d\d(\d\d)$", "${1}${2}")
    long_year = bool(days.head(20).str.contains(r"\d{4}").any())
    formats = [(days, f) for f in (_DAYS if long_year else _SHORT_DAYS)]
    formats += [(days, "%y-%b-%d")] * is_compact
    formats += [(days + "-1", f + "-%d") for f in _MONTHS if ("%Y" in f) == long_year]

    def read(text: pl.Series, pattern: str) -> np.ndarray:
        day = text.str.to_date(pattern, strict=False)
        seconds = day.cast(pl.Float64).to_numpy() * DAY
        plausible = day.dt.year().is_between(1000, 2999).fill_null(False).to_numpy()
        return np.where(plausible, seconds, np.nan)

    every = max(len(labels) // 50, 1)
    readings = [read(x, form) for x, form in formats if np.isfinite(read(x[::every], form)).any()]
    most = max((np.isfinite(reading).sum() for reading in readings), default=0)
    clock = _seconds(labels) if most else 0
    if not long_year:
        readings = list(map(_within_a_century, readings))
    return [reading + clock for reading in readings if np.isfinite(reading).sum() == most]


def dates(
    labels: pl.Series, date_format: str | None = None, most: float = _MOST
) -> np.ndarray | None:
    """Return the labels as seconds from 1970, NaN for any stray, or None if few are dates."""
    sample = _sample(labels)
    if not date_format and not any(map(_may_be_dated, sample)):
        return None
    if all(re.match(r"(19|20)\d\d(\W|$)", label) for label in sample):
        most = min(most, 0.2)  # years, quarters and months in one column are no series
    codes, rows = groups(labels)
    labels = labels.gather(rows)
    if date_format:
        try:
            parsed = labels.str.to_datetime(date_format, strict=False, time_unit="us")
        except pl.exceptions.PolarsError as error:
            raise ValueError(f"date_format={date_format!r} is not usable: {error}") from None
        readings = [parsed.cast(pl.Float64).to_numpy() / 1e6]
    else:
        periods = _periods(labels)
        if periods is not None and np.isfinite(periods[codes]).mean() >= most:
            readings = [periods]
        else:
            readings = _readings(labels)
    if not readings or np.isfinite(readings[0][codes]).mean() < most:
        return None
    # Day first or month first? It only matters if the two disagree on the order.
    orders = [np.argsort(reading, kind="stable") for reading in readings]
    if all(np.array_equal(order, orders[0]) for order in orders):
        return readings[0][codes]
    for reading in readings:
        first_seen = reading[np.sort(np.unique(reading, return_index=True)[1])]
        if is_monotone(first_seen[~np.isnan(first_seen)]):
            return reading[codes]
    raise ValueError(
        f"dates such as {labels[0]!r} could be day first or month first, and the rows are in "
        f"neither order; set {option('date_format', '%d/%m/%Y')} or the like"
    )


def months(labels: pl.Series) -> np.ndarray:
    """Return the number of each month that is named, and NaN for any other label."""
    codes, rows = groups(labels)
    words = ((label or "").lower().rstrip(".") for label in labels.gather(rows))
    return np.array([_MONTH_OF.get(word, np.nan) for word in words], float)[codes]


def part_numbers(labels: pl.Series) -> np.ndarray:
    """Read a part of a year: "4", "M04", "Q4", "IV" or "April"."""
    codes, rows = groups(labels)
    labels = labels.gather(rows).replace(["I", "II", "III", "IV"], ["1", "2", "3", "4"])
    digits = labels.str.extract(rf"(?i)^(?:{_UNIT}\W*)?(\d{{1,3}})(?:\.0|\W*{_UNIT})?$")
    return np.fmax(digits.cast(pl.Float64, strict=False).to_numpy(), months(labels))[codes]


def is_monotone(keys: np.ndarray) -> bool:
    steps = np.diff(keys)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def is_orderly(keys: np.ndarray) -> bool:
    """Say whether numbers could be positions: nearly all in one direction, or a shuffled grid."""
    steps = np.diff(keys)
    if 4 * min(np.sum(steps > 0), np.sum(steps < 0)) <= np.count_nonzero(steps):
        return True
    distinct, counts = np.unique(keys, return_counts=True)
    balanced = len(keys) >= 3 and counts.min() >= 0.9 * counts.max()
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


def dotted_months(keys: np.ndarray) -> np.ndarray | None:
    """Return the seconds from 1970 of numbers such as 1991.01 to 1991.12, if they all are such."""
    years = np.floor(keys)
    months = np.round(100 * (keys - years), 6)
    if are_years(years) and np.isin(months, np.arange(1, 13)).all() and len(np.unique(months)) > 2:
        return from_calendar(years, months)
    return None


def are_years(keys: np.ndarray) -> bool:
    return all(np.all((x >= 1500) & (x <= 2200) & (np.floor(x) == x)) for x in (keys[:9], keys))


def are_repeated_years(keys: np.ndarray) -> bool:
    return are_years(keys) and is_orderly(keys) and len(np.unique(keys)) <= len(keys) / 2


def is_count(keys: np.ndarray) -> bool:
    """Say whether numbers run in equal whole steps, as a numbering does."""
    steps = np.diff(keys)
    return bool(len(keys) >= 3 and np.all(keys % 1 == 0) and steps[0] and np.all(steps == steps[0]))


def mostly_times(
    labels: pl.Series, date_format: str | None = None, most: float = _MOST, any_prefix: bool = False
) -> np.ndarray | None:
    """Return keys if most labels plainly name distinct times: dates, years, months or t1, t2, ...

    The key of any other label is NaN. With `any_prefix`, pop2001 and pop2002 are years too.
    """

    def matching(pattern: str) -> np.ndarray:
        return labels.str.extract(pattern).cast(pl.Float64, strict=False).to_numpy()

    def candidates() -> Iterator[np.ndarray | None]:
        yield matching(r"^(?:t|(?i:time|day|week|wk|month|period|pos|position))[ _.]?(\d+)$")
        prefix = "(?:x|y|yr|fy|year)?[ _.]?"
        if any_prefix and len(labels) > 4 and not _NUMBERED_PANEL.match(labels[-1]):
            prefix = "[^0-9]*"
        keys = matching(rf"(?i)^{prefix}(\d{{4}})(?: \[YR\d+\]| ?\(\w\)| ?\*+| ?[epr])?$")
        years = keys[~np.isnan(keys)]
        if are_years(years) and (is_monotone(years) or is_count(np.sort(years))):
            yield keys
        keys = months(labels) if len(labels) < 24 else keys[:0]
        steps = np.diff(keys[~np.isnan(keys)]) % 12
        if len(steps) and set(steps) in ({1}, {11}):
            yield np.where(np.isnan(keys), np.nan, np.arange(len(keys)) * (6 - steps[0]))
        yield dates(labels, date_format, most)

    if len(labels) < 3:
        return None
    labels = labels.fill_null("").str.strip_suffix(".0")
    for keys in candidates():
        if keys is None:
            continue
        known = keys[~np.isnan(keys)]
        if len(known) >= most * len(keys):
            return keys if len(np.unique(known)) == len(known) >= 3 else None
    return None
