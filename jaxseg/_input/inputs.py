"""From anything that a user may pass as data to a source of panels."""

import dataclasses
import glob
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxseg._input import sources
from jaxseg._input.formats import stores
from jaxseg._input.options import FOR_TEXT, ReadOptions
from jaxseg._input.panel import Panel
from jaxseg._runtime import checks, limits
from jaxseg._runtime.cores import require_own_threads

_LIBRARIES = ("pandas", "polars", "xarray", "anndata", "pyarrow")
# What a folder may hold one of for each sample, best first.
_SAMPLE_FILES = r"cnr cnn denoisedCR\.tsv correctedDepth\.txt counts\.tsv regions\.bed bedgraph wig"


def _samples_in(folder: Path) -> list[Path]:
    held = sorted(folder.iterdir()) if folder.is_dir() else []
    kinds = (re.compile(rf"(?i)[^.].*\.{kind}(\.gz)?") for kind in _SAMPLE_FILES.split())
    return next(filter(None, ([p for p in held if kind.fullmatch(p.name)] for kind in kinds)), [])


def paths_in(data: Any) -> list[Path]:
    """Return the files that `data` names, if it is a path, a pattern or a list of them."""
    items = data if isinstance(data, list | tuple) else [data]
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return []
    paths: list[Path] = []
    for path in (Path(item).expanduser() for item in items):
        exists = path.exists() or str(path) == "-"
        matches = [path] if exists else sorted(map(Path, glob.glob(str(path))))
        if not matches:
            raise FileNotFoundError(
                f"no such file: {str(path)[:200]!r}; data must be numbers, a table or the path of "
                "one"
            )
        paths += _samples_in(path) or matches
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("the same file is given twice; give each one once")
    return paths


def _from_panel(panel: Panel) -> sources.Source:
    return sources.labelled(sources.from_array(checks.numbers(panel.values, "the data")), panel)


def _from_paths(paths: list[Path], options: ReadOptions) -> sources.Source:
    kind = stores.kind_of(paths[0]) if len(paths) == 1 else None
    if kind:
        return stores.read(paths[0], kind, options)
    from jaxseg._input.formats import files, frames  # Polars is slow to import

    several = [path for path in paths if stores.kind_of(path)]
    if several:
        raise ValueError(
            f"{several[0]} is an array store, and only tables with chromosomes are joined; give it "
            "on its own"
        )
    if len(paths) == 1 and paths[0].is_dir() and any(paths[0].rglob("*.parquet")):
        return _from_panel(files.of_table(frames.from_parquet(b"", paths[0], options), options))
    folders = [path for path in paths if path.is_dir()]
    if folders:
        raise ValueError(
            f"{folders[0]} is a folder with no Zarr store, Parquet files or files of samples; name "
            "the files"
        )
    return _from_panel(files.read(paths, options))


def _from_object(data: Any, library: str, options: ReadOptions) -> sources.Source:
    from jaxseg._input.formats import files, frames, labelled

    is_frame = library in ("pandas", "polars", "pyarrow")
    options.warn_of(FOR_TEXT + ("sheet",) * is_frame, type(data).__name__)
    if is_frame:
        table = (frames.from_pandas if library == "pandas" else frames.from_polars)(data, options)
        return _from_panel(files.of_table(table, options))
    if library == "xarray":
        source = labelled.from_xarray(data, options)
    else:
        source = labelled.from_anndata(*labelled.part_of(data, options), options, np.dtype(float))
    return dataclasses.replace(source, in_memory=True)


def _open(data: Any, options: ReadOptions) -> sources.Source:
    if isinstance(data, sources.Source):  # opened ahead, with the same options
        return data
    paths = paths_in(data)
    if paths:
        return dataclasses.replace(_from_paths(paths, options), paths=tuple(paths))
    packages = (kind.__module__.split(".")[0] for kind in type(data).__mro__)
    library = next(filter(_LIBRARIES.__contains__, packages), None)
    if library:
        return _from_object(data, library, options)
    options.require_only(() if isinstance(data, Panel) else ("layout",), type(data).__name__)
    if isinstance(data, Mapping):
        raise TypeError("a mapping is not a table; make a pandas or Polars DataFrame of it")
    if isinstance(data, Panel):
        return _from_panel(data)
    if isinstance(data, jax.core.Tracer):
        raise TypeError(
            "segment runs on the host; under jit, vmap or grad use detect, or the solvers"
        )
    transposed = options.layout == "columns"
    if isinstance(data, jax.Array) and not data.is_fully_addressable:
        raise ValueError("this array spans processes; pass each process its own panels, with mesh=")
    if isinstance(data, np.memmap):
        source = sources.from_array(data, transposed)
        return dataclasses.replace(source, paths=(Path(data.filename),) if data.filename else ())
    is_array = hasattr(data, "shape") and isinstance(getattr(data, "dtype", None), np.dtype)
    if is_array and not isinstance(data, np.ndarray | np.generic):
        return sources.from_array(data.toarray() if hasattr(data, "toarray") else data, transposed)
    listed = isinstance(data, list | tuple | range)
    of_blocks = listed and len(data) and len(getattr(data[0], "shape", ())) == 2
    is_whole = listed or isinstance(data, bytes) or hasattr(data, "__array__")
    if of_blocks or (isinstance(data, Iterable) and not is_whole):
        return sources.from_stream(data, transposed)
    return sources.from_array(checks.numbers(data, "the data"), transposed)


def open_source(data: Any, options: Mapping[str, Any], progress: bool = False) -> sources.Source:
    require_own_threads()
    limits.reuse_freed_memory()
    return dataclasses.replace(_open(data, ReadOptions.of(options)), shows_progress=progress)


def read_panel(data: Any, **options: Any) -> Panel:
    """Read a file, one file for each sample, or a labelled object as positions by panels.

    The format, encoding, separator, header and layout are detected, and the result's `notes` say
    what was understood. Options settle the rest. A column is given by name or by number from 1.

    Args:
        data: A path ("-" for standard input), a pattern, folder or list of paths, or a pandas,
            Polars, xarray or AnnData object.
        layout: Positions down the "rows", across the "columns", or "long" (one value a row).
        position: The column of positions, or those of the year, the month and perhaps the day.
        panel: The columns that name a panel, where each row is a panel or one of its values.
        value: The column of values in long format, or the only columns to take.
        ignore: Columns to leave out.
        covariates: Columns that go into the result's `covariates`, and are no panels.
        header: Whether the table has a header.
        skip_rows: How many lines to skip at the top.
        separator: The character between cells. " " stands for any run of spaces.
        decimal: "." or ",".
        encoding: A codec's name, such as "cp1250".
        date_format: A strftime pattern for the positions, such as "%d/%m/%Y".
        missing: More spellings of a missing value, such as "-999".
        sheet: The worksheet, or the array, variable, object or member of a file with several.
        chromosomes: Whether a chromosome column makes each chromosome a series of its own.
        arms: The last base of each p arm, as a mapping from chromosome, a file of those two
            columns or of gaps, or UCSC's cytoBand file. A column named "arm" does the same.
    """
    source = open_source(data, options)
    return Panel(source.load(2, "read_panel"), **sources.beside_values(source))
