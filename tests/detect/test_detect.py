"""`detect` under JAX's transformations. Each program takes many seconds to compile, so few are."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxseg
from jaxseg._segment.default import method
from tests.oracles import panels

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("detect")]
N, D = 72, 80  # wide enough to be pooled, unless most panels are padding
Y = panels(N, D, [20, 45], 1.5, ar=0.3, factor=0.5).astype(np.float32)


def points(found):
    return (np.flatnonzero(found.is_change) + 1).tolist()


def assert_as_segment(found, y, rows=slice(None), **options):
    result = jaxseg.segment(y, **options)
    assert_array_equal(np.flatnonzero(found.is_change[rows]) + 1, result.change_points)
    assert found.is_change.sum() == len(result.change_points)
    assert_allclose(found.probabilities[rows], result.statistic, atol=0.01)
    assert_allclose(np.log(found.p_value), np.log(result.p_value), rtol=0.02, atol=0.02)


def test_it_finds_what_segment_does_and_alpha_leaves_the_p_value_alone():
    found = jaxseg.detect(Y, mask=np.ones((N, D), bool))
    assert points(found) == [20, 45]
    assert_as_segment(found, Y)
    strict = jaxseg.detect(Y, mask=np.ones((N, D), bool), alpha=float(found.p_value) / 2)
    assert (points(strict), strict.p_value) == ([], found.p_value)


@pytest.mark.parametrize(("first", "n", "d"), [(0, 50, 70), (9, 55, 5), (0, 72, 1), (3, 12, 64)])
def test_padding_changes_nothing(first, n, d, rng):
    y = panels(n, d, [n // 3], 4 / d**0.3) + 2 * np.sin(np.arange(n))[:, None] + 1e6
    y[rng.random(y.shape) < 0.05] = y[n // 2] = np.nan
    padded, mask = np.full((N, D), np.inf), np.zeros((N, D), bool)
    padded[first : first + n, -d:], mask[first : first + n, -d:] = y, True
    assert_as_segment(jaxseg.detect(padded, mask=mask), y, slice(first, first + n - 1))


def test_bad_values_fail_visibly_and_empty_data_has_no_change():
    run = functools.partial(jaxseg.detect, mask=np.ones((N, D), bool))
    failed = run(jnp.asarray(Y).at[5, 5].set(jnp.inf))
    assert np.isnan([failed.p_value, *failed.probabilities]).all()
    assert not failed.is_change.any()
    for value in (3.0, np.nan):
        found = run(np.full((N, D), value))
        assert (found.p_value, found.probabilities.sum(), points(found)) == (1, 0, [])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y[:2], {}, "at least 3"),
        (np.where(Y > 3, np.inf, Y), {}, "infinite value"),
        (Y, {"mask": np.ones(D, bool)}, r"shape \(72,\) or \(72, 80\)"),
        (Y, {"mask": np.full(N, 0.5)}, "True or False"),
        (Y, {"alpha": 5}, "between 0 and 1"),
        (Y, {"change": "trend"}, "mean, slope, variance"),
    ],
)
def test_bad_arguments_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        jaxseg.detect(y, **options)


def test_a_batch_over_devices_in_float64_with_strict_promotion(x64):
    batch = np.stack([panels(40, 3, [10 + 5 * seed], 6, seed) for seed in range(4)])
    mesh, split = jax.make_mesh((2,), ("b",), devices=jax.devices()[:2]), jax.P("b")
    run = jax.shard_map(jax.vmap(jaxseg.detect), mesh=mesh, in_specs=split, out_specs=split)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.device_get(jax.jit(run)(jax.device_put(batch, jax.NamedSharding(mesh, split))))
    assert found.probabilities.dtype == np.float64
    for i, y in enumerate(batch):
        assert_as_segment(jax.tree.map(lambda x, i=i: x[i], found), y)


def test_the_gradient_is_that_of_finite_differences(x64, rng):
    y = panels(20, 70, [9], 0.5, factor=0.5)
    y[:, 3], y[4, 5] = 1.0, np.nan
    way = rng.normal(size=y.shape) * (np.arange(70) != 3)
    run = jax.jit(jax.value_and_grad(lambda y: jnp.log(jaxseg.detect(y).probabilities[8])))
    (_, gradient), step = run(y), 1e-6
    slope = (run(y + step * way)[0] - run(y - step * way)[0]) / (2 * step)
    assert np.isfinite(gradient).all()
    assert abs(slope) > 1e-3
    assert_allclose(np.sum(gradient * way), slope, rtol=1e-3)
    assert np.isfinite(run(np.round(y) * (np.arange(70) < 4))[1]).all()


def test_segment_compiles_large_data_for_few_sizes_and_agrees_with_itself(monkeypatch):
    data = [panels(n, d, [n // 2], 2) for n, d in ((130, 7), (201, 8), (256, 7))]
    at_once = [jaxseg.segment(y) for y in data]
    monkeypatch.setattr(method, "COMPILED_FROM", 0)
    before = method._compiled._cache_size()
    for y, result in zip(data, at_once, strict=True):
        assert_allclose(jaxseg.segment(y).statistic, result.statistic, atol=0.01)
    assert method._compiled._cache_size() == before + 1
