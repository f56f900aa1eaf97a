"""pandas and Polars frames as tables, and the formats that hold one: Parquet, Stata's and R's."""

import io
import json
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxseg._input.formats import contents
from jaxseg._input.options import ReadOptions, as_list
from jaxseg._input.tables import numbers, units
from jaxseg._input.tables.table import Table
from jaxseg._runtime import checks

# Memory taken on the way from a Parquet file to a panel.
_BYTES_PER_ROW = 100
_BYTES_PER_NUMBER = 40
_BYTES_PER_LABEL = 400
_CAST_TO_TEXT = pl.String, pl.Date, pl.Datetime, pl.Categorical


def _as_text(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
    elif not (cells.dtype.is_integer() or cells.dtype in _CAST_TO_TEXT):
        cells = pl.Series([None if x is None else str(x) for x in cells.to_list()], dtype=pl.String)
    return cells.cast(pl.String).str.strip_chars().str.replace(r"^(\d+)\.0$", "$1")


def _table(
    names: list[Any],
    plain: np.ndarray,
    block: np.ndarray,
    cells: Callable[[int], pl.Series],
    objects: Callable[[int], Sequence[Any]],
    index: Sequence[int],
    options: ReadOptions,
) -> Table:
    """Assemble a table from the block of its `plain` numeric columns, and parse the others."""
    missing = as_list(options.missing)
    if missing:
        block = np.where(np.isin(block, numbers.codes(missing)), np.nan, block)
    values = block if plain.all() else np.full((len(block), len(names)), np.nan)
    if not plain.all():
        values[:, plain] = block
    flags = np.zeros((2, len(names)), bool)
    table = Table(names, values, flags[0], flags[1], lambda j: _as_text(cells(j)), "row {}".format)
    table.objects = objects
    table.index = index
    for j in np.flatnonzero(~plain).tolist():
        written = table.text(j).fill_null("")
        unit = units.of(written, j == 0) if len(written) else None
        parsed = numbers.parse(written, None, options.decimal, missing, table.notes, unit)
        values[:, j], kinds, _ = parsed
        words = np.sum(kinds == numbers.TEXT)
        flags[:, j] = words > np.sum(kinds == numbers.NUMBER), words > 0
    return table


def from_pandas(frame: Any, options: ReadOptions) -> Table:
    import pandas as pd

    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"a pandas {type(frame).__name__} is not a table; make a DataFrame of it")
    row_index = frame.index
    numbered = row_index.names == [None] and row_index.dtype.kind in "iu"
    numbered = numbered and np.array_equal(np.unique(row_index), np.arange(row_index.nunique()))
    numbered = numbered and (row_index.is_unique or not row_index.is_monotonic_increasing)
    levels = [] if numbered else [row_index.get_level_values(i) for i in range(row_index.nlevels)]
    kinds = np.array([dtype.kind for dtype in frame.dtypes], "U1")
    if "c" in kinds:
        checks.require_real(complex)
    plain = np.isin(kinds, list("biuf"))

    def column(j: int) -> Any:
        return levels[j] if j < len(levels) else frame.iloc[:, j - len(levels)]

    def cells(j: int) -> pl.Series:
        try:
            codes, distinct = pd.factorize(column(j))  # a missing value is -1
        except TypeError:  # cells that are lists
            codes, distinct = pd.factorize(column(j).astype(str))
        written = pl.Series([*map(str, distinct.tolist()), None], dtype=pl.String)
        return written.gather(codes % len(written))

    names = [level.name or "" for level in levels] + list(frame.columns)
    block = frame.iloc[:, plain].to_numpy(np.float64, na_value=np.nan)
    plain = np.pad(plain, (len(levels), 0))
    index = range(len(levels))
    return _table(names, plain, block, cells, lambda j: column(j).tolist(), index, options)


def from_polars(frame: Any, options: ReadOptions, index: Sequence[str] = ()) -> Table:
    frame = pl.from_arrow(frame) if type(frame).__module__.startswith("pyarrow") else frame
    table = frame.to_frame() if isinstance(frame, pl.Series) else frame.lazy().collect()
    plain = np.array([dtype.is_numeric() or dtype == pl.Boolean for dtype in table.dtypes], bool)
    cells = table.get_columns()
    block = np.empty((table.height, plain.sum()), order="F")
    for slot, j in enumerate(np.flatnonzero(plain)):
        block[:, slot] = cells[j].cast(pl.Float64).to_numpy()
    names = ["" if name.startswith("__index_level_") else name for name in table.columns]
    levels = [j for j, name in enumerate(names) if not name or name in index]
    return _table(names, plain, block, cells.__getitem__, lambda j: list(cells[j]), levels, options)


