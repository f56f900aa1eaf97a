import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxseg
from tests.oracles import panels
from tests.output.conftest import genome

Y = panels(24, 60, [8, 17], 2.0)


def marked(axes):
    (lines,) = (part for part in axes.collections if part.get_label() == "change")
    return [segment[0, 0] + 0.5 for segment in lines.get_segments()]


def test_the_heat_map_shows_dates_changes_and_the_statistic(tmp_path):
    result = jaxseg.segment(pd.DataFrame(Y, pd.date_range("2020-01-01", periods=24)))
    top, bottom = result.plot(path=tmp_path / "a.png").axes[:2]
    assert top.images[0].get_array().shape == (60, 24)
    assert marked(top) == marked(bottom) == [8, 17]
    assert_allclose(bottom.lines[0].get_ydata(), result.statistic)
    assert bottom.get_xticklabels()[0].get_text() == "2020-01-01"
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_of_many_panels_the_heat_map_keeps_those_that_changed():
    y = panels(24, 20_000)
    y[12:, 5000:5040] += 30
    image = jaxseg.segment(y, 1).plot().axes[0].images[0].get_array()
    assert len(image) <= 400
    assert np.sum(image[:, 12:].min(axis=1) > 0.7) >= 40


def test_a_summary_draws_its_statistic_alone():
    (axes,) = jaxseg.segment(jaxseg.Summary(Y)).plot().axes
    assert marked(axes) == [8, 17]


def test_chosen_panels_show_their_fits():
    result = jaxseg.segment(Y)
    axes = result.plot("panels", panels=[3, 40]).axes[1]
    assert_allclose(axes.lines[0].get_ydata(), Y[:, 40])
    assert_allclose(axes.patches[0].get_data().values, result.means[:, 40])
    with pytest.raises(ValueError, match="no panel is named 'x'"):
        result.plot("panels", panels=["x"])


def test_frequencies_along_the_genome():
    frame = pd.DataFrame(0.01 * panels(120, 4), columns=list("abcd"))
    frame.loc[60:] += [1, 1, 1, -1]
    frame["chrom"] = np.repeat(["1", "7"], 60)
    (axes,) = jaxseg.segment(frame).plot("frequency").axes
    assert [patch.get_data().values.tolist() for patch in axes.patches] == [[0, 0.75], [0, -0.25]]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["1", "7"]


@pytest.mark.xdist_group("lasso")
@pytest.mark.slow
def test_the_lasso_path_starts_at_the_cusum_estimate():
    y = panels(24, 3, [8, 17])
    lines = jaxseg.segment(y, 2, method="lasso").plot("path").axes[0].collections[0]
    assert lines.get_segments()[0][0, 0] + 0.5 == jaxseg.locate_change(y)


def drawn(axes, label):
    (part,) = (part for part in axes.get_children() if part.get_label() == label)
    return part


@pytest.mark.parametrize("kind", ["heatmap", "panels", "frequency"])
@pytest.mark.parametrize("region", ["chr2:10M-30M", "2:10,000,000-30000kb", "CHR2:10-30Mb"])
def test_a_region_is_shown_in_base_pairs(private, kind, region):
    picture = jaxseg.segment(private).plot(kind, region=region)
    assert_allclose(picture.axes[0].get_xlim(), [10e6, 30e6], atol=1)
    assert "chromosome 2 (Mb)" in [axes.get_xlabel() for axes in picture.axes]


def test_a_region_of_rows():
    top = jaxseg.segment(Y).plot(region="10-19").axes[0]
    assert (top.images[0].get_array().shape, marked(top)) == ((60, 10), [17])


@pytest.mark.xdist_group("lasso")
@pytest.mark.slow
def test_a_region_of_the_lasso_path():
    result = jaxseg.segment(panels(24, 3, [8, 17]), 2, method="lasso")
    assert result.plot("path", region="5-12").axes[0].get_xlim() == (4.5, 12.5)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ("chr9:1M-2M", "one of 'chr1', 'chr2'"),
        ("chr1:5M", "write it like chr8:100M-140M"),
        ("chr1:9M-2M", "must end after it starts"),
        ("chr1:70M-80M", "within 1,000,000 to 60,000,000"),
    ],
)
def test_a_bad_region_is_refused_before_any_work(private, run, region, message):
    private.to_csv("in.csv", index=False)
    status, printed, error = run("segment", "in.csv", "--plot", "a.png", "--region", region)
    assert (status, printed, Path("a.png").exists()) == (1, "", False)
    assert message in error


