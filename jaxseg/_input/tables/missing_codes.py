"""Numbers such as -99.99 that stand for a missing value."""

from typing import Any

import numpy as np

from jaxseg._input.options import option
from jaxseg._runtime import blocks

_FAR = 2  # ranges of a panel
_ORDINARY = 0.25  # of a panel's range: a value so near it is a reading, as 999 among pressures
_NINES = [(10**digits - 1) / 10**places for digits in range(2, 10) for places in range(digits)]
_CODES = [
    *(-code for code in _NINES if code > 9.9),
    *(code for code in _NINES if code > 99),
    *(-0.99, -0.999, -32768, -32767, 1e20, -1e20, 1e30, -1e30, 9.96921e36),
]


def _gaps(held: np.ndarray, code: float) -> tuple[np.ndarray, bool]:
    """Give a value's distance from each panel, in its range, and whether its sign is new to all."""
    low, high = blocks.extremes(np.where(held == code, np.nan, held))
    gaps = np.where(high > low, np.maximum(low - code, code - high) / (high - low), np.nan)
    return gaps, bool(np.any(high > low) and code < 0 <= low[high > low].min())


def _are_far(code: Any, gaps: Any, alien_sign: Any) -> Any:
    """Judge a usual code. Readings do not repeat to the last decimal at their extreme."""
    is_exact = (code % 1 != 0) & (gaps >= _ORDINARY) & (code < -9)
    return ((gaps > _FAR) & (abs(code) > 1)) | alien_sign | is_exact


def remove(values: np.ndarray, notes: list[str], act: bool, is_genome: bool) -> None:
    """Make a usual code missing where it repeats far from the rest. Point out other suspects."""
    extremes = blocks.extremes(values)
    usual = set(extremes[np.isin(extremes, _CODES)].tolist())
    others = {np.fmin.reduce(extremes[0]), np.fmax.reduce(extremes[1])}
    if is_genome:  # whose extremes are deletions and amplicons, but for a ratio of -1
        others &= {-1.0}
    for code in sorted(usual | {float(code) for code in others if np.isfinite(code) and code}):
        holders = np.flatnonzero((extremes == code).any(axis=0))
        held = values[:, holders]
        count = np.count_nonzero(held == code)
        if count < 3 and code not in usual:
            continue
        gaps, alien_sign = _gaps(held, code)
        strange = ~(gaps < _ORDINARY) | alien_sign
        gap = np.median(gaps[strange & ~np.isnan(gaps)]) if np.any(gaps >= _ORDINARY) else 0
        is_fractional = np.nanmean(held[held != code] % 1 > 0) > 0.5 if alien_sign else False
        far = code in usual and _are_far(code, gap, alien_sign)
        far |= code == -1 and is_fractional and is_genome
        if far and count > 1 and act:
            values[:, holders] = np.where((held == code) & strange, np.nan, held)
            notes.append(
                f"{code:.9g} is far from the rest, so its cells are taken for missing; "
                f"{option('missing', 'NA')} keeps them"
            )
        elif far or (count > 2 and (gap > 10 or (alien_sign and code in (-1, -9)))):
            notes.append(
                f"{code:.9g} is far from the rest; if it stands for a missing value, set "
                f"{option('missing', f'{code:.9g}')}"
            )


def usual_range(values: np.ndarray) -> np.ndarray:
    """Return each panel's least and greatest value that is no code, or zeros: (2, d)."""
    return np.nan_to_num(blocks.extremes(np.where(np.isin(values, _CODES), np.nan, values)))


@np.errstate(invalid="ignore")
def are_codes(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Say which later values are a usual code, and far from the range of their panel."""
    gaps = np.maximum(low - values, values - high) / np.maximum(high - low, 1e-30)
    return np.isin(values, _CODES) & _are_far(values, gaps, (values < 0) & (low >= 0))
