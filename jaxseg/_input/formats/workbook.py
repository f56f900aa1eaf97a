"""A worksheet as rows of cells."""

import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import polars as pl

from jaxseg._input.formats import contents, text
from jaxseg._input.options import ReadOptions, option
from jaxseg._input.panel import listing

_BYTES_PER_CELL = 300
_SMALL_AREA = 2 * 10**6  # cells that are quickly read, however few are written


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return str(value)


def _sheet_xml(archive: zipfile.ZipFile, name: str) -> bytes:
    parts = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    book, links = (ElementTree.fromstring(archive.read(part)) for part in parts)
    sheet = next(item for item in book.iterfind(".//{*}sheet") if item.get("name") == name)
    ids = [value for key, value in sheet.items() if key.endswith("}id")]
    target = next(link.attrib["Target"] for link in links if link.get("Id") in ids)
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _require_compact(xml: bytes, name: str) -> None:
    """A sheet is read as a full rectangle, which one stray cell can make vast."""
    last = re.match(rb'row r="(\d+)', xml[xml.rfind(b'row r="') :][:30])
    source = pl.Series([xml.decode(errors="replace")])
    bound = int(last[1] if last else 0) * (2**14 if source.str.contains('c r="[A-Z]{2}')[0] else 26)
    if bound <= max(_SMALL_AREA, len(xml)):
        return
    written = source.str.extract_all(r'c r="[A-Z]+\d+"(?:[^>]*[^/>])?><[^/]')[0]
    if not len(written):
        return
    letters, digits = written.str.extract_groups(r'"([A-Z]+)(\d+)').struct.unnest()
    height = digits.cast(pl.Int64)
    right = max(letters.unique(), key=lambda x: (len(x), x))
    width = sum((ord(letter) - 64) * 26**i for i, letter in enumerate(right[::-1]))
    bottom = int(height.to_numpy().max())
    if bottom * width > max(_SMALL_AREA, 50 * len(written)):
        raise ValueError(
            f"sheet {name!r} has {len(written)} cells, but reaches to row {bottom} and column "
            f"{right}; delete the stray cells out there, or choose {option('sheet', 'NAME')}"
        )


def rows(
    raw: bytes, archive: zipfile.ZipFile | None, path: Path, options: ReadOptions, notes: list[str]
) -> text.Rows:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    size = sum(part.file_size for part in archive.infolist()) if archive else len(raw)
    contents.require_room(4 * size, f"reading {path}")
    with contents.parsing(path, "a workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    names = book.sheet_names
    about = book.sheets_metadata
    if options.sheet is None:
        tables = [sheet for sheet in about if sheet.typ == SheetTypeEnum.WorkSheet]
        wanted = [sheet.name for sheet in tables if sheet.visible == SheetVisibleEnum.Visible]
    elif options.sheet in names:
        wanted = [str(options.sheet)]
    else:
        wanted = [name for i, name in enumerate(names, 1) if str(i) == str(options.sheet)]
    if not wanted:
        raise ValueError(f"no sheet is named {options.sheet!r}; the workbook has {listing(names)}")
    if archive and "xl/workbook.xml" in archive.namelist():
        for name in wanted:
            with contents.parsing(path, "a workbook"):
                xml = _sheet_xml(archive, name)
            _require_compact(xml, name)
    with contents.parsing(path, "a workbook"):
        # A merged heading is its first cell and then empty ones, as in text, so no ranges are read.
        sheets = (book.get_sheet_by_name(name, load_merged_cells=False) for name in wanted)
        # Covers and notes come with the data: the largest sheet is the table.
        sheet = max(sheets, key=lambda s: s.height * s.width)
    contents.require_room(_BYTES_PER_CELL * sheet.height * sheet.width, f"reading {path}")
    if len(names) > 1 and options.sheet is None:
        notes.append(
            f"read the largest {'visible ' * (len(wanted) < len(tables))}sheet, {sheet.name!r}; "
            f"{option('sheet', 'NAME')} chooses another"
        )
    top = sheet.start[0] if sheet.start else 0
    kept = sheet.to_python()[max(options.skip_rows - top, 0) :]
    cells = [[value if type(value) is str else _cell(value) for value in row] for row in kept]
    return text.from_lists(cells, np.arange(len(cells)) + max(options.skip_rows, top) + 1, None)
