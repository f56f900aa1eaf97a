"""The recursion over the number of segments, in O(n^2 (k + d)) time and O(n (k + d)) memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import alike
from jaxseg._partitions.costs import Run, Tile, across, no_rows, reach

TILE = 128
# Takes best[j, end], before[j, start] and cost[start, end] to the new best[j, end].
Relax = Callable[[Array, Array, Array], Array]


def sweep(
    tiles: Tile, count: int, min_mass: Array, relax: Relax
) -> tuple[Float[Array, "tiles count+1 size"], Float[Array, " count+1"]]:
    """Return the value of 0, ..., `count` segments before each row, and of one more over all rows.

    The loops have fixed lengths, so that a smooth `relax` can be differentiated.
    """
    number, size = tiles.group.shape
    index, dtype = jnp.arange(number), tiles.inside.dtype

    @jax.checkpoint
    def fill(state: tuple[Array, Array], current: tuple[Array, Tile]) -> tuple[tuple, None]:
        (table, edge), (now, ends) = state, current

        def visit(state: tuple[Array, Run], starts: Tile, before: Array) -> tuple[Array, Run]:
            left = reach(starts, state[1], ends)
            costs = across(left, ends.heads, starts.group, ends.group, min_mass)
            return relax(state[0], before, costs), left.at(slice(1))

        @jax.checkpoint
        def from_earlier(state: tuple[Array, Run], other: tuple) -> tuple[tuple, None]:
            return lax.cond(other[0] < now, visit, lambda state, *_: state, state, *other[1:]), None

        def from_inside(before: Array, row: tuple[Array, Array]) -> tuple[Array, tuple]:
            best = relax(row[0][None], before[None], ends.inside)[0]
            return jnp.concatenate([row[1][None], best[:-1]]), (before, best[-1])

        best = alike(jnp.full((count + 1, size), jnp.inf, dtype), table)
        if number > 1:
            others = index, tiles.as_starts(), table
            best = lax.scan(from_earlier, (best, no_rows(ends)), others, reverse=True)[0][0]
        nothing = jnp.where((now == 0) & (jnp.arange(size) == 0), 0, jnp.inf).astype(dtype)
        before, edge = lax.scan(from_inside, alike(nothing, table), (best, edge))[1]
        return (lax.dynamic_update_index_in_dim(table, before, now, 0), edge), None

    empty = jnp.full((number, count + 1, size), jnp.inf, dtype), jnp.full(count + 1, jnp.inf, dtype)
    return lax.scan(fill, alike(empty, tiles), (index, tiles))[0]
