"""Choosing a reader by what a file holds, and reading one table or one for each sample."""

import dataclasses
import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxseg._input import floors
from jaxseg._input.formats import contents, frames, grid, text, tracks, wiggle, workbook
from jaxseg._input.formats.annotations import centromeres
from jaxseg._input.options import FOR_TEXT, ReadOptions, holds_segments
from jaxseg._input.panel import Genome, Panel
from jaxseg._input.tables import build, genome, samples
from jaxseg._input.tables.table import Table

_PACKED = (".gz", ".bgz", ".bz2", ".xz", ".zip")
_NO_TABLES = {
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*[\[{]|\{\s*"|\[[-\d\s.,eE]+\]\s*($|\[))',
    "HTML or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
}


def table(raw: bytes, path: Path, options: ReadOptions, packed: bool = False) -> Table:
    """Return the table, with what its format says of it."""
    *_, inner, ending = "", "", *(s for s in map(str.lower, path.suffixes) if s not in _PACKED)
    notes = list[str]()
    archive = None
    if raw[:4] == b"PK\x03\x04":
        with contents.parsing(path, "a workbook or zip file"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
        if not (packed or {"[Content_Types].xml", "mimetype"} & set(archive.namelist())):
            name, raw = contents.member(archive, path, options.sheet)
            return table(raw, path / name, dataclasses.replace(options, sheet=None), True)
    if archive or raw[:4] == b"\xd0\xcf\x11\xe0":
        options.warn_of(("separator", "encoding"), "a workbook")
        return grid.table(workbook.rows(raw, archive, path, options, notes), options, notes)
    if re.match(rb"(RD[XA]\d\n)?(X\n\0\0\0|A\n[23]\n\d{6})", raw):
        options.warn_of(FOR_TEXT, "R data")
        return frames.from_r(raw, path, options)
    options.warn_of(("sheet",), f"{path}, which holds one table")
    if raw[:4] == b"PAR1" or raw[:11] == b"<stata_dta>" or (ending == ".dta" and b"\0" in raw[:9]):
        options.warn_of(FOR_TEXT, f"{path}, which is not text")
        decode = frames.from_parquet if raw[:4] == b"PAR1" else frames.from_stata
        return decode(raw, path, options)
    for kind, mark in _NO_TABLES.items():
        if re.match(mark, raw):
            raise ValueError(f"{path} is {kind}, which is not read; save its table as CSV")
    head = raw[:4000].decode("latin-1").replace("\r", "\n")
    if re.search(wiggle.DECLARATION, head):
        frame = frames.from_polars(wiggle.frame(text.decode(raw, options.encoding, [])), options)
        names = frame.names if len(frame.columns) > 4 else None
        return dataclasses.replace(frame, names=names, site=(0, 1, 2), zero_based=False)
    cells = grid.table(text.split(raw, options, notes), options, notes)
    tracks.declare(cells, ending, inner, head)
    return cells


def _panel(path: Path, options: ReadOptions, is_sample: bool = False) -> Panel:
    if holds_segments(path) and not options.value:
        raise ValueError(genome.SEGMENTS)
    raw = contents.load(path)
    cells = table(raw, path, options)
    cells.is_sample |= is_sample
    panel = build.panel(cells, options)
    if panel.genome and panel.values.shape[1] == 1:
        said = raw[:1] == b"@" and re.search(rb"[\r\n]@RG[^\r\n]*\tSM:([^\t\r\n]+)", raw)
        if said or cells.is_sample or not cells.names:
            name = said[1].decode(errors="replace") if said else samples.names([path])[0]
            return dataclasses.replace(panel, names=[name])
    return panel


def _sample(path: Path, options: ReadOptions) -> Panel:
    try:
        return _panel(path, options, True)
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from error


def finished(panel: Panel, options: ReadOptions) -> Panel:
    panel = panel if options.missing or not panel.values.size else floors.removed(panel)
    return genome.finished(panel, centromeres(options.arms), options.chromosomes)


def of_table(table: Table, options: ReadOptions) -> Panel:
    return finished(build.panel(table, options), options)


def read(paths: Sequence[Path], options: ReadOptions) -> Panel:
    if len(paths) == 1:
        return finished(_panel(paths[0], options), options)
    return finished(samples.join(paths, (_sample(path, options) for path in paths)), options)


def track(path: Path) -> tuple[str, Genome, np.ndarray]:
    """Read one value for each of some intervals, and name it after its column or its file."""
    options = ReadOptions(missing=["NA"])  # so that a zero stays one
    cells = table(contents.load(path), path, options)
    biases = genome.bias_columns(cells, [c for c in cells.columns[2:] if not cells.is_text[c]])
    column = [c + 1 for c in biases.values()][:1]
    panel = build.panel(cells, dataclasses.replace(options, value=column))
    if panel.genome is None or panel.values.shape[1] != 1:
        raise ValueError(f"the covariate {path} must have a chromosome, a position and one value")
    words = re.findall("[a-z]+", path.name.lower())
    name = next(filter(None, map(genome.bias_name, [*biases, *words])), samples.names([path])[0])
    return name, panel.genome, panel.values[:, 0]
