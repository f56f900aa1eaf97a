import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseg
from tests import oracles
from tests.oracles import panels

Y = panels(23, 7, [9], 2.0)


@pytest.mark.parametrize("shape", [(2, 1), (23, 7), (12, 300)])
def test_cusum_is_the_formula(shape, dtype, rtol, rng):
    y, w = rng.normal(size=shape).astype(dtype), rng.uniform(0.5, 2, shape[0] - 1)
    for given, plain in (("standard", oracles.standard(len(y))), ("simple", 1), (w, w)):
        t = jaxseg.cusum(y, given)
        assert t.dtype == dtype
        assert_allclose(t, oracles.cusum(y, plain), rtol=rtol)


def test_float32_stays_float32_when_float64_is_on(x64):
    y = Y.astype(np.float32)
    for function in (jaxseg.cusum, jaxseg.gram, jaxseg.soft_change_location, jaxseg.max_penalty):
        assert function(y).dtype == np.float32


def test_under_jit_and_vmap(dtype, rtol, rng):
    batch = rng.normal(size=(3, *Y.shape)).astype(dtype)
    t, u = jax.jit(jax.vmap(lambda y: (jaxseg.cusum(y), jaxseg.locate_change(y))))(batch)
    expected = np.array([oracles.cusum(y, oracles.standard(23)) for y in batch])
    assert_allclose(t, expected, rtol=rtol)
    assert u.tolist() == (expected.argmax(axis=1) + 1).tolist()


@pytest.mark.parametrize(
    "function",
    [
        jaxseg.cusum,
        lambda y, w: jaxseg.soft_change_location(y, 0.3, w),
        lambda y, w: jaxseg.gram(y)[1:] ** 2 * w[:, None],
    ],
    ids=["cusum", "soft_change_location", "gram"],
)
def test_gradients_match_finite_differences(function, x64, rng):
    def total(y, w):
        return jnp.sum(jnp.sqrt(1 + function(y, w)))

    point = Y, oracles.standard(23)
    direction = [rng.normal(size=x.shape) for x in point]
    gradient = jax.jit(jax.grad(total, (0, 1)))(*point)
    ours = sum(map(np.vdot, gradient, direction))
    assert_allclose(ours, oracles.slope(total, point, direction), rtol=1e-5)


def test_soft_location_tends_to_the_estimate():
    assert_allclose(jaxseg.soft_change_location(Y, 1e-4), jaxseg.locate_change(Y), rtol=1e-6)
    assert_allclose(jaxseg.soft_change_location(Y, 1e6), 11.5, rtol=1e-4)


@pytest.mark.parametrize("shape", [(23, 7), (40, 60_001), (600, 5)])
def test_gram_is_the_centred_product(shape, dtype, rtol, rng):
    y = (rng.normal(size=shape) + 1e3 * rng.normal(size=shape[1])).astype(dtype)
    x = y - y.mean(axis=0, dtype=float)
    for given in (y, jnp.asarray(y)):
        assert_allclose(jaxseg.gram(given), x @ x.T, atol=rtol * shape[1] / 10)


@pytest.mark.parametrize("order", "CF")
def test_a_large_host_array_goes_through_in_blocks(order):
    y = np.asarray(panels(40, 60_001, [30], 0.1) + 1e6, order=order)
    assert_allclose(jaxseg.cusum(y), oracles.cusum(y, oracles.standard(40)), rtol=2e-4)


