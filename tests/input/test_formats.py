"""One matrix in every container, and what is too large for memory."""

import bz2
import gzip
import io
import lzma
import shutil
import subprocess
import sys
import zipfile
from functools import partial
from unittest.mock import Mock

import anndata
import h5py
import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import sparse

from jaxseg import read_panel
from jaxseg._input.inputs import open_source
from jaxseg._runtime import limits
from tests.input.test_reading import ARRAY, FRAME, NAMES, VALUES, assert_same, rows, text


def zipped(members):
    with zipfile.ZipFile(raw := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return raw.getvalue()


def test_packed_text(read):
    for pack in (bz2.compress, lzma.compress):
        assert_same(read(pack(text().encode())))
    assert_same(read(zipped({"Metadata.csv": "a\n1\n2", "data/t.csv": text()})))
    with pytest.raises(ValueError, match=r"holds 'a\.csv', 'b\.csv'"):
        read(both := zipped({"a.csv": "a\n1\n2", "b.csv": text()}))
    assert_same(read(both, sheet="b.csv"))


def test_what_is_not_read_is_named(read):
    for content, kind in ((FRAME.to_json(date_format="iso"), "JSON"), (FRAME.to_html(), "HTML")):
        with pytest.raises(ValueError, match=f"is {kind}"):
            read(content)


def test_npz(tmp_path):
    np.savez(path := tmp_path / "a.npz", truth=[3, 5], about=np.array({}), y=VALUES)
    assert_allclose(read_panel(path).values, VALUES)
    np.savez_compressed(path, y=VALUES, z=-VALUES)
    with pytest.raises(ValueError, match="holds 'y', 'z'"):
        read_panel(path)
    assert_allclose(read_panel(path, sheet="z").values, -VALUES)


@pytest.mark.parametrize("version", [114, 118])
def test_stata(version, tmp_path):
    long = FRAME.reset_index().melt("date", var_name="city").astype({"city": "category"})
    long.to_stata(tmp_path / "a.dta", version=version)
    assert_same(read_panel(tmp_path / "a.dta"))


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r(tmp_path):
    FRAME.set_axis(list("abc"), axis=1).to_csv(tmp_path / "a.csv")
    script = """x <- read.csv("a.csv"); x$date <- as.Date(x$date); m <- as.matrix(x[-1])
        saveRDS(x[12:1, ], "frame.rds"); saveRDS(m, "matrix.rds", compress = "xz")
        saveRDS(unname(m), "bare.rds"); saveRDS(ts(m, start = 2001, frequency = 4), "ts.rds")
        k <- 1:3; save(x, k, file = "one.rda"); save(x, m, file = "two.rda")"""
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    for name in ("frame.rds", "matrix.rds", "bare.rds", "ts.rds", "one.rda"):
        assert_allclose((panel := read_panel(tmp_path / name)).values, VALUES)
        assert panel.names == ([0, 1, 2] if "bare" in name else list("abc"))
    assert str(panel.labels[0]).startswith("2019-08-15")
    with pytest.raises(ValueError, match="holds 'x', 'm'"):
        read_panel(tmp_path / "two.rda")


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(2000, 2012), pd.Index(np.arange(12) ** 1.5, name="nm"), FRAME.index]
)
def test_parquet_keeps_a_pandas_index(index, tmp_path):
    FRAME.set_axis(index).to_parquet(tmp_path / "a.parquet")
    assert_same(panel := read_panel(tmp_path / "a.parquet"))
    assert panel.labels == list(index)


def test_hidden_sheets_and_stray_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in rows():
        book.active.append(row)
    (old := book.create_sheet("old")).sheet_state = "hidden"
    old["A1"], old["XFD1048576"] = 1, "x"
    book.active["C900000"].number_format = "0.0"  # styled, but empty
    book.save(tmp_path / "a.xlsx")
    assert_same(read_panel(tmp_path / "a.xlsx"))
    with pytest.raises(ValueError, match="row 1048576 and column XFD"):
        read_panel(tmp_path / "a.xlsx", sheet="old")


def test_odd_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file["type"], file["empty"], file["gone"] = (
            np.dtype("f4"),
            h5py.Empty("f4"),
            h5py.SoftLink("/no"),
        )
        file["away"], file["group/up"] = h5py.ExternalLink("no.h5", "/"), file
    with pytest.raises(ValueError, match="no table or array"):
        read_panel(path)
    with h5py.File(path, "a") as file:
        file["group/y"], file["t"] = VALUES, np.arange(12)
        file["t"].make_scale()
        file["group/y"].dims[0].attach_scale(file["t"])
    assert_allclose(read_panel(path).values, VALUES)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:The data type")
