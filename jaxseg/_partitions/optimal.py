"""The partition with a given number of changes and the least sum of squares."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import alike, first_argmax, min_and_argmin
from jaxseg._core.platforms import by_platform
from jaxseg._core.reduction import evaluate, reduced
from jaxseg._core.segments import Mass, Rows
from jaxseg._partitions import costs
from jaxseg._partitions.problem import (
    Constraints,
    blocks,
    is_resolved,
    segment_costs,
    sum_of_squares,
)
from jaxseg._partitions.sweep import TILE, by_layers, sweep

_FUSED = 16  # starts folded into one elementwise kernel, which XLA vectorizes unlike a reduction


def _min_plus(best: Array, left: Array, right: Array) -> Array:
    """Return min(best, min over s of left[:, s] + right[s, :])."""
    if len(left) == 1:
        return jnp.minimum(best, jnp.min(left[:, :, None] + right[None], axis=1))

    def fold(best: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        for s in range(_FUSED):
            term = chunk[0][s][:, None] + chunk[1][s][None, :]
            best = jnp.where(term < best, term, best)
        return best, None

    chunks = left.T.reshape(-1, _FUSED, len(left)), right.reshape(-1, _FUSED, right.shape[1])
    return lax.scan(fold, best, chunks)[0]


def _costs_to(tiles: costs.Tile, end: Array, min_mass: Array) -> Float[Array, "tiles size"]:
    """Return the cost of the run from each row to the row `end`."""
    number, size = tiles.group.shape
    now = end // size
    row = end % size
    ends = costs.pick(tiles, now)
    right = ends.heads.at(row[None])
    group = ends.group[row[None]]

    def step(back: Array, state: tuple[costs.Run, Array]) -> tuple[costs.Run, Array]:
        index = now - 1 - back
        starts = costs.pick(tiles.as_starts(), index)
        left = costs.reach(starts, state[0], ends)
        earlier = costs.across(left, right, starts.group, group, min_mass)[:, 0]
        return left.at(slice(1)), lax.dynamic_update_index_in_dim(state[1], earlier, index, 0)

    within_group = jnp.where(jnp.arange(number)[:, None] == now, ends.inside[:, row][None], jnp.inf)
    return lax.fori_loop(0, now, step, alike((costs.no_rows(ends), within_group), now))[1]


def _trace_back(tiles: costs.Tile, table: Array, count: Array, min_mass: Array) -> Array:
    """Return the rows that begin the segments after the first, padded with -1."""

    def step(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (traced, end) = state
        j = count - done
        start = first_argmax(-(table[:, j] + _costs_to(tiles, end, min_mass)).ravel(), ulps=1)
        return jnp.where(jnp.arange(len(traced)) == j - 1, start, traced), start - 1

    start = jnp.full(table.shape[1] - 1, -1, int), jnp.array(tiles.group.size - 1, int)
    return lax.fori_loop(0, count, step, alike(start, table))[0]


def _by_rows(rows: Rows, group: Array, min_mass: Array, counts: Array, most: int) -> tuple:
    tiles = costs.tiles(rows, group, min_mass, TILE)
    table, totals = sweep(tiles, most, min_mass, _min_plus)
    return lax.map(lambda k: _trace_back(tiles, table, k, min_mass), counts), totals[counts]


def _by_layers(rows: Rows, group: Array, min_mass: Array, counts: Array, most: int) -> tuple:
    table, starts, to_last = by_layers(rows, group, most, min_mass, min_and_argmin)
    before = jnp.pad(table[:, :-1], ((0, 0), (1, 0)), constant_values=jnp.inf)
    totals, last_starts = min_and_argmin(before + to_last[None])

    def trace_back(count: Array) -> Array:
        def step(later: Array, layer: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            changes, by_end, of_last = layer
            start = jnp.where(changes == count, of_last, by_end[jnp.maximum(later - 1, 0)])
            return start, jnp.where(changes <= count, start, -1)

        layers = jnp.arange(1, most + 1), jnp.pad(starts, ((0, 1), (0, 0)))[:most], last_starts
        none = alike(jnp.zeros((), starts.dtype), starts, count)
        return lax.scan(step, none, layers, reverse=True, unroll=5)[1]

    return jax.vmap(trace_back)(counts).astype(int), jnp.append(to_last[0], totals)[counts]


@functools.partial(jax.jit, static_argnames=("count", "every_count"))
def optimal_partitions(
    y: Float[Array, "n d"], mass: Mass, constraints: Constraints, count: int, every_count: bool
) -> tuple[Int[Array, "*counts k"], Float[Array, "*counts"], Bool[Array, "*counts"]]:
    """Return the best change points, their cost, and whether rounding leaves them in no doubt.

    That is for `count` changes, or for each of 0, ..., `count`. Breaks count among the changes.
    """
    y, mass, constraints = alike((y, mass, constraints))
    rows = reduced(y, mass)
    merged = blocks(rows, *constraints[:2])
    min_mass = constraints.min_mass(rows)
    counts = jnp.arange(count + 1) if every_count else jnp.array([count])
    searched = by_platform(
        merged.rows,
        merged.group,
        min_mass,
        counts,
        sequential=functools.partial(_by_rows, most=count),
        parallel=functools.partial(_by_layers, most=count),
        like=(jnp.zeros((len(counts), count), int), counts.astype(y.dtype)),
    )

    def solution(given: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        begins, total = given
        feasible = jnp.isfinite(total)
        valid = jnp.isfinite(rows.scale)
        change_points = jnp.where(feasible & valid & (begins > 0), merged.start[begins], -1)
        cuts = jnp.zeros(len(y), bool).at[jnp.maximum(change_points, 0)].set(True)[1:]
        cost = jnp.where(feasible, evaluate(sum_of_squares, rows, y, mass, cuts), jnp.inf)
        resolved = feasible & is_resolved(rows, total, segment_costs(rows, cuts)[1])
        return change_points, jnp.where(valid, cost, jnp.nan), valid & resolved

    return (
        lax.map(solution, searched) if every_count else solution((searched[0][0], searched[1][0]))
    )
