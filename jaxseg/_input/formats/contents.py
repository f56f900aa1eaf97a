"""A file's bytes, unpacked, if there is room to parse them."""

import bz2
import contextlib
import gzip
import importlib
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from jaxseg._input.options import option
from jaxseg._input.panel import listing
from jaxseg._runtime import limits

_BYTES_PER_BYTE = 8  # the least memory that parsing takes, for each byte of text
_PACKED: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_NOT_THE_FILE = (MemoryError, ImportError, PermissionError, Warning)  # as -W error raises them
_ABOUT_THE_DATA = re.compile(r"(?i)(^|/)(\.|__MACOSX)|readme|metadata|licen[cs]e|\.(pdf|html?|md)$")


def require_room(size: float, work: str) -> None:
    """Refuse early, since Polars aborts the process where it cannot allocate."""
    with contextlib.suppress(ImportError):  # not on Windows
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        if any(cap != resource.RLIM_INFINITY for cap in caps):
            size *= 2  # allocators keep the addresses of what they have freed
    limits.require_memory(size, work, "convert it to .npy, Zarr or HDF5, which are read in blocks")


def library(name: str, path: Path) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ValueError(
            f"reading {path} needs {error.name}: install it, or jaxseg's 'formats' extra"
        ) from error


@contextlib.contextmanager
def parsing(path: Path, what: str) -> Iterator[None]:
    """Report whatever another library raises on a damaged file as one kind of error."""
    import polars as pl

    try:
        yield
    except _NOT_THE_FILE:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not {what} ({str(error)[:200]}); write it again"
        ) from error


def chosen(path: Path | str, wanted: Any, names: Sequence[str], likely: Sequence[str]) -> str:
    """Return the part of a file that `sheet` names, or else its only likely one."""
    if str(wanted) in names or (wanted is None and len(likely) == 1):
        return likely[0] if wanted is None else str(wanted)
    if not names:
        raise ValueError(f"{path} holds no table or array of numbers")
    raise ValueError(
        f"{path} holds {listing(likely if wanted is None and likely else names, 20)}; choose one "
        f"with {option('sheet', 'NAME')}"
    )


def _drained(stream: IO[bytes], path: Path) -> bytes:
    parts = io.BytesIO()
    while part := stream.read(2**24):
        parts.write(part)
        require_room(parts.tell() * _BYTES_PER_BYTE, f"reading {path}")
    return parts.getvalue()


def load(path: Path) -> bytes:
    """Return the contents of a file, or of standard input for "-", unpacked if compressed."""
    if str(path) == "-":
        raw = _drained(sys.stdin.buffer, Path("standard input"))
    else:
        require_room(path.stat().st_size * _BYTES_PER_BYTE, f"reading {path}")
        with path.open("rb") as file:
            raw = file.read() if path.is_file() else _drained(file, path)
    for kind, (mark, unpack) in _PACKED.items():
        if re.match(mark, raw):
            try:
                return _drained(unpack(io.BytesIO(raw)), path)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(
                    f"{path} is a truncated or damaged {kind} file ({error}); fetch it again"
                ) from error
    return raw


def member(archive: zipfile.ZipFile, path: Path, wanted: Any) -> tuple[str, bytes]:
    """Return the name and contents of the data in a zip file."""
    names = [name for name in archive.namelist() if not name.endswith("/")]
    name = chosen(path, wanted, names, [n for n in names if not _ABOUT_THE_DATA.search(n)] or names)
    size = archive.getinfo(name).file_size
    require_room(size * _BYTES_PER_BYTE, f"unpacking {path}")
    with parsing(path, "a zip file"):
        return name, archive.read(name)
