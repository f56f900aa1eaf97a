import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from polars.testing import assert_frame_equal
from scipy import stats

import jaxseg
from jaxseg._simulation import random
from jaxseg.simulate import Model, draw, monte_carlo
from tests import oracles

pytestmark = pytest.mark.optimized
SMALL = Model(12, 30, 8, 0.5, phi=-0.5)
GIVEN = np.minimum.outer(np.arange(1.0, 7), np.arange(1.0, 7)) / 3


@pytest.mark.parametrize(
    ("fields", "covariance"),
    [
        ({"phi": -2.0, "theta": 1.0, "variance": 0.1}, oracles.stationary([1, -0.4], 6)),
        ({"ar": 0.6}, oracles.stationary(0.6 ** np.arange(6) / 0.64, 6)),
        ({"ar": 0.5, "phi": -0.5}, np.eye(6)),
        ({"covariance": GIVEN}, GIVEN),
    ],
)
def test_the_noise_has_its_covariance(fields, covariance):
    model = Model(6, 100_000, **fields)
    y = np.asarray(draw(0, model))
    assert_allclose(np.cov(y), covariance, atol=0.03)
    assert_allclose(np.corrcoef(y[0, 1:], y[0, :-1])[0, 1], model.theta / 2, atol=0.02)
    assert_allclose(model.partial_sum_variance(), oracles.forms(covariance), rtol=1e-4)


@pytest.mark.slow
def test_tails_gaps_and_factors():
    y = np.asarray(draw(0, Model(6, 5000, tails=5, missing=0.2)))
    assert_allclose(np.isnan(y).mean(), 0.2, atol=0.01)
    assert stats.kstest(y[~np.isnan(y)], stats.t(5, scale=0.6**0.5).cdf).pvalue > 1e-3
    loadings = np.array([1, 2**-0.5, 3**-0.5])
    y = np.asarray(draw(0, Model(50_000, 3, factors=1, variance=4.0)))
    assert_allclose(np.cov(y.T), 4 * (np.eye(3) + np.outer(loadings, loadings)), atol=0.15)


def test_the_hash_is_jaxs_own(rng):
    key, counters = rng.integers(2**32, size=2, dtype="uint32"), np.arange(20, dtype="uint32") ** 7
    ours = random.threefry(jnp.asarray(key), *jnp.split(counters, 2))
    assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


def test_innovations_are_normal(dtype):
    y = np.asarray(draw(0, Model(6, 100_000)))
    assert stats.kstest(y.ravel(), "norm").pvalue > 1e-3


@pytest.mark.slow
def test_the_signal(dtype):
    def steps(**fields):
        y = draw(0, Model(12, 400, [3, 8], 2.0, variance=0.0, **fields))
        assert y.dtype == dtype
        return np.diff(y, axis=0)

    sparse = steps(share=0.25, epidemic=True, mixed_signs=True)
    assert np.flatnonzero(sparse.any(axis=1)).tolist() == [2, 7]
    assert_array_equal(sparse[2], -sparse[7])
    assert (np.count_nonzero(sparse[2]), set(sparse[2])) == (100, {-2, 0, 2})
    assert_allclose(steps(jitter=1).mean(axis=1), np.isin(range(11), [1, 3, 6, 8]), atol=0.2)


@pytest.mark.slow
def test_the_table_tallies_what_a_plain_loop_finds():
    key, widths, phis = jax.random.key(3), [5, 30], [-1.0, 0.5]
    names = ["exact", "estimated", "banded", "from_differences"]
    table = monte_carlo(key, SMALL, names, {"phi": phis, "d": widths}, 40)
    assert len(table) == 16
    for row in table.iter_rows(named=True):
        model = dataclasses.replace(SMALL, phi=row["phi"], d=row["d"])
        w = jaxseg.weights.ma1(12, row["phi"]) if row["estimator"] == "exact" else row["estimator"]
        sets = (draw(jax.random.fold_in(key, r), model) for r in range(40))
        found = np.array([jaxseg.locate_change(y, w) for y in sets])
        expected = np.mean(found == 8), found.mean(), found.std(ddof=1), stats.sem(found)
        assert_allclose([row[x] for x in ("accuracy", "mean", "std", "mean_se")], expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [Model(24, 60, [8, 16], 1.6, phi=0.3), Model(24, 60, 9, 0.7, missing=0.1)]
)
def test_auto_tallies_what_segment_finds(model):
    key, runs = jax.random.key(2), 11
    memory = 128 * 24 * 60 * 4  # three batches, of which the last is not full
    table = monte_carlo(key, model, ["auto", "exact"], {"d": [10, 60]}, runs, memory=memory)
    alone = monte_carlo(key, model, "exact", {"d": [10, 60]}, runs)
    assert_frame_equal(table.filter(estimator="exact").select(alone.columns), alone)
    assert 0 < table.filter(estimator="auto")["accuracy"].mean() < 1
    for d in (10, 60):
        sets = np.stack([draw(jax.random.fold_in(key, r), model)[:, :d] for r in range(runs)])
        found = [jaxseg.segment(y).change_points.tolist() for y in sets]
        counted = [u for u in found if len(u) == len(model.changes)]
        rows = table.filter(estimator="auto", d=d)
        assert_allclose(rows["accuracy"], found.count(model.changes.tolist()) / runs)
        assert_allclose(rows["rejection_rate"], np.mean([bool(u) for u in found]))
        assert_array_equal(rows["failures"], runs - len(counted))
        if counted:
            assert_allclose(rows["mean"], np.mean(counted, axis=0), equal_nan=False)
    assert counted  # at the larger d, so the means were compared


