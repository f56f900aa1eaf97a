"""The simulator's labels, a step of training, and the calibration's arithmetic."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxseg._detect import inference, network, significance
from training import calibrate, changes, examples, noise, objective, simulator, train


def test_every_draw_has_the_shape_and_the_labels_that_were_asked_for(rng):
    for trial in range(300):
        n, d = int(noise.log_uniform(rng, 4, 400)), int(noise.log_uniform(rng, 1, 80))
        drawn = simulator.draw(rng, n, d, null=(null := trial % 2 == 0))
        assert drawn.y.shape == (n, d) == (len(drawn.labels), d)
        assert drawn.times is None or (np.diff(drawn.times) > 0).all()
        assert not np.isinf(drawn.y).any()
        assert not drawn.labels[0].any()
        assert not null or not drawn.labels[:, simulator.MEAN].any()


@pytest.mark.parametrize("kind", noise.PROCESSES)
def test_a_change_of_variance_leaves_no_jump(kind, rng):
    scales = np.where(np.arange(400) < 300, 1.0, 3.0)[:, None] * np.ones(500)
    sizes = np.diff(noise.process(rng, scales, kind, 0), axis=0).std(axis=1)
    assert sizes[299] < 1.2 * sizes[300:].mean()


def test_the_resolution_is_the_standard_error_of_a_jump(rng):
    white = rng.normal(size=(900, 400))
    assert_allclose(np.median(changes.resolution(white, 25)), np.sqrt(2 / 25), rtol=0.1)
    assert_allclose(np.median(changes.resolution(white.cumsum(axis=0), 25)), 1, rtol=0.1)
    assert_allclose(np.median(changes.resolution(white.cumsum(axis=0), 25, 8)), 3, rtol=0.1)


@pytest.mark.slow
def test_the_shipped_weights_fit_the_simulator_and_new_ones_learn():
    batch, even = examples.batch((2, 0), 32), np.ones(objective.GROUPS, np.float32)
    run = jax.jit(jax.value_and_grad(lambda weights: objective.loss(weights, batch, even)[0]))
    weights, shipped = train.initial_weights(batch), inference.trained("weights")
    assert {name: x.shape for name, x in shipped.items()} == {
        k: x.shape for k, x in weights.items()
    }
    before, gradient = run(weights)
    assert run(optax.tree.add_scale(weights, -1e-4, gradient))[0] < before
    assert run(jax.device_put(shipped))[0] < 0.6 * before


def test_calibration_holds_its_level_under_the_least_favourable_noise(rng):
    size = 60_000
    n, d, kind = (
        noise.log_uniform(rng, 8, 4000, size),
        rng.integers(1, 50, size),
        rng.integers(len(noise.KINDS), size=size),
    )
    odds = rng.logistic(size=size) + np.log(n) / 2 + (kind == 3)
    table = calibrate.fitted(np.column_stack([n, d, kind, *[odds] * len(network.KINDS)]))
    table = {name: x[0] for name, x in table.items()}
    for p in (0.3, 0.05, 0.005, 1e-6):
        worst = np.exp(stats.logistic.isf(p) + np.log(500) / 2 + 1)
        ours = significance.p_values(np.array(worst), 0, np.array(500), np.array(9.0), table)
        assert 0.6 < ours / p < 2.5
