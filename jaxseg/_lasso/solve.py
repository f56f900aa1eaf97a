"""The working-set loop that both solvers share, and its certificate."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import alike, count_true, divide, highest, norms, of_any_lane, squared_norms
from jaxseg._core.scans import best_between, running_count
from jaxseg._core.segments import Rows, Segments, collapse, open_splits, partition
from jaxseg._lasso.fista import fista
from jaxseg._lasso.newton import newton
from jaxseg._lasso.optimality import (
    Restricted,
    is_unpenalised,
    ratios,
    rounding_limit,
    smallest_radius,
    violation,
)

_INNER = {"auto": newton, "newton": newton, "fista": fista}
_SMALLEST_CAPACITY = 64
_ROWS_PER_SLOT = 24
_LARGEST_RADIUS = 1e15
_PATIENCE = 12  # rounds that neither grow the change set nor lower the violation

SOLVERS = tuple(_INNER)


class Options(NamedTuple):
    solver: str
    max_changes: int | None
    tolerance: float | None
    max_iterations: int
    first_stage_only: bool = False


class Solution(NamedTuple):
    z: Float[Array, " n-1"]
    gap: Float[Array, ""]
    converged: Bool[Array, ""]
    full: Bool[Array, ""]
    iterations: Int[Array, ""]


class _Round(NamedTuple):
    z: Array
    ratio: Array  # |Q_i| / p_i at every position
    effect: Array  # how far a change lowers its own ratio
    rounding: Array  # the violation that the solver could not remove
    iterations: Array


class _State(NamedTuple):
    last: _Round
    entering: Array  # the worst violator of each segment
    violation: Array
    best: Array
    idle: Array


def capacities(n: int, options: Options) -> list[int]:
    """Shapes are static and each size compiles apart, so the working set has at most two.

    On the smaller one, a round's Newton steps cost less than its pass over the data.
    """
    limit = min(options.max_changes or n, n - 1)
    small = max(_SMALLEST_CAPACITY, n // _ROWS_PER_SLOT)
    ladder = [small, limit] if 4 * small < limit else [limit]
    return ladder[:1] if options.first_stage_only else ladder


def scaled_radius(rows: Rows, radius: Float[Array, " n-1"]) -> Float[Array, " n-1"]:
    """Return p_i in the rows' units, kept where neither it nor a multiplier overflows."""
    closed = radius / rows.scale > _LARGEST_RADIUS
    if rows.mass is not None:
        closed |= ~open_splits(rows.mass)
    p = jnp.where(closed, _LARGEST_RADIUS, radius / rows.scale)
    # A penalty of zero keeps its one-sided derivative.
    return p + lax.stop_gradient(jnp.maximum(p, smallest_radius(p.dtype)) - p)


def is_interpolating(p: Float[Array, " n-1"]) -> Bool[Array, ""]:
    """Say whether the penalty is zero, so that the fit is the data."""
    free = count_true(is_unpenalised(p))
    return (free > 0) & (free == count_true(p != _LARGEST_RADIUS))


def _stage(
    rows: Rows,
    segments: Segments,
    p: Array,
    tolerance: Array,
    options: Options,
    capacity: int,
    last: _Round,
) -> _Round:
    """Solve on the working set, then measure every position."""
    means = collapse(rows, segments, capacity)
    problem = Restricted(means.rows().steps(), means.mass, means.at_cuts(p, 1))
    budget = options.max_iterations - last.iterations
    inner = _INNER[options.solver](problem, means.at_cuts(last.z), tolerance, budget)

    # Between members the dual is the running sum of the residuals.
    edges = jnp.pad(inner.dual, ((1, 1), (0, 0)))
    label = segments.label[:-1]
    fit = means.offsets + divide(jnp.diff(edges, axis=0), means.mass[:, None])
    dual = edges[label] + (segments.mass[:-1, None] * fit[label] - segments.total[:-1])
    at_member = ratios(inner.dual, problem.radius)
    ratio = ratios(dual, p).at[means.last[:-1]].set(at_member, mode="drop")
    stalled = (inner.violation > tolerance) & (inner.iterations < budget)
    rounding = jnp.where(stalled & (inner.violation <= rounding_limit(p.dtype)), inner.violation, 0)
    z, effect = (means.to_splits(x, p) for x in (inner.z, inner.z * inner.curvature))
    return _Round(z, ratio, effect, rounding, last.iterations + inner.iterations)


