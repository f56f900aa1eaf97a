"""Choosing a reader by what a file holds, or by the type of an object."""

import dataclasses
import datetime
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxseg._input.options import ReadOptions, option
from jaxseg._input.panel import Panel, listing
from jaxseg._input.tables import frames, genome, grid, layout, text
from jaxseg._input.tables.table import Table


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() else repr(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return str(value)


def _worksheet(raw: bytes, options: ReadOptions, notes: list[str]) -> text.Rows:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if options.sheet is None:
            # Covers and notes come with the data: the largest sheet is the table.
            sheets = [book.get_sheet_by_name(name) for name in names]
            sheet = max(sheets, key=lambda sheet: sheet.height * sheet.width)
        elif options.sheet in names:
            sheet = book.get_sheet_by_name(str(options.sheet))
        elif str(options.sheet).isdecimal() and 1 <= int(options.sheet) <= len(names):
            sheet = book.get_sheet_by_index(int(options.sheet) - 1)
        else:
            raise ValueError(
                f"no sheet is named {options.sheet!r}; the workbook has {listing(names)}"
            )
        rows = sheet.to_python(skip_empty_area=False)
    except CalamineError as error:
        raise ValueError(
            f"the file is not a readable workbook ({error}); unpack it or save it again"
        ) from error
    if len(names) > 1 and options.sheet is None:
        notes.append(
            f"read the largest sheet, {sheet.name!r}; {option('sheet', 'NAME')} chooses another"
        )
    cells = [list(map(_cell, row)) for row in rows[options.skip_rows :]]
    return text.from_lists(cells, np.arange(len(cells)) + options.skip_rows + 1, None)


def _file_table(path: str | Path, options: ReadOptions) -> Table:
    raw, notes = text.load(path), list[str]()
    if raw[:4] == b"PAR1":
        try:
            return frames.from_polars(pl.read_parquet(io.BytesIO(raw)), options)
        except pl.exceptions.PolarsError as error:
            raise ValueError(
                f"{path} is a truncated or damaged Parquet file; write it again"
            ) from error
    is_workbook = raw[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    return grid.table(
        (_worksheet if is_workbook else text.split)(raw, options, notes), options, notes
    )


def read_files(paths: Sequence[Path], options: ReadOptions) -> Panel:
    """Read one table, or one or more .cnr files."""
    endings = {suffix.lower() for suffix in paths[0].suffixes[-2:]}
    if len(paths) == 1 and ".cnr" not in endings:
        table = _file_table(paths[0], options)
        table.is_bed = bool(endings & {".bed", ".bedgraph"})
        return layout.arrange(table, options)
    joined, names = genome.join_samples(paths, [_file_table(path, options) for path in paths])
    panel = layout.arrange(
        frames.from_polars(joined, options),
        ReadOptions(arms=options.arms, chromosomes=options.chromosomes),
    )
    return dataclasses.replace(
        panel, names=names, notes=(f"{len(names)} CNVkit samples", *panel.notes[1:])
    )


def read_object(data: Any, library: str, options: ReadOptions) -> Panel:
    if library in ("xarray", "anndata"):
        data = (frames.xarray_frame if library == "xarray" else frames.anndata_frame)(data, options)
        options = dataclasses.replace(options, layout="rows", position=())
    table = (
        frames.from_polars(data, options)
        if library == "polars"
        else frames.from_pandas(data, options)
    )
    return layout.arrange(table, options)
