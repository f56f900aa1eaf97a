"""Each public function on an accelerator in float32, beside the CPU in float64."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxseg
from jaxseg import online, simulate, theory, weights
from jaxseg._runtime import transfer
from tests.gpu.conftest import accelerator_forms
from tests.oracles import panels

pytestmark = pytest.mark.gpu_smoke
LONG = (panels(301, 3, [70, 129, 133, 250], 1.5) + 100).astype(np.float32)
WIDE = (panels(43, 91, [11, 30], 0.7, ma=-0.5) + 100).astype(np.float32)


def fit(result):
    """How a solver got there depends on the precision."""
    return dataclasses.replace(result, gap=None, iterations=None)


def with_gradient(function):
    def total(y):
        value, result = function(y)
        return jnp.sum(value * np.cos(np.arange(value.size)).reshape(value.shape)), result

    return jax.grad(total, has_aux=True)


def lasso(y, **options):
    result = jaxseg.group_fused_lasso(y, jaxseg.max_penalty(y) / 3, **options)
    return result.signal, (result.signal, result.objective, result.is_change, result.converged)


def posterior(y):
    found = jaxseg.change_posterior(y - 100, 1.0, 2.0, 0.02)
    chances = jnp.exp(found.log_probabilities)
    return chances, (chances, found.log_evidence, found.mode())


def soft(y):
    return (jaxseg.change_probabilities(y, 3, 8.0),) * 2


def one_change(y):
    found = jaxseg.locate_change(y), jaxseg.soft_change_location(y), jaxseg.gram(y)
    test = jaxseg.cusum_test(0, y, repetitions=99)
    return jaxseg.cusum(y), (test, jaxseg.cusum(y), jaxseg.cusum(y, "estimated"), found)


def weighting(y):
    n, covariance = len(y), jaxseg.gram(y) + jnp.eye(len(y))
    return (
        jaxseg.partial_sum_variance(covariance),
        weights.exact(covariance),
        weights.smooth(weights.estimated(y)),
        weights.banded(y, (0, 11), "auto"),
        weights.from_differences(y),
        theory.critical_function(n, 11, y[0, 0] / 1e3, weights.ma1(n, -0.5)),
    )


def partitions(y):
    mass = np.arange(len(y)) % 5
    return (
        jaxseg.least_squares_path(y, 7, min_size=3),
        jaxseg.least_squares(y, 2, row_weights=mass),
        jaxseg.penalized_least_squares(y, 3.0 * y.shape[1], min_size=2),
        jaxseg.group_fused_lars(y, 4),
    )


def penalties(y):
    path = jaxseg.lasso_path(y, np.array([150.0, 90.0]), signals=True)
    return fit(path), jaxseg.penalty_for_changes(y, 2).is_change


def monitored(y):
    signals = jax.lax.scan(online.update, online.init(y[:70] - 100), y[70:100] - 100)[1]
    return signals.alarm, signals.score


CASES = {
    "one change": (with_gradient(one_change), WIDE),
    "weights": (weighting, WIDE),
    "lasso": (with_gradient(lasso), LONG),
    "fista": (lambda y: lasso(y, solver="fista"), WIDE),
    "penalties": (penalties, WIDE),
    "partitions": (partitions, LONG),
    "probabilities": (with_gradient(soft), LONG),
    "posterior": (with_gradient(posterior), LONG),
    "monitor": (monitored, LONG),
}


def assert_close(found, expected, rtol=2e-3):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        if jnp.issubdtype(theirs.dtype, jnp.floating):
            assert_allclose(ours, theirs, rtol=rtol, atol=rtol / 10 * np.abs(theirs).max())
        else:
            assert_array_equal(ours, theirs)


@pytest.mark.parametrize("name", CASES)
def test_an_array_function(name, accelerator):
    function, y = CASES[name]
    with jax.enable_x64(True), jax.default_device("cpu"):
        expected = jax.device_get(jax.jit(function)(y.astype(np.float64)))
    with accelerator_forms() as taken:
        found = jax.jit(function)(jax.device_put(y, accelerator))
    assert taken or accelerator.platform == "gpu"
    assert {x.device for x in jax.tree.leaves(found)} == {accelerator}
    assert_close(found, expected)


def test_detect(accelerator):
    with jax.enable_x64(True):
        expected = jaxseg.detect(LONG.astype(np.float64))
    with accelerator_forms():
        found = jaxseg.detect(jax.device_put(LONG, accelerator))
    assert_array_equal(found.is_change, expected.is_change)
    assert_allclose(found.probabilities, expected.probabilities, atol=5e-3)


def test_segment_with_gaps_a_season_and_uneven_times(accelerator, monkeypatch, rng):
    monkeypatch.setattr(transfer, "BLOCK_BYTES", 2**16)
    times = np.sort(rng.choice(160, 101, replace=False))
    y = panels(101, 403, [37], 0.8) + 2 * np.sin(2 * np.pi * times / 12)[:, None]
    y[5, 390] = np.nan
    expected = jaxseg.segment(y, times=times, device="cpu")
    with accelerator_forms():
        found = jaxseg.segment(y.astype(np.float32), times=times, device=accelerator)
    assert found.change_points.tolist() == expected.change_points.tolist() == [37]
    assert found.periods == expected.periods == (12,)
    assert_allclose(found.statistic, expected.statistic, atol=5e-3)
    assert_allclose(found.fitted, expected.fitted, atol=1e-4)
    assert_allclose(found.panel_p_values, expected.panel_p_values, rtol=1e-2, atol=1e-6)


@pytest.mark.parametrize("method", ["cusum", "least_squares"])
def test_a_named_method_and_a_summary(method, accelerator):
    expected = jaxseg.segment(WIDE, 1, method=method, device="cpu")
    for data in (WIDE, jax.device_put(WIDE, accelerator), jaxseg.Summary(WIDE, device=accelerator)):
        found = jaxseg.segment(data, 1, method=method, device=accelerator)
        assert found.change_points.tolist() == expected.change_points.tolist()
        assert_allclose(found.statistic, expected.statistic, rtol=1e-4)


def test_a_monitor_raises_the_same_alarms_and_resumes(accelerator, tmp_path):
    y = panels(400, 11, [300], 2.0)
    expected = jaxseg.Monitor(y[:200], device="cpu").update(y[200:])
    jaxseg.Monitor(y[:200], device=accelerator).save(tmp_path / "state.npz")
    resumed = jaxseg.Monitor.load(tmp_path / "state.npz", device=accelerator)
    assert resumed.update(y[200:]) == expected != []
    assert resumed._packed.starts.device == accelerator


def test_a_study_draws_the_same(accelerator):
    model = simulate.Model(n=21, d=31, changes=[13], phi=-1.0, variance=4.0)
    ours, theirs = (
        simulate.monte_carlo(0, model, ["standard", "estimated"], raw=True, device=device)
        for device in (accelerator, "cpu")
    )
    assert ours.equals(theirs)
