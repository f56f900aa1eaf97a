"""Accelerated proximal gradient on the dual (Beck and Teboulle 2009), with exact restarts.

The dual is a quadratic with a tridiagonal Hessian over a product of balls. The proximal step
projects each row onto its ball, and what it cuts off is that row's multiplier: exactly zero for
a row inside.

A short segment ties two rows together, and such rows turn about their balls over hundreds of steps.
The multipliers hardly depend on that turn, and given them it is one tridiagonal solve, which the
optimality check makes anyway. So when the check shows progress, the steps restart from its dual.
They are taken as increments on that, which keeps the digits of small multipliers in float32.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import alike, divide, of_any_lane, row_products
from jaxseg._lasso.optimality import Progress, Restricted, is_unpenalised, ratios, violation
from jaxseg._lasso.tridiagonal import factorize, shifts

_STEPS_PER_CHECK = 16
_PROGRESS = 0.7  # of the last restart's violation
_SPARSE_FROM = 128  # slots
_PATIENCE = 128  # checks without progress, after which rounding has the last word


class _Iterate(NamedTuple):
    increment: Float[Array, "K d"]  # on the dual of the last restart
    previous: Float[Array, "K d"]
    z: Float[Array, " K"]
    age: Float[Array, ""]  # steps since the momentum was dropped


def _steps(problem: Restricted, z: Array, dual: Array, start: _Iterate) -> _Iterate:
    p = problem.radius
    lightness = divide(jnp.ones_like(problem.mass), problem.mass)
    # Gershgorin: the Hessian is at most twice its diagonal.
    stiffness = jnp.where(problem.used, 2 * (lightness[1:] + lightness[:-1]), 1)
    length = jnp.where(problem.used, 1 / stiffness, 0)[:, None]
    size = jnp.sqrt(row_products(dual, dual)) / p
    slack = (size - 1) * (size + 1)

    def step(_: Array, now: _Iterate) -> _Iterate:
        ahead = now.increment + now.age / (now.age + 3) * (now.increment - now.previous)
        gradient = z[:, None] * dual + jnp.diff(shifts(problem.mass, ahead), axis=0)
        move = ahead + length * gradient
        outside = jnp.maximum(slack + row_products(2 * dual + move, move) / p / p, 0)
        excess = (outside / (1 + jnp.sqrt(1 + outside)))[:, None]
        increment = (move - excess * dual) / (1 + excess)
        return _Iterate(increment, now.increment, excess[:, 0] * stiffness, now.age + 1)

    return lax.fori_loop(0, _STEPS_PER_CHECK, step, start, unroll=2)  # two swap without a copy


def _steps_on_used(problem: Restricted, z: Array, dual: Array, start: _Iterate) -> _Iterate:
    """Leave out the last three quarters of the slots, unless one of them is used."""
    if len(z) < _SPARSE_FROM:
        return _steps(problem, z, dual, start)
    few = len(z) // 4

    def on_few(*given: Any) -> _Iterate:
        stepped = _steps(*jax.tree.map(lambda x: x[: few - len(z)] if x.ndim else x, given))
        return jax.tree.map(
            lambda x, new: x.at[:few].set(new) if x.ndim else new, given[-1], stepped
        )

    return lax.cond(of_any_lane(problem.used[few]), _steps, on_few, problem, z, dual, start)


def fista(problem: Restricted, z: Float[Array, " K"], tolerance: Array, budget: Array) -> Progress:
    p = problem.radius

    def measure(z: Array, count: Array) -> Progress:
        factors = factorize(problem.mass, z)
        dual = factors.solve(problem.steps)
        return Progress(z, dual, factors.inverse_diagonal(), violation(ratios(dual, p), z), count)

    def check(state: tuple) -> tuple:
        base, now, idle = state
        now = _steps_on_used(problem, base.z, base.dual, now)
        count = base.iterations + _STEPS_PER_CHECK
        new = measure(jnp.where(is_unpenalised(p), base.z, now.z), count)
        better = new.violation < _PROGRESS * base.violation
        base = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, base)
        now = jax.tree.map(lambda x: jnp.where(better, 0, x), now)
        return base._replace(iterations=count), now, jnp.where(better, 0, idle + 1)

    def unfinished(state: tuple) -> Array:
        base, _, idle = state
        patience = jnp.where(base.violation <= 64 * jnp.finfo(z.dtype).eps, 2, _PATIENCE)
        return (base.violation > tolerance) & (idle < patience) & (base.iterations < budget)

    zero = jnp.zeros_like(problem.steps)
    start = alike((measure(z, jnp.array(0)), _Iterate(zero, zero, z, 0 * z[0]), jnp.array(0)))
    return lax.while_loop(unfinished, check, start)[0]
