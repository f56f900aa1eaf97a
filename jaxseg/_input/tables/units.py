"""Columns whose numbers carry a unit, as in 151.4 W, or a multiple, as in 1.25M."""

import re

import numpy as np
import polars as pl

_MULTIPLES = {"k": 1e3, "K": 1e3, "M": 1e6, "B": 1e9, "bn": 1e9, "T": 1e12}
_UNIT = (
    r"(?:[kKMGT]i?|[cmµunh])?(?:B|bps|b/s|B/s|Wh?|V|A|Hz|Pa|m|g|s|[lL])"
    r"|°?[CF]|rpm|RPM|dBm?|bar|pp[mb]"
)
_CELL = rf"^([-+]?[\d.,]*\d)(?:({'|'.join(_MULTIPLES)})| ?({_UNIT}))$"


def of(cells: pl.Series, is_first: bool) -> str | None:
    """Return the unit of a column of measurements, "" if they have multiples, and otherwise None.

    Whole numbers with one letter straight after them, such as 12M, are as likely to be names. So
    are times such as "2 s" in the first column. Units that differ leave a column text.
    """
    tried = cells.gather_every(len(cells) // 8 + 1, min(len(cells) - 1, 1)).to_list()
    tried = [cell for cell in tried if re.match(_CELL, cell)]
    if not tried or (is_first and any(cell.endswith("s") for cell in tried)):
        return None
    number, multiple, unit = cells.str.extract_groups(_CELL).struct.unnest()
    suffixes = multiple.fill_null(unit).drop_nulls()
    is_measured = cells.filter(number.is_not_null()).str.contains("[., ]").any()
    are_names = not is_measured and suffixes.str.len_chars().max() == 1
    if are_names or 4 * len(suffixes) < len(cells) or (unit.count() and suffixes.n_unique() > 1):
        return None
    return suffixes[0] if unit.count() else ""


def removed(cells: pl.Series, unit: str) -> tuple[pl.Series, np.ndarray]:
    """Return the cells without that unit or their multiples, and what to multiply them by."""
    number, multiple, written_unit = cells.str.extract_groups(_CELL).struct.unnest()
    factors = multiple.replace_strict(_MULTIPLES, default=1.0, return_dtype=pl.Float64)
    fits = (written_unit == unit if unit else multiple.is_not_null()).fill_null(False)
    return number.zip_with(fits, cells), factors.fill_null(1.0).to_numpy()
