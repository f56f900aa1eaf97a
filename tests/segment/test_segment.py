"""The named methods through `segment`, its result, and its errors."""

import json
import pickle

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxseg
from tests import oracles
from tests.oracles import panels

Y = panels(24, 60, [8, 17], 2.0)


@pytest.mark.parametrize("d", [3, 60])
def test_named_methods_are_the_textbook_ones(d):
    y, w = panels(24, d, [8, 17], 0.4) * np.arange(1, d + 1), oracles.standard(24)
    one = jaxseg.segment(y, method="cusum")
    assert_allclose(one.statistic, oracles.cusum(y, w))
    assert one.change_points.tolist() == [one.statistic.argmax() + 1]
    lars = jaxseg.segment(y, 3, method="lars")
    assert lars.change_points.tolist() == sorted(oracles.lars(y, 3, w)[0])
    exact = jaxseg.segment(y, 3, method="least_squares", min_size=3)
    assert exact.change_points.tolist() == oracles.best_partition(y, 3, 3)
    assert exact.p_value is None


@pytest.mark.xdist_group("lasso")
@pytest.mark.slow
def test_the_lasso_by_count_and_by_penalty():
    y = panels(24, 3, [8, 17])
    by_count = jaxseg.segment(y, 4, method="lasso")
    fit = oracles.lasso(y, by_count.penalty, oracles.standard(24))[1]
    expected = np.flatnonzero(np.linalg.norm(np.diff(fit, axis=0), axis=1) > 1e-4) + 1
    assert len(expected) == 4
    assert by_count.change_points.tolist() == expected.tolist()
    assert jaxseg.segment(y, penalty=by_count.penalty).change_points.tolist() == expected.tolist()


@pytest.mark.parametrize("weights", ["estimated", "banded", "from_differences"])
def test_estimated_weights_from_one_pass_equal_those_from_the_array(weights, x64):
    assert_allclose(jaxseg.segment(Y, weights=weights).statistic, jaxseg.cusum(Y, weights))


@pytest.mark.parametrize("method", ["cusum", "lasso", "lars", "least_squares"])
def test_constant_data_has_no_change(method):
    result = jaxseg.segment(np.full(Y.shape, 0.1), 1, method=method)
    assert result.change_points.tolist() == []
    assert result.summary().startswith("No common change")


def test_means_and_tables_are_in_the_datas_units():
    y = 5 * Y + 100
    result = jaxseg.segment(y)
    means = np.array([part.mean(axis=0) for part in np.split(y, [8, 17])])
    assert_allclose(result.means, means)
    assert_allclose(result.fitted, np.repeat(means, [8, 9, 7], axis=0))
    assert result.to_frame()["change_point"].to_list() == [8, 17]
    assert result.to_frame("segments").select("start", "stop").rows() == [(0, 8), (8, 17), (17, 24)]
    assert_allclose(result.to_frame("means")["59"], means[:, 59])
    row = result.to_frame("panels").filter(change_point=17, panel=4).row(0, named=True)
    assert_allclose([row["before"], row["jump"]], [means[1, 4], means[2, 4] - means[1, 4]])


@pytest.mark.parametrize("table", ["changes", "segments", "means", "panels"])
def test_tables_without_a_change(table):
    frame = jaxseg.segment(panels(24, 60)).to_frame(table)
    assert len(frame) == (table in ("segments", "means"))


def test_the_result_does_not_follow_later_edits_of_the_data():
    y = Y.copy()
    result = jaxseg.segment(y)
    y[:] = 0
    assert_allclose(result.means[0], Y[:8].mean(axis=0))


def test_saved_results_read_back(tmp_path):
    result = jaxseg.segment(Y)
    for name in ("a.json", "a.npy", "a.parquet", "a.tsv"):
        result.save(tmp_path / name)
    stored = json.loads((tmp_path / "a.json").read_text())
    assert (stored["version"], stored["change_points"], stored["labels"]) == (1, [8, 17], [8, 17])
    assert_allclose(np.load(tmp_path / "a.npy"), result.means)
    assert pl.read_parquet(tmp_path / "a.parquet").equals(result.to_frame("means"))
    assert_allclose(pl.read_csv(tmp_path / "a.tsv", separator="\t")["0"], result.means[:, 0])


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError("disk full")

    (target := tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(pl.DataFrame, "write_csv", fail)
    with pytest.raises(OSError, match="disk full"):
        jaxseg.segment(Y).save(target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_it_leaves_jax_in_float32():
    jaxseg.segment(Y)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y[:1], {}, "too few rows"),
        (Y[None], {}, "shape"),
        (np.array([["a"] * 3] * 9), {}, "text"),
        (np.where(Y > 6, np.inf, Y), {}, "infinite"),
        (np.where(Y > 6, np.inf, Y).T, {}, "infinite"),
        (Y * np.nan, {}, "missing"),
        (np.where(Y > 6, np.nan, Y), {"method": "cusum"}, 'only segment.method="auto"'),
        (Y, {"n_changes": 24}, "too many"),
        (Y, {"n_changes": 1.5}, "integer"),
        (Y, {"alpha": 5}, "between 0 and 1"),
        (Y, {"min_size": 0}, "min_size"),
        (Y, {"method": "pelt"}, "unknown method"),
        (Y, {"method": "lars"}, "needs n_changes"),
        (Y, {"method": "lasso"}, "either n_changes or penalty"),
        (Y, {"method": "cusum", "n_changes": 2}, "finds one change"),
        (Y, {"method": "lars", "n_changes": 2, "min_size": 2}, "does not take min_size"),
        (Y, {"penalty": -1}, "non-negative"),
        (Y, {"n_change": 1}, "unknown option 'n_change'"),
        ("nowhere.csv", {}, "no such file"),
    ],
)
def test_bad_input_names_its_cause(y, options, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        jaxseg.segment(y, **options)


@pytest.mark.parametrize("options", [{}, {"method": "cusum", "winsorize": True}])
def test_a_result_can_pass_between_processes(options):
    result = jaxseg.segment(Y, **options)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary()
    assert_allclose(copy.statistic, result.statistic)
    assert copy.to_frame("panels").equals(result.to_frame("panels"))


def test_a_mapping_is_no_table():
    with pytest.raises(TypeError, match="make a pandas or Polars DataFrame"):
        jaxseg.segment({"a": Y[:, 0]})
