"""xarray's and AnnData's arrays, in memory or on disk. Only their labels are read as a table."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxseg._input import sources
from jaxseg._input.formats import contents, files, frames
from jaxseg._input.options import ReadOptions, as_list
from jaxseg._input.tables import build, genome, numbers, table
from jaxseg._input.tables.hints import role_of
from jaxseg._runtime import checks

_GENOMIC = ("chromosome", "start", "end", "arm", "place")


@dataclasses.dataclass
class _View:
    """Some rows and columns of a matrix that can be read only in rectangles."""

    read: Callable[[slice, slice], Any]
    rows: np.ndarray
    columns: np.ndarray
    dtype: np.dtype
    chunks: tuple[int, int] | None
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def __getitem__(self, wanted: tuple[slice, slice]) -> np.ndarray:
        rows, columns = self.rows[wanted[0]], self.columns[wanted[1]]
        if not (len(rows) and len(columns)):
            return np.empty((len(rows), len(columns)), self.dtype)
        part = self.read(*(slice(int(x.min()), int(x.max()) + 1) for x in (rows, columns)))
        part = part.toarray() if hasattr(part, "toarray") else np.asarray(part)
        for axis, x in enumerate((rows, columns)):
            part = part if np.all(np.diff(x) == 1) else part.take(x - x.min(), axis)
        return part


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
) -> sources.Source:
    """Order and label a matrix by `rows`, a frame of what is known about each."""
    checks.numbers(np.empty(0, dtype), "the data")
    placing = as_list(options.position) or _placing(rows.columns)
    if "chromosome" in map(role_of, placing) and not options.position:
        placing = [name for name in placing if role_of(name) in _GENOMIC]
    beside = as_list(options.covariates) + [c for c in rows.columns if str(c).lower() == "gc"]
    kept = [c for c in rows.columns if c in beside and c not in placing]
    known = [c for c in placing if c in rows.columns]
    frame = (rows.set_index(known) if known else rows)[kept].assign(values=np.arange(len(rows)))
    reading = ReadOptions(
        "rows",
        value="values",
        covariates=options.covariates,
        date_format=options.date_format,
        missing="NA",
    )
    panel = files.finished(build.panel(frames.from_pandas(frame, reading), reading), options)

    def found(wanted: Any) -> list[int]:
        return [
            table.find(x, range(len(names)), lambda c: [str(names[c])]) for x in as_list(wanted)
        ]

    columns = np.array(
        found(options.value) or np.delete(np.arange(len(names)), found(options.ignore))
    )
    view = _View(
        read, panel.values[:, 0].astype(int), columns, dtype, (1, width) if width else None
    )
    notes = (note, *(said for said in panel.notes if not said.startswith("panels:")))
    panel = dataclasses.replace(panel, names=table.picked(names, columns), notes=notes)
    source = sources.labelled(sources.from_array(view), panel)
    if len(codes := numbers.codes(as_list(options.missing))):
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
        marks = [
            name
            for name, x in dataset.data_vars.items()
            if x.ndim == 1 and (most > 1 or x.dtype.kind not in "f")
        ]
        dataset = dataset.set_coords(_placing(marks))
    likely = [name for name, x in numeric.items() if x.ndim == most and name in dataset.data_vars]
    alike = len({frozenset(dataset[name].dims) for name in likely}) == 1
    if options.sheet is None and len(likely) > 1 and (path is None or (most == 1 and alike)):
        return dataset[likely].to_dataarray()
    return dataset[
        contents.chosen(path or Path("the Dataset"), options.sheet, list(numeric), likely)
    ]


def from_xarray(array: Any, options: ReadOptions, path: Path | None = None) -> sources.Source:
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
        dated = any(x.dtype.kind == "M" or x.attrs.get("axis") == "T" for x in along(dim).values())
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

    def read(rows: slice, columns: slice) -> np.ndarray:
        outer = slice(columns.start // inner, -(-columns.stop // inner))
        part = array.variable.isel({position: rows} | dict.fromkeys(others[:1], outer)).compute()
        block = part.transpose(position, *others).values.reshape(rows.stop - rows.start, -1)
        return block[:, columns.start % inner :][:, : columns.stop - columns.start]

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
    return _source(
        read,
        array.dtype if path else np.result_type(array.dtype, float),
        chunk and chunk * inner,
        rows,
        names,
        options,
        note,
    )


def from_anndata(
    x: Any, obs: Any, var: Any, options: ReadOptions, dtype: np.dtype
) -> sources.Source:
    """Take the variables for positions if they carry coordinates, or else the observations."""
    if x is None:
        raise ValueError("the AnnData object has no X; put one of its layers there")
    located = _placing(var.columns) or genome.loci(pl.Series(list(map(str, var.index[:20]))))
    across = options.layout == "columns" or (options.layout == "auto" and bool(located))
    rows, columns = (var, obs) if across else (obs, var)
    if unknown := set(as_list(options.position)) - set(rows.columns):
        raise ValueError(
            f"position={unknown.pop()!r} is not one of the columns {list(rows.columns)}"
        )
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
