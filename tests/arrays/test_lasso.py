import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxseg
from jaxseg import group_fused_lasso
from jaxseg._core.passes import step_sizes
from tests import oracles
from tests.oracles import assert_optimal, panels

pytestmark = pytest.mark.xdist_group("lasso")  # one process compiles each shape
N = 24
Y, WIDE, W = panels(N, 3, [8, 17], 2.0), panels(N, 60, [8, 17]), oracles.standard(N)


def changes(result):
    return (np.flatnonzero(result.is_change) + 1).tolist()


@pytest.mark.parametrize(("d", "solver"), [(3, "auto"), (3, "fista"), (60, "auto"), (1, "auto")])
def test_random_problems_match_cvxpy(d, solver, x64, rng):
    for seed, share in enumerate([0.9, 0.5, 0.2, 0.05, 0.005]):
        y, w = panels(N, d, [5, 6, 18], seed=seed), rng.uniform(0.3, 3, N - 1)
        penalty = share * float(jaxseg.max_penalty(y, w))
        result = group_fused_lasso(y, penalty, w, solver)
        minimum, fit = oracles.lasso(y, penalty, w)
        assert_allclose(result.objective, minimum, rtol=1e-7)
        assert_allclose(result.signal, fit, atol=2e-3)
        assert_optimal(y, result, penalty, w, 1e-8)
        assert -1e-12 < result.gap < 1e-8 * minimum


@pytest.mark.parametrize(("y", "solver"), [(Y, "auto"), (Y, "fista"), (WIDE, "auto")])
@pytest.mark.slow
def test_float32_with_an_offset(y, solver):
    result = group_fused_lasso(y + 1e6, 8.0, solver=solver)
    assert result.converged
    assert result.signal.dtype == np.float32
    assert_allclose(result.objective, oracles.lasso(y, 8.0, W)[0], rtol=1e-4)


@pytest.mark.slow
def test_very_wide_data_is_fitted_in_blocks_with_few_changes_or_many(x64):
    y, w = panels(12, 175_001, [4, 9]) + 1e3, oracles.standard(12)
    y[6:, -1] += 50  # in the block that overlaps
    assert_allclose(step_sizes(jnp.asarray(y)), np.abs(np.diff(y, axis=0)).max(axis=1))
    largest, counts = float(jaxseg.max_penalty(y)), []
    for penalty in (largest / 2, largest / 100):
        result = group_fused_lasso(y, penalty)
        assert_optimal(y, result, penalty, w, 1e-7)
        counts.append(len(changes(result)))
    assert 0 < counts[0] < 8 <= counts[1]


@pytest.mark.parametrize("y", [Y, WIDE], ids=["long", "wide"])
def test_the_ends_of_the_path(y, dtype, rtol):
    y, largest = y.astype(dtype), float(jaxseg.max_penalty(y))
    free = group_fused_lasso(y, 0.0)
    assert free.converged
    assert free.is_change.all()
    assert_allclose(free.signal, y, atol=rtol)
    for penalty in (1.001 * largest, 1e30, np.inf):
        flat = group_fused_lasso(y, penalty)
        assert changes(flat) == []
        assert_allclose(flat.signal - y.mean(axis=0), 0, atol=rtol)
    assert changes(group_fused_lasso(y, 0.999 * largest)) == [jaxseg.locate_change(y)]


@pytest.mark.parametrize("y", [Y, WIDE], ids=["long", "wide"])
def test_repeated_rows_ties_and_constant_data(y, x64):
    for rows, penalty in ((np.repeat(y[:8], 3, axis=0), 0.5), (np.vstack([y[:12], y[11::-1]]), 3)):
        assert_optimal(rows, group_fused_lasso(rows, penalty), penalty, W, 1e-7)
    assert changes(group_fused_lasso(np.repeat(y[:8], 3, axis=0), 0.0)) == [*range(3, N, 3)]
    for penalty in (0.0, 1.0):
        result = group_fused_lasso(0 * y + 7, penalty)
        assert (changes(result), result.converged) == ([], True)


@pytest.mark.slow
def test_many_changes_pass_through_every_stage(x64):
    y = panels(700, 2, range(50, 700, 50))
    result = group_fused_lasso(y, 0.6, "simple")
    assert result.is_change.sum() > 512
    assert_optimal(y, result, 0.6, np.ones(699), 1e-7)


