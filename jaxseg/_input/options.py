"""What a user can say about a table when it cannot be told from the table itself."""

import dataclasses
import re
import shlex
import warnings
from collections.abc import Collection, Mapping, Sequence
from os import PathLike
from typing import Any

from jaxseg._runtime import checks

Column = str | int
LAYOUTS = ("auto", "rows", "columns", "long")
FOR_TEXT = ("header", "skip_rows", "separator", "encoding")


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
        unknown = sorted(set(options) - set(known))
        if unknown:
            raise TypeError(
                f"unknown option {unknown[0]!r}; the reading options are {', '.join(known)}"
            )
        columns = ("position", "panel", "value", "ignore", "covariates", "missing")
        lists = {name: as_list(given) for name, given in options.items() if name in columns}
        return cls(**{**options, **lists})

    def __post_init__(self) -> None:
        checks.choice(self.layout, "layout", LAYOUTS)
        checks.whole(self.skip_rows, "skip_rows", 0)
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if self.separator is not None and len(self.separator) != 1:
            raise ValueError(f"separator must be one character, got {self.separator!r}")

    def _given(self) -> list[str]:
        fields = dataclasses.fields(self)
        return [f.name for f in fields if getattr(self, f.name) not in (f.default, None, [])]

    def require_only(self, usable: Collection[str], what: str) -> None:
        unused = [name for name in self._given() if name not in usable]
        if unused:
            raise TypeError(f"{unused[0]} is an option for tables, and has no meaning for {what}")

    def warn_of(self, idle: Collection[str], what: str) -> None:
        for name in self._given():
            if name in idle:
                warnings.warn(f"{name} does not apply to {what}, and is ignored", stacklevel=2)


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, str | int | float) else list(value)


def option(name: str, value: str | int) -> str:
    """Spell an option for both Python and the command line."""
    joint = "=" if str(value).startswith("-") else " "  # or the value would pass for a flag
    return f"{name}={value!r} (--{name.replace('_', '-')}{joint}{shlex.quote(str(value))})"


def holds_segments(path: PathLike[str]) -> bool:
    """Say so by the name. ichorCNA's .cna.seg has bins."""
    return bool(re.search(r"(?i)(?<!\.cna)\.(seg|cns)(\.txt)?(\.(b?gz|bz2|xz|zip))?$", str(path)))
