"""pandas and Polars frames as tables, and labelled arrays as frames."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from jaxseg._input.options import ReadOptions, as_list
from jaxseg._input.tables import numbers
from jaxseg._input.tables.table import Table, role_of
from jaxseg._runtime import checks, limits


def _as_text(labels: Sequence[Any], absent: np.ndarray) -> pl.Series:
    cells = pl.Series([str(label) for label in labels], dtype=pl.String).str.strip_chars()
    return cells.str.replace(r"^(\d+)\.0$", "$1").set(pl.Series(absent), None)


def _table(
    names: list[Any],
    plain: np.ndarray,
    block: np.ndarray,
    column: Callable[[int], tuple[Sequence[Any], np.ndarray]],
    index: Sequence[int],
    options: ReadOptions,
) -> Table:
    """Assemble a table from the block of its `plain` numeric columns, and parse the others."""
    values = block if plain.all() else np.full((len(block), len(names)), np.nan, block.dtype)
    is_text, has_stray = np.zeros((2, len(names)), bool)
    if not plain.all():
        values[:, plain] = block
    for other in np.flatnonzero(~plain).tolist():
        cells = _as_text(*column(other)).fill_null("")
        values[:, other], kinds = numbers.parse(
            cells, None, options.decimal, as_list(options.missing)
        )
        words = np.sum(kinds == numbers.TEXT)
        is_text[other], has_stray[other] = words > np.sum(kinds == numbers.NUMBER), words > 0
    return Table(
        names,
        values,
        is_text,
        has_stray,
        lambda j: _as_text(*column(j)),
        lambda row: f"row {row}",
        [],
        objects=lambda j: column(j)[0],
        index=index,
    )


def from_pandas(frame: Any, options: ReadOptions) -> Table:
    import pandas as pd

    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"a pandas {type(frame).__name__} is not a table; make a DataFrame of it")
    own = frame.index
    numbered = (
        own.names == [None]
        and own.dtype.kind in "iu"
        and np.array_equal(np.sort(own), np.arange(len(own)))
    )
    levels = [] if numbered else [own.get_level_values(i) for i in range(own.nlevels)]
    kinds = np.array([dtype.kind for dtype in frame.dtypes], "U1")
    if "c" in kinds:
        checks.require_real(complex)
    plain = np.isin(kinds, list("biuf"))
    block = frame.iloc[:, plain].to_numpy(np.float64, na_value=np.nan)

    def column(j: int) -> tuple[Sequence[Any], np.ndarray]:
        cells = levels[j] if j < len(levels) else frame.iloc[:, j - len(levels)]
        return cells.tolist(), np.asarray(cells.isna())

    names = [level.name or "" for level in levels] + list(frame.columns)
    return _table(
        names, np.pad(plain, (len(levels), 0)), block, column, range(len(levels)), options
    )


def from_polars(frame: pl.DataFrame | pl.LazyFrame | pl.Series, options: ReadOptions) -> Table:
    table = frame.to_frame() if isinstance(frame, pl.Series) else frame.lazy().collect()
    plain = np.array([dtype.is_numeric() or dtype == pl.Boolean for dtype in table.dtypes], bool)
    series = table.get_columns()
    block = np.empty((table.height, plain.sum()))
    for slot, j in enumerate(np.flatnonzero(plain)):
        block[:, slot] = series[j].cast(pl.Float64).to_numpy()
    index = [j for j, name in enumerate(table.columns) if name.startswith("__index_level_")]
    return _table(
        table.columns,
        plain,
        block,
        lambda j: (series[j].to_list(), series[j].is_null().to_numpy()),
        index,
        options,
    )


def _placing(names: Any) -> list[Any]:
    """Return those of the names that say where a row lies."""
    return [name for name in names if role_of(name) not in (None, "row", "panel", "value")]


def xarray_frame(array: Any, options: ReadOptions) -> Any:
    """Lay the position dimension down the rows. All other dimensions make panels."""
    if hasattr(array, "data_vars"):
        array = (
            array[next(iter(array.data_vars))]
            if len(array.data_vars) == 1
            else array.to_dataarray()
        )
    if array.ndim == 0:
        checks.panel_shape(())
    timed = [
        dim
        for dim in array.dims
        if _placing(c for c in (dim, *array[dim].coords)) or array[dim].dtype.kind == "M"
    ]
    asked = as_list(options.position) or ([array.dims[-1]] if options.layout == "columns" else [])
    along = (asked or timed or array.dims)[0]
    if along not in array.dims:
        raise ValueError(f"position={along!r} is not one of the dimensions {array.dims}")
    others = [dim for dim in array.dims if dim != along]
    array = array.stack(_panel=others) if len(others) > 1 else array
    frame = array.transpose(along, ...).to_pandas()
    frame = frame.to_frame() if frame.ndim == 1 else frame
    coordinates = array[along].coords
    if any(role_of(name) == "chromosome" for name in coordinates):
        frame.index = (
            coordinates.to_dataset()
            .to_dataframe()
            .reset_index()
            .set_index(_placing(coordinates))
            .index
        )
    return frame


def anndata_frame(data: Any, options: ReadOptions) -> Any:
    """Take the variables for positions if they carry coordinates, or else the observations."""
    import pandas as pd

    limits.require_memory(
        16 * data.n_obs * data.n_vars, "a dense copy of X", "pass blocks of it instead"
    )
    x = data.X[:]
    x = x.toarray() if hasattr(x, "toarray") else np.asarray(x)
    across = options.layout == "columns" or (
        options.layout == "auto" and _placing(data.var.columns)
    )
    rows, columns, x = (data.var, data.obs, x.T) if across else (data.obs, data.var, x)
    placing = as_list(options.position) or _placing(rows.columns)
    index = pd.MultiIndex.from_frame(rows[placing]) if placing else rows.index
    return pd.DataFrame(x, index=index, columns=columns.index)
