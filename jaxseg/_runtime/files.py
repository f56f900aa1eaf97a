"""Writing files whole or not at all, and never over an input."""

import contextlib
import io
import os
import shutil
import stat
import tempfile
import types
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, cast

if TYPE_CHECKING:
    import numpy as np
    import polars as pl

PathArg = str | os.PathLike[str]
TABLE_FORMATS = (".csv", ".tsv", ".parquet")
RESULT_FORMATS = (".json", ".seg", ".bed", ".npy", *TABLE_FORMATS)
_CELLS_AT_ONCE = 2**22
UNFINISHED: set[Path] = set()  # temporary files, for whoever must end the process at once


def _is_stream(path: Path) -> bool:
    """Say whether a path leads to a pipe, a device or standard output, which must stay in place."""
    if not path.exists() or path.is_dir():
        return False
    with contextlib.suppress(OSError):
        if os.path.samestat(path.stat(), os.fstat(1)) and path.is_symlink():
            return True
    return not path.is_file()


def _require_writable(path: Path) -> None:
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise PermissionError(f"cannot write {path}: it is read-only; choose another name")
    folder = path.resolve().parent
    if not _is_stream(path) and not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {path}: {folder} is read-only, or does not exist")


def check_output(path: PathArg, formats: Sequence[str], inputs: Sequence[Path] = ()) -> Path:
    """Refuse a path that cannot take the output, so that no work is done for nothing."""
    path = Path(path)
    if any(path.exists() and source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"{path} is an input, and would be overwritten; choose another name")
    takes_text = ".tsv" in formats and not path.suffix and _is_stream(path)
    if formats and path.suffix.lower() not in formats and not takes_text:
        raise ValueError(
            f"cannot tell the format of {path}; end its name with one of {', '.join(formats)}"
        )
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder, or its folder does not exist")
    _require_writable(path)
    return path


def _replace(path: Path, temporary: Path) -> None:
    with temporary.open("rb+") as written:
        os.fsync(written.fileno())
    if path.exists():
        old = path.stat()
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError, AttributeError):  # not everyone may, nor Windows
                os.chown(temporary, *owner)
        temporary.chmod(stat.S_IMODE(old.st_mode))
    temporary.replace(path)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary file, and give `path` its contents if all goes well."""
    _require_writable(path)
    is_stream = _is_stream(path)
    target = path.resolve()
    folder = Path(tempfile.gettempdir()) if is_stream else target.parent
    temporary = folder / f".{uuid.uuid4().hex}{path.suffix}"
    UNFINISHED.add(temporary)
    try:
        temporary.touch(0o600 if path.exists() else 0o666, exist_ok=False)
        yield temporary
        if is_stream:
            with temporary.open("rb") as written, path.open("ab") as stream:
                shutil.copyfileobj(written, stream)
        else:
            _replace(target, temporary)
    except BrokenPipeError:
        raise
    except OSError as error:
        failure = type(error)(
            f"cannot write {path}: {error.strerror or error}; make room, or choose another place"
        )
        raise failure from error
    finally:
        temporary.unlink(missing_ok=True)
        UNFINISHED.discard(temporary)


def inert(frame: "pl.DataFrame") -> "pl.DataFrame":
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    Such text after apostrophes gets one more, so that different names stay different.
    """
    import polars as pl

    def escape(text: pl.Series) -> pl.Series:
        return text.zip_with(
            text.cast(pl.Float64, strict=False).is_finite().fill_null(False),
            text.str.replace(r"^('*[=+\-@\t\r])", "'$1"),
        )

    frame = frame.with_columns(
        escape(frame[name]) for name, kind in frame.schema.items() if kind == pl.String
    )
    frame.columns = escape(pl.Series(frame.columns)).to_list()
    return frame


def write_array(array: "np.ndarray", path: Path) -> None:
    import numpy as np

    with atomic(path) as temporary, temporary.open("wb") as file:
        # Given the file itself, NumPy writes through C's stdio, which can fail in silence.
        np.save(cast(IO[bytes], types.SimpleNamespace(write=file.write)), array)


def write_table(frame: "pl.DataFrame", path: Path, header: bool = True) -> None:
    """Write Parquet or CSV by the path's ending, and tab-separated text for any other."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        # Python does the writing, since Polars reports a failure in ways of its own.
        suffix = path.suffix.lower()
        if suffix == ".parquet":
            packed = io.BytesIO()
            frame.write_parquet(packed)
            file.write(packed.getbuffer())
        else:
            write_text(inert(frame), file, "," if suffix == ".csv" else "\t", header)


def write_text(frame: "pl.DataFrame", file: IO[bytes], separator: str, header: bool) -> None:
    step = max(_CELLS_AT_ONCE // max(frame.width, 1), 1)
    for start in range(0, max(frame.height, 1), step):
        part = frame.slice(start, step)
        text = part.write_csv(separator=separator, include_header=header and not start)
        rest = memoryview(text.encode())
        while rest:  # an unbuffered file may take only a part
            rest = rest[file.write(rest) :]
