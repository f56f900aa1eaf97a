import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxseg
from jaxseg import Summary
from tests.oracles import panels

Y = panels(24, 120, [8, 17])


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "from_differences"}, {"method": "least_squares", "n_changes": 3}],
    ids=["auto", "cusum", "least_squares"],
)
def test_merged_sites_give_the_pooled_answer(options, tmp_path):
    Summary().update(Y[:, :60]).save(tmp_path / "a.npz")
    both = Summary.load(tmp_path / "a.npz").merge(Summary(Y[:, 60:]))
    ours, pooled = jaxseg.segment(both, **options), jaxseg.segment(Y, **options)
    assert ours.change_points.tolist() == pooled.change_points.tolist()
    assert_allclose(ours.statistic, pooled.statistic, rtol=1e-6, atol=1e-4 * (not options))


def test_a_failed_update_spoils_nothing():
    summary = Summary(pd.DataFrame(Y[:, :60], range(2000, 2024)))
    before = jaxseg.segment(summary).to_dict()
    assert before["labels"] == ["2008", "2017"]
    for data, message in (
        (iter([Y, Y[1:]]), "block 1 has 23 positions"),
        (Y[1:], "23 positions and the summary has 24"),
        (np.where(Y > 4, np.inf, Y), "infinite"),
        (pd.DataFrame(Y, range(2001, 2025)), "align their rows"),
    ):
        with pytest.raises(ValueError, match=message):
            summary.update(data)
    assert jaxseg.segment(summary).to_dict() == before


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    Summary(Y[:, :60]).save(path := tmp_path / "a.npz")
    with np.load(path) as stored:
        arrays = dict(stored)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        Summary.load(path)
    np.savez(path, **arrays | {"gram": np.array([{}])})
    with pytest.raises(ValueError, match="damaged"):
        Summary.load(path)
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 99})
    np.savez(path, **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(ValueError, match="upgrade jaxseg"):
        Summary.load(path)


def test_a_file_and_a_frame_agree_on_their_dates(tmp_path):
    frame = pd.DataFrame(Y, pd.date_range("2020-01-01", periods=24, name="date"))
    frame.add_prefix("p").to_csv(tmp_path / "y.csv")
    assert Summary(tmp_path / "y.csv").merge(Summary(frame)).n_panels == 240


def test_a_site_is_not_counted_twice(tmp_path):
    Summary(Y).save(tmp_path / "site.npz")
    with pytest.raises(ValueError, match="given twice"):
        jaxseg.segment([tmp_path / "site.npz"] * 2)


def with_a_hole(rng):
    days = np.r_[0:40, 80:120]
    dates = pd.Timestamp("2021-01-04") + pd.to_timedelta(days, "D")
    return pd.DataFrame(panels(80, 200) + 0.1 * days[:, None], dates).add_prefix("p"), {}


def with_gc_content(rng):
    gc = 0.4 + 0.1 * (np.arange(80) // 20 % 2) + 0.01 * rng.normal(size=80)
    frame = pd.DataFrame(0.1 * panels(80, 200) + np.outer(gc - 0.45, rng.normal(2, 1, 200)))
    return frame.add_prefix("p").assign(chrom="1", position=np.arange(80) + 1, gc=gc), {}


def with_a_named_covariate(rng):
    load = (np.arange(80) >= 30) + 0.2 * rng.normal(size=80)
    frame = pd.DataFrame(panels(80, 200) + np.outer(load, rng.normal(2, 1, 200)))
    return frame.add_prefix("p").assign(load=load), {"covariates": "load"}


def with_values_given(rng):
    frame, _ = with_a_named_covariate(rng)
    load, times = frame.pop("load"), np.r_[0:40, 80:120]
    return frame + 0.1 * times[:, None], {"covariates": load.to_numpy(), "times": times}


@pytest.mark.parametrize(
    "table", [with_a_hole, with_gc_content, with_a_named_covariate, with_values_given]
)
def test_it_allows_for_all_that_segment_does(table, rng, tmp_path):
    frame, options = table(rng)
    for site, others in (("a", range(100)), ("b", range(100, 200))):
        Summary(frame.drop(columns=[f"p{i}" for i in others]), **options).save(tmp_path / site)
    ours, whole = jaxseg.segment([tmp_path / "a", tmp_path / "b"]), jaxseg.segment(frame, **options)
    assert ours.change_points.tolist() == whole.change_points.tolist() == []
    assert ours.has_trend == whole.has_trend
    assert ours.to_dict()["covariates"] == whole.to_dict()["covariates"]
    assert_allclose(ours.p_value, whole.p_value, rtol=1e-2)


@pytest.mark.parametrize(
    ("name", "message"), [("times", "different times"), ("covariates", "differs")]
)
def test_sites_must_agree_on_what_is_known_of_the_rows(name, message):
    first, second = (Summary(Y, **{name: np.arange(24.0) ** power}) for power in (1, 2))
    with pytest.raises(ValueError, match=message):
        first.merge(second)
