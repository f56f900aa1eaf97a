"""Named columns, each of numbers or of text, whatever they were read from."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxseg._input.options import as_list, option
from jaxseg._input.panel import listing
from jaxseg._input.tables import numbers


class Written(NamedTuple):
    """How a table stood in its text, by which later lines are read."""

    first_line: int
    columns: list[int]  # the place of each on a line
    decimal: str
    units: dict[int, str]  # by that place


def unreadable(where: str, name: str, cell: str, what: str = "a finite number") -> str:
    return f"{where}, column {name!r}: {cell!r} is not {what}"


@dataclasses.dataclass
class Table:
    names: list[Any] | None
    numbers: np.ndarray  # NaN wherever a cell is not a number
    is_text: np.ndarray  # by column: mostly not numbers
    has_stray: np.ndarray  # by column: some cell is neither a number nor missing
    text: Callable[[int], pl.Series]  # a column as written, null where it is missing
    where: Callable[[int], str]  # a row, as the user would find it
    notes: list[str] = dataclasses.field(default_factory=list)
    headings: Sequence[Sequence[str]] = ()  # the rows of a header that has several
    objects: Callable[[int], Sequence[Any]] | None = None  # a data frame's own labels
    written: Written | None = None
    # What the format itself declares:
    index: Sequence[int] = ()  # columns that label the rows
    site: Sequence[int] = ()  # the columns of the chromosome, the start and perhaps the end
    zero_based: bool | None = None
    is_sample: bool = False  # one sample, with its signal among other columns

    def __post_init__(self) -> None:
        self.text = functools.lru_cache(16)(self.text)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def columns(self) -> range:
        return range(self.numbers.shape[1])

    def name(self, column: int) -> str:
        named = self.names and self.names[column] != ""
        return str(self.names[column]) if self.names and named else f"column {column + 1}"

    def listed(self, columns: Sequence[int], most: int = 10) -> str:
        return listing([*map(self.name, columns[:most]), *columns[most:]], most)

    def labels(self, column: int) -> Sequence[Any]:
        return self.objects(column) if self.objects else self.text(column).to_list()

    def aliases(self, column: int) -> list[str]:
        parts = [row[column] for row in self.headings if row[column]]
        return [self.name(column), " ".join(parts), *parts] if parts else [self.name(column)]

    def is_whole(self, column: int) -> bool:
        x = self.numbers[:, column]
        return not self.is_text[column] and not any(np.any(np.floor(y) < y) for y in (x[:9], x))

    def groups(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        return groups(*map(self.text, columns))

    def distinct(self, columns: Sequence[int]) -> int:
        return len(self.groups(columns)[1])

    def take(self, rows: np.ndarray, columns: Sequence[int] | None = None) -> "Table":
        """Return the table with all columns, or only some, read from the given rows."""
        if columns is None:
            values = self.numbers[rows]
        else:
            values = self.numbers.copy()
            values[:, columns] = values[rows[:, None], columns]

        def moved(column: int) -> np.ndarray:
            return rows if columns is None or column in columns else np.arange(len(rows))

        return dataclasses.replace(
            self,
            numbers=values,
            text=lambda column: self.text(column).gather(moved(column)),
            where=lambda row: self.where(rows[row] if columns is None else row),
            objects=self.objects and (lambda column: picked(self.labels(column), moved(column))),
        )

    def refuse(self, column: int, bad: np.ndarray, what: str) -> None:
        """Name the first of the cells that are marked, if any, as not being `what`."""
        if bad.any():
            row = int(bad.argmax())
            name = self.name(column)
            cell = self.text(column)[row] or ""
            raise ValueError(
                f"{unreadable(self.where(row), name, cell, what)}; mend it, or set "
                + f"{option('missing', cell)} or " * ("finite" in what)
                + option("ignore", name)
            )

    def require_numbers(self, columns: list[int], missing: Any) -> None:
        """Refuse a stray word or an infinity in these columns."""
        faulty = (self.has_stray | np.isinf(self.numbers).any(axis=0))[columns]
        for column in np.array(columns, int)[faulty].tolist():
            kinds = numbers.parse(self.text(column).fill_null(""), None, ".", as_list(missing))[1]
            bad = (kinds != numbers.MISSING) & ~np.isfinite(self.numbers[:, column])
            self.refuse(column, bad, "a finite number")

    def find(self, wanted: Any) -> list[int]:
        """Return the columns named, or numbered from 1, in an option."""
        return [find(one, self.columns, self.aliases) for one in as_list(wanted)]


def find(wanted: Any, columns: range, aliases: Callable[[int], list[str]]) -> int:
    exact = [c for c in columns if aliases(c)[0] == str(wanted)]
    loose = exact or [c for c in columns if str(wanted).casefold() in map(str.casefold, aliases(c))]
    if len(loose) == 1:
        return loose[0]
    if not loose and str(wanted).isdecimal() and int(wanted) - 1 in columns:
        return int(wanted) - 1
    raise ValueError(
        f"{'several columns are' if loose else 'no column is'} named {wanted!r}; give a number "
        f"from 1 or one of {listing([aliases(c)[0] for c in loose or columns], 10)}"
    )


def groups(*cells: pl.Series) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations as they appear, and give the first row of each."""
    frame = pl.DataFrame({str(i): column for i, column in enumerate(cells)})
    first = frame.with_row_index().select(pl.col("index").first().over(frame.columns))
    rows = first.to_series().to_numpy()
    opens = rows == np.arange(len(rows))
    return (np.cumsum(opens) - 1)[rows], np.flatnonzero(opens)


def are_distinct(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether no two rows have the same pair of numbers."""
    return pl.Series(first * (second.max() + 1) + second).n_unique() == len(first)


def picked(items: Sequence[Any], rows: np.ndarray | list[int]) -> list[Any]:
    return [items[row] for row in np.asarray(rows).tolist()]
