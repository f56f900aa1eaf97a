"""`detect` under JAX's transformations. Each program takes many seconds to compile, so few are."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxseg
from jaxseg._detect import detect as module
from jaxseg._detect import inference, sketch
from tests.oracles import panels

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("detect")]
N, D = 72, 80  # wide enough to be pooled, unless most panels are padding
Y = panels(N, D, [20, 45], 1.5, ar=0.3, factor=0.5).astype(np.float32)


compiled = jax.jit(jaxseg.detect)


def points(found):
    return (np.flatnonzero(found.is_change) + 1).tolist()


def assert_as_segment(found, y, rows=slice(None), **options):
    result = jaxseg.segment(y, **options)
    assert_array_equal(np.flatnonzero(found.is_change[rows]) + 1, result.change_points)
    assert found.is_change.sum() == len(result.change_points)
    assert_allclose(found.probabilities[rows], result.statistic, atol=0.01)
    assert_allclose(np.log(found.p_value), np.log(result.p_value), rtol=0.02, atol=0.02)


def test_it_finds_what_segment_does_and_alpha_leaves_the_p_value_alone():
    found = compiled(Y, mask=np.ones((N, D), bool), alpha=0.05)
    assert points(found) == [20, 45]
    assert_as_segment(found, Y)
    strict = compiled(Y, mask=np.ones((N, D), bool), alpha=float(found.p_value) / 2)
    assert (points(strict), strict.p_value) == ([], found.p_value)


@pytest.mark.parametrize(("first", "n", "d"), [(0, 50, 70), (9, 55, 5), (0, 72, 1), (3, 12, 64)])
def test_padding_changes_nothing(first, n, d, rng):
    y = panels(n, d, [n // 3], 4 / d**0.3) + 2 * np.sin(np.arange(n))[:, None] + 1e6
    y[rng.random(y.shape) < 0.05] = y[n // 2] = np.nan
    padded, mask = np.full((N, D), np.inf), np.zeros((N, D), bool)
    padded[first : first + n, -d:], mask[first : first + n, -d:] = y, True
    for found in jaxseg.detect(padded, mask=mask), compiled(padded - 1e6, mask=mask, alpha=0.05):
        assert_as_segment(found, y, slice(first, first + n - 1))


def test_padding_far_longer_than_the_data_changes_nothing():
    y = panels(20, 8, [9], 1.0)
    padded = jaxseg.detect(np.pad(y, ((0, 5000), (0, 0)), constant_values=np.nan))
    assert_allclose(padded.probabilities[:19], jaxseg.detect(y).probabilities, atol=1e-4)


@pytest.mark.parametrize("detect", [jaxseg.detect, compiled], ids=["at once", "compiled"])
def test_bad_values_fail_visibly_and_empty_data_has_no_change(detect):
    run = functools.partial(detect, mask=np.ones((N, D), bool), alpha=0.05)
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


def test_an_accelerator_compiles_for_few_sizes_and_finds_the_same():
    before = inference.compiled()._cache_size()
    for n, d in ((130, 7), (201, 8), (256, 7)):
        given = sketch.of_values(y := panels(n, d, [n // 2], 2)), np.zeros(n - 1, bool)
        assert_as_segment(inference.in_few_sizes(*given, 0.05, "mean", True), y)
    assert inference.compiled()._cache_size() == before + 1


@pytest.mark.parametrize("change", ["mean", "slope", "variance"])
def test_a_call_outside_a_trace_gives_jax_arrays_without_compiling(change, dtype):
    before = module._compiled._cache_size()
    found = jaxseg.detect(jnp.asarray(y := Y[:, :9], dtype), change=change)
    assert isinstance(found.probabilities, jax.Array)
    assert (found.probabilities.dtype, found.p_value.dtype) == (dtype, dtype)
    assert_as_segment(found, y, change=change)
    assert module._compiled._cache_size() == before
