import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseg
from jaxseg import weights
from tests import oracles
from tests.oracles import panels

N = 30
Y = panels(N, 200, ma=0.5) + (np.arange(N) >= 20)[:, None]


def test_partial_sum_variance_of_any_covariance(dtype, rtol, rng):
    root = rng.normal(size=(N, N))
    covariance = (root @ root.T).astype(dtype)
    assert_allclose(jaxseg.partial_sum_variance(covariance), oracles.forms(covariance), rtol=rtol)
    assert_allclose(weights.exact(covariance), oracles.exact(covariance), rtol=rtol)


@pytest.mark.parametrize("lags", [1, 3, N + 5])
def test_partial_sum_variance_of_autocovariances(lags, dtype, rtol):
    c = (0.4 ** np.arange(lags)).astype(dtype)
    expected = oracles.forms(oracles.stationary(c, N))
    assert_allclose(jaxseg.partial_sum_variance(c, N), expected, rtol=rtol)


def test_a_long_series_whose_noise_cancels():
    n = 10**6
    share = np.arange(1, n) / n
    expected = (2 - 2 * share * (1 - share)) / n
    assert_allclose(jaxseg.partial_sum_variance([2.0, -1.0], n), expected, rtol=1e-5)
    assert_allclose(weights.standard(n), oracles.standard(n), rtol=1e-5)


def test_closed_forms(dtype, rtol):
    assert_allclose(weights.simple(N), 1)
    assert_allclose(weights.standard(N), oracles.exact(np.eye(N)), rtol=rtol)
    assert_allclose(weights.weighted(N, 0.25), oracles.standard(N) ** 0.5, rtol=rtol)
    phis = np.array([-3, -1, -0.5, 0, 1], dtype)
    expected = [oracles.exact(oracles.stationary([1 + phi**2, phi], N)) for phi in phis]
    assert_allclose(jax.jit(jax.vmap(lambda phi: weights.ma1(N, phi)))(phis), expected, rtol=rtol)


def test_estimated_weights_use_the_covariance_across_panels(dtype, rtol):
    w = np.asarray(weights.estimated(Y.astype(dtype)))
    ratio = w / oracles.exact(np.cov(Y))
    assert_allclose(ratio, ratio[0], rtol=rtol)
    assert_allclose(ratio[0], 1, rtol=0.05)


@pytest.mark.parametrize("center", [True, False])
def test_banded_weights_average_the_diagonals(center, dtype, rtol):
    training = Y[2:18] - center * Y[2:18].mean(axis=0)
    band = [np.diagonal(np.cov(training), lag).mean() for lag in range(3)]
    found = weights.banded(Y.astype(dtype), (2, -12), 2, center)
    assert_allclose(found, oracles.exact(oracles.stationary(band, N)), rtol=rtol)


def test_the_bandwidth_is_the_order_of_the_moving_average(rng):
    e = rng.normal(size=(N + 3, 5000))
    for order in (0, 1, 3):
        y = sum(e[lag : N + lag] for lag in range(order + 1))
        assert weights.select_bandwidth(y, (0, N)) == order
    assert_allclose(weights.banded(y, (0, N), "auto"), weights.banded(y, (0, N), 3), rtol=1e-5)


@pytest.mark.parametrize("phi", [-2.0, -1.0, 0.0, 1.0])
def test_differences_see_past_levels_and_jumps_of_mixed_sign(phi, rng):
    y = panels(N, 5000, [8, 21], 0.7, ma=phi) + 100 * rng.normal(size=5000)
    expected = oracles.exact(oracles.stationary([1 + phi**2, phi], N))
    assert_allclose(weights.from_differences(y) ** -2, expected**-2, rtol=0.05, atol=0.01)


@pytest.mark.parametrize(
    "scheme",
    [
        weights.estimated,
        lambda y: weights.banded(y, (0, 15), "auto"),
        weights.from_differences,
        lambda y: weights.smooth(weights.estimated(y)),
    ],
    ids=["estimated", "banded", "from_differences", "smooth"],
)
@pytest.mark.slow
def test_estimates_under_jit_vmap_and_grad(scheme, x64, rng):
    def total(y):
        return jnp.sum(jnp.log(scheme(y)))

    direction = rng.normal(size=Y.shape)
    batch = np.stack([Y, Y + 1e-6 * direction, Y - 1e-6 * direction, Y * np.nan])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(total)))(batch)
    assert_allclose(np.vdot(gradients[0], direction), (values[1] - values[2]) / 2e-6, rtol=1e-4)
    assert np.isnan(values[3])


@pytest.mark.parametrize("seed", range(3))
def test_smoothing_is_convex_regression(seed, dtype):
    w = oracles.standard(N) + 2 + np.random.default_rng(seed).normal(size=N - 1) / 2
    fit = cvxpy.Variable(N - 1)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(fit - w)), [cvxpy.diff(fit, 2) >= 0]).solve(
        "CLARABEL"
    )
    assert_allclose(weights.smooth(w.astype(dtype)), fit.value, atol=1e-3)
    assert_allclose(weights.smooth((20 - w).astype(dtype), "concave"), 20 - fit.value, atol=1e-3)


@pytest.mark.parametrize("scheme", ["estimated", "banded"])
def test_standard_weights_replace_an_estimate_that_is_not_positive(scheme, dtype):
    for panel in Y.T[:20].astype(dtype):  # equal panels leave only rounding, of either sign
        same = np.tile(panel[:, None], 200)
        assert_allclose(getattr(weights, scheme)(same), oracles.standard(N), rtol=1e-5)
        result = jaxseg.segment(same, weights=scheme)
        assert result.weights_fell_back
    assert "standard weights were used" in result.summary()
    assert not jaxseg.segment(Y, weights="estimated").weights_fell_back


def test_figure_2(rng):
    exact = []
    for _ in range(20):
        e = 3 * rng.normal(size=(101, 10_001))
        e = e[1:] - 3 * e[:-1]
        y = e[:, 1:] + e[:, :-1] + (np.arange(100) >= 70)[:, None]
        assert jaxseg.locate_change(y) in (1, 99)
        exact.append(jaxseg.locate_change(y, weights.ma1(100, -3.0)))
    assert exact.count(70) >= 13


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weights.weighted(N, 0.6), "gamma must be between 0 and 1/2"),
        (lambda: weights.standard(1), "at least 2"),
        (lambda: weights.standard(2.5), "integer"),
        (lambda: weights.exact(np.ones((N, N))), "positive definite"),
        (lambda: weights.exact(np.ones((3, 4))), "square"),
        (lambda: weights.exact([1.0, 0.5]), "together with n"),
        (lambda: weights.estimated(Y[:, 0]), "at least 2"),
        (lambda: weights.estimated(Y * np.nan), "missing"),
        (lambda: weights.banded(Y, (5, 6)), "at least 2"),
        (lambda: weights.banded(Y, (0, 99)), "training"),
        (lambda: weights.banded(Y, (0, 5), 5), "bandwidth"),
        (lambda: weights.smooth([1.0, -1.0, 1.0]), "positive"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("scheme", [weights.estimated, weights.banded, weights.from_differences])
def test_constant_data_has_a_finite_gradient(scheme):
    assert np.isfinite(jax.grad(lambda y: scheme(y).sum())(np.ones((24, 5), np.float32))).all()
