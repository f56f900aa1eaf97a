"""The simulator's labels, a step of training, and the calibration's arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxseg._detect import inference, significance
from training import calibrate, examples, objective, simulator, train
from training.dice import Dice
from training.table import Table

SHAPE = examples.SOURCES[0].shape


def test_the_dice_are_normal_and_independent():
    dice = Dice(jax.random.key(3))
    one, other = (np.asarray(dice.normal(300, 400)) for _ in range(2))
    assert stats.kstest(one.ravel(), "norm").pvalue > 0.01
    for a, b in ((one, other), (one[1:], one[:-1]), (one[:, 1:], one[:, :-1])):
        assert abs(np.mean(a * b)) < 4 / np.sqrt(a.size)
        assert abs(np.mean((a**2 - 1) * (b**2 - 1))) < 8 / np.sqrt(a.size)
    assert_allclose(
        np.bincount(dice.index((1, 0, 3), (20_000,))) / 20_000, [0.25, 0, 0.75], atol=0.01
    )


def test_a_jumps_error_is_that_of_a_difference_of_means(rng):
    white = rng.normal(size=(1000, 400))
    table = Table(1000, 400, jnp.array(900.0), jnp.array(400.0), jnp.array(1.0))
    walks = white.cumsum(axis=0)
    assert_allclose(np.median(table.jump_errors(white, [25])), np.sqrt(2 / 25), rtol=0.1)
    assert_allclose(np.median(table.jump_errors(walks, [1])), 1, rtol=0.1)
    assert_allclose(np.median(table.jump_errors(walks, [1], 8)), 3, rtol=0.1)


@pytest.mark.slow
@pytest.mark.xdist_group("training")
@pytest.mark.parametrize("share_changed", [0.0, 1.0])
def test_draws_have_the_labels_that_were_asked_for(share_changed):
    drawn = jax.device_get(examples.programs(SHAPE)[0](jax.random.key(1), share_changed))
    assert not np.isinf(drawn.y).any()
    assert not drawn.labels[..., 0].any()
    assert (drawn.labels.any(axis=-1) == share_changed).all()
    assert len(np.unique(drawn.group)) >= len(simulator.GROUPS) - 3


@pytest.mark.slow
@pytest.mark.xdist_group("training")
def test_the_shipped_weights_fit_the_simulator_and_new_ones_learn():
    batch = examples.batch(SHAPE, (2, 0), 0.6)
    even = np.ones(objective.STRATA, np.float32)
    run = jax.jit(jax.value_and_grad(lambda weights: objective.loss(weights, batch, even)[0]))
    weights = train.initial_weights(batch.inputs.named.shape[-1], 0)
    before, gradient = run(weights)
    assert run(optax.tree.add_scale(weights, -1e-4, gradient))[0] < before
    assert run(jax.device_put(inference.trained("weights")))[0] < 0.6 * before


def test_a_schedule_uses_only_recent_batches_that_were_drawn():
    sources, numbers = train.schedule(3000, 0).reshape(-1, 2).T
    for i, source in enumerate(examples.SOURCES):
        own = numbers[sources == i]
        newest = np.maximum.accumulate(own)
        assert np.diff(newest).max() == 1
        assert (newest - own).max() < train.RECENT
        assert len(set(own)) == -(-len(own) // source.uses)


def test_calibration_holds_its_level_under_the_least_favourable_noise(rng):
    size = 80_000
    n = np.exp(rng.uniform(np.log(8), np.log(4000), size))
    d = rng.integers(1, 50, size)
    group = rng.integers(len(objective.GROUPS) + 1, size=size)
    drifts = np.isin(group, [objective.GROUPS.index("faint drift"), len(objective.GROUPS)])
    odds = rng.logistic(size=size) + np.log(n) / 2 + (group == 3) + 3 * drifts
    tables = calibrate.fitted(np.column_stack([n, d, group, odds, odds, odds]))
    for hypothesis, shift in enumerate([1, 1, 3]):
        table = {name: x[hypothesis] for name, x in tables.items()}
        for p in (0.3, 0.05, 0.005, 1e-6):
            worst = stats.logistic.isf(p) + np.log(500) / 2 + shift
            ours = significance.p_values(np.array(worst), np.array(500), np.array(9.0), table)
            assert 0.6 < ours / p < 2.5
