"""An accelerator's forms at the sizes where they change their shape, beside plain formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxseg
from jaxseg._core import eager, passes, scans
from jaxseg._partitions import penalized, strips
from tests import oracles
from tests.gpu.conftest import accelerator_forms
from tests.oracles import panels


@pytest.fixture(autouse=True)
def forms():
    with accelerator_forms() as taken:
        yield
    assert taken or jax.default_backend() == "gpu"


@pytest.mark.parametrize("length", [1, 2, 7, 8, 49, 50, 347])
def test_a_recurrence_and_its_transpose(length, x64, rng):
    factor, term = rng.uniform(0, 1, length), rng.normal(size=(length, 11))
    system = np.eye(length) - np.diag(factor[1:], -1)
    found, pull_back = jax.vjp(lambda x: scans.recurrence(factor, x), term)
    assert_allclose(system @ found, term, atol=1e-12)
    assert_allclose(system.T @ pull_back(term)[0], term, atol=1e-12)


@pytest.mark.parametrize("n", [2, 20, 21, 199])
def test_the_cusum_in_chunks_keeps_its_digits(n):
    y = (panels(n, 1031, [n // 2]) + 1e4).astype(np.float32)
    assert_allclose(jaxseg.cusum(y), oracles.cusum(y, oracles.standard(n)), rtol=2e-4)


@pytest.mark.parametrize("level", [0, 1e4])
def test_a_very_wide_fit_keeps_its_digits(level, monkeypatch, rng):
    monkeypatch.setattr(passes, "_BLOCKS_FROM", 2**12)
    monkeypatch.setattr(passes, "_LARGE_BLOCK_VALUES", 2**12)
    y = (panels(40, 13_337) + level).astype(np.float32)
    hat = rng.dirichlet(np.ones(40), 40)
    found = passes.mix_rows(jnp.asarray(hat), jnp.asarray(y), np.ones(39, bool))
    assert_allclose(found, hat @ y.astype(float), rtol=2**-24, atol=2e-6)
    x = y - y.mean(axis=0, dtype=float)
    assert_allclose(jaxseg.gram(jnp.asarray(y)), x @ x.T, atol=0.1)


def test_least_squares_over_many_strips_resolves_a_small_jump_beside_a_huge_one(monkeypatch):
    monkeypatch.setattr(strips, "_STRIP_VALUES", 32 * 147)
    for seed in range(6):
        y = panels(147, 2, [31 + seed], 0.8, seed) + 1e4 * (np.arange(147) >= 94 + seed)[:, None]
        y = y.astype(np.float32)
        found = jaxseg.least_squares(y, 2, min_size=2)
        assert found.resolved
        assert found.change_points.tolist() == oracles.best_partition(y.astype(float), 2, 2)


def test_pruning_over_many_strips_loses_nothing(monkeypatch, x64):
    monkeypatch.setattr(penalized, "_WIDEST_STRIP", 48)
    for seed, (penalty, min_size) in enumerate([(0.0, 1), (1.0, 1), (9.0, 1), (2.0, 7), (0.5, 70)]):
        y = panels(263, 2, [30, 47, 48, 50, 96, 250], 1.5, seed)
        found = jaxseg.penalized_least_squares(y, penalty, min_size=min_size)
        best = oracles.best_penalized(y, penalty, min_size)
        assert (np.flatnonzero(found.is_change) + 1).tolist() == best


def test_groups_are_added_without_a_race(rng):
    groups, x = np.sort(rng.integers(0, 30, 61)), rng.normal(size=61).astype(np.float32)
    add = jax.jit(lambda x: eager.grouped("add", x, groups, 27))
    assert_allclose(add(x), np.bincount(groups, x, 30)[:27], atol=1e-6)
    assert "unique_indices = false" not in add.lower(x).as_text()


def test_segments_are_followed_back_by_jumps(rng):
    starts = np.array([rng.integers(max(end - 4, 0), end + 1) for end in range(133)])
    expected, end = np.zeros(133, bool), 132
    while end >= 0:
        expected[end], end = True, starts[end] - 1
    assert_array_equal(scans.segment_ends(starts), expected)


@pytest.mark.slow
def test_the_bladder_data(bladder, x64):
    y, _, known = bladder
    y = np.hstack([y, np.zeros((len(y), 1))])
    assert jaxseg.locate_change(y) == known["cusum"]["change_point"]
    found = jaxseg.least_squares(y, 50).change_points
    assert found.tolist() == known["least_squares"]["change_points"]
    for solver in ("newton", "fista"):
        fit = jaxseg.group_fused_lasso(y, known["lasso"]["penalty"], solver=solver)
        assert (np.flatnonzero(fit.is_change) + 1).tolist() == known["lasso"]["change_points"]
