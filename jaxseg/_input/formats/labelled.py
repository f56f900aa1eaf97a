"""xarray's and AnnData's arrays, in memory or on disk. Only their labels are read as a table."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxseg._input import floors, sources
from jaxseg._input.formats import contents, files, frames
from jaxseg._input.options import ReadOptions, as_list
from jaxseg._input.sources import Source
from jaxseg._input.tables import genome, numbers, table
from jaxseg._input.tables.hints import role_of
from jaxseg._runtime import checks

_SHORT_OF_FILL = {"i2": (-32766.0, np.inf), "i4": (2.0 - 2**31, np.inf)}
_SHORT_OF_FILL |= dict.fromkeys(["f4", "f8"], (-np.inf, 9.9e36))
_GENOMIC = ("chromosome", "start", "end", "arm", "place")


@dataclasses.dataclass
class _View:
    """Some rows and columns of a matrix that can be read only in rectangles."""

    read: Callable[[slice, slice], Any]
    rows: np.ndarray
    columns: np.ndarray
    dtype: np.dtype
    chunks: tuple[int, int]
    blank: np.ndarray | None = None  # marks the rows to take for missing
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def __getitem__(self, wanted: tuple[slice, slice]) -> np.ndarray:
        rows = self.rows[wanted[0]]
        columns = self.columns[wanted[1]]
        if not (len(rows) and len(columns)):
            return np.empty((len(rows), len(columns)), self.dtype)
        part = self.read(*(slice(int(x.min()), int(x.max()) + 1) for x in (rows, columns)))
        part = part.toarray() if hasattr(part, "toarray") else np.asarray(part)
        for axis, x in enumerate((rows, columns)):
            part = part if np.all(np.diff(x) == 1) else part.take(x - x.min(), axis)
        return part if self.blank is None else np.where(self.blank[wanted[0], None], np.nan, part)


def _placing(names: Any) -> list[Any]:
    """Return those of the names that say where a row lies."""
    return [name for name in names if role_of(name) not in (None, "row", "panel")]


def _source(
    read: Callable[[slice, slice], Any],
    dtype: np.dtype,
    width: int | None,
    rows: Any,
    names: Sequence[Any],
    options: ReadOptions,
    note: str,
) -> Source:
    """Order and label a matrix by `rows`, a frame of what is known about each."""
    checks.numbers(np.empty(0, dtype), "the data")
    placing = as_list(options.position) or _placing(rows.columns)
    if "chromosome" in map(role_of, placing) and not options.position:
        placing = [name for name in placing if role_of(name) in _GENOMIC]
    beside = as_list(options.covariates) + [c for c in rows.columns if str(c).lower() == "gc"]
    kept = [c for c in rows.columns if c in beside and c not in placing]
    known = [c for c in placing if c in rows.columns]
    frame = (rows.set_index(known) if known else rows)[kept].assign(values=np.arange(len(rows)) + 1)
    usable_options = "covariates", "date_format", "chromosomes", "arms"
    reading = ReadOptions(
        "rows", value="values", missing="NA", **{x: vars(options)[x] for x in usable_options}
    )
    panel = files.of_table(frames.from_pandas(frame, reading), reading)
    every = range(len(names))

    def found(wanted: Any) -> list[int]:
        return [table.find(x, every, lambda c: [str(names[c])]) for x in as_list(wanted)]

    columns = np.array(found(options.value) or np.delete(every, found(options.ignore)))
    view = _View(read, panel.values[:, 0].astype(int) - 1, columns, dtype, (1, width or 1))
    notes = (note, *(said for said in panel.notes if not said.startswith("panels:")))
    if panel.genome and not options.missing:
        unread, said = floors.unread(sources.from_array(view).read(max(2**22 // len(rows), 1)))
        if said:
            view.blank = np.isin(np.arange(len(view.rows)), unread)
            notes = notes + said
            view.dtype = np.result_type(dtype, np.float32)
    panel = dataclasses.replace(panel, names=table.picked(names, columns), notes=notes)
    source = sources.labelled(sources.from_array(view), panel)
    codes = numbers.codes(as_list(options.missing))
    if len(codes):
        return source.mapped(lambda block: np.where(np.isin(block, codes), np.nan, block))
    return source


def _variable(dataset: Any, options: ReadOptions, path: Path | None) -> Any:
    """Return the data of a Dataset: not its bounds, its scalars or its unmarked coordinates."""
    bounds = {{**x.attrs, **x.encoding}.get("bounds") for x in dataset.variables.values()}
    numeric = {
        str(name): x
        for name, x in dataset.data_vars.items()
        if x.dtype.kind in "biuf" and name not in bounds and not re.search("_b(ou)?nds$", str(name))
    }
    most = max((x.ndim for x in numeric.values()), default=0)
    if options.sheet is None or options.sheet not in numeric:
        vectors = {name: x for name, x in dataset.data_vars.items() if x.ndim == 1}
        marks = [name for name, x in vectors.items() if most > 1 or x.dtype.kind != "f"]
        dataset = dataset.set_coords(_placing(marks))
    likely = [name for name, x in numeric.items() if x.ndim == most and name in dataset.data_vars]
    alike = len({frozenset(dataset[name].dims) for name in likely}) == 1
    if options.sheet is None and len(likely) > 1 and (path is None or (most == 1 and alike)):
        return dataset[likely].to_dataarray()
    return dataset[contents.chosen(path or "the Dataset", options.sheet, list(numeric), likely)]


def _valid_range(array: Any) -> tuple[float, float]:
    """Return the data's bounds by CF's conventions: as declared, or short of the default fill."""
    about = array.encoding | array.attrs
    stored = np.dtype(array.encoding.get("dtype", bool))
    low, high = _SHORT_OF_FILL.get(stored.str[1:] * ("_FillValue" not in about), (-np.inf, np.inf))
    declared = [np.ravel(about[x]) for x in ("valid_range", "valid_min", "valid_max") if x in about]
    low = about.get("valid_min", low)
    high = about.get("valid_max", high)
    low, high = about.get("valid_range", (low, high))
    if stored.kind in "iu" and all(x.dtype.kind != "f" for x in declared):  # packed, as the data
        scale, offset = (float(about.get(*x)) for x in (("scale_factor", 1), ("add_offset", 0)))
        low, high = sorted(scale * x + offset for x in (float(low) - 0.5, float(high) + 0.5))
    return low, high


def _is_time(coordinate: Any) -> bool:
    about = coordinate.encoding | coordinate.attrs
    declared = about.get("axis") == "T" or " since " in str(about.get("units"))
    return declared or coordinate.dtype.kind == "M"


def from_xarray(array: Any, options: ReadOptions, path: Path | None = None) -> Source:
    """Lay the position dimension down the rows. All other dimensions make panels."""
    import pandas as pd

    if hasattr(array, "data_vars"):
        array = _variable(array, options, path)
    if array.ndim == 0:
        checks.panel_shape(())

    def along(dim: Any) -> dict[Any, Any]:
        return {name: x for name, x in array.coords.items() if x.dims == (dim,)}

    def merit(dim: Any) -> tuple[bool, bool, bool, bool]:
        roles = set(map(role_of, _placing([dim, *along(dim)])))
        dated = any(map(_is_time, along(dim).values()))
        return array.sizes[dim] > 1, dated, bool(roles - {"place"}), bool(roles)

    asked = as_list(options.position) or ([array.dims[-1]] if options.layout == "columns" else [])
    position = asked[0] if asked else max(array.dims, key=merit)
    if position not in array.dims:
        raise ValueError(f"position={position!r} is not one of the dimensions {array.dims}")
    others = [dim for dim in array.dims if dim != position]
    if path and len(others) > 1:  # a single level or depth adds nothing to the names
        array = array.squeeze([dim for dim in others if array.sizes[dim] == 1], drop=True)
        others = [dim for dim in others if dim in array.dims]
    inner = int(np.prod([array.sizes[dim] for dim in others[1:]]))

    low, high = _valid_range(array)
    dtype = array.dtype if path and array.dtype.kind == "f" else np.result_type(array.dtype, float)

    def read(rows: slice, columns: slice) -> np.ndarray:
        outer = slice(columns.start // inner, -(-columns.stop // inner))
        part = array.variable.isel({position: rows} | dict.fromkeys(others[:1], outer)).compute()
        block = part.transpose(position, *others).values.reshape(rows.stop - rows.start, -1)
        block = block[:, columns.start % inner :][:, : columns.stop - columns.start]
        invalid = ((block < low) | (block > high)) & ~np.isinf(block)
        return np.asarray(np.where(invalid, np.nan, block) if invalid.any() else block, dtype)

    labels = [array.get_index(dim) for dim in others] or [[array.name or 0]]
    names = list(labels[0] if len(labels) == 1 else pd.MultiIndex.from_product(labels))
    rows = pd.DataFrame({name: x.values for name, x in along(position).items() if name != position})
    rows = rows.reindex(range(array.sizes[position])).set_axis(array.get_index(position))
    if position in array.coords and "chromosome" in map(role_of, rows.columns):
        rows = rows.reset_index(drop=isinstance(rows.index, pd.MultiIndex))
    elif position in array.coords and (_placing([position]) or rows.index.dtype.kind == "M"):
        rows = rows.drop(columns=set(rows.columns).difference(as_list(options.covariates)))
    chunk = array.encoding.get("preferred_chunks", {}).get(others[0]) if others else None
    note = f"read {array.name or 'the array'!r} along {position!r}"
    options = dataclasses.replace(options, position=())
    # Another calendar has days, such as 30 February, that are no dates to anything else.
    dates = rows.index
    is_other = hasattr(dates, "calendar")
    if is_other:
        rows = rows.set_axis(pd.Index(dates.asi8, name="time"))
    source = _source(read, dtype, chunk and chunk * inner, rows, names, options, note)
    return dataclasses.replace(source, labels=list(map(str, sorted(dates)))) if is_other else source


def part_of(data: Any, options: ReadOptions) -> tuple[Any, Any, Any]:
    """Return the matrix that `sheet` names in an AnnData object, with its rows and columns."""
    parts = {"X": data.X} if data.X is not None else {}
    for kind in ("layers", "obsm"):
        parts |= {f"{kind}/{key}": x for key, x in getattr(data, kind).items()}
    name = chosen_part("the AnnData object", options, list(parts))
    return parts[name], data.obs, None if name.startswith("obsm/") else data.var


def chosen_part(path: Path | str, options: ReadOptions, names: list[str]) -> str:
    """Return X, or the layer or member of obsm that is asked for, with or without its prefix."""
    full = [name for name in names if name.partition("/")[2] == options.sheet]
    likely = ["X"] if "X" in names else [name for name in names if name.startswith("layers/")]
    return contents.chosen(path, full[0] if full else options.sheet, names, likely)


def from_anndata(x: Any, obs: Any, var: Any, options: ReadOptions, dtype: np.dtype) -> Source:
    """Take the variables for positions if they carry coordinates, or else the observations."""
    if var is None:  # the columns of obsm have no names, unless it is a frame
        var = type(obs)(index=getattr(x, "columns", range(x.shape[1])))
        x = x.to_numpy() if hasattr(x, "to_numpy") else x
    located = _placing(var.columns) or genome.loci(pl.Series(list(map(str, var.index[:20]))))
    across = options.layout == "columns" or (options.layout == "auto" and bool(located))
    rows, columns = (var, obs) if across else (obs, var)
    unknown = set(as_list(options.position)) - set(rows.columns)
    if unknown:
        raise ValueError(f"position={unknown.pop()!r} is not one of the columns {list(rows)}")
    if hasattr(x, "asformat"):  # sparse, and quickly sliced only along one axis
        x = x.asformat("csr" if across else "csc")
    chunks = getattr(x, "chunks", None)
    return _source(
        (lambda rows, columns: x[columns, rows].T) if across else lambda *where: x[where],
        np.result_type(x.dtype, dtype),
        chunks[not across] if chunks and isinstance(chunks[0], int) else None,
        rows,
        list(columns.index),
        options,
        f"read X, with its {'variables' if across else 'observations'} as the positions",
    )
