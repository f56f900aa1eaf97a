"""The statistics against their formulas written plainly, and what must not change them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseg
from jaxseg._detect import cusums, decision, season, sketch, standardize, statistics, views, windows
from tests.oracles import panels

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # `where` computes both sides


def features(y, breaks=()):
    is_break = np.isin(np.arange(1, len(y)), breaks)
    return statistics.features(sketch.of_values(y), is_break, True)[0]


def sides_of(y, seen):
    t, zero = np.arange(len(y)) * seen.T, 0 * y.T
    return windows.sides(windows.Moments(seen.T, t, zero, (y * seen).T, zero, zero, abs(zero)))


@pytest.mark.parametrize("n", [6, 16, 38, 130])
def test_each_nodes_tests_are_those_of_least_squares(n, rng):
    y, seen = rng.normal(size=(n, 1)).cumsum(axis=0), (rng.random((n, 1)) < 0.85) * 1.0
    forms = np.array(cusums._node_forms(*sides_of(y, seen)))[:, 0]

    def residual(rows, *columns):
        x = np.column_stack([rows**0, *columns])
        return np.sum((y[rows, 0] - x @ np.linalg.lstsq(x, y[rows, 0])[0]) ** 2)

    checked = 0
    for node, (scale, split) in enumerate(zip(*windows.layout(n), strict=True)):
        t = np.flatnonzero(seen[:, 0])
        t = t[(t >= split - 2**scale) & (t < split + 2**scale)]
        after = t >= split
        if min(after.sum(), (~after).sum()) >= 2:
            none, step, line = residual(t), residual(t, after), residual(t, t)
            both, lines = residual(t, t, after), residual(t, t, after, t * after)
            expected = [none - step, line - both, both - lines, step, lines]
            ours = [*forms[:3, node], forms[3:5, node].sum(), forms[5, node]]
            assert_allclose(ours, expected, rtol=0.01, atol=0.03)
            checked += 1
        assert split < n or not forms[:, node].any()
    assert checked >= n // 2 - 3


def test_each_rows_mosums_are_two_sample_tests_and_two_ignore_a_line(rng):
    y, seen, t = rng.normal(size=(1, 300)), (rng.random((1, 300)) < 0.8) * 1.0, np.arange(300)
    forms = np.array(cusums._row_forms(y * seen, t * seen, seen))[:, 0]
    for scale, h in enumerate(windows.LENGTHS):
        for u in range(300):
            a, b = (y[(seen > 0) & (t >= first) & (t < first + h)] for first in (u - h, u))
            expected = len(a) and len(b) and (b.mean() - a.mean()) ** 2 / (1 / len(a) + 1 / len(b))
            assert forms[scale, u] == pytest.approx(expected)
    sloped = np.array(cusums._row_forms((y + 5 * t) * seen, t * seen, seen))[:, 0]
    assert_allclose(sloped[16:18], forms[16:18], atol=1e-6)


def test_float32_keeps_the_noise_beside_a_far_level(rng):
    y = rng.normal(size=(256, 1)) + 3000 * (np.arange(256) >= 100)[:, None]
    single, double = (sides_of(y.astype(kind), np.ones_like(y, kind))[1] for kind in "fd")
    assert_allclose(single.xx, double.xx, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("jumps", [0, 0.1])
def test_the_noise_scale_stands_huge_jumps(jumps, rng):
    steps = np.diff(rng.normal(size=(2001, 20)), axis=0) + 1e6 * (rng.random((2000, 1)) < jumps)
    assert 0.95 < np.median(standardize.noise_scale(steps, 2000)) < 1.05 + 7 * jumps


def test_both_ways_to_take_steps_agree_on_complete_panels(rng):
    y = rng.standard_t(2, (40, 30))
    assert_allclose(standardize.bridged_steps(y, y == y), standardize.complete_steps(y), atol=1e-9)


@pytest.mark.parametrize("d", [6, 100, 400])
def test_order_scale_sign_and_offset_change_no_feature(d, rng):
    y = panels(150, d, [60], ar=0.3, factor=0.5) + np.sin(np.arange(150))[:, None]
    y[rng.random(y.shape) < 0.05] = np.nan
    unit = np.exp(20 * rng.normal(size=d)) * rng.choice([-1, 1], d)
    moved = ((y + 1e6) * unit)[:, rng.permutation(d)]
    for ours, theirs in zip(features(y), features(moved), strict=True):
        assert_allclose(ours, theirs, atol=0.02)


def test_the_gram_matrix_holds_all_that_is_needed_of_the_pool():
    y, none = panels(120, 100, [50], factor=1), np.zeros(119, bool)
    blocks = sketch.step_sums(sketch.step_terms(y, False))
    summed = statistics.features(sketch.of_sums(blocks), none, True)[0]
    assert_allclose(summed.nodes, features(y).nodes, atol=0.02)


@pytest.mark.parametrize("period", [2, 7, 23.4])
def test_a_spectral_line_is_found_and_removed(period, rng):
    t = np.arange(300)
    wave = np.diff(3 * np.cos(2 * np.pi * t / period + 0.3), prepend=np.nan)[:, None]
    wave[0], steps = 0, np.diff(rng.normal(size=(301, 4)), axis=0)
    lines = season.spectral_lines(steps + wave, t)
    assert_allclose(lines[:, 0], [1 / period, 1], atol=3e-4)
    assert np.std(season.seasonal_steps(steps + wave, 1.0 * (t > 0), t, lines) - wave) < 0.3
    assert not season.spectral_lines(steps, t)[1].any()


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


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_last_bit_is_not_a_step(dtype, gaps):
    level = np.array(0.3, dtype)
    y = np.where(np.arange(50)[:, None] < [30, 1, 50], level, np.nextafter(level, 1))
    y[::3, 1] = level
    y[20:, 2] += dtype(1e-5)
    steps = standardize.bridged_steps(y, y == y) if gaps else standardize.complete_steps(y)
    assert np.argwhere(steps).tolist() == [[19, 2]]


def test_a_last_bit_is_no_change(rng):
    y = np.c_[rng.normal(size=(80, 3)), np.where(np.arange(80) < 30, 0.7 + 0.1, 0.8)]
    assert not len(jaxseg.segment(y).change_points)
    assert not jaxseg.detect(y).is_change.any()
