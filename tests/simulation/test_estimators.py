"""Generators, estimators of every kind, and the tables that a methods paper needs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats
from scipy.optimize import linear_sum_assignment

import jaxseg
from jaxseg._simulation import distances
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


def test_a_missing_p_value_and_an_exception_are_failures():
    def unsure(y):
        return {"p_value": jnp.where(y[0, 0] > 0, jnp.nan, 0.01)}

    def brittle(y):
        if np.asarray(y)[0, 0] > 0:
            raise np.linalg.LinAlgError("singular")
        return {"p_value": 0.01, "change_points": [10]}

    first = monte_carlo(0, shifted, lambda y: {"statistic": y[0, 0]}, repetitions=90, raw=True)
    table = monte_carlo(0, shifted, [unsure, brittle], repetitions=90)
    assert table["failures"].to_list() == [(first["statistic"] > 0).sum()] * 2
    assert table["rejection_rate"].to_list() == [1, 1]
    with pytest.raises(ZeroDivisionError):
        monte_carlo(0, shifted, lambda y: 1 // int(np.asarray(y)[0, 0] > 99), repetitions=3)


def test_several_levels_size_adjusted_power_and_a_further_output():
    def liberal(y):
        z = z_test(y)["statistic"]
        return z_test(y) | {"p_value": 2 * norm.sf(2 * abs(z)), "jump": z / 5**0.5 + 0.5}

    settings = {"alpha": [0.1, 0.02], "null": {"jump": 0.0}, "truth": {"jump": lambda jump: jump}}
    [row] = monte_carlo(0, shifted, liberal, {"jump": [1.0]}, 8000, **settings).to_dicts()
    for level in (0.1, 0.02):
        limit = stats.norm.isf(level / 2)
        power = stats.norm.sf(limit - 5**0.5) + stats.norm.cdf(-limit - 5**0.5)
        assert_allclose(row[f"size_{level}"], 2 * stats.norm.sf(limit / 2), atol=0.02)
        assert_allclose(row[f"size_adjusted_power_{level}"], power, atol=0.04)
    assert_allclose([row["jump_bias"], row["jump_rmse"]], [0.5, (0.25 + 0.2) ** 0.5], atol=0.02)
    rejects = stats.norm.sf(
        stats.norm.isf(0.05) / 2 - np.array([1, -1]) * 5**0.5
    )  # upwards, downwards
    assert_allclose(row["coverage_given_detection"], rejects[0] / rejects.sum(), atol=0.002)


def test_distances_are_those_of_their_definitions(rng):
    def labels(points):
        return np.searchsorted(points, np.arange(30), "right")

    for _ in range(60):
        found, truth = (np.sort(rng.choice(29, rng.integers(5), False)) + 1 for _ in range(2))
        given = [np.append(rng.permutation(x), -1) for x in (found, truth)]
        apart = np.abs(np.subtract.outer([0, *found, 30], [0, *truth, 30]))
        assert distances.hausdorff(*given, 30) == max(apart.min(0).max(), apart.min(1).max())
        together = [
            np.equal.outer(labels(x), labels(x))[np.triu_indices(30, 1)] for x in (found, truth)
        ]
        assert_allclose(distances.rand_index(*given, 30), np.mean(together[0] == together[1]))
        near = apart[1:-1, 1:-1] <= 3
        matches = near[linear_sum_assignment(near, maximize=True)].sum()
        total = len(found) + len(truth)
        assert_allclose(distances.f1(*given, 3), 2 * matches / total if total else 1)


def test_the_table_of_counts_and_the_distances():
    table = monte_carlo(
        0, SMALL, {"two": lambda y: jnp.array([4, 10]), "one": lambda y: 4}, repetitions=3, margin=1
    )
    columns = "found_1", "found_2", "hausdorff", "f1"
    assert_allclose(table.filter(output=0).select(columns), [[0, 3, 2, 0.5], [3, 0, 4, 2 / 3]])


def test_seeds_differ_in_all_their_bits():
    first = [float(draw(seed, SMALL)[0, 0]) for seed in (1, 2**32 + 1, 2**64 + 1, -1, -(2**32) - 1)]
    assert len(set(first)) == 5
    assert first[0] == draw(jax.random.key(1), SMALL)[0, 0]
