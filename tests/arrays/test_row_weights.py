"""A whole weight is that many copies of a row, and a row of weight zero is not there."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseg
from tests import oracles
from tests.oracles import panels

COPIES = np.array([0, 2, 1, 0, 0, 3, 1, 1, 2, 1, 4, 1, 0])
N, BEFORE = len(COPIES), np.cumsum(COPIES)[:-1]  # the copies before each split
INSIDE = (BEFORE > 0) & (COPIES.sum() > BEFORE)


@pytest.fixture(params=[3, 40], ids=["long", "wide"])
def pair(request, x64):
    """Return data whose ignored rows are NaN, and the same with its rows repeated."""
    y = np.where(COPIES[:, None] > 0, panels(N, request.param, [3, 9]), np.nan)
    return y, np.repeat(y, COPIES, axis=0)


def split(copies):
    """Return the first change points that have so many copies before them."""
    return (np.searchsorted(BEFORE, copies) + 1).tolist()


@pytest.mark.parametrize("scheme", ["simple", "standard", "estimated"])
def test_one_change(pair, scheme):
    y, repeated = pair
    t, expected = jaxseg.cusum(y, scheme, row_weights=COPIES), jaxseg.cusum(repeated, scheme)
    assert_allclose(t[INSIDE], expected[BEFORE[INSIDE] - 1])
    assert not t[~INSIDE].any()
    best = split(BEFORE[np.argmax(t)])
    assert jaxseg.locate_change(y, scheme, row_weights=COPIES) == best
    assert_allclose(jaxseg.soft_change_location(y, 1e-4, scheme, row_weights=COPIES), best)


def test_the_lasso(pair):
    y, repeated = pair
    fit = jaxseg.group_fused_lasso(y, 2.0, "simple", row_weights=COPIES)
    minimum, signal = oracles.lasso(repeated, 2.0, np.ones(len(repeated) - 1))
    assert_allclose(fit.objective, minimum, rtol=1e-7)
    assert_allclose(np.repeat(fit.signal, COPIES, axis=0), signal, atol=1e-3)
    assert not fit.is_change[COPIES[:-1] == 0].any()


def test_least_squares(pair):
    y, repeated = pair
    for min_size in (1, 4):
        best = oracles.best_partition(repeated, 2, min_size, np.unique(BEFORE[INSIDE]))
        found = jaxseg.least_squares(y, 2, min_size=min_size, row_weights=COPIES)
        assert found.change_points.tolist() == split(best)
        assert_allclose(found.cost, oracles.cost(repeated, best))
    penalty = 2.0 * y.shape[1]
    best = oracles.best_penalized(repeated, penalty)
    found = jaxseg.penalized_least_squares(y, penalty, row_weights=COPIES)
    assert (np.flatnonzero(found.is_change) + 1).tolist() == split(best)


def test_change_probabilities(pair):
    y, repeated = pair
    places, expected = np.unique(BEFORE[INSIDE]), np.zeros(N)
    expected[split(places)] = oracles.change_probabilities(repeated, 2, 20.0, places)[places - 1]
    assert_allclose(jaxseg.change_probabilities(y, 2, 20.0, row_weights=COPIES), expected[1:])


def test_padded_series_batch_and_have_finite_gradients(x64):
    lengths, y = np.array([N, 9, 6]), panels(N, 3, [4], 2.0)
    masks = np.arange(N) < lengths[:, None]

    def objective(y, mask):
        return jaxseg.group_fused_lasso(y, 3.0, row_weights=mask).objective

    padded = np.where(masks[..., None], y, np.nan)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(objective)))(padded, masks)
    for n, value, gradient in zip(lengths, values, gradients, strict=True):
        minimum, signal = oracles.lasso(y[:n], 3.0, oracles.standard(n))
        assert_allclose(value, minimum, rtol=1e-7)
        assert_allclose(gradient, np.pad(y[:n] - signal, ((0, N - n), (0, 0))), atol=1e-3)


@pytest.mark.parametrize(
    ("row_weights", "scheme", "message"),
    [
        (-COPIES, "standard", "non-negative"),
        (COPIES[1:], "standard", "length n = 13"),
        (0 * COPIES, "standard", "all zero"),
        (COPIES, "banded", "cannot follow row_weights"),
    ],
)
def test_bad_input_names_its_cause(row_weights, scheme, message):
    with pytest.raises(ValueError, match=message):
        jaxseg.cusum(panels(N, 3), scheme, row_weights=row_weights)


def test_under_a_trace_bad_weights_give_no_location():
    locate = jax.vmap(lambda m: jaxseg.locate_change(panels(N, 3), row_weights=m))
    assert locate(np.stack([-COPIES, 0 * COPIES])).tolist() == [-1, -1]
