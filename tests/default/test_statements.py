"""Jumps, their errors, the panels that are named, and changes beyond the mean."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import jaxseg
from jaxseg._detect import derived
from jaxseg._fits.panel_tests import discoveries_by_direction
from jaxseg._output import report
from tests.oracles import panels


def ar(rng, n, d, rho):
    return lfilter([1], [1, -rho], rng.normal(size=(n + 100, d)), axis=0)[100:]


def step(n, u):
    return (np.arange(n) >= u)[:, None]


def test_a_jump_is_the_difference_of_the_means_under_any_noise(rng):
    y = ar(rng, 100, 2000, 0.8) + step(100, 50)
    result = jaxseg.segment(y, at=50)
    assert_allclose(result.jumps[0], y[50:].mean(0) - y[:50].mean(0), atol=1e-9)
    table = result.to_frame("panels")
    assert_allclose(table["jump"], table["after"] - table["before"])


@pytest.mark.parametrize(("n", "rho"), [(20, 0), (40, 0.5), (100, 0.9)])
def test_the_slowest_noise_of_many_panels_is_no_trend(n, rho, rng):
    y = ar(rng, n, 2000, rho)
    assert not jaxseg.segment(y, at=n // 2).has_trend
    assert jaxseg.segment(y + np.linspace(0, 3 / (1 - rho), n)[:, None], at=n // 2).has_trend


def test_random_walks_are_named_for_their_steps(rng):
    y = ar(rng, 300, 400, 1)
    y[100:, :40] += 10
    changed = jaxseg.segment(y, at=100).changed[0]
    assert changed[:40].all()
    assert changed[40:].sum() <= 6  # false discoveries at 5% are 2 on average


def test_under_white_noise_the_errors_are_student_s():
    y = panels(200, 3000, [80])
    pooled = stats.ttest_ind(y[80:], y[:80])
    result = jaxseg.segment(y, at=80)
    expected = np.diff(pooled.confidence_interval(), axis=0)[0] / 2
    assert_allclose(1.96 * result.jump_errors[0], expected, rtol=0.02)


@pytest.mark.parametrize("rho", [-0.5, 0.5, 0.8])
@pytest.mark.parametrize("change", ["mean", "slope", "variance"])
def test_the_intervals_of_panels_cover(rho, change, rng):
    result = jaxseg.segment(ar(rng, 300, 1500, rho), change=change, at=120)
    assert 0.92 <= np.mean(np.abs(result.jumps) <= 1.96 * result.jump_errors) <= 0.98


def test_the_interval_of_the_mean_jump_allows_for_a_factor(rng):
    def covers():
        y = ar(rng, 120, 30, 0.5) + ar(rng, 120, 1, 0.5) * rng.uniform(0, 2, 30) + step(120, 50)
        low, high = jaxseg.segment(y, at=50).mean_jump_intervals[0]
        return low <= 1 <= high

    assert 0.9 <= np.mean([covers() for _ in range(200)]) <= 0.99


@pytest.mark.parametrize(
    ("changed", "factor", "gain"), [(0, 0, 1), (1, 0, 1), (30, 0, 1.1), (30, 0.7, 1)]
)
def test_taking_directions_apart_keeps_the_rate_and_gains_power(changed, factor, gain, rng):
    z = (1 - factor**2) ** 0.5 * rng.normal(size=(3000, 200)) + factor * rng.normal(size=(3000, 1))
    z[:, :changed] += 3
    p = 2 * stats.norm.sf(abs(z))
    found = np.array([discoveries_by_direction(*x, 0.05) for x in zip(p, z > 0, strict=True)])
    assert np.mean(found[:, changed:].sum(1) / found.sum(1).clip(1)) <= 0.06
    plain = stats.false_discovery_control(p, axis=1) <= 0.05
    assert found[:, :changed].sum() >= gain * plain[:, :changed].sum()


@pytest.mark.slow
def test_the_set_of_a_faint_change_in_long_data_covers_it(rng):
    results = [jaxseg.segment(ar(rng, 1500, 4, 0.5) + 0.5 * step(1500, 600)) for _ in range(150)]
    covered = [600 in x.confidence_sets[0] for x in results if len(x.change_points) == 1]
    assert len(covered) > 100
    assert np.mean(covered) >= 0.92


def test_no_panel_is_named_for_a_place_that_noise_chose(rng):
    named = [jaxseg.segment(rng.normal(size=(100, 5)), 1).changed.any() for _ in range(200)]
    assert np.mean(named) <= 0.08


@pytest.mark.parametrize("rho", [0.9, 1])
def test_persistent_panels_get_their_own_changes_and_no_others(rho, rng):
    y = ar(rng, 300, 40, rho)
    y[100:, :4] += 10
    own = jaxseg.segment(y, per_panel=True).panel_change_points
    assert all(100 in points for points in own[:4])
    assert np.mean([len(points) > 0 for points in own[4:]]) <= 0.12


def test_a_set_is_printed_and_exported_as_it_is():
    result = jaxseg.segment(pd.DataFrame(panels(30, 20, [12], 2.0), range(1990, 2020)))
    findings = result._findings
    findings.confidence_sets = [np.array([4, 10, 11, 12])]
    assert "1994, 2000 to 2002" in str(result)
    assert result.to_frame()["confidence_set"].to_list() == ["1994, 2000 to 2002"]
    assert result.to_dict()["confidence_labels"] == [[1994, 2000, 2001, 2002]]
    scattered = np.arange(1, 20, 2)
    assert report.set_as_text(findings, scattered, 4) == "10 of the rows from 1991 to 2009"


def test_covariates_of_each_panel_are_fitted_with_its_means(rng):
    x = rng.normal(size=(120, 12, 2)) + 3 * (
        np.arange(120)[:, None, None] >= rng.integers(120, size=(12, 2))
    )
    y = panels(120, 12, [70], 1.5) + np.sum(x * rng.normal(2, 1, (12, 2)), axis=2)
    result = jaxseg.segment(y, covariates=x)
    assert result.change_points.tolist() == [70]
    for j in range(12):
        design = np.hstack([x[:, j], step(120, 70), np.ones((120, 1))])
        fit = np.linalg.lstsq(design, y[:, j])[0]
        assert_allclose([*result.coefficients[:, j], result.jumps[0, j]], fit[:3], atol=1e-8)
        assert_allclose(result.fitted[:, j], design @ fit, atol=1e-8)


def regression(rng):
    x = rng.normal(size=(400, 1))
    y = np.where(step(400, 150), 0.2, 1) * x + rng.normal(size=(400, 1)) / 2
    return y, {"covariates": x}, ("0: covariate 0", [1, 0.2])


def covariance(rng):
    share = np.where(step(400, 150), 0.7, 0.1)
    y = share**0.5 * rng.normal(size=(400, 1)) + (1 - share) ** 0.5 * rng.normal(size=(400, 8))
    return y, {}, ("0 * 1", [0.1, 0.7])


def distribution(rng):
    apart = 0.95 * rng.choice([-1, 1], (400, 4)) + 0.31 * rng.normal(size=(400, 4))
    return (
        np.where(step(400, 150), apart, rng.normal(size=(400, 4))),
        {},
        ("0: 40% to 60%", [0.4, 0.08]),
    )


@pytest.mark.parametrize("draw", [regression, covariance, distribution])
def test_changes_beyond_the_mean(draw, rng):
    right, false, means = [], [], []
    for _ in range(20):
        y, options, (name, expected) = draw(rng)
        result = jaxseg.segment(y, change=draw.__name__, **options)
        right.append(len(points := result.change_points) == 1 and abs(points[0] - 150) <= 15)
        means += [result.means[:, result.panel_names.index(name)]] * bool(right[-1])
        for part in (slice(150), slice(150, None)):
            given = {key: x[part] for key, x in options.items()}
            false.append(jaxseg.segment(y[part], change=draw.__name__, **given).p_value <= 0.05)
    assert np.mean(right) >= 0.8
    assert np.sum(false) <= 4  # of 40
    assert_allclose(np.mean(means, axis=0), expected, atol=0.07)
    assert f"of {draw.__name__}" in str(result)
    found = jaxseg.detect(y, change=draw.__name__, **options)
    assert_allclose(found.probabilities, result.statistic, atol=0.02)


@pytest.mark.parametrize("draw", [regression, covariance, distribution])
def test_derived_panels_are_the_same_under_jit_and_vmap(draw, rng):
    y, options, _ = draw(rng)
    y[7, 0] = np.nan
    x = options.get("covariates", y)[:, None]
    expected = derived.panels(draw.__name__, y, x)
    mapped = jax.jit(jax.vmap(lambda y, x: derived.panels(draw.__name__, y, x)))
    assert_allclose(mapped(y[None], x[None])[0], expected, atol=1e-4)
    shapes = jax.eval_shape(lambda y: jaxseg.detect(y, change=draw.__name__, **options), y)
    assert shapes.is_change.shape == (399,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"change": "regression"}, "needs covariates"),
        ({"change": "covariance", "covariates": np.arange(30.0)}, "takes no covariates"),
        ({"covariates": np.ones((30, 2, 1))}, "each panel's own"),
        ({"at": 30}, "from 1 to 29"),
        ({"at": 3, "n_changes": 1}, "leave one of them out"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxseg.segment(panels(30, 3), **options)
