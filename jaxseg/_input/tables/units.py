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


def may_have(cell: str) -> bool:
    return bool(re.match(_CELL, cell))


def split(cells: pl.Series) -> tuple[pl.Series, np.ndarray] | None:
    """Return the cells without their suffix and what to multiply them by, if they are measurements.

    Whole numbers with one letter straight after them, such as 12M, are as likely to be names.
    """
    number, multiple, unit = cells.str.extract_groups(_CELL).struct.unnest()
    suffixes = multiple.fill_null(unit)
    is_measured = cells.filter(number.is_not_null()).str.contains("[., ]").any()
    if not is_measured and suffixes.str.len_chars().max() == 1:
        return None
    if unit.count() and suffixes.drop_nulls().n_unique() > 1:
        return (
            None  # the units differ, so the column stays text, and a note says that it is left out
        )
    factors = multiple.replace_strict(_MULTIPLES, default=1.0, return_dtype=pl.Float64)
    return number.fill_null(cells), factors.fill_null(1.0).to_numpy()
