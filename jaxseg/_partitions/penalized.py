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

from jaxseg._core.forms import alike, min_and_argmin
from jaxseg._core.platforms import by_platform
from jaxseg._core.reduction import evaluate, reduced
from jaxseg._core.scans import segment_ends
from jaxseg._core.segments import Mass, Rows
from jaxseg._partitions import costs, strips
from jaxseg._partitions.problem import (
    Constraints,
    blocks,
    is_resolved,
    segment_costs,
    sum_of_squares,
)

_TILE = 64
_WIDEST_STRIP = 1024


class _State(NamedTuple):
    """Values are kept less that at the start of their own tile, so they do not grow with n."""

    before: Float[Array, "tiles size"]  # the best value of the rows before each start
    rise: Float[Array, " tiles"]  # from the start of each tile to that of the next
    edge: Float[Array, ""]  # `before` at the start of the coming tile
    oldest: Int[Array, ""]  # the first tile that is still searched
    beaten: Int[Array, ""]  # the tiles before this one were beaten ...
    since: Float[Array, ""]  # ... this much mass ago


class _Best(NamedTuple):
    """For each end in a tile, the best value and where its last segment starts."""

    value: Float[Array, " size"]
    start: Int[Array, " size"]


class _Small(NamedTuple):
    """For a CPU: tiles that stay in its cache, with a step for each row."""

    tiles: costs.Tile
    min_mass: Array

    def gap(self, now: Array) -> costs.Run:
        return costs.no_rows(costs.pick(self.tiles, now))

    def across(self, index: Array, now: Array, gap: costs.Run, before: Array) -> tuple:
        """Return the best from an earlier tile, its starts' values here, and the next gap."""
        starts = costs.pick(self.tiles, index)
        ends = costs.pick(self.tiles, now)
        left = costs.reach(starts, gap, ends)
        valued = left._replace(cost=before + left.cost)
        values = costs.across(valued, ends.heads, starts.group, ends.group, self.min_mass)
        best = _Best(jnp.min(values, axis=0), lax.argmin(values, 0, jnp.int32))
        return best, valued.cost, left.at(slice(1))

    def inside(self, now: Array, edge: Array, best: _Best, penalty: Array) -> _Best:
        """Return the best once starts in the tile itself count too. They are numbered from zero."""

        def step(carry: tuple[Array, _Best], row: tuple[Array, Array]) -> tuple[tuple, None]:
            before, best = carry
            best = _better(best, _Best(before + row[1], row[0]))
            return (best.value[row[0]] + penalty, best), None

        rows = jnp.arange(len(best.value), dtype=jnp.int32), self.tiles.inside[now]
        return lax.scan(step, (edge, best), rows)[0][1]


class _Large(NamedTuple):
    """For a GPU: strips of small tiles, with a step for each change."""

    tiles: costs.Tile
    min_mass: Array

    def _own(self, now: Array) -> strips.Strip:
        ends = costs.pick(self.tiles, now)
        return strips.strip(ends, ends, 0, strips.no_gap(ends), self.min_mass)

    def gap(self, now: Array) -> costs.Run:
        return self._own(now).gap

    def across(self, index: Array, now: Array, gap: costs.Run, before: Array) -> tuple:
        starts = costs.pick(self.tiles, index)
        ends = costs.pick(self.tiles, now)
        best_start = strips.strip(starts, ends, len(ends.group), gap, self.min_mass)
        return (
            _Best(*min_and_argmin(before[None] + best_start.cost)),
            before + best_start.to_edge,
            best_start.gap,
        )

    def inside(self, now: Array, edge: Array, best: _Best, penalty: Array) -> _Best:
        """Bellman and Ford's iteration: each round allows one more change in the strip."""
        cost = self._own(now).cost

        def relax(state: tuple[_Best, Array]) -> tuple[_Best, Array]:
            before = jnp.append(edge, state[0].value[:-1] + penalty)
            new = _better(best, _Best(*min_and_argmin(before[None] + cost)))
            return new, jnp.any(new.value < state[0].value)

        return lax.while_loop(lambda state: state[1], relax, alike((best, jnp.array(True))))[0]


def _better(old: _Best, new: _Best) -> _Best:
    """In a tie the old one stands."""
    return _Best(*(jnp.where(new.value < old.value, a, b) for a, b in zip(new, old, strict=True)))


