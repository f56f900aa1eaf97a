"""Data that is read in blocks gives the in-memory answer."""

import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import jaxseg
from jaxseg._input import sources
from jaxseg._method import accumulate
from jaxseg._runtime import blocks
from tests import oracles
from tests.oracles import panels

Y = panels(24, 1001, [8, 17], 0.6, ma=-0.5) + 1e4


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 24 * 8 * 128)
    monkeypatch.setattr(sources, "_KEPT_BYTES", 24 * 8 * 200)


@pytest.fixture(scope="module")
def expected():
    return jaxseg.segment(Y)


def npy(folder, y):
    np.save(folder / "y.npy", y)
    return folder / "y.npy"


@pytest.mark.parametrize("order", "CF")
def test_the_cusum_of_a_wide_file_is_summed_where_it_lies(order, tmp_path):
    y = np.asarray(panels(24, 2**19 + 9, [8], 0.1) + 1e3, np.float32, order=order)
    result = jaxseg.segment(npy(tmp_path, y), method="cusum")
    assert_allclose(result.statistic, oracles.cusum(y, oracles.standard(24)), rtol=1e-4)
    y[5, 69_000] = np.inf
    with pytest.raises(ValueError, match=r"69,?000"):
        jaxseg.segment(npy(tmp_path, y), method="cusum")


@pytest.mark.parametrize("gaps", [False, True])
def test_large_data_is_summed_by_xla_to_the_same_result(gaps, monkeypatch, tmp_path):
    y = Y.copy()
    y[3, 700] = np.nan if gaps else 0
    at_once = jaxseg.segment(y)
    monkeypatch.setattr(accumulate, "_COMPILED_FROM", 0)
    compiled = jaxseg.segment(npy(tmp_path, y))
    assert compiled.change_points.tolist() == [8, 17]
    assert_allclose(compiled.statistic, at_once.statistic, atol=1e-3)
    y[5, 900] = -np.inf
    with pytest.raises(ValueError, match="900"):
        jaxseg.segment(npy(tmp_path, y))


def test_blas_gets_its_threads_back():
    with threadpoolctl.threadpool_limits(3, "blas"):
        before = threadpoolctl.threadpool_info()
        jaxseg.segment(Y)
        assert threadpoolctl.threadpool_info()[: len(before)] == before


def test_the_mask_of_a_wide_array_is_not_overlooked():
    y = np.ma.masked_array(panels(24, 70_001, [8], 0.1))
    y[5, 69_000] = np.ma.masked
    with pytest.raises(ValueError, match=r"69,?000"):
        jaxseg.segment(y, method="cusum")


def hdf5(folder, y):
    with h5py.File(folder / "y.h5", "w") as file:
        file.create_dataset("group/y", data=y, chunks=(6, 10), compression="gzip")
    return folder / "y.h5"


def zarr_store(folder, y):
    zarr.create_array(str(folder / "y.zarr"), data=y, chunks=(24, 70))
    return folder / "y.zarr"


STORES = {
    "npy": npy,
    "npy in Fortran order": lambda folder, y: npy(folder, np.asfortranarray(y)),
    "big-endian npy": lambda folder, y: npy(folder, y.astype(">f8")),
    "memmap": lambda folder, y: np.load(npy(folder, y), mmap_mode="r"),
    "HDF5": hdf5,
    "Zarr": zarr_store,
    "Zarr object": lambda folder, y: zarr.open(str(zarr_store(folder, y))),
    "Dask": lambda _, y: dask.array.from_array(y, (12, 400)),
    "blocks": lambda _, y: np.split(y, [1, 1, 9, 700], axis=1),
}


@pytest.mark.parametrize("store", STORES)
def test_every_store(store, tmp_path, expected):
    data = STORES[store](tmp_path, Y)
    result = jaxseg.segment(data)
    assert result.change_points.tolist() == [8, 17]
    assert_allclose(result.statistic, expected.statistic, rtol=1e-6, atol=1e-4)
    assert_allclose(result.panel_p_values, expected.panel_p_values, rtol=1e-5)
    t = jaxseg.segment(data, method="cusum").statistic
    assert_allclose(t, oracles.cusum(Y, oracles.standard(24)), rtol=1e-8)


