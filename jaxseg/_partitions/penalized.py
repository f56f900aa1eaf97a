"""The partition with the least sum of squares plus a penalty for each change.

This is optimal partitioning with the pruning of PELT (Killick, Fearnhead and Eckley 2012), applied
to whole tiles. A start that is worse at some row than starting afresh there can never win later,
once the rows since then are enough for a segment.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import alike
from jaxseg._core.reduction import evaluate, reduced
from jaxseg._core.segments import Mass
from jaxseg._partitions import costs
from jaxseg._partitions.problem import (
    Constraints,
    blocks,
    is_resolved,
    segment_costs,
    sum_of_squares,
)

_TILE = 64


class _State(NamedTuple):
    """Values are kept less that at the start of their own tile, so they do not grow with n."""

    before: Float[Array, "tiles size"]  # the best value of the rows before each start
    rise: Float[Array, " tiles"]  # from the start of each tile to that of the next
    edge: Float[Array, ""]  # `before` at the start of the coming tile
    oldest: Int[Array, ""]  # the first tile that is still searched
    beaten: Int[Array, ""]  # the tiles before this one were beaten ...
    since: Float[Array, ""]  # ... this much mass ago


def _from_earlier(
    tiles: costs.Tile, state: _State, now: Array, min_mass: Array
) -> tuple[Array, Array, Array]:
    """Return each end's best value and start in earlier tiles, and the first tile not beaten."""
    ends, size = costs.pick(tiles, now), tiles.group.shape[1]

    def visit(carry: tuple) -> tuple:
        index, gap, risen, best, start, alive = carry
        starts, risen = costs.pick(tiles, index), risen + state.rise[index]
        left = costs.reach(starts, gap, ends)
        left = left._replace(cost=state.before[index] + (left.cost - risen))
        values = costs.across(left, ends.heads, starts.group, ends.group, min_mass)
        value, row = jnp.min(values, axis=0), jnp.argmin(values, axis=0)
        survives = jnp.any((left.cost <= state.edge) & (starts.group == ends.group[0]))
        return (
            index - 1,
            costs.reach(starts, gap, ends).at(slice(1)),
            risen,
            jnp.minimum(value, best),
            jnp.where(value <= best, index * size + row, start),
            jnp.where(survives, index, alive),
        )

    nothing = jnp.full(size, jnp.inf, min_mass.dtype), jnp.zeros(size, int)
    first = alike((now - 1, costs.no_rows(ends), jnp.zeros_like(state.edge), *nothing, now))
    return lax.while_loop(lambda carry: carry[0] >= state.oldest, visit, first)[3:]


def _last_starts(tiles: costs.Tile, penalty: Array, min_mass: Array) -> tuple[Array, Array]:
    """Return where the last segment starts for each end, and whether all rows can be covered."""
    number, size = tiles.group.shape

    def fill(state: _State, now: Array) -> tuple[_State, tuple[Array, Array]]:
        best, start, alive = _from_earlier(tiles, state, now, min_mass)

        def from_inside(carry: tuple, row: tuple[Array, Array]) -> tuple[tuple, Array]:
            before, best, start = carry
            values = before + row[1]
            start = jnp.where(values < best, now * size + row[0], start)
            best = jnp.where(values < best, values, best)
            return (best[row[0]] + penalty, best, start), before

        rows = jnp.arange(size), tiles.inside[now]
        (edge, best, start), before = lax.scan(from_inside, (state.edge, best, start), rows)
        rise = jnp.where(jnp.isfinite(edge), edge, 0)
        beaten = jnp.where(state.since == 0, alive, state.beaten)
        since = state.since + tiles.heads.mass[now, -1]
        state = _State(
            lax.dynamic_update_index_in_dim(state.before, before, now, 0),
            lax.dynamic_update_index_in_dim(state.rise, rise, now, 0),
            edge - rise,
            jnp.where(since >= min_mass, beaten, state.oldest),
            beaten,
            jnp.where(since >= min_mass, 0, since),
        )
        return state, (start, jnp.isfinite(best[-1]))

    zeros, none = functools.partial(jnp.zeros, dtype=penalty.dtype), jnp.zeros((), int)
    first = _State(zeros((number, size)), zeros(number), zeros(()), none, none, zeros(()))
    starts, covered = lax.scan(fill, alike(first, tiles), jnp.arange(number))[1]
    return starts.ravel(), covered[-1]


def _trace_back(starts: Int[Array, " m"]) -> Bool[Array, " m"]:
    """Mark the rows that end a segment."""

    def step(start: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(row[0] < start, row[1], start), row[0] < start

    beyond = alike(jnp.array(len(starts), int), starts)
    return lax.scan(step, beyond, (jnp.arange(len(starts)), starts), reverse=True)[1]


@jax.jit
def penalized_partition(
    y: Float[Array, "n d"], mass: Mass, constraints: Constraints, penalty: Float[Array, ""]
) -> tuple[Bool[Array, " n-1"], Float[Array, ""], Bool[Array, ""]]:
    """Return the changes, the minimum, and whether rounding leaves them in no doubt."""
    y, mass, constraints, penalty = alike((y, mass, constraints, penalty))
    rows = reduced(y, mass)
    merged, min_mass = blocks(rows, *constraints[:2]), constraints.min_mass(rows)
    price = lax.stop_gradient(penalty) / rows.scale / rows.scale
    tiles = costs.tiles(merged.rows, merged.group, min_mass, _TILE)
    starts, feasible = _last_starts(tiles, price, min_mass)
    valid = jnp.isfinite(rows.scale) & (penalty >= 0)
    cuts = merged.cuts(_trace_back(starts)[: len(merged.start) - 1], len(y)) & feasible & valid

    cost = evaluate(sum_of_squares, rows, y, mass, cuts) + jnp.sum(jnp.where(cuts, penalty, 0))
    squares, jump = segment_costs(rows, cuts)
    resolved = is_resolved(rows, jnp.max(squares), jnp.minimum(jump, price))
    cost = jnp.where(valid, jnp.where(feasible, cost, jnp.inf), jnp.nan)
    return cuts, cost, valid & feasible & resolved
