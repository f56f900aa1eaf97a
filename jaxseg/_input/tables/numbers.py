"""Reading cells as numbers, in whichever convention the file follows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxseg._input.options import option
from jaxseg._input.tables import units

MISSING = 0
NUMBER = 1
TEXT = 2
_MISSING = [
    *("", "na", "n/a", "n.a.", "n.a", "(na)", "<na>", "nan", "-nan", "nat", "nd", "n.d."),
    *("null", "none", "nil", "missing", "\\n", "#n/a", "#na", "#null!", "#div/0!", "#value!"),
    *("#num!", "-", "--", "---", "–", "—", ".", "..", "...", "…", "?", ":"),
]
# Statistical offices mark provisional, estimated and withheld values. No letter here is a scale.
_LETTERS = "[bcdefinprsuz]"
_FLAG = rf"(?: {_LETTERS}{{1,3}}| [A-FPR]| ?[(\[][a-zA-Z]{{1,2}}[)\]]| ?[*†‡#]+)"
_FLAGGED = rf"^(.*\d){_FLAG}$|^(.*(?:[.,]\d+|\d{{3}}))[eprEPR]$"
_NO_FLAG = r" (?:bn|B|feb|sep|dec)$"
_WITHHELD = r"^(?:(?::|\.\.+) ?@?[a-z]{1,3}|[(\[][a-z][)\]])$"
_HOPEFUL = r"^[^a-zA-Z0-9]*[0-9][^-/:]*(?:[eE]-[0-9]+[^-/:]*)?-?$"
_GROUPED = r"^[-+]?[1-9]\d{0,2}(?:\d?%s\d{2,3})*%s\d{3}%s$"
_SPACES = "[ \u00a0\u202f\u2009'’]"


class Parsed(NamedTuple):
    values: np.ndarray  # or NaN
    kinds: np.ndarray  # MISSING, NUMBER or TEXT
    decimal: str


def _grouped(mark: str, decimals: str = "") -> str:
    return _GROUPED % (f"[{mark}]", f"[{mark}]", decimals)


def _tidy(cells: pl.Series) -> pl.Series:
    """Remove what only dresses a number: currency, percent, spaces between thousands."""
    cells = cells.str.replace(r'^="(.*)"$', "$1").str.replace("^[−–]", "-")
    cells = cells.str.replace(r"^\((.*\d.*)\)$", "-$1").str.replace(r"^([-+]?)[$€£¥]\s?", "$1")
    cells = cells.str.replace(r"\s?[%$€£]$", "").str.replace(r"^([\d.,]+)-$", "-$1")
    spaced = cells.str.contains(rf"^[-+]?\d{{1,3}}(?:{_SPACES}\d{{3}})+(?:[.,]\d+)?$")
    return cells.str.replace_all(_SPACES, "").zip_with(spaced, cells)


def _decimal_mark(cells: pl.Series, separator: str | None) -> str:
    """Tell the decimal mark from the cells that can be read in only one way."""
    votes = {".": 0, ",": 0}
    unclear = []
    for mark, other in (".,", ",."):
        single = cells.str.contains(rf"^[-+]?\d*[{mark}]\d+(?:[eE][-+]?\d+)?$")
        either = single & cells.str.contains(_grouped(mark))
        both = cells.str.contains(_grouped(other, rf"[{mark}]\d+"))
        repeated = cells.str.contains(_grouped(other)) & (cells.str.count_matches(f"[{other}]") > 1)
        votes[mark] = int(((single & ~either) | both | repeated).sum())
        if mark == "," or separator == ";":
            unclear += cells.filter(either).head(1).to_list()
    if unclear and not any(votes.values()):
        raise ValueError(
            f"{unclear[0]!r} could have a decimal mark or a thousands separator, and no other cell "
            f"settles it; set {option('decimal', '.')} or {option('decimal', ',')}"
        )
    return "," if votes[","] > votes["."] else "."


def _dressed(
    cells: pl.Series, separator: str | None, decimal: str | None, doubt: bool
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the numbers in cells that are not plain, whether each had a flag, and their mark."""
    flagged = cells.str.contains(r"[a-zA-Z)\]*†‡#]$")
    if flagged.any():
        flagged = cells.str.contains(_FLAGGED) & ~cells.str.contains(_NO_FLAG)
        cells = cells.str.replace(_FLAGGED, "${1}${2}").zip_with(flagged, cells)
    cells = _tidy(cells)
    decimal = decimal or (_decimal_mark(cells, separator) if doubt else ".")
    thousands = "," if decimal == "." else "."
    grouped = cells.str.contains(_grouped(thousands, rf"(?:[{decimal}]\d+)?"))
    cells = cells.str.replace_all(thousands, "", literal=True).zip_with(grouped, cells)
    if decimal == ",":
        cells = cells.str.replace_all(".", "x", literal=True).str.replace(",", ".", literal=True)
    return cells.cast(pl.Float64, strict=False).to_numpy(), flagged.to_numpy(), decimal


def codes(missing: Sequence[Any]) -> np.ndarray:
    """Return those spellings of a missing value that are numbers."""
    spellings = pl.Series([str(word) for word in missing], dtype=pl.String)
    return spellings.cast(pl.Float64, strict=False).drop_nulls().to_numpy()


def parse(
    cells: pl.Series,
    separator: str | None,
    decimal: str | None,
    missing: Sequence[Any],
    notes: list[str] | None = None,
    unit: str | None = None,
) -> Parsed:
    if unit is not None:
        cells, factors = units.removed(cells, unit)
        parsed = parse(cells, separator, decimal, missing, notes)
        return parsed._replace(values=parsed.values * factors)
    plain = cells.cast(pl.Float64, strict=False)
    values = plain.to_numpy(writable=True)
    # A point is only in doubt where commas are about, so most files never leave the fast path.
    doubt = decimal == "," or separator == ";"
    doubt = doubt or bool(cells.filter(plain.is_null()).str.contains(r"^\W*\d[\d.\s'’]*,\d").any())
    rest = np.arange(len(cells)) if doubt else np.flatnonzero(plain.is_null().to_numpy())
    # Dates and names are the bulk of the rest, and cannot be mended into numbers.
    rest = rest[cells.gather(rest).str.contains(_HOPEFUL).to_numpy()]
    if len(rest):
        values[rest], flagged, decimal = _dressed(cells.gather(rest), separator, decimal, doubt)
        marked = rest[flagged & ~np.isnan(values[rest])]
        if len(marked) and notes is not None:
            example = cells[int(marked[0])]
            notes.append(f"dropped the flags of {len(marked)} numbers, as in {example!r}")
    coded = np.isin(values, codes(missing))
    values[coded] = np.nan
    kinds = np.full(len(cells), NUMBER, np.int8)
    failed = np.flatnonzero(np.isnan(values))
    words = cells.gather(failed).str.to_lowercase()
    spellings = [*_MISSING, *(str(word).lower() for word in missing)]
    absent = (words.is_in(spellings) | words.str.contains(_WITHHELD)).to_numpy() | coded[failed]
    kinds[failed] = np.where(absent, MISSING, TEXT)
    return Parsed(values, kinds, decimal or ".")