@pytest.mark.parametrize("store", [npy, hdf5])
def test_panels_down_the_rows(store, tmp_path, expected):
    result = jaxseg.segment(store(tmp_path, Y.T.copy()), layout="columns")
    assert_allclose(result.means, expected.means)


def test_gaps_in_some_blocks_only(tmp_path, monkeypatch):
    y = Y.copy()
    y[:5, 300:330] = y[11, 900] = np.nan
    blocked = jaxseg.segment(npy(tmp_path, y))
    monkeypatch.undo()
    assert_allclose(blocked.statistic, jaxseg.segment(y).statistic, rtol=1e-6, atol=1e-4)
    assert blocked.change_points.tolist() == [8, 17]


def test_a_stream_that_reuses_its_buffer_is_read_once(expected):
    def stream():
        buffer = np.empty((24, 77))
        for start in range(0, 1001, 77):
            buffer[:] = Y[:, start : start + 77]
            yield buffer

    result = jaxseg.segment(stream())
    assert_allclose(result.statistic, expected.statistic, rtol=1e-6, atol=1e-4)
    assert "1,001 panels" in result.summary()
    with pytest.raises(ValueError, match="second pass"):
        _ = result.means


def test_results_for_single_panels_go_to_disk(tmp_path, expected):
    jaxseg.segment(npy(tmp_path, Y), panel_output=tmp_path / "out")
    assert_allclose(np.load(tmp_path / "out/means.npy"), expected.means)
    assert_allclose(np.load(tmp_path / "out/p_values.npy"), expected.panel_p_values, rtol=1e-5)
    assert_array_equal(np.load(tmp_path / "out/changed.npy"), expected.changed)
    with pytest.raises(ValueError, match="is an input"):
        jaxseg.segment(tmp_path / "out/means.npy", panel_output=tmp_path / "out")


@pytest.mark.parametrize("method", ["auto", "cusum"])
def test_a_bad_value_is_named_by_its_place_in_the_file(method, tmp_path):
    y = Y.copy()
    y[3, 777] = np.inf
    with pytest.raises(ValueError, match="row 3, column 777"):
        jaxseg.segment(npy(tmp_path, y), method=method)


def test_a_bad_value_is_named_where_blocks_are_cut_again(monkeypatch):
    monkeypatch.setattr(accumulate, "_NUMPY_BLOCK", 0)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 24 * 8 * 256)
    y = Y.copy()
    y[3, -1] = np.inf
    with pytest.raises(ValueError, match=f"row 3, column {y.shape[1] - 1}"):
        jaxseg.segment(y)


def test_a_tall_file_is_read_a_few_rows_at_a_time(monkeypatch, tmp_path):
    monkeypatch.setattr(sources, "_READ_BYTES", 7 * Y[0].nbytes)
    releases = []
    source = sources.from_array(np.load(npy(tmp_path, Y), "r"), False, lambda: releases.append(1))
    assert_array_equal(next(source.read(5)), Y[:, :5])
    assert len(releases) == -(-len(Y) // 7)


@pytest.mark.parametrize("store", [npy, hdf5, zarr_store])
def test_a_truncated_store(store, tmp_path):
    path = store(tmp_path, Y)
    file = path / "c/0/3" if path.is_dir() else path
    file.write_bytes(file.read_bytes()[:-1000])
    with pytest.raises(ValueError, match="truncated"):
        jaxseg.segment(path)


def test_a_pickle_is_never_loaded(tmp_path):
    with pytest.raises(ValueError, match="not a matrix of numbers"):
        jaxseg.segment(npy(tmp_path, Y.astype(object)))


def test_a_store_refuses_options_for_tables(tmp_path):
    with pytest.raises(TypeError, match="missing is an option for tables"):
        jaxseg.segment(npy(tmp_path, Y), missing="-9999")


def test_a_dask_array_keeps_its_mask():
    y = Y.copy()
    y[3:6, ::2] = -9999
    masked = dask.array.ma.masked_equal(dask.array.from_array(y, (24, 100)), -9999)
    assert_allclose(jaxseg.segment(masked).means, jaxseg.segment(np.where(y < 0, np.nan, y)).means)


def test_blocks_that_are_frames_must_share_their_rows():
    frame = pd.DataFrame(Y[:, :50])
    with pytest.raises(ValueError, match="block 1 labels its positions otherwise"):
        jaxseg.segment([frame, frame[::-1]])
