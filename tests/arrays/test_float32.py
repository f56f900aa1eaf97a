"""float32 gives the change points that float64 gives on the same values, or says that it cannot."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxseg

pytestmark = pytest.mark.optimized
SHAPES = {"long": (400, 1), "wide": (60, 200)}


def changes(result):
    return (np.flatnonzero(result.is_change) + 1).tolist()


def in_both(function, y):
    y = y.astype(np.float32)
    with jax.enable_x64(True):
        exact = jax.device_get(function(y.astype(np.float64)))
    return function(y), exact


def two_jumps(shape, count=24):
    """Yield data with a small jump and one up to 10^4 times it, and the noise's deviation."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        scale, ratio = 10 ** rng.uniform(-8, 8), 10.0 ** (1 + seed % 4)
        y = rng.normal(size=shape) + rng.choice([0, 1e2, 1e4]) * rng.normal(size=shape[1])
        small, large = rng.choice(range(8, shape[0] - 8, 4), 2, replace=False)
        y[small:] += rng.choice([-1, 1], shape[1])
        y[large:] += ratio * rng.choice([-1, 1], shape[1])
        yield scale * y, scale


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("function", [jaxseg.least_squares, jaxseg.group_fused_lars])
def test_a_count_of_changes(function, shape):
    for y, _ in two_jumps(shape):
        single, double = in_both(lambda y: function(y, 3), y)
        assert single.resolved
        assert_array_equal(single.change_points, double.change_points)


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_penalized_least_squares(shape):
    for y, scale in two_jumps(shape):
        penalty = (shape[1] + 3 * shape[1] ** 0.5) * scale**2
        single, double = in_both(lambda y, p=penalty: jaxseg.penalized_least_squares(y, p), y)
        assert single.resolved
        assert changes(single) == changes(double)


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("solver", ["newton", "fista"])
def test_the_lasso(solver, shape):
    for y, scale in two_jumps(shape):
        penalty = 3 * shape[1] ** 0.5 * scale
        single, double = in_both(
            lambda y, p=penalty: jaxseg.group_fused_lasso(y, p, "simple", solver), y
        )
        assert single.converged
        assert changes(single) == changes(double)


def test_a_unit_jump_beside_one_of_a_thousand():
    y = np.repeat([0, 1, 1001], [300, 700, 1000]).astype(np.float32)
    assert jaxseg.least_squares(y, 2).change_points.tolist() == [300, 1000]


def test_wide_data_with_a_huge_jump():
    y = np.random.default_rng(0).normal(size=(60, 200))
    y[20:] += 0.7
    y[40:] += 3000
    single, double = in_both(lambda y: jaxseg.group_fused_lasso(y, 40.0, "simple"), y)
    assert changes(single) == changes(double)
    assert len(changes(single)) == 15
    for options in ({"n_changes": 2}, {"penalty": 400.0}):
        found = jaxseg.segment(y.astype(np.float32), method="least_squares", **options)
        assert found.change_points.tolist() == [20, 40]


def test_many_small_changes_are_all_marked(bladder):
    single, double = in_both(lambda y: jaxseg.group_fused_lasso(y, 40.0), bladder[0])
    assert len(changes(double)) > 100
    assert changes(single) == changes(double)


def test_past_its_resolution_it_says_so():
    noise = np.random.default_rng(0).normal(size=SHAPES["long"])
    y = noise + np.repeat([0, 1, 1e5, 1], [100, 200, 1, 99])[:, None]
    # The spike is too short for a segment, so it stays in the sum of squares.
    single, double = in_both(lambda y: jaxseg.least_squares(y, 3, min_size=5), y)
    assert double.resolved
    assert not single.resolved
    assert "float64" in single.message
    with pytest.warns(RuntimeWarning, match="cannot hold its smaller steps"):
        jaxseg.least_squares(noise + np.repeat([0, 1e8], 200)[:, None], 3)


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_far_past_it_no_answer_is_silently_wrong(shape):
    for seed in range(12):
        y = np.random.default_rng(seed).normal(size=shape)
        y[20:] += 1
        y[40:] += 10.0 ** (5 + seed % 3)
        for function in (jaxseg.least_squares, jaxseg.group_fused_lars):
            single, double = in_both(lambda y, f=function: f(y, 3), y)
            assert not single.resolved or np.array_equal(single.change_points, double.change_points)
        penalty = 3 * shape[1] ** 0.5
        single, double = in_both(lambda y, p=penalty: jaxseg.group_fused_lasso(y, p, "simple"), y)
        assert not single.converged or changes(single) == changes(double)
