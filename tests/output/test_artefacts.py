import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseg
from tests.output.conftest import SAMPLES


@pytest.mark.parametrize("floor", [-26, -1022, [-19.2, -23.5, -21.1]])
def test_empty_bins_become_missing(private, floor):
    private.loc[[5, 30, 90], "a"] = floor
    result = jaxseg.segment(private)
    assert result.change_points.tolist() == [20, 40, 60, 80, 100]
    assert_allclose(result.means[:, 0], [0, 1, 0, 0, 0, 0], atol=0.04)
    assert "empty bins: 3 taken for missing" in str(result)
    assert jaxseg.read_panel(private, missing="NA").values.min() == np.min(floor)


def test_a_run_of_empty_bins_is_a_deletion_only_where_others_have_reads(private):
    private.loc[5:10, "a"] = private.loc[70:75, SAMPLES] = -1022
    assert np.isnan(jaxseg.read_panel(private).values).sum() == 24
    table = jaxseg.segment(private, per_panel=True).to_frame("means").filter(panel="a")
    assert_allclose(table["mean"], [0, -9, 0, 1, 0, 0], atol=0.06)


def test_values_that_are_no_log_ratios_have_no_floor(private):
    private[SAMPLES] *= 200
    assert not np.isnan(jaxseg.read_panel(private).values).any()


@pytest.mark.parametrize("length", [3, 6])
def test_winsorizing_spares_a_focal_deletion(private, length):
    private.loc[45 : 44 + length, "flat"] -= 5
    private.loc[[10, 90, 91], "flat"] += 5
    table = jaxseg.segment(private, winsorize=2.5, per_panel=True).to_frame("means")
    assert_allclose(table.filter(panel="flat")["mean"], [0, -5, 0, 0], atol=0.1)


SCALES = {
    "log ratios": lambda x: x,
    "ratios": lambda x: 2**x,
    "copy numbers": lambda x: 2 * 2**x,
    "counts": lambda x: np.round(2**x * [40, 90, 300, 1000]),
}


@pytest.mark.parametrize("per_panel", [False, True])
@pytest.mark.parametrize("scale", SCALES)
def test_gains_and_losses_are_the_same_on_every_scale(private, scale, per_panel):
    private[SAMPLES] = SCALES[scale](private[SAMPLES])
    result = jaxseg.segment(private, per_panel=per_panel)
    assert f"look like {scale}," in str(result)
    shares = result.to_frame("frequency").select("gained", "lost").rows()
    assert shares == [(0, 0), (0.5, 0), (0, 0), (0, 0), (0, 0.25), (0, 0)]


def test_whole_numbers_are_copies_in_runs_and_counts_otherwise(private, rng):
    called = private.copy()
    called[SAMPLES] = np.round(2 + private[SAMPLES])
    assert "look like copy numbers" in str(jaxseg.segment(called))
    private[SAMPLES] = rng.poisson(2, (120, 4))
    assert "look like counts" in str(jaxseg.segment(private))


def test_the_baseline_can_be_set(private, run):
    private[SAMPLES] = 2 * 2 ** private[SAMPLES]
    assert jaxseg.segment(private, baseline="ratio").to_frame("segments")["gained"][0] == 1
    private.to_csv("in.csv", index=False)
    assert "against 4" in run("segment", "in.csv", "--baseline", 4, "--output", "a.bed")[1]
    assert np.loadtxt("a.bed", str)[:2, 3].tolist() == ["gained=0;lost=1", "gained=0;lost=0.5"]
    for wrong in ("linear", -1, np.nan, True):
        with pytest.raises(ValueError, match="baseline must be one of log_ratio"):
            jaxseg.segment(private, baseline=wrong)
