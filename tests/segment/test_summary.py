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
