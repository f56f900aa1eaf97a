"""The working-set loop that both solvers share, and its certificate."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.cusum import bridge, centre
from jaxseg._core.forms import best_between, norms, running_count, squared_norms
from jaxseg._core.lasso.fista import fista
from jaxseg._core.lasso.newton import newton
from jaxseg._core.lasso.restricted import Restricted, is_open, ratios, slots, take, violation
from jaxseg._core.lasso.smoother import smooth

_Inner = Callable[[Restricted, Array, Array, Array], tuple[Array, Array]]
_PATIENCE = 12  # rounds that neither grow the change set nor lower the violation

NEWTON_CAPACITY = 1024
SOLVERS = ("auto", "newton", "fista")


class Options(NamedTuple):
    solver: str
    max_changes: int | None
    tolerance: float | None
    max_iterations: int
    first_stage_only: bool = False


class Problem(NamedTuple):
    """Data scaled to unit size, so that no square overflows."""

    sums: Float[Array, "n+1 d"]
    steps: Float[Array, " n-1"]
    scale: Float[Array, ""]


class Solution(NamedTuple):
    z: Float[Array, " n-1"]
    gap: Float[Array, ""]
    converged: Bool[Array, ""]
    full: Bool[Array, ""]
    iterations: Int[Array, ""]


class _State(NamedTuple):
    z: Array
    ratio: Array  # |Q_i| / p_i at every position
    entering: Array  # the worst violator of each segment
    iterations: Array
    best: Array
    idle: Array


def prepare(y: Float[Array, "n d"]) -> Problem:
    scale = jnp.max(jnp.abs(y - y[0]))
    scale = jnp.where(scale == 0, 1, scale)
    y = centre(y) / scale
    return Problem(bridge(y), norms(jnp.diff(y, axis=0)), scale)


def smallest_radius(problem: Problem) -> Float[Array, ""]:
    """Return the p_i below which a position is as good as unpenalised."""
    return problem.scale * jnp.finfo(problem.scale.dtype).eps / 16


def stages(n: int, options: Options) -> list[tuple[_Inner, int]]:
    """Shapes are static, so the working set grows through a few fixed capacities."""
    ladders: dict[str, list[tuple[_Inner, int]]] = {
        "auto": [(newton, 64), (newton, 256), (fista, n)],
        "newton": [(newton, 64), (newton, 256), (newton, n)],
        "fista": [(fista, 64), (fista, 512), (fista, n)],
    }
    limit = min(
        options.max_changes or (NEWTON_CAPACITY if options.solver == "newton" else n), n - 1
    )
    ladder: list[tuple[_Inner, int]] = []
    for inner, capacity in ladders[options.solver]:
        if 2 * capacity >= limit:  # not worth compiling a stage that is nearly the last
            return [*ladder, (inner, limit)]
        ladder.append((inner, capacity))
    return ladder


def _round(
    problem: Problem,
    p: Array,
    state: _State,
    inner: _Inner,
    capacity: int,
    target: Array,
    budget: int,
) -> _State:
    """Solve on the changes and the entering positions, then measure every position."""
    sums, n = problem.sums, len(p) + 1
    members = (state.z > 0) | state.entering
    index, edges = slots(members, capacity)
    mass = jnp.diff(edges).astype(p.dtype)
    means = jnp.diff(sums[edges], axis=0) / jnp.maximum(mass, 1)[:, None]
    restricted = Restricted(means, mass, take(p, index, 1))
    # While positions are still entering, an exact solve on this set would be wasted.
    tolerance = jnp.maximum(target / 2, jnp.minimum(violation(state.ratio, state.z), 1) / 100)
    z, count = inner(restricted, take(state.z, index), tolerance, budget - state.iterations)
    fit, q = smooth(means, mass, z)

    # Between members the dual is the running sum of the residuals.
    segment, position = running_count(members), jnp.arange(1, n)
    anchor = jnp.pad(q, ((1, 0), (0, 0)))
    run = (position - edges[segment]).astype(p.dtype)[:, None]
    dual = anchor[segment] + (run * fit[segment] - (sums[1:-1] - sums[edges][segment]))
    ratio = ratios(dual, p)
    z = jnp.zeros_like(p).at[index].set(z, mode="drop")

    error = violation(ratio, z)
    progress = (error < 0.9 * state.best) | (jnp.sum(z > 0) > jnp.sum(state.z > 0))
    return _State(
        z,
        ratio,
        _worst_violators(ratio, z, target),
        state.iterations + count,
        jnp.where(progress, error, state.best),
        jnp.where(progress, 0, state.idle + 1),
    )


def _worst_violators(ratio: Array, z: Array, target: Array) -> Array:
    return best_between(ratio - 1 - target, z > 0)


def _target(problem: Problem, p: Array, tolerance: float | None) -> Array:
    """Return the violation to stop at: by default a little above what rounding leaves."""
    if tolerance is not None:
        return jnp.array(tolerance, p.dtype)
    eps = jnp.finfo(p.dtype).eps
    rounding = 8 * eps * jnp.max(ratios(problem.sums[1:-1], p))
    return jnp.clip(rounding, 1e-10 if p.dtype == jnp.float64 else 1e-5, 1e-2)


def _gap(z: Array, ratio: Array, p: Array, dual_size: Array) -> Array:
    """Return the duality gap against the dual point shrunk until it is feasible."""
    shrink = 1 / jnp.maximum(jnp.max(ratio), 1)
    return jnp.sum(z * p**2 * ratio * (1 - shrink * ratio)) + (1 - shrink) ** 2 * dual_size / 2


def solve(
    problem: Problem, radius: Float[Array, " n-1"], start: Array, options: Options
) -> Solution:
    """Find the multipliers for p_i = `radius`, starting from the multipliers `start`."""
    n, floor = len(radius) + 1, smallest_radius(problem)
    p = jnp.minimum(jnp.maximum(radius, floor) / problem.scale, 1e15)
    valid = jnp.all(radius >= 0) & jnp.all(jnp.isfinite(problem.steps))
    unpenalised = jnp.all(radius <= floor)
    target, ladder = _target(problem, p, options.tolerance), stages(n, options)
    usable = jnp.all(jnp.isfinite(start) & (start >= 0)) & (jnp.sum(start > 0) <= ladder[-1][1])
    z = jnp.where(is_open(p), 1 / p, jnp.where(usable, start, 0))
    # From a cold start the dual is known; a warm one is measured by the first round.
    ratio = jnp.where(jnp.any(z > 0), 2, norms(problem.sums[1:-1]) / p)
    entering = _worst_violators(ratio, z, target) & ~jnp.any(z > 0)
    state = _State(z, ratio, entering, jnp.array(0), jnp.array(jnp.inf, p.dtype), jnp.array(0))

    def unfinished(state: _State) -> Array:
        working = (state.iterations < options.max_iterations) & (state.idle < _PATIENCE)
        return valid & ~unpenalised & working & (violation(state.ratio, state.z) > target)

    for inner, capacity in ladder[: 1 if options.first_stage_only else None]:
        last = capacity == ladder[-1][1]

        def fits(state: _State, capacity: int = capacity, last: bool = last) -> Array:
            changes, entering = jnp.sum(state.z > 0), jnp.sum(state.entering)
            # A stage hands over once it is crowded; the last one works while a slot is free.
            room = jnp.minimum(entering, 1 if last else capacity // 4)
            return unfinished(state) & (changes + room <= capacity)

        def advance(state: _State, inner: _Inner = inner, capacity: int = capacity) -> _State:
            admitted = running_count(state.entering) <= capacity - jnp.sum(state.z > 0)
            state = state._replace(entering=state.entering & admitted)
            return _round(problem, p, state, inner, capacity, target, options.max_iterations)

        state = lax.while_loop(fits, advance, state)

    z = jnp.where(unpenalised, problem.steps / p, state.z)
    total = jnp.sum(squared_norms(jnp.diff(problem.sums, axis=0)))  # bounds the residuals
    gap = jnp.where(unpenalised, 0, _gap(z, state.ratio, p, total)) * problem.scale**2
    converged = valid & (unpenalised | (violation(state.ratio, z) <= target))
    return Solution(
        jnp.where(valid, z, jnp.nan),
        jnp.where(valid, gap, jnp.nan),
        converged,
        unfinished(state),
        state.iterations,
    )
