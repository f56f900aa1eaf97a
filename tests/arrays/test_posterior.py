"""Posterior and soft partitions against sums over every partition."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import jaxseg
from tests.oracles import panels

CUTS = np.array(list(itertools.product([False, True], repeat=5)))


def joint(y, noise, prior, rate):
    """Return the log density of the data and each partition of its six rows."""
    labels = np.pad(CUTS, ((0, 0), (1, 0))).cumsum(axis=1)
    covariances = noise * np.eye(6) + prior * (labels[:, :, None] == labels[:, None])
    fits = [multivariate_normal(cov=c).logpdf(y.T).sum() for c in covariances]
    return fits + np.where(CUTS, np.log(rate), np.log1p(-rate)).sum(axis=1)


@pytest.mark.parametrize("d", [2, 9])
def test_the_posterior_is_that_of_brute_force(d, dtype):
    y = panels(6, d, [4], 1.5) + 1
    each, found = joint(y, 0.8, 2.0, 0.3), jaxseg.change_posterior(y, 0.8, 2.0, 0.3)
    expected = [logsumexp(each[cut]) - logsumexp(each) for cut in CUTS.T]
    assert_allclose(found.log_evidence, logsumexp(each), rtol=1e-5)
    assert_allclose(found.log_probabilities, expected, atol=1e-4)


def test_samples_follow_it_and_padding_changes_nothing(x64):
    y, padded = panels(6, 2, [4], 1.5), np.full((9, 2), np.nan)
    padded[rows := [1, 2, 3, 5, 6, 7]] = y
    found = jaxseg.change_posterior(padded, 0.8, 2.0, 0.3, row_weights=~np.isnan(padded[:, 0]))
    each = joint(y, 0.8, 2.0, 0.3)
    assert_allclose(found.log_evidence, logsumexp(each))
    assert np.flatnonzero(np.isfinite(found.log_probabilities)).tolist() == rows[:-1]
    drawn = np.asarray(jax.vmap(found.sample)(jax.random.split(jax.random.key(0), 20_000)))
    shares = (drawn[:, None, rows[:-1]] == CUTS).all(axis=2).mean(axis=0)
    assert_allclose(shares, np.exp(each - logsumexp(each)), atol=0.015)


def test_its_gradient_in_all_four(x64, rng):
    def plain(*given):
        each = joint(*given)
        return logsumexp(each[CUTS[:, 1]]) - 0.5 * logsumexp(each)

    def ours(*given):
        found = jaxseg.change_posterior(*given)
        return found.log_probabilities[1] + 0.5 * found.log_evidence

    given = panels(6, 9, [4], 1.5), 0.8, 2.0, 0.3
    for i, gradient in enumerate(jax.grad(ours, range(4))(*given)):
        way = 1e-6 * rng.normal(size=np.shape(gradient))
        up, down = ([*given[:i], given[i] + step, *given[i + 1 :]] for step in (way, -way))
        assert_allclose(np.sum(gradient * way), (plain(*up) - plain(*down)) / 2, rtol=1e-5)


def test_wide_noise_has_no_change():
    found = jaxseg.change_posterior(panels(40, 2000), 1.0, 1.0, 0.05)
    assert np.exp(found.log_probabilities).sum() < 0.01


def test_the_log_of_a_soft_partition_keeps_its_gradient_where_it_is_most_wrong():
    y = panels(6, 2, [4], 30)
    costs = np.array(
        [sum(((x - x.mean(0)) ** 2).sum() for x in np.split(y, [u])) for u in range(1, 6)]
    )

    def logs(heat):
        return jaxseg.change_probabilities(y, 1, heat, log=True)

    assert_allclose(logs(2.0), -costs / 2 - logsumexp(-costs / 2), rtol=1e-4, atol=1e-4)
    assert_allclose(jax.grad(lambda heat: logs(heat)[0])(2.0), (costs[0] - costs[3]) / 4, rtol=1e-3)
    assert jnp.exp(logs(2.0))[0] == 0


@pytest.mark.slow
def test_learning_a_penalty_ignores_what_a_mask_leaves_out():
    examples = np.stack([panels(24, 3, [9], 2, seed) for seed in range(2)])
    mask, settings = np.arange(24) < np.array([[24], [18]]), {"steps": 2, "learn_weights": False}
    padded = np.where(mask[..., None], examples, np.nan)
    found = jaxseg.learn_penalty(padded, [[9], [9]], "simple", row_weights=mask, **settings)
    rows = examples[0], examples[1, :18]
    penalty = np.median([jaxseg.max_penalty(y, "simple") for y in rows]) / 10
    errors = [
        jaxseg.group_fused_lasso(y, penalty, "simple").signal
        - np.repeat([y[:9].mean(0), y[9:].mean(0)], [9, len(y) - 9], axis=0)
        for y in rows
    ]
    assert_allclose(found.losses[0], np.mean(np.concatenate(errors) ** 2), rtol=1e-3)


def assert_is_the_distribution(found, each):
    logs = each - logsumexp(each)
    assert_allclose(found.log_evidence, logsumexp(each))
    assert_allclose(jax.vmap(found.log_prob)(CUTS), logs, atol=1e-9)
    assert found.mode().tolist() == CUTS[each.argmax()].tolist()
    odds = [logsumexp(logs[cut]) - logsumexp(logs[~cut]) for cut in CUTS.T]
    assert_allclose(found.logits, odds, atol=1e-8)


def test_gaps_and_a_variance_for_each_panel_and_a_rate_for_each_split(x64, rng):
    y, rate = panels(6, 3, [4], 1.5), rng.uniform(0.1, 0.6, 5)
    noise, prior = rng.uniform(0.5, 2, (2, 3))
    y[[0, 3, 5], [0, 1, 1]] = np.nan
    labels = np.pad(CUTS, ((0, 0), (1, 0))).cumsum(axis=1)
    each = np.where(CUTS, np.log(rate), np.log1p(-rate)).sum(axis=1)
    for x, v, tau in zip(y.T, noise, prior, strict=True):
        for i, own in enumerate(labels[:, x == x]):
            each[i] += multivariate_normal(
                cov=v * np.eye(len(own)) + tau * (own[:, None] == own)
            ).logpdf(x[x == x])
    assert_is_the_distribution(jaxseg.change_posterior(y, noise, prior, rate), each)
    evidence = jax.value_and_grad(
        lambda y: jaxseg.change_posterior(y, noise, prior, rate, gaps=True).log_evidence
    )
    value, gradient = jax.jit(jax.vmap(evidence))(y[None])
    assert_allclose(value, logsumexp(each))
    assert np.isfinite(gradient).all()


def test_logits_stay_finite_where_a_change_is_certain(x64):
    y = panels(6, 2, [4], 60)
    found = jaxseg.change_posterior(y, 0.8, 900.0, 0.3)
    assert found.logits[3] > 1000
    assert_is_the_distribution(found, joint(y, 0.8, 900.0, 0.3))


def test_scores_of_one_s_own(x64, rng):
    scores = 3 * rng.normal(size=(6, 6))
    scores[1, 3], scores[4, 0] = -np.inf, np.nan
    edges = [np.flatnonzero([1, *cut, 1]) for cut in CUTS]
    each = np.array([scores[x[:-1], x[1:] - 1].sum() for x in edges])
    assert_is_the_distribution(jaxseg.posterior_from_scores(scores), each)
    with pytest.raises(ValueError, match="no partition"):
        jaxseg.posterior_from_scores(np.full((6, 6), -np.inf))