def _from_earlier(form: _Small | _Large, state: _State, now: Array) -> tuple[_Best, Array]:
    """Return each end's best in earlier tiles, and the first tile that is not beaten."""
    number, size = state.before.shape
    groups = form.tiles.group.reshape(number, size)

    def visit(carry: tuple) -> tuple:
        index, gap, risen, best, alive = carry
        risen += state.rise[index]
        best_start, at_edge, gap = form.across(index, now, gap, state.before[index] - risen)
        best_start = best_start._replace(start=best_start.start + (index - now) * size)
        survives = jnp.any((at_edge <= state.edge) & (groups[index] == groups[now, 0]))
        return index - 1, gap, risen, _better(best_start, best), jnp.where(survives, index, alive)

    nothing = _Best(jnp.full(size, jnp.inf, state.edge.dtype), jnp.zeros(size, jnp.int32))
    first = alike((now - 1, form.gap(now), jnp.zeros_like(state.edge), nothing, now))
    return lax.while_loop(lambda carry: carry[0] >= state.oldest, visit, first)[3:]


def _changes(form: _Small | _Large, penalty: Array, m: int) -> tuple[Array, Array]:
    """Mark the best changes among m rows, and say whether segments can cover them."""
    number = len(form.tiles.group)
    size = form.tiles.group[0].size

    def fill(state: _State, now: Array) -> tuple[_State, tuple[Array, Array]]:
        best, alive = _from_earlier(form, state, now)
        best = form.inside(now, state.edge, best, penalty)
        before = jnp.append(state.edge, best.value + penalty)
        rise = jnp.where(jnp.isfinite(before[-1]), before[-1], 0)
        beaten = jnp.where(state.since == 0, alive, state.beaten)
        since = state.since + jnp.sum(form.tiles.heads.mass[now, ..., -1])
        state = _State(
            lax.dynamic_update_index_in_dim(state.before, before[:-1], now, 0),
            lax.dynamic_update_index_in_dim(state.rise, rise, now, 0),
            before[-1] - rise,
            jnp.where(since >= form.min_mass, beaten, state.oldest),
            beaten,
            jnp.where(since >= form.min_mass, 0, since),
        )
        return state, (best.start + now * size, jnp.isfinite(best.value[-1]))

    zeros = functools.partial(jnp.zeros, dtype=penalty.dtype)
    none = jnp.zeros((), jnp.int32)
    first = _State(zeros((number, size)), zeros(number), zeros(()), none, none, zeros(()))
    starts, covered = lax.scan(fill, alike(first, form), jnp.arange(number, dtype=jnp.int32))[1]
    return segment_ends(starts.ravel())[: m - 1], covered[-1]


def _in_small_tiles(rows: Rows, group: Array, min_mass: Array, penalty: Array) -> tuple:
    form = _Small(costs.tiles(rows, group, min_mass, _TILE), min_mass)
    return _changes(form, penalty, len(group))


def _in_large_tiles(rows: Rows, group: Array, min_mass: Array, penalty: Array) -> tuple:
    width = min(max(-(-len(group) // 256), 2) * 64, _WIDEST_STRIP)
    form = _Large(strips.strips(rows, group, min_mass, width), min_mass)
    return _changes(form, penalty, len(group))


@jax.jit
def penalized_partition(
    y: Float[Array, "n d"], mass: Mass, constraints: Constraints, penalty: Float[Array, ""]
) -> tuple[Bool[Array, " n-1"], Float[Array, ""], Bool[Array, ""]]:
    """Return the changes, the minimum, and whether rounding leaves them in no doubt."""
    y, mass, constraints, penalty = alike((y, mass, constraints, penalty))
    rows = reduced(y, mass)
    merged = blocks(rows, *constraints[:2])
    min_mass = constraints.min_mass(rows)
    price = lax.stop_gradient(penalty) / rows.scale / rows.scale
    is_end, feasible = by_platform(
        merged.rows,
        merged.group,
        min_mass,
        price,
        sequential=_in_small_tiles,
        parallel=_in_large_tiles,
        like=(merged.group[1:] > 0, price > 0),
    )
    valid = jnp.isfinite(rows.scale) & (penalty >= 0)
    cuts = merged.cuts(is_end, len(y)) & feasible & valid

    cost = evaluate(sum_of_squares, rows, y, mass, cuts) + jnp.sum(jnp.where(cuts, penalty, 0))
    squares, jump = segment_costs(rows, cuts)
    resolved = is_resolved(rows, squares, jnp.minimum(jump, price))
    cost = jnp.where(valid, jnp.where(feasible, cost, jnp.inf), jnp.nan)
    return cuts, cost, valid & feasible & resolved
