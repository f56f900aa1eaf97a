"""Trend, season, covariates, slopes and variances, and short, sparse or gradual changes."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxseg
from tests.oracles import panels

SHAPES = {"wide": (60, 1000), "long": (600, 12)}


@pytest.fixture(params=SHAPES)
def noise(request):
    return panels(*SHAPES[request.param], seed=3)


def rows(y):
    return np.arange(len(y))[:, None]


def found(y, *arguments, **options):
    return jaxseg.segment(y, *arguments, **options).change_points.tolist()


def test_a_trend_is_fitted_and_not_cut(noise, rng):
    (n, d), t = noise.shape, rows(noise)
    y = noise + t / n * rng.normal(4, 2, d)
    assert found(y) == []
    result = jaxseg.segment(y + 2 * (t >= n // 3))
    assert (result.change_points.tolist(), result.has_trend) == ([n // 3], True)
    assert "a common trend" in result.summary()
    assert_allclose(result.jumps.mean(), 2, atol=0.15)


def test_a_season_is_found_or_given(noise):
    n, t = len(noise), rows(noise)
    y = noise + 3 * (t % 6 > 3) + 2 * (t >= n // 2 + 1)
    for period in (None, 6, [6]):
        result = jaxseg.segment(y, period=period)
        assert (result.change_points.tolist(), result.periods) == ([n // 2 + 1], (6,))
        assert np.std(y - result.fitted) < 1.02
    assert "a season of 6 rows" in result.summary()
    assert jaxseg.segment(y, period=0).periods == ()
    with pytest.raises(ValueError, match="each period must be from 2"):
        jaxseg.segment(y, period=n)


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_covariates_are_fitted_with_the_means(noise, gaps, rng):
    (n, d), t = noise.shape, rows(noise)
    x = np.hstack([t >= n // 4, rng.normal(size=(n, 1))])
    y = noise + x @ rng.normal(0, 1.5, (2, d)) + 2 * (t >= 2 * n // 3)
    y[rng.random(y.shape) < gaps] = np.nan
    assert n // 4 in found(y)
    result = jaxseg.segment(y, covariates=x)
    assert result.change_points.tolist() == [2 * n // 3]
    seen, design = (
        ~np.isnan(y[:, 0]),
        np.hstack([x - x.mean(axis=0), t < 2 * n // 3, t >= 2 * n // 3]),
    )
    plain = np.linalg.lstsq(design[seen], y[seen, 0])[0]
    assert_allclose([*result.coefficients[:, 0], *result.means[:, 0]], plain, atol=1e-8)


def test_awkward_covariates_are_handled_or_refused(rng):
    y, x = panels(60, 1000, [30]), rng.normal(size=60)
    holed = np.where(np.arange(60) == 7, np.nan, x)
    result = jaxseg.segment(y, covariates=np.column_stack([holed, 2 * holed, np.ones(60)]))
    assert result.change_points.tolist() == [30]
    assert np.isfinite(result.means).all()
    assert "1 missing values" in result.summary()
    assert result.summary().count("constant or collinear") == 2
    for bad, message in ((x[1:], r"shape \(59,\).*60 positions"), (x * np.inf, "infinite")):
        with pytest.raises(ValueError, match=message):
            jaxseg.segment(y, covariates=bad)
    with pytest.raises(ValueError, match="does not take covariates"):
        jaxseg.segment(y, method="cusum", covariates=x)


def test_covariates_follow_their_rows_when_a_table_is_sorted(rng, run):
    x = rng.normal(size=600)
    frame = pd.DataFrame(panels(600, 12, [200], 2) + 3 * x[:, None]).add_prefix("p")
    frame.insert(0, "date", pd.date_range("2020-01-01", periods=600))
    result = jaxseg.segment(frame[::-1], covariates=x[::-1])
    assert_allclose(result.coefficients, 3, atol=0.2)
    frame.assign(heat=x).to_csv("y.csv", index=False)
    said = run("segment", "y.csv", "--covariate", "heat", "--period", "0", "--change", "mean")[1]
    assert "1 common change in 600 positions x 12 panels" in said
    assert "the covariate 'heat'" in said


def test_a_bend_is_one_change_of_slope(noise):
    n, t = len(noise), rows(noise)
    assert found(noise + 5 * t / n, change="slope") == []
    result = jaxseg.segment(noise + (5 * t + 30 * np.maximum(t - n // 2, 0)) / n, change="slope")
    assert_allclose(result.change_points, [n // 2], atol=n // 100)
    assert_allclose(result.estimates.mean(axis=1) * n, [5, 35], atol=0.6)
    assert result.changed.mean() > 0.9
    assert found(np.maximum(np.arange(40.0) - 25, 0), change="slope") == [25]


def test_a_change_of_variance_is_told_from_one_of_mean(noise):
    n, t = len(noise), rows(noise)
    y = noise * (1 + 2 * (t >= n // 2)) + 4 * (t >= n // 4)
    result = jaxseg.segment(y, change="variance")
    assert (found(y), result.change_points.tolist()) == ([n // 4], [n // 2])
    assert_allclose(result.estimates.mean(axis=1), [1, 3], rtol=0.07)
    assert "1 common change of variance" in result.summary()


def test_the_strongest_candidate_is_named():
    result = jaxseg.segment(panels(60, 1000, [25], 0.13), alpha=1e-7)
    assert not len(result.change_points)
    assert any(f"Strongest candidate: {u}, p-value" in result.summary() for u in (24, 25, 26))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "truth", "margin"),
    [
        (lambda e, t: e[:, :1] * (t >= 30), [], 0),
        (lambda e, t: e * (1 + 2 * (t // 10 == 3)), [], 0),
        (lambda e, t: (e[:, :1] + 5 * (t // 7 == 1))[:20], [7, 14], 0),
        (lambda e, t: e + 4 * (t >= 35) * (np.arange(1000) == 3), [35], 1),
        (lambda e, t: e + np.clip((t - 26.5) / 6, 0, 1) * 2 * e[0, ::-1], [30], 3),
    ],
    ids=["flat then noise", "loud stretch", "plateau", "one panel", "gradual"],
)
def test_small_and_awkward_designs(draw, truth, margin):
    runs = [found(draw(panels(60, 1000, seed=seed), rows(range(60)))) for seed in range(10)]
    assert sum(len(u) == len(truth) and np.allclose(u, truth, 0, margin) for u in runs) >= 8


def test_long_data_is_fitted_in_stretches(monkeypatch):
    monkeypatch.setattr("jaxseg._method.stitching.MOST_ROWS", 600)
    truth = [300, 540, 562, 1100]
    y = panels(1500, 12, truth, 2.5)
    result = jaxseg.segment(y, per_panel=True)
    assert (result.change_points.tolist(), "3 stretches" in result.summary()) == (truth, True)
    assert np.mean([np.array_equal(own, truth) for own in result.panel_change_points]) > 0.8
    assert len(set(found(y, 2)) & set(truth)) == 2


@pytest.mark.parametrize("devices", [2, 8])
def test_a_sharded_array_is_summed_where_it_lies(devices, monkeypatch):
    mesh = jax.make_mesh((devices,), ("d",), devices=jax.devices()[:devices])
    y = panels(60, 1000, [25]).astype(np.float32)
    placed = jax.device_put(y, jax.NamedSharding(mesh, jax.P(None, "d")))
    with monkeypatch.context() as patch:
        patch.setattr("jaxseg._input.sources.Source.blocks", lambda *_: iter(lambda: 1 / 0, 0))
        result = jaxseg.segment(placed)
    assert result.change_points.tolist() == [25]
    assert_allclose(result.means[0], y[:25].mean(axis=0), atol=1e-5)


def test_real_panels_that_start_late_or_fall_together(data):
    years = jaxseg.segment(data / "life_expectancy.csv.gz").labels
    assert len(years) < 17
    assert sum(int(year) < 1850 for year in years) <= 1
    assert jaxseg.segment(data / "apple_mobility.csv", 1).changed.mean() > 0.8


@pytest.mark.parametrize("period", [None, 12])
def test_trend_and_season_go_on_through_empty_rows(noise, period):
    t = rows(noise)
    for y in (noise + 0.5 * t, noise + 5 * np.sin(t * np.pi / 6)):
        y[20:30] = np.nan
        result = jaxseg.segment(y, period=period)
        assert not len(result.change_points)
        assert np.nanstd(y - result.fitted) < 1.1
    assert list(result.periods) == [12]


def test_fitting_a_given_season_to_many_panels_leaves_no_pattern():
    trend = 0.5 * rows(range(60))
    assert [found(panels(60, 1000, seed=seed) + trend, period=12) for seed in range(4)] == [[]] * 4


def test_a_collinear_covariate_takes_no_share_of_the_effect(rng):
    x = rng.normal(size=100)
    result = jaxseg.segment(panels(100, 20) + 2 * x[:, None], covariates={"x": x, "twice": 2 * x})
    assert_allclose(result.coefficients.mean(axis=-1), [2, 0], atol=0.1)


def test_a_period_must_be_a_number(noise):
    with pytest.raises(TypeError, match="leave it out"):
        jaxseg.segment(noise, period="auto")


def test_a_slow_season_is_tuned_finely_enough_to_leave_no_steps(rng):
    rows, counts = np.arange(2000)[:, None], []
    for _ in range(5):
        y = rng.normal(size=(2000, 60)) + np.sin(rows / 30 + rng.uniform(0, 6, 60))
        result = jaxseg.segment(y)
        counts.append(len(result.change_points))
        assert abs(result.periods[0] - 60 * np.pi) < 0.6
    assert sum(counts) <= 1