def test_a_warm_start_saves_steps(x64):
    first = group_fused_lasso(Y, 2.0)
    cold, warm = group_fused_lasso(Y, 1.99), group_fused_lasso(Y, 1.99, warm_start=first)
    assert warm.iterations < cold.iterations
    assert_allclose(warm.signal, cold.signal, atol=1e-8)


@pytest.mark.slow
def test_a_full_working_set_is_reported_with_an_honest_gap(x64):
    result = group_fused_lasso(Y, 1.0, max_changes=3)
    assert (result.converged, result.working_set_full) == (False, True)
    assert "max_changes" in result.message
    assert 0 < result.objective - oracles.lasso(Y, 1.0, W)[0] <= result.gap


def test_under_vmap_each_lane_stands_alone(x64):
    ys, penalties = np.stack([Y, Y[::-1], Y * np.nan, Y, Y]), np.array([2.0, 9.0, 2.0, -1.0, 2.0])
    ws = np.stack([W, W**0.5, W, W, -W])
    results = jax.jit(jax.vmap(group_fused_lasso))(ys, penalties, ws)
    assert results.converged.tolist() == [True, True, False, False, False]
    assert np.isnan(results.signal[2:]).all()
    for lane in range(2):
        one = jax.tree.map(lambda x, lane=lane: x[lane], results)
        assert_optimal(ys[lane], one, penalties[lane], ws[lane], 1e-8)


@pytest.mark.parametrize("y", [Y, WIDE], ids=["long", "wide"])
def test_derivatives_match_finite_differences(y, x64, rng):
    def outputs(y, penalty, w):
        result = group_fused_lasso(y, penalty, w)
        return jnp.append(result.signal, result.objective)

    @jax.jit
    def both_modes(point, direction):
        forward = jax.linearize(outputs, *point)[1]
        return forward(*direction), jax.linear_transpose(forward, *point)(jnp.asarray(probe))

    probe = rng.normal(size=y.size + 1)
    for share in (0.1, 0.6, 2.0):  # the last fit is flat
        point = y, np.array(share * jaxseg.max_penalty(y)), W
        direction = [rng.normal(size=x.shape) for x in point]
        forward, gradient = both_modes(point, direction)
        assert_allclose(forward, oracles.slope(outputs, point, direction, 1e-5), atol=1e-4)
        assert_allclose(sum(map(np.vdot, gradient, direction)), probe @ forward, rtol=1e-8)


def test_with_no_penalty_each_row_follows_its_own_value():
    gradient = jax.grad(lambda y: group_fused_lasso(y, 0.0).signal[0])(jnp.array([0.0, 0.0, 1.0]))
    assert_allclose(gradient, [1, 0, 0], atol=1e-6)


@pytest.mark.slow
def test_the_path_agrees_with_single_solves(x64):
    path = jaxseg.lasso_path(Y, signals=True)
    assert path.converged.all()
    for step in (1, 20, 49):
        single = group_fused_lasso(Y, path.penalties[step])
        assert_array_equal(path.is_change[step], single.is_change)
        assert_allclose(path.signals[step], single.signal, atol=1e-8)


def test_the_search_finds_a_count_or_says_that_it_cannot(x64):
    for k in (0, 1, 2, 5, N - 1):
        search = jaxseg.penalty_for_changes(Y, k)
        assert search.found
        assert len(changes(group_fused_lasso(Y, search.penalty))) == k
    bump = np.repeat([[0.0, 0, 0], [1, 2, 3], [0, 0, 0]], 8, axis=0)
    search = jaxseg.penalty_for_changes(bump, 1)
    assert not search.found
    assert "enter together" in search.message
    assert "no penalty was found" in jaxseg.segment(bump, 1, method="lasso").summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: group_fused_lasso(Y, -1.0), "non-negative"),
        (lambda: group_fused_lasso(Y, np.nan), "non-negative"),
        (lambda: group_fused_lasso(Y, [1.0, 2.0]), "one number"),
        (lambda: group_fused_lasso(Y, 1.0, solver="admm"), "unknown solver"),
        (lambda: group_fused_lasso(Y * np.nan, 1.0), "missing"),
        (lambda: jaxseg.penalty_for_changes(Y, N), "too many"),
    ],
)
def test_bad_input_names_its_cause(call, message, x64):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("solver", ["newton", "fista"])
@pytest.mark.slow
def test_bladder(solver, bladder, x64):
    y, _, known = bladder
    result = group_fused_lasso(y, known["lasso"]["penalty"], solver=solver)
    assert result.converged
    assert changes(result) == known["lasso"]["change_points"]
    assert_allclose(result.objective, known["lasso"]["objective"], rtol=1e-7)
