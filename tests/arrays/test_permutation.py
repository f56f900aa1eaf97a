"""The permutation test, beside every order of a few rows."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseg
from jaxseg import cusum_test
from tests import oracles
from tests.oracles import panels

ORDERS = np.array(list(itertools.permutations(range(6))))


def plain(y, at=None, sparse=False):
    w = oracles.standard(len(y))
    if sparse:
        t = np.max([oracles.cusum(x[:, None] / x.std(), w) for x in y.T], axis=0)
    else:
        t = oracles.cusum(y, w)
    return t.max() if at is None else t[at - 1], t.sum()


def share(each):
    """Of the orders that reach the first one's statistic, or tie with it and reach its sum."""
    excess, of_sums = (each / each[0] - 1).T
    return np.mean(np.where(abs(excess) < 1e-9, of_sums > -1e-9, excess > 0))


@pytest.mark.parametrize("d", [2, 30])
@pytest.mark.parametrize("options", [{}, {"at": 2}, {"sparse": True}])
def test_it_tends_to_the_share_of_all_orders(d, options):
    y = panels(6, d, [4], 1.2 / d**0.25) + 1e3
    each = np.array([plain(y[order], **options) for order in ORDERS])
    found = cusum_test(0, y, repetitions=20_000, **options)
    assert_allclose(found.statistic, each[0, 0], rtol=1e-4)
    assert_allclose(found.p_value, share(each), atol=0.012)


@pytest.mark.parametrize("d", [5, 30])
@pytest.mark.parametrize("scheme", ["estimated", "banded", "from_differences"])
def test_weights_are_estimated_again_for_each_order(scheme, d, x64):
    y = panels(6, d, [4], 0.6)
    t = jax.vmap(lambda y: jaxseg.cusum(y, scheme))(y[ORDERS])
    each = np.column_stack([t.max(axis=1), t.sum(axis=1)])
    found = cusum_test(0, y, scheme, repetitions=20_000)
    assert_allclose(found.statistic, each[0, 0], rtol=1e-8)
    assert_allclose(found.p_value, share(each), atol=0.012)


def test_blocks_move_whole_and_the_rest_stays():
    y = panels(9, 2, [4], 1.0)
    orders = [
        [*np.add.outer(2 * np.array(x), [0, 1]).ravel(), 8]
        for x in itertools.permutations(range(4))
    ]
    each = np.array([plain(y[order]) for order in orders])
    found = cusum_test(0, y, repetitions=20_000, block=2)
    assert_allclose(found.p_value, share(each), atol=0.012)


def test_its_size_is_exact_for_skewed_panels_with_a_factor(rng):
    batch = np.exp(rng.normal(size=(4000, 12, 20)) + rng.normal(size=(4000, 12, 1)))
    keys = jax.random.split(jax.random.key(0), len(batch))
    found = jax.jit(jax.vmap(lambda key, y: cusum_test(key, y, repetitions=19)))(keys, batch)
    for level in (0.05, 0.5):
        error = np.sqrt(level * (1 - level) / len(batch))
        assert abs(np.mean(found.p_value <= level + 1e-6) - level) < 3 * error


def test_constant_and_bad_data():
    assert jax.tree.leaves(cusum_test(0, np.ones((6, 2)))) == [1, 0, -1]
    assert np.isnan(jax.jit(cusum_test)(jax.random.key(0), np.full((6, 2), np.nan)).p_value)
    with pytest.raises(ValueError, match="missing"):
        cusum_test(0, np.full((6, 2), np.nan))
    with pytest.raises(ValueError, match="from 1 to n-1"):
        cusum_test(0, np.ones((6, 2)), at=6)