def _gap(rows: Rows, z: Array, ratio: Array, p: Array) -> Array:
    """Return the duality gap against the dual point shrunk until it is feasible."""
    shrink = 1 / jnp.maximum(highest(ratio), 1)
    spread = jnp.sum(rows.weigh(squared_norms(rows.between(slice(1), slice(None)))))  # >= the RSS
    return jnp.sum(z * p * p * ratio * (1 - shrink * ratio)) + (1 - shrink) ** 2 * spread / 2


def solve(rows: Rows, radius: Float[Array, " n-1"], start: Array, options: Options) -> Solution:
    """Find the multipliers for p_i = `radius`, starting from the multipliers `start`."""
    n = len(radius) + 1
    p = scaled_radius(rows, radius)
    ladder = capacities(n, options)
    interpolating = is_interpolating(p)
    valid = (count_true(radius >= 0) == n - 1) & jnp.isfinite(rows.scale)
    least = options.tolerance or (1e-10 if p.dtype == jnp.float64 else 2e-6)

    def target(last: _Round) -> Array:
        return jnp.maximum(least, 0 * last.rounding if options.tolerance else 2 * last.rounding)

    def unfinished(state: _State) -> Array:
        working = (state.last.iterations < options.max_iterations) & (state.idle < _PATIENCE)
        return valid & ~interpolating & working & (state.violation > target(state.last))

    def fits(state: _State, capacity: int) -> Array:
        # A stage hands over once it is crowded; the last one works while a slot is free.
        is_last = capacity == capacities(n, options._replace(first_stage_only=False))[-1]
        room = jnp.minimum(count_true(state.entering), 1 if is_last else capacity // 4)
        return count_true(state.last.z > 0) + room <= capacity

    def advance(state: _State) -> _State:
        last = state.last
        capacity = jnp.array(ladder[-1], jnp.int32)
        for size in ladder[-2::-1]:
            capacity = jnp.where(fits(state, size), size, capacity)
        changes = count_true(last.z > 0)
        admitted = state.entering & (running_count(state.entering) <= capacity - changes)
        segments = partition(rows, (last.z > 0) | admitted)
        # While positions are still entering, an exact solve on this set would be wasted.
        rough = jnp.where(count_true(admitted) > 0, jnp.minimum(state.violation, 1) / 100, 0)
        stage = functools.partial(_stage, rows, segments, p, jnp.maximum(least / 2, rough), options)
        stages = [functools.partial(stage, size) for size in ladder]
        last = lax.switch(of_any_lane((capacity > ladder[0]).astype(np.int32)), stages, last)
        error = violation(last.ratio, last.z)
        progress = (error < 0.9 * state.best) | (count_true(last.z > 0) > changes)
        return _State(
            last,
            best_between(last.ratio - 1 - target(last), last.z > 0),
            error,
            jnp.where(progress, error, state.best),
            jnp.where(progress, 0, state.idle + 1),
        )

    start = jnp.where(p == _LARGEST_RADIUS, 0, start)
    usable = count_true(jnp.isfinite(start) & (start >= 0)) == n - 1
    usable &= count_true(start > 0) <= ladder[-1]
    z = jnp.where(is_unpenalised(p), 1 / p, jnp.where(usable, start, 0))
    first = _Round(z, jnp.ones_like(p), jnp.ones_like(p), jnp.zeros((), p.dtype), jnp.array(0))
    unknown = jnp.array(jnp.inf, p.dtype)
    state = alike(_State(first, jnp.zeros(n - 1, bool), unknown, unknown, jnp.array(0)), rows)
    state = lax.while_loop(lambda s: unfinished(s) & fits(s, ladder[-1]), advance, state)

    # Where the dual lies on its bound without a jump, rounding leaves an idle multiplier.
    idle = state.last.effect <= jnp.minimum(4 * target(state.last), rounding_limit(p.dtype))
    z = jnp.where(interpolating, norms(rows.steps()) / p, jnp.where(idle, 0, state.last.z))
    full = unfinished(state) | (count_true(z > 0) > ladder[-1]) & options.first_stage_only
    gap = jnp.where(interpolating, 0, _gap(rows, z, state.last.ratio, p)) * rows.scale * rows.scale
    return Solution(
        jnp.where(valid, z, jnp.nan),
        jnp.where(valid, gap, jnp.nan),
        valid & (interpolating | (state.violation <= target(state.last))),
        full,
        state.last.iterations,
    )