@pytest.mark.parametrize(("n", "d"), [(2, 1_100_001), (13, 2**19 + 77), (33, 70_001)])
def test_a_wide_array_is_read_where_it_lies_at_any_alignment(n, d, dtype, rtol):
    y = (panels(n, d, [n // 2], 0.1) + 1e3).astype(dtype)
    expected, buffer = oracles.cusum(y, oracles.standard(n)), np.empty(n * d + 64, dtype)
    aligned = -buffer.ctypes.data % 64 // buffer.itemsize
    for start, order in itertools.product((aligned, aligned + 3), "CF"):
        view = buffer[start : start + n * d].reshape((n, d), order=order)
        view[:] = y
        assert_allclose(jaxseg.cusum(view), expected, rtol=rtol)
    assert_allclose(jaxseg.cusum(jnp.asarray(y)), expected, rtol=rtol)


def test_a_wide_array_under_transforms(dtype, rtol):
    y = panels(7, 2**19 + 5, [5], 0.1).astype(dtype)
    expected, x = oracles.cusum(y, oracles.standard(7)), jnp.asarray(y)
    assert_allclose(jax.jit(jaxseg.cusum)(x), expected, rtol=rtol)
    assert_allclose(jax.jit(lambda: jaxseg.cusum(x))(), expected, rtol=rtol)
    assert_allclose(jax.vmap(jaxseg.cusum)(jnp.stack([x, 2 * x]))[1], 4 * expected, rtol=rtol)
    assert_allclose(jax.jvp(jaxseg.cusum, (x,), (x,))[1], 2 * expected, rtol=rtol)
    assert jaxseg.cusum(x).devices() == x.devices()
    with jax.transfer_guard("disallow"):
        on_device = jaxseg.cusum(x)
    assert_allclose(on_device, expected, rtol=rtol)


@pytest.mark.parametrize(
    "convert",
    [
        lambda y: y.astype(np.uint8),
        lambda y: y + 10**15,
        lambda y: jnp.asarray(y + 2 * 10**9, jnp.int32),
        lambda y: y + 1e6,
        lambda y: (y + 1e6).astype(np.float32),
        lambda y: y.tolist(),
    ],
)
def test_integers_and_offsets_lose_nothing(convert):
    y = np.rint(3 * Y + 20).astype(int)
    assert_allclose(jaxseg.cusum(convert(y)), oracles.cusum(y, oracles.standard(23)), rtol=1e-5)


def test_a_million_rows_in_float32():
    y = panels(10**6, 2, [700_001], 6.0).astype(np.float32) + np.float32(1000)
    t = oracles.cusum(y, oracles.standard(len(y)))
    assert_allclose(jaxseg.cusum(y), t, rtol=1e-4, atol=1e-6 * t.max())
    assert jaxseg.locate_change(y) == 700_001


def test_ties_go_to_the_first_and_constant_data_has_no_change():
    assert jaxseg.locate_change([0.0, 0.1, 0.1, 0.1, 0.1, 0.0]) == 1
    assert jaxseg.locate_change(np.full(Y.shape, 0.1)) == -1


def test_bad_values_under_a_trace_give_no_answer():
    locate, w = jax.jit(jaxseg.locate_change), oracles.standard(23)
    assert locate(Y, w) == 9
    assert locate(np.where(Y > 2, np.nan, Y), w) == -1
    assert locate(np.where(Y > 2, np.inf, Y), w) == -1
    assert locate(Y, -w) == -1


@pytest.mark.parametrize(
    ("y", "weights", "message"),
    [
        ([1.0], "standard", "too few rows"),
        (np.zeros((3, 3, 3)), "standard", "shape"),
        (np.zeros((3, 0)), "standard", "no panels"),
        ([[1, 2], [3]], "standard", "rectangular"),
        ([["a", "b"], ["c", "d"]], "standard", "text"),
        (Y + 1j, "standard", "complex"),
        (np.where(np.arange(23)[:, None] == 4, np.nan, Y), "standard", "NaN.*row 4"),
        (np.where(np.arange(7) == 2, np.inf, Y), "standard", "infinite.*column 2"),
        (np.ma.masked_greater(Y, 2), "standard", "missing"),
        (Y * 1e30, "standard", "overflows"),
        (Y, np.ones(23), "length n-1 = 22"),
        (Y, np.zeros(22), "positive"),
        (Y, "best", "unknown weights"),
    ],
)
def test_bad_input_names_its_cause(y, weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxseg.locate_change(y, weights)


def test_bladder(bladder, dtype, rtol):
    y, _, known = bladder
    assert jaxseg.locate_change(y) == known["cusum"]["change_point"]
    assert_allclose(jaxseg.cusum(y).max(), known["cusum"]["maximum"], rtol=rtol)
