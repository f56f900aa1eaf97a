"""Numbers such as -99.99 that stand for a missing value."""

import numpy as np

from jaxseg._input.options import option

_NINES = [(10**digits - 1) / 10**places for digits in range(2, 10) for places in range(digits)]
_CODES = [
    *(-code for code in _NINES if code > 9.9),
    *(code for code in _NINES if code > 99),
    *(-32768, -32767, 1e20, -1e20, 1e30, -1e30, 9.96921e36),
]


def _gaps(values: np.ndarray, code: float) -> tuple[int, float, bool]:
    """Count a value, and give its distance from the rest of its panels in their own ranges."""
    held = values[:, (values == code).any(axis=0)]
    rest = np.where(held == code, np.nan, held)
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    varied = high > low
    gaps = np.maximum(low - code, code - high)[varied] / (high - low)[varied]
    alien_sign = code < 0 and varied.any() and low[varied].min() >= 0
    return int(np.sum(held == code)), float(np.median(gaps)) if varied.any() else 0, alien_sign


def remove(values: np.ndarray, notes: list[str], act: bool, suspect_any: bool) -> None:
    """Make a usual code missing where it repeats far from the rest. Point out other suspects."""
    extremes = np.concatenate([np.fmin.reduce(values), np.fmax.reduce(values)])
    usual = set(extremes[np.isin(extremes, _CODES)].tolist())
    others = {np.fmin.reduce(extremes), np.fmax.reduce(extremes)} if suspect_any else set()
    for code in sorted(usual | {float(code) for code in others if np.isfinite(code) and code}):
        with np.errstate(all="ignore"):
            count, gap, alien_sign = _gaps(values, code)
        far = code in usual and (gap > 2 or alien_sign)
        if far and count > 1 and act:
            values[values == code] = np.nan
            notes.append(
                f"{code:.9g} is far from the rest, so its {count} cells are taken for missing; "
                f"{option('missing', 'NA')} keeps them"
            )
        elif far or (count > 2 and gap > 10):
            notes.append(
                f"{code:.9g} is far from the rest; if it stands for a missing value, set "
                f"{option('missing', f'{code:.9g}')}"
            )