def test_without_a_change_auto_is_right_when_it_finds_none(monkeypatch):
    answers = [np.isin(np.arange(1, 12), u) for u in ([], [4, 9], [], [])]
    monkeypatch.setattr(
        "jaxseg.simulate._detected_in_turn", lambda _: {"is_change": np.array(answers)}
    )
    table = monte_carlo(0, Model(12, 30), "auto", repetitions=4)
    assert table.select("accuracy", "mean", "failures").rows() == [(0.75, 4, 3)]


def test_batches_and_devices_do_not_change_the_result():
    whole = monte_carlo(1, SMALL, repetitions=101)
    assert 0 < whole["accuracy"][0] < 1
    assert_frame_equal(monte_carlo(1, SMALL, repetitions=101, memory=12_000), whole)
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    assert_frame_equal(monte_carlo(1, SMALL, repetitions=101, mesh=mesh), whole)


def test_a_users_estimators_and_their_failures():
    estimators = {
        "told": lambda y, model: model.changes[::-1],
        "unsure": lambda y: jnp.where(y[0, 0] > 0, jnp.array([3, 8]), -1),
    }
    table = monte_carlo(0, Model(12, 2, [3, 8]), estimators, repetitions=200)
    assert table["mean"].to_list() == [8, 3, 3, 8]  # in the estimator's own order
    assert table["accuracy"][0] == 1
    assert 70 < table["failures"][2] < 130
    assert_allclose(table["accuracy"][2], 1 - table["failures"][2] / 200)


def test_an_estimator_may_pad_with_minus_one():
    estimators = {"right": lambda y: jnp.array([8, -1, 3]), "extra": lambda y: jnp.array([3, 5, 8])}
    table = monte_carlo(0, Model(12, 2, [3, 8]), estimators, repetitions=3)
    assert table["accuracy"].to_list() == [1, 1, 1, 0, 0, 0]
    assert table["failures"][:3].to_list() == [0, 3, 0]


@pytest.mark.slow
def test_the_papers_accuracies(reference):
    known, runs = reference["paper_section_3_1"]["accuracy"], 300
    schemes = {name: name for name in ("standard", "exact", "estimated")}
    grid = {"changes": [55, 90], "phi": [-2.0, -1.0, -0.5, 0.0, 1.0]}
    schemes["banded_centered"] = "banded"
    table = monte_carlo(0, Model.paper(), schemes, grid, runs, progress=False)
    theirs = np.array([cell[name] for cell in known for name in schemes])
    error = np.sqrt(theirs * (1 - theirs) * (1 / runs + 1 / 1000))
    assert np.all(np.abs(table["accuracy"].to_numpy() - theirs) <= 4 * error)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model(10, 5, 10), "from 1 to 9"),
        (lambda: Model(10, 5, [6, 3]), "gaps between changes"),
        (lambda: Model(ar=1.0), "between -1 and 1"),
        (lambda: Model(tails=2), "above 2"),
        (lambda: Model(3, covariance=np.ones((3, 3)) - 2 * np.eye(3)), "positive definite"),
        (lambda: monte_carlo(0, SMALL, grid={"rho": [1]}), "unknown grid parameter"),
        (lambda: monte_carlo(0, SMALL, memory=100), "over the budget"),
        (lambda: monte_carlo(0, SMALL, "best"), "unknown estimator"),
        (lambda: monte_carlo(0, SMALL, "auto", memory=100), "over the budget"),
        (lambda: monte_carlo(0, Model(2, 5, 1), "auto"), "at least 3"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
