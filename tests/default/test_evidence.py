"""The evidence is used: plain changes are sure, faint ones are found, and services are quiet."""

import numpy as np
import pytest

import jaxseg
from tests.oracles import panels


def rows(n):
    return np.arange(n)[:, None]


def found(y, **options):
    return jaxseg.segment(y, **options).change_points.tolist()


@pytest.mark.parametrize("shape", [(300, 1), (80, 30), (60, 800)])
def test_a_p_value_keeps_falling_as_a_step_grows(shape):
    n, d = shape
    sizes = np.array([1.5, 5, 40]) / d**0.25
    p = [jaxseg.segment(panels(n, d, [n // 3], size)).p_value for size in sizes]
    assert p[0] > p[1] > p[2]
    assert p[2] < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d", "jump"), [(250, 1, 0.6), (120, 30, 0.25), (80, 800, 0.12)])
def test_a_faint_change_in_plain_noise_is_mostly_found(n, d, jump):
    """The textbook CUSUM, told the noise, finds about 95% of each."""
    p = [jaxseg.segment(panels(n, d, [n // 2], jump, seed)).p_value for seed in range(40)]
    assert np.mean(np.less_equal(p, 0.05)) >= 0.55


def test_a_faint_drift_decides_the_wording(rng):
    draws = [rng.normal(size=200) + 0.09 * rng.normal(size=200).cumsum() for _ in range(60)]
    results = list(map(jaxseg.segment, draws))
    assert all(x.drift_p_value >= x.p_value for x in results)
    between = [
        (y, x) for y, x in zip(draws, results, strict=True) if x.p_value < x.drift_p_value < 0.4
    ]
    assert len(between) >= 3
    for y, x in between:
        assert "drift could look the same" in jaxseg.segment(y, alpha=x.p_value * 1.0001).summary()
        assert "drift could" not in jaxseg.segment(y, alpha=x.drift_p_value * 1.0001).summary()
    assert sum(x.drift_p_value <= 0.05 for x in results) <= 6
    assert "drift" not in jaxseg.segment(panels(200, 1, [80], 5.0)).summary()


def test_logits_are_finite_wherever_a_change_is_allowed():
    detection = jaxseg.detect(panels(50, 20, [30], 1e4))
    assert np.isfinite(detection.logits[1:-1]).all()
    assert np.isneginf(detection.logits[np.array([0, -1])]).all()
    chances = 1 / (1 + np.exp(-np.asarray(detection.logits, float)))
    np.testing.assert_allclose(chances, detection.probabilities, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("d", [1, 12, 300])
def test_a_change_after_the_first_row_is_found_if_one_row_may_be_a_segment(d):
    y = panels(60, d, [1], 25.0)
    assert (found(y), found(y, min_size=1)) == ([], [1])


@pytest.mark.parametrize("shape", [(30, 1000), (100, 5), (400, 1)])
def test_white_noise_has_no_trend(shape):
    assert sum(jaxseg.segment(panels(*shape, seed=seed)).has_trend for seed in range(20)) <= 1


def office(n):
    return (rows(n) % 24 >= 8) & (rows(n) % 24 < 18) & (rows(n) // 24 % 7 < 5)


SERVICES = {
    "office hours": (lambda r: r.normal(size=(1176, 2)) + 9 * office(1176), []),
    "a step in office hours": (
        lambda r: r.normal(size=(1176, 3)) + 9 * office(1176) + 5 * (rows(1176) >= 700),
        [700],
    ),
    "an hourly job": (lambda r: r.normal(size=(900, 2)) + 20 * (rows(900) % 60 < 3), []),
    "a step across an outage": (
        lambda r: np.where(
            (rows(900) >= 400) & (rows(900) < 520),
            np.nan,
            r.normal(size=(900, 4)) + 6 * (rows(900) >= 520),
        ),
        [400],
    ),
    "a season, with panels out": (
        lambda r: np.where(
            (rows(300) // 80 == 1) & (np.arange(90) < 40),
            np.nan,
            r.normal(size=(300, 90)) + 4 * np.cos(rows(300) * np.pi / 10),
        ),
        [],
    ),
    "a last bit": (
        lambda r: np.c_[r.normal(size=(80, 3)), np.where(rows(80) < 30, 0.7 + 0.1, 0.8)],
        [],
    ),
}


@pytest.mark.parametrize("name", SERVICES)
def test_series_as_services_record_them(name):
    draw, truth = SERVICES[name]
    assert [found(draw(np.random.default_rng(seed))) for seed in range(10)].count(truth) >= 8


def test_a_sharp_season_is_fitted_and_not_left_in_the_noise(rng):
    y = rng.normal(size=(1176, 3)) + 9 * office(1176) + 5 * (rows(1176) >= 700)
    result = jaxseg.segment(y)
    assert 168 in result.periods
    assert np.std(y - result.fitted) < 1
    np.testing.assert_allclose(result.jumps, 5, atol=0.25)


@pytest.mark.slow
def test_thousands_of_plain_changes_all_come_back():
    truth = np.arange(20, 20_000, 20)
    assert found(panels(20_000, 8, truth, 5.0)) == truth.tolist()


@pytest.mark.parametrize("d", [10, 100])
def test_evenly_spaced_changes_are_no_season(d, rng):
    result = jaxseg.segment(rng.normal(size=(200, d)) + 4 * (rows(200) // 20))
    assert result.change_points.tolist() == list(range(20, 200, 20))
    assert result.periods == ()
    np.testing.assert_allclose(result.mean_jumps, 4, atol=0.4)


@pytest.mark.parametrize(("n", "period"), [(2016, None), (2016, 168), (140_000, None)])
def test_office_hours_are_one_season(n, period, rng):
    mean = 5 * office(n) + 3 * (rows(n) >= n // 2)
    result = jaxseg.segment(mean + rng.normal(size=(n, 2)), period=period)
    assert result.periods == (168,)
    assert np.std(result.fitted - mean) < 0.4


def test_a_season_is_found_beside_a_given_one(rng):
    mean = 4 * np.sin(2 * np.pi * rows(300) / 50) + 2 * (rows(300) % 7 > 4) + 3 * (rows(300) >= 137)
    result = jaxseg.segment(mean + rng.normal(size=(300, 5)), period=7)
    np.testing.assert_allclose(result.periods, [7, 50], rtol=0.01)
    assert np.std(result.fitted - mean) < 0.4


def test_a_panel_that_starts_late_takes_its_season_calmly(rng):
    y = 5 * office(2016) + 3 * (rows(2016) >= 1900) + rng.normal(size=(2016, 10))
    y[rng.random(y.shape) < 0.1] = y[:-200, 0] = np.nan
    result = jaxseg.segment(y)
    np.testing.assert_allclose(result.jumps, 3, atol=1)
    assert abs(result.fitted[-200:, 0]).max() < 15


@pytest.mark.parametrize("idle", [np.nan, 7.0])
def test_idle_panels_change_no_description(idle, rng):
    y = rng.normal(size=(200, 20)) + 0.03 * rows(200) + 3 * (rows(200) >= 100)
    y[rng.random(y.shape) < 0.2] = np.nan
    plain = jaxseg.segment(y)
    padded = jaxseg.segment(np.c_[y, np.full((200, 80), idle)])
    np.testing.assert_allclose(padded.jumps[:, :20], plain.jumps)
    assert padded.noise.serial == plain.noise.serial == "uncorrelated"


def test_variance_is_seen_between_empty_rows(rng):
    y = rng.normal(size=(1200, 5)) * np.where(rows(1200) < 600, 1, 3)
    y[np.arange(1200) % 5 != 1] = np.nan
    [point] = found(y, change="variance")
    assert abs(point - 600) <= 10
    assert "the variance plainly does" in jaxseg.segment(y).summary()


def test_the_order_of_panels_does_not_matter_in_four_rows(rng):
    y = panels(4, 100, [2], 5.0)
    p = [jaxseg.segment(rng.permutation(y, axis=1)).p_value for _ in range(5)]
    np.testing.assert_allclose(p, p[0], rtol=1e-3)


@pytest.mark.parametrize(("n", "d"), [(4000, 200), (100_000, 4)])
def test_each_plain_change_in_long_data_would_survive_a_thousand_stretches(n, d):
    truth = [n // 5, n // 2, 3 * n // 4]
    result = jaxseg.segment(panels(n, d, truth, 8 / d**0.5))
    assert result.change_points.tolist() == truth
    assert result.p_values.max() < 0.05 / 1000
