"""The statistics against their formulas written plainly, and what must not change them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxseg._detect import (
    baselines,
    decision,
    frame,
    inputs,
    network,
    periods,
    posterior,
    season,
    sketch,
    standardize,
    views,
    windows,
)
from jaxseg._detect.grid import Grid
from tests.oracles import panels

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # `where` computes both sides


def inputs_of(found):
    return inputs.named_inputs(found, None, False)[1]


def framed(y, times=None):
    """Take the panels as they are, without standardizing them."""
    seen = y == y
    usable = np.array(y.shape[1], y.dtype)
    found = sketch.Sketch(np.nan_to_num(y), y[:, :0], seen, np.False_, usable, seen.sum(axis=1))
    return frame.framed(found, None, times)


def statistics_of(y, times=None):
    rows, values = framed(y, times)
    grid = Grid(len(y), np)
    return windows.statistics(values, np.ones(len(y), y.dtype), rows, grid, False), grid


@pytest.mark.parametrize("n", [6, 16, 38, 130])
def test_each_slots_tests_are_those_of_least_squares_on_the_observed_values(n, rng):
    """The second panel keeps the rows in place, and is too flat to add anything."""
    y = np.column_stack([0.1 * rng.normal(size=n), np.full(n, 1e-9)])
    y[rng.random(n) < 0.15, 0] = np.nan
    times = np.cumsum(rng.integers(1, 4, n))
    found, grid = statistics_of(y, times)

    def residual(rows, *columns):
        x = np.column_stack([rows**0, *columns])
        return np.sum((y[rows, 0] - x @ np.linalg.lstsq(x, y[rows, 0])[0]) ** 2)

    checked = 0
    for slot, (scale, split) in enumerate(zip(grid.slot_scale, grid.slot_row, strict=True)):
        rows = np.flatnonzero(y[:, 0] == y[:, 0])
        rows = rows[(rows >= split - 2**scale) & (rows < split + 2**scale)]
        after = rows >= split
        if min(after.sum(), (~after).sum()) >= 2:
            t = times[rows]
            line = residual(rows, t)
            step = residual(rows) - residual(rows, after)
            beside_a_line = line - residual(rows, t, after)
            bend = line - residual(rows, t, (t - times[split]) * after)
            expected = [step / 2, beside_a_line / 2, step, bend / 2]
            assert_allclose(found.values[:, slot], expected, rtol=0.01, atol=2e-6)
            checked += 1
        assert split < n or not found.coverage[slot]
    assert checked >= n // 3


def test_a_gap_lowers_the_count_and_adds_no_step(rng):
    y = rng.normal(size=(128, 4000)) + 5 * rng.normal(size=4000)
    y[80:, :2000] = np.nan
    found, grid = statistics_of(y)
    assert_allclose(found.values[0, found.coverage > 0], 1, atol=0.15)
    assert_allclose(found.coverage[grid.slot_at(3, np.array([40, 100]))], [1, 0.5], atol=0.01)


def test_float32_keeps_the_noise_beside_a_far_level(rng):
    y = rng.normal(size=(256, 1)) + 3000 * (np.arange(256) >= 100)[:, None]
    single, double = (statistics_of(y.astype(kind))[0].values for kind in "fd")
    assert_allclose(single, double, rtol=0.01, atol=0.02)


@pytest.mark.parametrize("ma", [-1.0, -0.5, 0.0, 1.0])
def test_the_steady_level_is_the_statistics_mean_up_to_the_ends(ma):
    found, grid = statistics_of(panels(128, 6000, ma=ma) * 0.3)
    levels = baselines.of(found, np.full(4, 6000.0), np.array(128), grid)
    assert_allclose(levels.ratios[0, grid.slot_scale < 5], 1, atol=0.25)
    assert_allclose(levels.ratios[0, grid.slots[3]][8:121].mean(), 1, atol=0.02)


def test_a_step_is_no_part_of_its_own_sides(rng):
    y = 0.5 * rng.normal(size=(256, 50))
    moved = y + 0.3 * (np.arange(256) >= 128)[:, None]
    sums = []
    for x in (y, moved):
        found, grid = statistics_of(x)
        sums.append(baselines._sides(found.values, 1.0 * (found.coverage > 0), grid)[0])
    slot = grid.slot_at(5, 128)
    assert_allclose(sums[0][..., slot], sums[1][..., slot], rtol=1e-6)
    halves = y[96:160].reshape(2, 32, -1)
    assert_allclose(sums[0][:, -1, slot] / 31, halves.var(axis=1, ddof=1).mean(axis=1), rtol=1e-4)


@pytest.mark.parametrize("n", [5, 38, 320])
def test_the_tree_gives_each_row_to_one_cell(n, rng):
    """If every cell is sure of a change within it, then widths times probabilities add up to n."""
    given = inputs_of(sketch.of_values(rng.normal(size=(n, 3))))
    grid = Grid(n, np)
    is_live = grid.live_cells(n)
    decides = np.exp(posterior._log_decides(rng.normal(size=len(is_live)), is_live, grid))
    rows = np.clip(n - grid.cell_row, 0, 2**grid.cell_scale)
    assert_allclose(decides @ rows, n)

    stop = np.where(grid.cell_scale == len(grid.widths) - 1, 50.0, 0)
    sure = network.Judgement(
        gates=np.zeros((len(stop), 3, 12)),
        offsets=np.full((len(stop), 3), 50.0),
        sharpness=np.ones((len(stop), 8)),
        margins=np.full((len(stop), 2), -50.0),
        stop=stop,
    )
    assert_allclose(posterior.of(given, sure, grid).probabilities.sum(), 2, atol=0.02)


@pytest.mark.parametrize("jumps", [0, 0.1])
def test_the_noise_scale_stands_huge_jumps(jumps, rng):
    steps = np.diff(rng.normal(size=(2001, 20)), axis=0) + 1e6 * (rng.random((2000, 1)) < jumps)
    assert 0.95 < np.median(standardize.noise_scale(steps, 2000)) < 1.05 + 7 * jumps


def test_both_ways_to_take_steps_agree_on_complete_panels(rng):
    y = rng.standard_t(2, (40, 30))
    assert_allclose(standardize.observed_steps(y, y == y), standardize.complete_steps(y), atol=1e-9)


@pytest.mark.parametrize("d", [6, 100, 400])
def test_order_scale_sign_and_offset_change_no_input(d, rng):
    y = panels(150, d, [60], ar=0.3, factor=0.5) + np.sin(np.arange(150))[:, None]
    y[rng.random(y.shape) < 0.05] = np.nan
    unit = np.exp(20 * rng.normal(size=d)) * rng.choice([-1, 1], d)
    moved = ((y + 1e6) * unit)[:, rng.permutation(d)]
    ours, theirs = (inputs_of(sketch.of_values(x, np.float64)) for x in (y, moved))
    assert_allclose(ours.named, theirs.named, atol=0.02)


def test_the_gram_matrix_holds_all_that_is_needed_of_the_pool():
    y = panels(120, 100, [50], factor=1)
    summed = inputs_of(sketch.of_sums(sketch.step_sums(sketch.step_terms(y, False))))
    assert_allclose(summed.evidence, inputs_of(sketch.of_values(y)).evidence, atol=0.02)


def season_in(y):
    rows, values = framed(y)
    found = periods.found_in(rows.steps(values), rows, rows.panels, 0)
    return found, season.fitted(values, rows, found)


@pytest.mark.parametrize("period", [2, 7, 23.4])
def test_a_sinusoid_is_found_and_removed(period, rng):
    wave = 3 * np.cos(2 * np.pi * np.arange(300) / period + 0.3)[:, None]
    noise = rng.normal(size=(300, 4))
    found, fitted = season_in(noise + wave)
    assert_allclose([found.frequencies[0], found.strengths[0]], [1 / period, 1], atol=3e-4)
    assert np.std(fitted - wave) < 0.4
    assert not season_in(noise)[1].any()


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_profile_by_phase_takes_out_office_hours_and_leaves_a_step(gaps, rng):
    t = np.arange(1680)[:, None]
    office = 10.0 * ((t % 24 >= 8) & (t % 24 < 18) & (t // 24 % 7 < 5))
    y = rng.normal(size=(1680, 5)) + office + 30 * (t >= 1000)
    y[:, 1:][rng.random((1680, 4)) < gaps] = np.nan
    found, fitted = season_in(y)
    assert found.period == 168
    assert np.std(fitted - office, axis=0).max() < 1


def test_a_season_may_grow(rng):
    t = np.arange(480)[:, None]
    pattern = np.resize([3.0, -1, 0, 2, -4, 0], (480, 1)) * np.exp(t / 200)
    assert np.std(season_in(rng.normal(size=(480, 3)) + pattern)[1] - pattern) < 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_last_bit_is_not_a_step(dtype, gaps):
    level = np.array(0.3, dtype)
    y = np.where(np.arange(50)[:, None] < [30, 1, 50], level, np.nextafter(level, 1))
    y[::3, 1] = level
    y[20:, 2] += dtype(1e-5)
    steps = standardize.observed_steps(y, y == y) if gaps else standardize.complete_steps(y)
    assert np.argwhere(steps).tolist() == [[19, 2]]


@pytest.mark.parametrize("rank", [1, 10, 500])
def test_copies_count_once_among_the_effective_panels(rank, rng):
    steps = np.diff(np.tile(rng.normal(size=(200, rank)), 500 // rank), axis=0)
    assert_allclose(views.effective_panels(steps, np.array(500.0)), rank, rtol=0.25)


@pytest.mark.parametrize(
    ("bumps", "expected"),
    [
        ([(300, 0.1, 1), (302, 0.1, 1)], [300, 302]),
        ([(400, 20, 1)], [400]),
        ([(400, 10, 1), (420, 0.1, 1)], [400, 420]),
        ([(400, 0.1, 0.6), (700, 5, 0.3)], [400]),
        ([(400, 1, 0.45), (460, 1, 0.4)], [400]),
        ([(500, 70, 0.7)], []),
    ],
    ids=["close", "diffuse", "diffuse beside sharp", "doubtful", "two peaks", "stray"],
)
def test_mass_becomes_as_many_changes_as_it_expects(bumps, expected):
    shapes = [(np.exp(-0.5 * ((np.arange(1000) - u) / s) ** 2), size) for u, s, size in bumps]
    mass = 1e-6 + sum(size * shape / shape.sum() for shape, size in shapes)
    found = decision.change_points(mass, np.array(1000), 0.5, mass < 0)
    assert_allclose(np.flatnonzero(found), expected, atol=2)
