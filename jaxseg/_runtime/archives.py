"""Versioned .npz files of arrays under a JSON header, written atomically, without pickle."""

import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxseg._runtime import files, limits

_T = TypeVar("_T")


def save(
    path: Path, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    text = json.dumps({"format": f"jaxseg.{kind}", "version": version, **header})
    with files.atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def load(
    path: files.PathArg, kind: str, version: int, restore: Callable[[dict[str, Any], Any], _T]
) -> _T:
    """Return what `restore` makes of the header and the arrays, in any version up to this one."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
            size = sum(entry.file_size for entry in stored.zip.infolist()) if stored.zip else 0
            limits.require_memory(size, f"loading {path}", "use a machine with more")
            header = json.loads(stored["header"].tobytes())
            if header["format"] != f"jaxseg.{kind}":
                raise ValueError(f"it says that it is a {header['format']}")
            if header["version"] in range(1, version + 1):
                return restore(header, stored)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not a jaxseg {kind.lower()}, or is truncated or damaged ({error}); save it "
            "again"
        ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads up to {version}; "
        "upgrade jaxseg"
    )
