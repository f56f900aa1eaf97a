import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxseg import partial_sum_variance, simulate, theory, weights
from tests import oracles


def test_the_critical_function_is_the_expected_statistic(x64):
    n, u, phi, variance, jump = 100, 70, -3.0, 180.0, 1.0
    w, covariance = oracles.standard(n), oracles.stationary([1, phi / (1 + phi**2)], n)
    signal = oracles.cusum(jump * (np.arange(n) >= u), w)
    expected = (signal + w**2 * n * variance * oracles.forms(covariance)) / n**2
    ratio, v = theory.noise_to_change_ratio(n, variance, jump), theory.ma1_variance(n, phi)
    assert_allclose(theory.critical_function(n, u, ratio, "standard", v), expected)
    peaks = [theory.critical_peak(n, u, ratio, name, v) for name in ("simple", "standard", "exact")]
    assert peaks == [57, 99, 70]


def test_known_bounds(dtype):
    assert_allclose(theory.consistency_bound(100, 70, 0.0), 0.320769, atol=1e-6)
    assert_allclose(theory.consistency_bound(100, 90, 0.25), 0.102496, atol=1e-6)
    assert_allclose(theory.limit_bound_quarter(np.array([0.7, 0.8])), [0.84, 0.36361], atol=1e-5)
    assert_allclose(theory.limit_bound(0.7, 0.25), 0.84, atol=1e-5)
    assert_allclose(theory.boundary(np.array([0, 0.25, 0.5])), [1, 0.75, 0.5**0.5], rtol=1e-6)


@pytest.mark.parametrize(("u", "gamma"), [(70, 0.0), (90, 0.25), (8, 0.4), (55, 0.1)])
def test_the_bound_is_where_the_peak_leaves_the_change(u, gamma, x64):
    bound, w = theory.consistency_bound(100, u, gamma), weights.weighted(100, gamma)
    assert theory.critical_peak(100, u, 0.999 * bound, w) == u
    assert theory.critical_peak(100, u, 1.001 * bound, w) != u


def test_the_limits_are_those_of_the_bound(x64):
    n = 10**5
    for zeta, gamma in ((0.6, 0.1), (0.3, 0.4)):
        finite = theory.consistency_bound(n, round(zeta * n), gamma)
        assert_allclose(theory.limit_bound(zeta, gamma), finite, rtol=1e-3)
    finite = theory.consistency_bound(n, 90_000, 0.25)
    assert_allclose(theory.limit_bound_quarter(0.9), finite, rtol=1e-3)
    assert theory.consistency_bound(n, 90_000, 0.5) == np.inf
    with pytest.raises(ValueError, match="boundary"):
        theory.limit_bound(0.9, 0.25)


def test_perfect_estimation_means_every_change_at_any_noise(x64):
    n = 10
    plain = theory.uncorrelated_variance(n)
    for v, perfect in ((plain, True), (theory.ma1_variance(n, -1.0), True), (plain**4, False)):
        assert theory.gives_perfect_estimation(v) == perfect
        assert all(theory.critical_peak(n, u, 9, "exact", v) == u for u in range(1, n)) == perfect


def test_spurious_locations():
    def where(*arguments):
        return (np.flatnonzero(theory.spurious_locations(10, *arguments)) + 1).tolist()

    assert where("simple") == [5]
    assert where("standard") == [*range(1, 10)]
    assert where("standard", theory.ma1_variance(10, -1.0)) == [1, 9]
    assert where("standard", theory.ma1_variance(10, 1.0)) == [5]


@pytest.mark.slow
def test_a_plan_counts_panels_only_for_a_consistent_design():
    model = simulate.Model(20, changes=14, phi=-1.0, variance=9.0)
    good, bad = (theory.plan(model, name, max_panels=1500) for name in ("exact", "standard"))
    assert (good.consistent, good.limit) == (True, 14)
    assert (bad.consistent, bad.limit, bad.panels) == (False, 19, None)
    w, step = oracles.exact(oracles.stationary([2, -1], 20)), (np.arange(20) >= 14)[:, None]
    draws = (18**0.5 * oracles.panels(20, good.panels, seed=s, ma=-1) + step for s in range(300))
    assert 0.85 < np.mean([oracles.cusum(y, w).argmax() == 13 for y in draws]) < 0.99


def test_the_quarter_bound_is_smooth_where_its_formulas_meet(dtype):
    assert_allclose(jax.grad(theory.limit_bound_quarter)(0.75), -4.5, rtol=1e-5)
    assert_allclose(theory.limit_bound_quarter(0.750001), 0.5625 - 4.5e-6, rtol=1e-6)


def test_exact_weights_tie_everywhere(dtype):
    variance = partial_sum_variance([2.0, -1.0], 100)
    assert theory.spurious_locations(100, weights.ma1(100, -1), variance).all()
