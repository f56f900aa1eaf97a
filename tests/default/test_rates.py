"""Kinds of data on which one draw proves little: each must come out right in most of several."""

import numpy as np
import pytest

import jaxseg
from tests.oracles import panels

SEEDS = range(100, 112)


def share_right(draw, truth):
    return np.mean([jaxseg.segment(draw(seed)).change_points.tolist() == truth for seed in SEEDS])


def plateau(y, start, stop, height):
    y[start:stop] += height
    return y


@pytest.mark.parametrize("ma", [1.0, -1.0])
def test_short_segments_in_noise_that_is_smooth_or_cancels(ma):
    truth = [20, 24, 60, 64]
    assert share_right(lambda seed: panels(100, 1000, truth, 5.0, seed, ma=ma), truth) > 0.8


@pytest.mark.parametrize(("jump", "ma"), [(0.7, 0.5), (3.0, 0.0)])
def test_close_changes_in_unrelated_directions_are_not_one(jump, ma):
    truth = [18, 20]
    assert share_right(lambda seed: panels(100, 1000, truth, jump, seed, ma=ma), truth) > 0.8


def test_a_short_plateau_is_no_loud_stretch():
    def draw(seed):
        return plateau(plateau(panels(300, 30, seed=seed, ar=0.5), 228, 230, 6), 32, 40, 6)

    assert share_right(draw, [32, 40, 228, 230]) > 0.8


@pytest.mark.parametrize("jump", [1.0, 0.6])
def test_two_rows_that_leave_together_are_a_segment_and_not_outliers(jump):
    truth = [46, 48]
    assert share_right(lambda seed: panels(100, 1000, truth, jump, seed, ar=-0.5), truth) > 0.8


def test_two_unrelated_wild_rows_are_no_segment():
    def draw(seed):
        return plateau(panels(100, 1000, seed=seed), 46, 48, 5 * panels(2, 1000, seed=seed + 50))

    assert share_right(draw, []) > 0.8


@pytest.mark.parametrize("d", [3, 8])
def test_a_few_panels_in_a_few_rows(d):
    assert share_right(lambda seed: plateau(panels(20, d, seed=seed), 8, 13, 5), [8, 13]) > 0.8
    assert share_right(lambda seed: plateau(panels(10, d, seed=seed), 5, 10, 30), [5]) > 0.8


@pytest.mark.parametrize("d", [30, 400])
@pytest.mark.parametrize("truth", [[], [100]])
def test_panels_that_start_and_end_at_different_times(d, truth):
    def draw(seed):
        first, last = np.random.default_rng([seed, 1]).integers(80, size=(2, d))
        rows = np.arange(200)[:, None]
        return np.where(
            (rows >= first) & (rows < 200 - last), panels(200, d, truth, 1, seed), np.nan
        )

    assert share_right(draw, truth) > 0.8


@pytest.mark.parametrize(("n", "d"), [(8000, 1), (50_000, 1), (50_000, 6)])
def test_one_plain_change_in_a_long_series_is_found_once(n, d):
    runs = [jaxseg.segment(panels(n, d, [n // 3], 1.0, seed)).change_points for seed in range(4)]
    assert sum(len(x) == 1 and abs(x[0] - n // 3) <= 20 for x in runs) >= 3
