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
    one, other = Summary().update(Y[:, :60]), Summary(Y[:, 60:])
    ours, pooled = jaxseg.segment(one.merge(other), **options), jaxseg.segment(Y, **options)
    assert_allclose(ours.statistic, pooled.statistic, rtol=1e-6, atol=1e-4 * (not options))
    one.save(tmp_path / "a.npz")
    saved = jaxseg.segment(Summary.load(tmp_path / "a.npz").merge(other), **options)
    for result in (ours, saved):
        assert result.change_points.tolist() == pooled.change_points.tolist()
    if options:
        assert_allclose(saved.statistic, pooled.statistic, rtol=1e-6)


@pytest.mark.parametrize("jump", [0, 4])
def test_a_file_has_no_panel_s_values_and_shows_a_change_in_one(jump, rng, tmp_path):
    noise = rng.normal(size=(200, 1000))
    y = noise + jump * np.outer(np.arange(200) >= 70, np.arange(1000) == 5)
    Summary(y).save(path := tmp_path / "a.npz")
    assert jaxseg.segment(path).change_points.tolist() == [70] * bool(jump)
    with np.load(path) as stored:
        rows = np.vstack(
            [
                np.atleast_2d(x)[:, -199:]
                for x in stored.values()
                if x.size >= 199 < x.shape[-1] + 1 and x.dtype == float
            ]
        )
    rows = rows[rows.std(axis=1) > 0]
    for values in (noise[1:], np.diff(noise, axis=0)):
        for x in (rows, np.diff(rows, prepend=0)):
            assert np.abs(np.corrcoef(x, values.T)[: len(x), len(x) :]).max() < 0.5


@pytest.mark.slow
def test_a_doubtful_change_is_no_surer_for_being_saved(rng, tmp_path):
    ratios = []
    for _ in range(100):
        y = rng.normal(size=(80, 500))
        y[:, :5] += rng.normal(size=(80, 5)).cumsum(axis=0)
        if (p := jaxseg.segment(summary := Summary(y)).p_value) <= 0.05:
            summary.save(tmp_path / "a.npz")
            ratios.append(jaxseg.segment(tmp_path / "a.npz").p_value / p)
    assert len(ratios) >= 3
    assert np.median(ratios) >= 0.5


def test_so_few_panels_that_they_could_be_recovered_are_saved_only_on_request(tmp_path):
    few, path = Summary(np.hstack([Y[:, :9], np.ones((24, 50))])), tmp_path / "a.npz"
    with pytest.raises(ValueError, match=r"up to 10.*allow_recoverable"):
        few.save(path)
    assert not path.exists()
    few.save(path, allow_recoverable=True)
    assert Summary.load(path).n_panels == 59
    few.update(Y[:, 9]).save(path)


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
    both = Summary()
    for name, others in (("a", range(100)), ("b", range(100, 200))):
        site = Summary(frame.drop(columns=[f"p{i}" for i in others]), **options)
        site.save(tmp_path / name)
        both = both.merge(site)
    ours, whole = jaxseg.segment([tmp_path / "a", tmp_path / "b"]), jaxseg.segment(frame, **options)
    assert ours.change_points.tolist() == whole.change_points.tolist() == []
    assert ours.has_trend == whole.has_trend
    assert ours.to_dict()["covariates"] == whole.to_dict()["covariates"]
    assert_allclose(jaxseg.segment(both).p_value, whole.p_value, rtol=1e-2)


@pytest.mark.parametrize(
    ("name", "message"), [("times", "different times"), ("covariates", "differs")]
)
def test_sites_must_agree_on_what_is_known_of_the_rows(name, message):
    first, second = (Summary(Y, **{name: np.arange(24.0) ** power}) for power in (1, 2))
    with pytest.raises(ValueError, match=message):
        first.merge(second)