def test_the_heat_map_is_to_scale_with_like_samples_together(private):
    private.loc[40:59, "position"] += 60_000_000
    top = jaxseg.segment(private, per_panel=True).plot(region="chr1").axes[0]
    names = [label.get_text() for label in top.get_yticklabels()]
    assert abs(names.index("a") - names.index("c")) == 1
    row = top.images[0].get_array()[names.index("a")]
    megabases = np.linspace(1, 120, len(row))
    assert_allclose(row[(megabases > 21) & (megabases < 40)], private.a[20:40].mean())
    assert row[(megabases > 50) & (megabases < 90)].mask.all()
    assert min(line[:, 1].min() for line in drawn(top, "common change").get_segments()) >= 1


def test_every_chromosome_is_named_and_no_names_collide():
    sizes = {f"chr{k}": 14 if k < 7 else 2 for k in range(1, 25)}
    picture = jaxseg.segment(genome(panels(120, 4), sizes)).plot("frequency")
    picture.draw_without_rendering()
    labels = picture.axes[0].get_xticklabels()
    assert [label.get_text().strip() for label in labels] == [str(k) for k in range(1, 25)]
    for a, b in itertools.combinations(labels, 2):
        if a.get_text().count("\n") == b.get_text().count("\n"):
            assert a.get_window_extent().x1 < b.get_window_extent().x0


def test_a_profile_has_its_own_segments_and_no_wild_value_flattens_it(private):
    private.loc[110, "a"] = private.loc[113:114, "a"] = -20
    result = jaxseg.segment(private, per_panel=True, missing="NA")
    (axes,) = result.plot("panels", panels="a").axes
    assert -1.5 < axes.get_ylim()[0] < 0 < 1 < axes.get_ylim()[1] < 1.5
    assert len(drawn(axes, "off the scale").get_xdata()) == 2  # the lone one is left out
    (gain,) = drawn(axes, "gain").get_segments()
    assert_allclose(gain, [[20.5e6, private.a[20:40].mean()], [40.5e6, private.a[20:40].mean()]])
    assert result.plot().axes[0].images[0].get_clim()[1] < 1.5


def test_slopes_seasons_and_covariates_are_drawn(rng):
    rows, known = np.arange(120)[:, None], rng.normal(size=120)
    y = panels(120, 4) + np.abs(rows - 60) / 2 + 3 * np.sin(rows * np.pi / 6) + known[:, None]
    result = jaxseg.segment(y, 1, change="slope", period=12, covariates=known)
    axes = result.plot("panels", panels=[2]).axes[0]
    curve = drawn(axes, "fit with slopes, season, covariates").get_ydata()
    assert_allclose(curve[~np.isnan(curve)], result.fitted[:, 2])


def test_a_change_of_variance_is_a_band():
    y = panels(120, 4) * np.repeat([1, 5], 60)[:, None]
    result = jaxseg.segment(y, 1, change="variance")
    band = drawn(result.plot("panels", panels=[0]).axes[0], "two standard deviations")
    x, height = band.get_paths()[0].vertices.T
    assert_allclose([np.ptp(height[x < 10]), np.ptp(height[x > 110])], 4 * result.estimates[:, 0])


def test_outlier_rows_are_ringed():
    y = panels(120, 4)
    y[70] += 8
    axes = jaxseg.segment(y).plot("panels", panels=[0]).axes[0]
    assert drawn(axes, "outlier row").get_xdata().tolist() == [70]


def test_a_wild_value_does_not_bleach_its_panel():
    y = panels(120, 4, [60], 5.0)
    y[10, 0] = 1000
    row = jaxseg.segment(y, 1).plot().axes[0].images[0].get_array()[0]
    assert abs(row[60:].mean() - row[20:60].mean()) > 1


@pytest.mark.parametrize("kind", ["heatmap", "panels", "frequency", "mean"])
def test_a_picture_goes_into_given_axes(kind):
    picture = Figure()
    left, right = picture.subplots(1, 2)
    assert jaxseg.segment(panels(40, 30, [25], 2.0)).plot(kind, ax=right) is picture
    assert (left.has_data(), right.has_data()) == (False, True)


def test_the_mean_over_panels_is_drawn_with_its_band():
    y = panels(200, 30, [80], 2.0)
    [axes] = jaxseg.segment(y).plot("mean").axes
    assert_allclose(axes.lines[0].get_ydata(), y.mean(axis=1))
    first = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.ptp(first) / 2, 1.96 / np.sqrt(30 * 80), rtol=0.25)
