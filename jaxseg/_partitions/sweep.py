"""The recursion over the number of segments, in O(n^2 (k + d)) time and O(n (k + d)) memory.

A CPU goes through the rows, with all counts at once. A GPU goes through the counts, with a wide
strip of rows at once.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import alike
from jaxseg._core.scans import earlier
from jaxseg._core.segments import Rows
from jaxseg._partitions import strips
from jaxseg._partitions.costs import Run, Tile, across, no_rows, reach

TILE = 128
_LAYERS_PER_TURN = 5
# Takes best[j, end], before[j, start] and cost[start, end] to the new best[j, end].
Relax = Callable[[Array, Array, Array], Array]


def sweep(
    tiles: Tile, count: int, min_mass: Array, relax: Relax
) -> tuple[Float[Array, "tiles count+1 size"], Float[Array, " count+1"]]:
    """Return the value of 0, ..., `count` segments before each row, and of one more over all rows.

    The loops have fixed lengths, so that a smooth `relax` can be differentiated.
    """
    number, size = tiles.group.shape
    index = jnp.arange(number)
    dtype = tiles.inside.dtype

    @jax.checkpoint
    def fill(state: tuple[Array, Array], current: tuple[Array, Tile]) -> tuple[tuple, None]:
        (table, edge) = state
        (now, ends) = current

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


def by_layers(
    rows: Rows, group: Array, count: int, min_mass: Array, least: Callable[[Array], tuple]
) -> tuple[Float[Array, "count ends"], Any, Float[Array, " ends"]]:
    """Return the value of 1, ..., `count` segments up to each row, with rows of no mass added.

    `least` takes values[end, start] to each end's value, and to whatever else should be returned
    for 2 or more segments. Last comes the cost from each start to the last row.
    """
    n = len(group)
    # With two strips or more, a batch of short series needs no more memory than a few copies.
    parts = strips.strips(rows, group, min_mass, min(strips.widest(n), max(-(-n // 128), 2) * 64))
    number = len(parts.group)
    width = parts.group[0].size

    @jax.checkpoint
    def fill(table: Array, index: Array) -> tuple[Array, tuple]:
        reach = table.shape[1]
        cost = strips.to_strip(jax.tree.map(lambda x: x[:reach], parts), index, min_mass)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def layer(fewer: Array, known: Array) -> tuple[Array, tuple]:
            up_to = jnp.where(jnp.arange(reach)[:, None] == index, fewer[None], known).ravel()
            value, more = least(earlier(up_to, fill=jnp.inf)[None] + cost)
            return value, (value, more)

        values, more = lax.scan(layer, cost[:, 0], table[:-1], unroll=_LAYERS_PER_TURN)[1]
        values = jnp.concatenate([cost[None, :, 0], values])
        return lax.dynamic_update_index_in_dim(table, values, index, axis=1), (more, cost[-1])

    # The first half of the ends needs only the first half of the starts.
    table = jnp.zeros((max(count, 1), 0, width), min_mass.dtype)
    solved = []
    for half in filter(len, np.array_split(np.arange(number), 2)):
        table = jnp.pad(table, ((0, 0), (0, len(half)), (0, 0)), constant_values=jnp.inf)
        table, (more, to_last) = lax.scan(fill, alike(table, parts), half)
        solved.append(more)
    more = jax.tree.map(lambda *x: lax.collapse(jnp.concatenate(x).swapaxes(0, 1), 1), *solved)
    return lax.collapse(table, 1)[:count], more, to_last[-1]
