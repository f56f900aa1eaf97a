import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxseg
from tests.oracles import panels
from tests.output.conftest import SAMPLES


def test_the_seg_file_has_no_row_for_a_change_that_a_sample_lacks(private, tmp_path):
    private.loc[25, "a"] = private.loc[60:, "c"] = np.nan
    jaxseg.segment(private, per_panel=True).save(tmp_path / "a.seg")
    seg = pd.read_csv(tmp_path / "a.seg", sep="\t")
    assert seg.ID.tolist() == [*"aaaabbbbccc", "flat", "flat"]
    assert seg.iloc[1, :5].tolist() == ["a", "chr1", 21_000_000, 40_000_000, 19]
    for sample, chromosome, start, end, count, mean in seg.itertuples(index=False):
        x = private[sample][
            (private.chromosome == chromosome) & private.position.between(start, end)
        ]
        assert (count, mean) == (x.count(), pytest.approx(x.mean()))


def test_carriers_are_in_the_tables_the_summary_and_the_json(private):
    result = pickle.loads(pickle.dumps(jaxseg.segment(private, per_panel=True)))
    assert result.to_frame("carriers").rows() == [
        (20, "chr1:21000000", 2, 2, 0, "a;c"),
        (40, "chr1:41000000", 2, 0, 2, "a;c"),
        (80, "chr2:21000000", 1, 0, 1, "b"),
        (100, "chr2:41000000", 1, 1, 0, "b"),
    ]
    jumps = result.to_frame("panels")
    assert jumps["panel"].to_list() == [*"acacbb"]
    assert_allclose(jumps["jump"], [1, 1, -1, -1, -1, 1], atol=0.06)
    called = result.to_frame("segments").filter(call="loss")
    assert called.select("panel", "chromosome", "start").rows() == [("b", "chr2", 21_000_000)]
    assert "6 at 4 places, in 3 of 4 panels\n  20 (chr1:21000000) in 'a', 'c'" in str(result)
    assert result.to_dict()["panel_change_points"] == [
        [20, 40, 60],
        [60, 80, 100],
        [20, 40, 60],
        [60],
    ]


def test_shares_come_from_own_segments_without_any_common_change(private, tmp_path):
    result = jaxseg.segment(private, 0, per_panel=True)
    result.save(tmp_path / "a.bed")
    lines = (tmp_path / "a.bed").read_text().splitlines()
    assert (len(lines), lines[1]) == (6, "chr1\t20999999\t40000000\tgained=0.5;lost=0")
    assert result.to_frame("frequency")["lost"].to_list() == [0, 0, 0, 0, 0.25, 0]
    gained = result.plot("frequency").axes[0].patches[0].get_data().values
    assert gained.tolist() == [0, 0.5, 0, 0, 0, 0]


def test_one_series_without_a_genome(private):
    table = jaxseg.segment(private.a.to_numpy(), per_panel=True).to_frame("means")
    assert table.select("panel", "start", "stop").rows() == [(0, 0, 20), (0, 20, 40), (0, 40, 120)]
    assert table["mean"][1] == pytest.approx(private.a[20:40].mean())


def test_panels_without_changes_give_empty_tables():
    result = jaxseg.segment(panels(120, 4), per_panel=True)
    assert [len(result.to_frame(name)) for name in ("carriers", "panels", "means")] == [0, 0, 4]
    assert result.plot().axes[0].get_title("left") == "Panels' own changes: none"


def test_own_means_allow_for_covariates(private, rng):
    gc = rng.uniform(0.3, 0.5, 120) + 0.1 * (np.arange(120) >= 60)
    private[SAMPLES] += 4 * (gc - gc.mean())[:, None]
    table = jaxseg.segment(private.assign(gc=gc), per_panel=True).to_frame("means")
    assert_allclose(table.filter(panel="a")["mean"], [0, 1, 0, 0], atol=0.04)


def test_means_use_the_weights_of_cnr_files(private, tmp_path, rng):
    weights = rng.uniform(0.2, 1, (120, 4))
    weights[:60, 3] = 0
    bins = private[["chromosome"]].assign(start=private.position - 10, end=private.position)
    for sample, weight in zip(SAMPLES, weights.T, strict=True):
        table = bins.assign(log2=private[sample], weight=weight)
        table.to_csv(tmp_path / f"{sample}.cnr", sep="\t", index=False)
    result = jaxseg.segment(tmp_path, per_panel=True)
    expected = np.average(private.a[20:40], weights=weights[20:40, 0])
    assert_allclose([result.to_frame("means")["mean"][1], result.means[1, 0]], expected)
    assert result.means[1, 3] == pytest.approx(private.flat[20:40].mean())


def test_the_command_line(private, run):
    private.rename(columns={"a": "=a"}).to_csv("in.csv", index=False)
    options = ["segment", "in.csv", "--table", "carriers", "--output", "out.csv"]
    assert "needs --per-panel" in run(*options)[2]
    assert run(*options, "--per-panel")[0] == 0
    assert pd.read_csv("out.csv").carriers[0] == "'=a;c"
    with pytest.raises(ValueError, match="per_panel=True"):
        jaxseg.segment(private).to_frame("carriers")