@pytest.mark.parametrize("engine", ["scipy", "h5netcdf", "zarr"])
def test_netcdf_conventions(engine, tmp_path):
    data = ARRAY[:, ::-1].expand_dims(level=[2]).to_dataset(name="rent").assign(crs=0)
    data["edges"] = ("time", "two"), np.ones((12, 2))
    data.time.attrs["bounds"] = "edges"
    packing = {"rent": {"dtype": "i4", "scale_factor": 0.01, "_FillValue": -32767}}

    def saved(data):
        write = data.to_zarr if engine == "zarr" else partial(data.to_netcdf, engine=engine)
        write(path := tmp_path / str(len(data)), encoding=packing)
        return path

    assert_same(panel := read_panel(saved(data)))
    assert str(panel.labels[0]).startswith("2019-08-15")
    with pytest.raises(ValueError, match="choose one with sheet"):
        read_panel(both := saved(data.assign(cost=-data.rent)))
    assert_allclose(read_panel(both, sheet="cost").values, -VALUES)


def test_xarray_scalars_and_further_dimensions():
    bare = xarray.DataArray(VALUES.T, dims=("city", "step")).assign_coords(time=FRAME.index[0])
    assert_allclose(read_panel(bare).values, VALUES)
    source = open_source(xarray.concat([ARRAY, -ARRAY], "sign"), {})
    assert_allclose(np.hstack(list(source.read(2))), np.hstack([VALUES, -VALUES]))
    assert source.names[4] == (1, "Bern")
    assert read_panel(ARRAY, ignore="bern").names == NAMES[::2]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("writer", ["write_h5ad", "write_zarr"])
def test_anndata_on_disk(form, writer, tmp_path):
    gc = np.linspace(0.3, 0.6, 12)
    var = {"chromosome": ["chr1"] * 5 + ["chr2"] * 7, "start": 1000 * np.arange(1, 13), "gc": gc}
    var = pd.DataFrame(var, list("abcdefghijkl"))[::-1]
    cells = anndata.AnnData(form(VALUES.T[:, ::-1]), pd.DataFrame(index=NAMES), var)
    cells.obsm["X_umap"], cells.layers["twice"] = np.ones((3, 2)), 2 * cells.X
    getattr(cells, writer)(path := tmp_path / "cells")
    assert_same(panel := read_panel(path))
    assert panel.labels[5] == "chr2:6000"
    assert_allclose(panel.covariates["gc"], gc)
    assert_allclose(read_panel(path, sheet="layers/twice").values, 2 * VALUES)


def test_rows_and_the_array_on_its_device(tmp_path):
    np.save(tmp_path / "a.npy", VALUES.T)
    for data in (tmp_path / "a.npy", VALUES.T, ARRAY):
        source = open_source(data, {"layout": "columns"})
        assert_allclose(source.rows(3, 7), VALUES[3:7])
        assert_allclose(source.mapped(np.negative).rows(3, 7), -VALUES[3:7])
        assert source.on_device is None
    source = open_source(y := jnp.asarray(VALUES), {})
    assert source.on_device is y
    assert source.mapped(np.negative).on_device is None


def test_an_option_that_cannot_apply_is_a_warning(read):
    with pytest.warns(UserWarning, match="sheet does not apply"):
        assert_same(read(text(), sheet="Rents"))
    with pytest.warns(UserWarning, match="separator does not apply"):
        assert_same(read_panel(FRAME, separator=";"))


def test_size_is_judged_before_it_is_taken(read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)
    lines = b"1,2\n" * 2**22
    pl.DataFrame({"a": np.zeros(2**21)}).write_parquet(parquet := io.BytesIO())
    for content in (lines[: 2**21], gzip.compress(lines), zipped({"a": lines}), parquet.getvalue()):
        with pytest.raises(MemoryError, match="read in blocks"):
            read(content)
    np.savez_compressed(tmp_path / "a.npz", np.zeros((2**12, 2**11)))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(lines * 9)))
    for path in (tmp_path / "a.npz", "-"):
        with pytest.raises(MemoryError, match="read in blocks"):
            read_panel(path)
    assert sys.stdin.buffer.read(1)


def test_merged_headings_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    sheet, values = book.active, np.random.default_rng(0).normal(size=(8, 3))
    sheet.append(["site", 2019, None, None, None, 2020])
    sheet.append([None, *["Q1", "Q2", "Q3", "Q4"] * 2])
    for name, column in zip("abc", values.T, strict=True):
        sheet.append([name, *column])
    for cells in ("A1:A2", "B1:E1", "F1:I1"):
        sheet.merge_cells(cells)
    book.save(tmp_path / "a.xlsx")
    panel = read_panel(tmp_path / "a.xlsx")
    assert_allclose(panel.values, values)
    assert (panel.labels[5], panel.names) == ("2020 Q2", list("abc"))


@pytest.mark.parametrize("complaint", [DeprecationWarning, ImportError, PermissionError])
def test_a_library_s_own_complaint_is_no_damaged_file(complaint, tmp_path, monkeypatch):
    def complain(*_):
        raise complaint("its own words")

    openpyxl.Workbook().save(tmp_path / "a.xlsx")
    monkeypatch.setattr("python_calamine.CalamineWorkbook", Mock(from_filelike=complain))
    with pytest.raises(complaint, match="its own words"):
        read_panel(tmp_path / "a.xlsx")
