"""Generators, estimators of every kind, and the tables that a methods paper needs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import jaxseg
from jaxseg.simulate import Model, draw, monte_carlo

SMALL = Model(12, 30, [4, 8], 3.0)


def shifted(key, jump=1.0):
    return jax.random.normal(key, (20, 1)) + jump * (jnp.arange(20) >= 10)[:, None], [10]


def z_test(y):
    z = (y[10:].mean() - y[:10].mean()) * 5**0.5
    return {"p_value": 2 * norm.sf(abs(z)), "statistic": z, "set": jnp.array([9, 10 + (z < 0)])}


def test_size_power_coverage_and_quantiles_are_those_of_the_theory():
    table = monte_carlo(0, shifted, z_test, {"jump": [0.0, 1.0]}, 4000, alpha=0.1, quantiles=[0.9])
    shifts, limit = np.array([0, 5**0.5]), stats.norm.isf(0.05)
    power = stats.norm.sf(limit - shifts) + stats.norm.cdf(-limit - shifts)
    assert_allclose(table["rejection_rate"], power, atol=0.025)
    assert_allclose(table["coverage"], stats.norm.cdf(shifts), atol=0.03)
    assert_allclose(table["quantile_0.9"], stats.norm.isf(0.1) + shifts, atol=0.1)
    assert table["set_size"].to_list() == [2, 2]


def test_the_host_gives_what_jax_does():
    def on_host(y):
        return int(np.argmax(np.abs(np.diff(np.asarray(y).sum(axis=1))))) + 1

    def host_generator(key):
        y, points = shifted(key)
        return np.asarray(y), points

    both = {"jax": lambda y: jnp.argmax(jnp.abs(jnp.diff(y.sum(axis=1)))) + 1, "host": on_host}
    tables = [
        monte_carlo(0, x, both, repetitions=40) for x in (shifted, host_generator, Model(12, 3, 5))
    ]
    for table in tables:
        assert_frame_equal(*(table.filter(estimator=name).drop("estimator") for name in both))
        assert 0 < table["accuracy"][0] < 1
    assert_frame_equal(*tables[:2])


def test_raw_draws_are_those_of_a_plain_loop():
    key, model = jax.random.key(1), Model(24, 5, 12, 1.0)
    raw = monte_carlo(key, model, [jaxseg.segment, "standard"], repetitions=6, raw=True)
    for r in range(6):
        y = draw(jax.random.fold_in(key, r), model)
        found, (own, located) = jaxseg.segment(y), raw.filter(repetition=r).iter_rows(named=True)
        assert (own["truth"], own["change_points"]) == ([12], found.change_points.tolist())
        assert own["p_value"] == pytest.approx(found.p_value, rel=1e-3)
        assert located["change_points"] == [jaxseg.locate_change(y)]


@pytest.mark.parametrize("model", [shifted, Model(20, 1, 10)])
def test_an_estimators_key_is_fresh_and_not_the_datas(model):
    def product(y, key):
        return {"statistic": jax.random.normal(key, (20, 1))[0, 0] * y[0, 0]}

    values = monte_carlo(0, model, product, repetitions=2000, raw=True)["statistic"]
    assert abs(values.mean()) < 0.1
    assert 0.85 < values.std() < 1.15


def test_outputs_keep_their_order_and_may_be_padded():
    answers = {
        "backwards": [8, 4],
        "padded": [4, -1, 8],
        "one more": [4, 8, 9],
        "one less": [4, -1],
    }
    each = {name: lambda y, x=x: jnp.array(x) for name, x in answers.items()}
    table = monte_carlo(0, SMALL, each, repetitions=3)
    assert table.filter(output=0)["accuracy"].to_list() == [1, 1, 0, 0]
    assert table.filter(estimator="backwards")["mean"].to_list() == [8, 4]


def test_changes_at_fractions_follow_n():
    table = monte_carlo(0, Model(100, 30, 0.7, 5.0), grid={"n": [10, 20]}, repetitions=3)
    assert table.select("n", "mean", "accuracy").rows() == [(10, 7, 1), (20, 14, 1)]


@pytest.mark.parametrize("model", [SMALL, shifted])
def test_a_mesh_works_inside_set_mesh(model):
    plain, mesh = (
        monte_carlo(jax.random.key(0), model, repetitions=21),
        jax.make_mesh((4, 2), ("a", "b")),
    )
    with jax.set_mesh(mesh):
        assert_frame_equal(monte_carlo(jax.random.key(0), model, repetitions=21, mesh=mesh), plain)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match=r"return \(y, change_points\)"):
        monte_carlo(0, lambda key: jnp.zeros((5, 2)))
    with pytest.raises(ValueError, match="need a Model"):
        monte_carlo(0, shifted, "exact")
    with pytest.raises(ValueError, match="use some of change_points"):
        monte_carlo(0, SMALL, lambda y: {"p": 0.5})
