"""Reading cells as numbers, in whichever convention the file follows."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxseg._input.options import option

MISSING, NUMBER, TEXT = 0, 1, 2
_MISSING = [
    *("", "na", "n/a", "n.a.", "n.a", "(na)", "<na>", "nan", "-nan", "nat", "nd", "n.d."),
    *("null", "none", "nil", "missing", "\\n", "#n/a", "#na", "#null!", "#div/0!", "#value!"),
    *("#num!", "-", "--", "–", "—", ".", "..", "...", "…", "?", ":"),
]
_GROUPED = r"^[-+]?[1-9]\d{0,2}(?:\d?%s\d{2,3})*%s\d{3}%s$"
_SPACES = "[ \u00a0\u202f\u2009'’]"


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
    votes, unclear = {".": 0, ",": 0}, []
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


def parse(
    cells: pl.Series, separator: str | None, decimal: str | None, missing: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's number, or NaN, and whether it is MISSING, a NUMBER or TEXT."""
    plain = cells.cast(pl.Float64, strict=False)
    values = plain.to_numpy(writable=True)
    # A point is only in doubt where commas are about, so most files never leave the fast path.
    doubt = (
        decimal == ","
        or separator == ";"
        or bool(cells.filter(plain.is_null()).str.contains(r"^\W*\d[\d. ]*,\d").any())
    )
    rest = np.arange(len(cells)) if doubt else np.flatnonzero(plain.is_null().to_numpy())
    others = _tidy(cells.gather(rest))
    decimal = decimal or (_decimal_mark(others, separator) if doubt else ".")
    thousands = "," if decimal == "." else "."
    grouped = others.str.contains(_grouped(thousands, rf"(?:[{decimal}]\d+)?"))
    others = others.str.replace_all(thousands, "", literal=True).zip_with(grouped, others)
    if decimal == ",":
        others = others.str.replace_all(".", "x", literal=True).str.replace(",", ".", literal=True)
    values[rest] = others.cast(pl.Float64, strict=False).to_numpy()

    if missing:
        numeric = (
            pl.Series(list(missing), dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
        )
        values[np.isin(values, numeric.to_numpy())] = np.nan
    kinds = np.full(len(cells), NUMBER, np.int8)
    failed = np.flatnonzero(np.isnan(values))
    words = cells.gather(failed).str.to_lowercase()
    absent = words.is_in([*_MISSING, *map(str.lower, missing)]).to_numpy()
    if missing:
        absent = absent | plain.gather(failed).is_not_null().to_numpy() & (decimal == ".")
    kinds[failed] = np.where(absent, MISSING, TEXT)
    return values, kinds
