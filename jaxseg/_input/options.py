"""What a user can say about a table when it cannot be told from the table itself."""

import dataclasses
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from jaxseg._runtime import checks

Column = str | int
LAYOUTS = ("auto", "rows", "columns", "long")


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    layout: str = "auto"
    position: Column | Sequence[Column] = ()
    panel: Column | Sequence[Column] = ()
    value: Column | Sequence[Column] = ()
    ignore: Column | Sequence[Column] = ()
    covariates: Column | Sequence[Column] = ()
    header: bool | None = None
    skip_rows: int = 0
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    missing: str | Sequence[str] = ()
    sheet: str | int | None = None
    chromosomes: bool = True
    arms: Mapping[Any, int] | str | PathLike[str] | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "ReadOptions":
        known = [field.name for field in dataclasses.fields(cls)]
        if unknown := sorted(set(options) - set(known)):
            raise TypeError(
                f"unknown option {unknown[0]!r}; the reading options are {', '.join(known)}"
            )
        return cls(**options)

    def __post_init__(self) -> None:
        checks.choice(self.layout, "layout", LAYOUTS)
        checks.whole(self.skip_rows, "skip_rows", 0)
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if self.separator is not None and len(self.separator) != 1:
            raise ValueError(f"separator must be one character, got {self.separator!r}")


def as_list(value: Any) -> list[Any]:
    return [value] if isinstance(value, str | int) else list(value)


def option(name: str, value: str) -> str:
    """Spell an option for both Python and the command line."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {value!r})"
