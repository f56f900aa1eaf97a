"""Named columns, each of numbers or of text, whatever they were read from."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from jaxseg._input.options import as_list, option
from jaxseg._input.panel import listing
from jaxseg._input.tables import numbers, times

_LOOSE_TIMES = (
    "t step visit wave cycle round trial session frame epoch ts times timems timesec seconds "
    "minutes hours days weeks months elapsed depth"
)
# Column names, reduced to lower-case letters and digits, that give a column its role.
ROLES = {
    "chromosome": "chr chrom chromosome chromosomename chrname seqnames seqname contig",
    "start": "start startpos startposition startbp locstart chromstart position pos bp medianbp "
    "physicalposition maploc location basepair coordinate posbp positionbp",
    "end": "end endpos endposition endbp locend chromend stop",
    "arm": "arm",
    "year": "year yr years jahr annee année año anno fiscalyear",
    "quarter": "quarter qtr",
    "month": "month mon monat mois mes",
    "day": "day",
    "hour": "hour",
    "time": "date dates time timestamp datetime period week datum fecha observationdate "
    f"timeperiod yearmonth timepoint {_LOOSE_TIMES}",
    "row": "index row rowid rownames obs unnamed0 indexlevel0",
    "panel": "id panel series sample name code fips fipscode unit entity variable sampleid "
    "seriesid panelid probe probeid snp gene clone patient subject",
    "value": "value values obsvalue log2",
}
_ROLE_OF = {name: role for role, names in ROLES.items() for name in names.split()}
# Names that measurements bear too: a blood pressure, a temperature, a depth.
_AMBIGUOUS = {"bp", *_LOOSE_TIMES.split()}
_CERTAIN = {"time", "timestamp", "datetime", "date", "position", "year", "chromosome"}
_NOISE = re.compile(r"\(.*\)|[\W_]")


def _reduced(name: Any) -> str:
    return _NOISE.sub("", str(name).lower())


def role_of(name: Any) -> str | None:
    return _ROLE_OF.get(_reduced(name))


@dataclasses.dataclass
class Table:
    names: list[Any] | None
    numbers: np.ndarray  # NaN wherever a cell is not a number
    is_text: np.ndarray  # by column: mostly not numbers
    has_stray: np.ndarray  # by column: some cell is neither a number nor missing
    text: Callable[[int], pl.Series]  # a column as written, null where it is missing
    where: Callable[[int], str]  # a row, as the user would find it
    notes: list[str]
    headings: Sequence[Sequence[str]] = ()  # the rows of a header that has several
    objects: Callable[[int], Sequence[Any]] | None = None  # a data frame's own labels
    index: Sequence[int] = ()  # columns that came from a data frame's index
    is_bed: bool = False  # its first columns are a chromosome, a 0-based start and an end

    def name(self, column: int) -> str:
        return (
            str(self.names[column])
            if self.names and self.names[column] != ""
            else f"column {column + 1}"
        )

    def listed(self, columns: Sequence[int]) -> str:
        return listing([self.name(column) for column in columns], 10)

    def labels(self, column: int) -> Sequence[Any]:
        return self.objects(column) if self.objects else self.text(column).to_list()

    def aliases(self, column: int) -> list[str]:
        return [self.name(column), *(row[column] for row in self.headings if row[column])]

    def roles(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {role: [] for role in ROLES}
        doubted = []
        for column in range(len(self.names or ())):
            if named := list(filter(role_of, self.aliases(column))):
                name = _reduced(named[-1])
                if _ROLE_OF[name] == "value" or not self._is_measured(column, name):
                    found[_ROLE_OF[name]].append(column)
                elif _ROLE_OF[name] == "start":
                    doubted.append(column)
        if found["chromosome"]:  # probes may come in any order
            whole = [c for c in doubted if not np.any(self.numbers[:, c] % 1 > 0)]
            found["start"] = found["start"] + whole or doubted
        return found

    def _is_measured(self, column: int, name: str) -> bool:
        """Say whether a column's values belie a name that would make it a label."""
        x = self.numbers[np.isfinite(self.numbers[:, column]), column]
        if self.is_text[column] or name in _CERTAIN or times.is_orderly(x):
            return False
        if name == "id" and all(re.fullmatch("[A-Z]{2}", str(n)) for n in (self.names or ())[1:]):
            return column > 0  # Idaho
        return bool(np.any(x % 1 > 0)) or name in _AMBIGUOUS

    def require_numbers(self, columns: list[int], missing: Any, source: str = "") -> None:
        """Name the first cell of these columns that is a stray word or infinite."""
        faulty = (self.has_stray | np.isinf(self.numbers).any(axis=0))[columns]
        if not faulty.any():
            return
        column = columns[int(faulty.argmax())]
        cells, values = self.text(column).fill_null(""), self.numbers[:, column]
        written = numbers.parse(cells, None, ".", as_list(missing))[1] != numbers.MISSING
        row = int(np.argmax(written & ~np.isfinite(values)))
        raise ValueError(
            f"{source}{self.where(row)}, column {self.name(column)!r}: {cells[row]!r} is not a "
            f"finite number; mend it, or set {option('missing', cells[row])} or "
            f"{option('ignore', self.name(column))}"
        )

    def find(self, wanted: Any) -> list[int]:
        """Return the columns named, or numbered from 1, in an option."""
        return [self._find(one) for one in as_list(wanted)]

    def _find(self, wanted: Any) -> int:
        columns = range(self.numbers.shape[1])
        exact = [c for c in columns if self.name(c) == str(wanted)]
        loose = exact or [
            c for c in columns if str(wanted).casefold() in map(str.casefold, self.aliases(c))
        ]
        if len(loose) == 1:
            return loose[0]
        if not loose and str(wanted).isdigit() and int(wanted) - 1 in columns:
            return int(wanted) - 1
        raise ValueError(
            f"{'several columns are' if loose else 'no column is'} named {wanted!r}; give a number "
            f"from 1 or one of {self.listed(loose or columns)}"
        )
