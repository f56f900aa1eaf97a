"""LARS, exact least squares, and change probabilities."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseg
from tests import oracles
from tests.oracles import panels

N = 13


@pytest.mark.parametrize("d", [1, 3, 40])
def test_lars_matches_the_explicit_design(d, dtype, rtol, rng):
    batch = np.stack([panels(N, d, [4, 9], seed=seed) for seed in range(5)])
    w = rng.uniform(0.5, 2, N - 1)
    found = jax.jit(jax.vmap(lambda y: jaxseg.group_fused_lars(y, 4, w)))(batch.astype(dtype))
    for y, points, penalties in zip(batch, found.change_points, found.penalties, strict=True):
        expected = oracles.lars(y, 4, w)
        assert points.tolist() == expected[0].tolist()
        assert_allclose(penalties, expected[1], rtol=10 * rtol)


def test_lars_stops_when_the_fit_is_exact():
    result = jaxseg.group_fused_lars(np.repeat([0.0, 3.0], [4, 9]), 4)
    assert result.change_points.tolist() == [4, -1, -1, -1]


@pytest.mark.parametrize("d", [3, 40])
def test_least_squares_matches_brute_force_for_every_count(d, dtype, rtol):
    for seed, min_size in enumerate([1, 1, 2, 3]):
        y = panels(N, d, [4, 9], 0.5, seed)
        path = jaxseg.least_squares_path(y.astype(dtype), 3, min_size=min_size)
        for k in range(4):
            best = oracles.best_partition(y, k, min_size)
            assert path.change_points[k].tolist() == best + [-1] * (3 - k)
            assert_allclose(path.cost[k], oracles.cost(y, best), rtol=rtol)


@pytest.mark.slow
def test_least_squares_across_tiles(x64):
    y = panels(300, 2, [127, 129], 0.3)
    found = jaxseg.least_squares(y, 2, min_size=2)
    assert found.change_points.tolist() == oracles.best_partition(y, 2, 2)


def test_least_squares_over_candidates_under_vmap():
    batch = np.stack([panels(N, 3, seed=seed) for seed in range(4)] + [np.full((N, 3), np.nan)])
    solve = jax.vmap(lambda y: jaxseg.least_squares(y, 2, candidates=np.array([11, 2, 5, 7, 5])))
    expected = [oracles.best_partition(y, 2, 1, [2, 5, 7, 11]) for y in batch[:4]]
    assert jax.jit(solve)(batch).change_points.tolist() == [*expected, [-1, -1]]


@pytest.mark.parametrize("d", [3, 40])
def test_penalized_least_squares_matches_brute_force(d, dtype, rtol):
    for seed, (share, min_size) in enumerate([(0, 1), (1, 1), (1, 2), (2, 3), (99, 1)]):
        y, penalty = panels(N, d, [4, 9], seed=seed), float(share * d)
        choices = [oracles.best_partition(y, k, min_size) for k in range(N // min_size)]
        best = min(choices, key=lambda u: oracles.cost(y, u) + penalty * len(u))
        found = jaxseg.penalized_least_squares(y.astype(dtype), penalty, min_size=min_size)
        assert (np.flatnonzero(found.is_change) + 1).tolist() == best
        assert_allclose(found.cost, oracles.cost(y, best) + penalty * len(best), rtol=rtol)


def test_pruning_loses_nothing(x64):
    for seed, (penalty, min_size) in enumerate([(1.0, 1), (8.0, 1), (2.0, 7), (0.5, 70)]):
        y = panels(260, 2, [30, 63, 64, 66, 128, 250], 1.5, seed)
        found = jaxseg.penalized_least_squares(y, penalty, min_size=min_size)
        best = oracles.best_penalized(y, penalty, min_size)
        assert (np.flatnonzero(found.is_change) + 1).tolist() == best
    result = jaxseg.segment(y, method="least_squares", penalty=penalty, min_size=min_size)
    assert result.change_points.tolist() == best


@pytest.mark.parametrize(("n", "d", "k"), [(N, 40, 3), (140, 2, 2)])
def test_change_probabilities_match_brute_force(n, d, k, dtype, rtol):
    y = panels(n, d, [4, n - 4], 0.5)
    found = jaxseg.change_probabilities(y.astype(dtype), k, 4.0)
    assert_allclose(found, oracles.change_probabilities(y, k, 4.0), rtol=rtol, atol=1e-12)
    cold = jaxseg.change_probabilities(y.astype(dtype), k, 1e-6)
    assert (np.flatnonzero(cold > 0.5) + 1).tolist() == oracles.best_partition(y, k)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: jaxseg.group_fused_lars(y, N), "too many"),
        (lambda y: jaxseg.group_fused_lars(y, -1), "at least 0"),
        (lambda y: jaxseg.least_squares(y, N), "too many"),
        (lambda y: jaxseg.least_squares(y, 4, min_size=3), "at most 3 changes"),
        (lambda y: jaxseg.least_squares(y, 2, candidates=[0, 4]), "between 1 and"),
        (lambda y: jaxseg.least_squares(y, 2, candidates=[4]), "no room"),
        (lambda y: jaxseg.least_squares_path(y * np.nan, 3), "missing"),
        (lambda y: jaxseg.penalized_least_squares(y, -1.0), "non-negative"),
        (lambda y: jaxseg.penalized_least_squares(y, 1.0, min_size=N + 1), "no room"),
        (lambda y: jaxseg.change_probabilities(y, 2, 0.0), "positive"),
        (lambda y: jaxseg.change_probabilities(y, N, 1.0), "too many"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(panels(N, 3))


@pytest.mark.slow
def test_bladder(bladder, x64):
    y, _, known = bladder
    assert jaxseg.group_fused_lars(y, 20).change_points.tolist() == known["lars"]["order_of_entry"]
    found = jaxseg.least_squares(y, 50).change_points
    assert found.tolist() == known["least_squares"]["change_points"]


def test_the_padding_of_lars_is_no_candidate():
    y = [0.0, 0, 1, 1, 5, 5]
    found = jaxseg.least_squares(y, 2, candidates=[4, 2, -1, -1])
    assert found.change_points.tolist() == [2, 4]
