"""Writing files whole or not at all, and never over an input."""

import contextlib
import os
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import polars as pl

PathArg = str | os.PathLike[str]
TABLE_FORMATS = (".csv", ".tsv", ".parquet")
RESULT_FORMATS = (".json", ".seg", ".bed", ".npy", *TABLE_FORMATS)


def check_output(path: PathArg, formats: Sequence[str], inputs: Sequence[Path] = ()) -> Path:
    """Refuse a path that cannot take the output, so that no work is done for nothing."""
    path = Path(path)
    if any(path.exists() and source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"{path} is an input, and would be overwritten; choose another name")
    if formats and path.suffix.lower() not in formats:
        raise ValueError(
            f"cannot tell the format of {path}; end its name with one of {', '.join(formats)}"
        )
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder, or its folder does not exist")
    return path


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and move it into place if all goes well."""
    path = path.resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def inert(frame: "pl.DataFrame") -> "pl.DataFrame":
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    import polars as pl

    def escape(text: pl.Series) -> pl.Series:
        return text.zip_with(
            text.cast(pl.Float64, strict=False).is_finite().fill_null(False),
            text.str.replace(r"^([=+\-@\t\r])", "'$1"),
        )

    frame = frame.with_columns(
        escape(frame[name]) for name, kind in frame.schema.items() if kind == pl.String
    )
    frame.columns = escape(pl.Series(frame.columns)).to_list()
    return frame


def write_array(array: np.ndarray, path: Path) -> None:
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.save(file, array)


def write_table(frame: "pl.DataFrame", path: Path, header: bool = True) -> None:
    """Write Parquet or CSV by the path's ending, and tab-separated text for any other."""
    with atomic(path) as temporary:
        if (suffix := path.suffix.lower()) == ".parquet":
            frame.write_parquet(temporary)
        else:
            inert(frame).write_csv(
                temporary, separator="," if suffix == ".csv" else "\t", include_header=header
            )
