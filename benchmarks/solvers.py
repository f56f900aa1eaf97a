"""The LASSO, its gradient and exact least squares, in float64."""

import functools

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import ruptures
import ruptures_rs

import jaxseg
from benchmarks.common import bladder, compare, in_turn, numpy_cusum, speed_table, stepped, timed
from benchmarks.workloads import Workload

jax.config.update("jax_enable_x64", True)


def clarabel(y, penalty):
    fit = cvxpy.Variable(y.shape)
    variation = cvxpy.norm(cvxpy.diff(fit), axis=1) @ (
        1 / np.asarray(jaxseg.weights.standard(len(y)))
    )
    return cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(y - fit) / 2 + penalty * variation)
    ).solve("CLARABEL")


def forward(x, penalty):
    return jnp.sum(jaxseg.group_fused_lasso(x, penalty).signal ** 2)


def lasso(work, y, penalty=None):
    """Time the solve, and report FISTA at the same tolerance and the gradient beside it."""
    x = jnp.asarray(y)
    penalty = penalty or float(jaxseg.max_penalty(x)) / 5
    ours = timed(lambda: jaxseg.group_fused_lasso(x, penalty), 15)
    fista = timed(lambda: jaxseg.group_fused_lasso(x, penalty, solver="fista"), 3)
    for fit in (ours.value, fista.value):
        assert fit.converged
        assert fit.gap < 1e-9 * fit.objective
    np.testing.assert_array_equal(ours.value.is_change, fista.value.is_change)
    compare(f"FISTA, {work}", fista, "the default solver", ours.seconds)
    both = timed(functools.partial(jax.jit(jax.value_and_grad(forward, (0, 1))), x, penalty))
    compare(f"value and gradient, {work}", both, "the forward solve", ours.seconds)
    return ours


def least_squares(work, y, k):
    ours = timed(lambda: jaxseg.least_squares(y, k).change_points, 15)
    peers = {
        "ruptures KernelCPD": lambda: ruptures.KernelCPD("linear", min_size=1).fit(y).predict(k),
        "ruptures-rs KernelCPD": lambda: (
            ruptures_rs.KernelCPD("linear", min_size=1).fit(y).predict(k)
        ),
        "ruptures-rs Dynp": lambda: ruptures_rs.Dynp("l2", min_size=1, jump=1).fit(y).predict(k),
    }
    if len(y) > 500:  # where this one takes minutes
        del peers["ruptures-rs Dynp"]
    times = {name: timed(peer, 0) for name, peer in peers.items()}
    for theirs in times.values():
        np.testing.assert_array_equal(ours.value, theirs.value[:-1])
    fastest = min(times, key=lambda name: times[name].seconds)
    theirs = timed(peers[fastest], 3)
    compare(f"least squares, {work}, k = {k}", ours, fastest, theirs.seconds)


speed_table("Several changes, float64")
name, profiles = bladder()
ours, theirs = lasso(name, profiles, 120.0), timed(lambda: clarabel(profiles, 120.0), 0)
np.testing.assert_allclose(ours.value.objective, theirs.value, rtol=1e-6)
compare(f"LASSO, {name}", ours, "CVXPY with Clarabel", theirs.seconds)

for d in (10**4, 10**5):
    y = stepped(100, d, 4)[0]
    ours, products = lasso(f"100 x {d:,}", y), timed(lambda y=y: (y @ y.T) @ y, 15)
    compare(f"LASSO, 100 x {d:,}", ours, "two NumPy products", products.seconds)

x = jnp.asarray(stepped(1500, 2500, 499, jump=0.5)[0])
ours, fista = in_turn(
    lambda: jaxseg.group_fused_lasso(x, 90.0, "simple"),
    lambda: jaxseg.group_fused_lasso(x, 90.0, "simple", "fista"),
    repeats=0,  # these run for far longer than they compile
)
assert ours.value.converged
np.testing.assert_array_equal(ours.value.is_change, fista.value.is_change)
work = f"LASSO, 1500 x 2500, {ours.value.is_change.sum()} changes"
compare(work, ours, "FISTA", fista.seconds)

y = stepped(10**5, 10, 10)[0]
ours = lasso("100,000 x 10", y)
compare("LASSO, 100,000 x 10", ours, "a NumPy CUSUM", timed(lambda: numpy_cusum(y)).seconds)
x = jnp.asarray(stepped(10**6, 10, 10)[0])
penalty = float(jaxseg.max_penalty(x)) / 5
longer = timed(lambda: jaxseg.group_fused_lasso(x, penalty), 2)
assert longer.value.converged
compare("LASSO, 10⁶ x 10", longer, "a tenth of the length", ours.seconds)


def in_batch(solver):
    def solve(y):
        return jaxseg.group_fused_lasso(y, jaxseg.max_penalty(y) / 5, solver=solver).objective

    return jax.jit(jax.vmap(solve))


x = jnp.asarray(Workload("", None, (64, 256, 64)).data(), float)
ours, fista = in_turn(*(functools.partial(in_batch(s), x) for s in ("auto", "fista")), repeats=5)
np.testing.assert_allclose(ours.value, fista.value, rtol=1e-9)
compare("FISTA, vmap over 64 of 256 x 64", fista, "the default solver", ours.seconds)

least_squares(name, profiles, 50)
least_squares("100 x 10,000", stepped(100, 10**4, 4)[0], 4)

series = [np.tile(stepped(1000, 2, 9, jump=3.0)[0], (copies, 1)) for copies in (100, 1000)]
shorter, longer = in_turn(
    *(functools.partial(jaxseg.penalized_least_squares, y, 40.0) for y in series), repeats=3
)
work = f"penalized least squares, 10⁶ x 2, {longer.value.is_change.sum()} changes"
compare(work, longer, "a tenth of the length", shorter.seconds)