def from_parquet(raw: bytes, path: Path, options: ReadOptions) -> Table:
    """Read a file's bytes, or without any the folder of a partitioned data set."""
    # pandas describes its index in the footer, and does not store one that is a range.
    footer = raw[-8 - int.from_bytes(raw[-8:-4], "little") :].decode(errors="replace")
    if re.search(r'"period\[|"timezone": *"[-+]', footer):  # types that Polars does not decode
        pandas, parquet = (contents.library(name, path) for name in ("pandas", "pyarrow.parquet"))
        with contents.parsing(path, "a Parquet file"):
            shape = parquet.read_metadata(io.BytesIO(raw))
            size = shape.num_rows * shape.num_columns * _BYTES_PER_ROW
            contents.require_room(size, f"reading {path}")
            frame = pandas.read_parquet(io.BytesIO(raw))
        return from_pandas(frame, options)
    with contents.parsing(path, "a Parquet file"):
        parts = io.BytesIO(raw) if raw else sorted(path.rglob("*.parquet"))
        lazy = pl.scan_parquet(parts, hive_partitioning=not raw, glob=False)
        height = lazy.select(pl.len()).collect().item()
        kinds = lazy.collect_schema().dtypes()
        sizes = (_BYTES_PER_NUMBER if kind.is_numeric() else _BYTES_PER_LABEL for kind in kinds)
        size = height * (_BYTES_PER_ROW + sum(sizes))
        contents.require_room(size, f"reading {height} rows of {path}")
        frame = lazy.collect()
        said = re.search(r'"index_columns": *', footer)
        index = json.JSONDecoder().raw_decode(footer, said.end())[0] if said else []
    for at, level in enumerate(index):
        if isinstance(level, dict):
            span = range(level["start"], level["stop"], level["step"])
            name = str(level["name"] or "__index_level_0__")
            given = level["name"] or min(span[0], span[-1]) if len(span) == height > 0 else False
            if given and name not in frame.columns:
                frame = frame.with_columns(pl.Series(name, span))
                index[at] = name
    levels = [name for name in index if name in frame.columns]
    if levels:
        frame = frame[levels + [name for name in frame.columns if name not in levels]]
    return from_polars(frame, options, levels)


def from_stata(raw: bytes, path: Path, options: ReadOptions) -> Table:
    pandas = contents.library("pandas", path)
    with contents.parsing(path, "a Stata file"):
        frame = pandas.read_stata(io.BytesIO(raw), convert_categoricals=False)
        with pandas.read_stata(io.BytesIO(raw), iterator=True) as reader:
            has_labels = bool(reader.value_labels())
        # Value labels name the panels, but a measurement with a few labelled codes stays one.
        for name, cells in pandas.read_stata(io.BytesIO(raw)).items() if has_labels else ():
            if all(isinstance(cell, str) for cell in cells.dropna().unique()):
                frame[name] = cells
    return from_pandas(frame, options)


def from_r(raw: bytes, path: Path, options: ReadOptions) -> Table:
    rdata = contents.library("rdata", path)
    pd = contents.library("pandas", path)

    def series(values: Any, about: Any) -> Any:
        frame = as_frame(values)
        start, _, frequency = about["tsp"]
        return frame.set_axis(pd.Index(start + np.arange(len(frame)) / frequency, name="time"))

    def moments(seconds: Any, about: Any) -> Any:
        """Return times as the clocks of their zone show them."""
        utc = pd.to_datetime(np.ma.filled(seconds * 1.0, np.nan), unit="s", utc=True)
        return utc.tz_convert(str(np.ravel(about.get("tzone", ""))[0]) or "UTC").tz_localize(None)

    def indexed(values: Any, about: Any) -> Any:
        index = about["index"]
        is_xts = "xts" in about["class"] and not isinstance(index, pd.Index)
        return as_frame(values).set_axis(pd.Index(moments(index, about) if is_xts else index))

    def long_integers(bits: np.ndarray, _: Any) -> np.ndarray:
        values = bits.view(np.int64)
        return np.where(values == -(2**63), np.nan, values)

    def as_frame(item: Any) -> Any:
        item = item.to_pandas() if hasattr(item, "dims") and item.ndim <= 2 else item
        is_matrix = isinstance(item, np.ndarray) and item.ndim <= 2 and item.dtype.kind in "biuf"
        if is_matrix or isinstance(item, pd.DataFrame | pd.Series):
            return pd.DataFrame(item).rename_axis(index=None)
        return None

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(np.ma.filled(days * 1.0, np.nan), unit="D"),
        "POSIXct": moments,
        "integer64": long_integers,
        **dict.fromkeys(["xts", "zoo"], indexed),
        "ts": series,
    }
    with contents.parsing(path, "R data"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes, such as a tibble's, that add nothing here
        parsed = rdata.parser.parse_data(raw, extension=".rda" if raw[:2] == b"RD" else ".rds")
        held = rdata.conversion.convert(parsed, classes)
        items = held.items() if isinstance(held, dict) else [(path.stem, held)]
        converted = {str(name): as_frame(item) for name, item in items}
    frames = {name: frame for name, frame in converted.items() if frame is not None}
    likely = [name for name, frame in frames.items() if frame.shape[1] > 1] or list(frames)
    return from_pandas(frames[contents.chosen(path, options.sheet, list(frames), likely)], options)
