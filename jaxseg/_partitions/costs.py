"""The sum of squares of any run of rows, a tile of starts and a tile of ends at a time.

A difference of running sums would lose a small jump beside a huge one. Instead runs are joined, by
the formula of Chan, Golub and LeVeque, which adds positive terms and measures means from a nearby
row. So each cost is accurate relative to itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxseg._core.forms import alike, divide, matmul, squared_norms
from jaxseg._core.segments import Rows

_PAIRS_AT_ONCE = 2**20  # elements of the differences between a tile's rows


class Run(NamedTuple):
    """Runs of rows: their mass, their mean less some row's value, and their sum of squares."""

    mass: Float[Array, "*runs"]
    mean: Float[Array, "*runs d"]
    cost: Float[Array, "*runs"]

    def at(self, index: Array | int | slice) -> "Run":
        return Run(*(x[index] for x in self))


class Tile(NamedTuple):
    """Consecutive rows. With a leading axis, all the tiles."""

    first: tuple[Array, ...]  # the terms of the first row
    last: tuple[Array, ...]
    group: Int[Array, " size"]  # no run may hold two groups
    heads: Run  # from the first row to each row, and measured from the first
    tails: Run  # from each row to the last, and measured from the last
    inside: Float[Array, "starts ends"]

    def as_starts(self) -> "Tile":
        """Drop what only ends need, so that a loop over the starts does not slice it."""
        return self._replace(heads=None, inside=None)  # type: ignore[arg-type]


def _allowed(cost: Array, mass: Array, starts: Array, ends: Array, min_mass: Array) -> Array:
    fits = (mass > 0) & (mass >= min_mass) & (starts[:, None] == ends[None, :])
    return jnp.where(fits, cost, jnp.inf)


def _tile(rows: Rows, group: Array, min_mass: Array) -> Tile:
    mass, (size, d) = jnp.asarray(rows.mass), rows.terms[0].shape
    upto = jnp.tri(size, dtype=mass.dtype)
    batch = next(b for b in (size, 16, 1) if b == 1 or b * size * d <= _PAIRS_AT_ONCE)

    @jax.checkpoint
    def distances(block: tuple[Array, ...]) -> Array:
        first, *rest = (x[:, None] - term[None] for x, term in zip(block, rows.terms, strict=True))
        return squared_norms(sum(rest, first))

    # A run's sum of squares is that of the distances between all its pairs, over its mass.
    blocks = tuple(term.reshape(-1, batch, d) for term in rows.terms)
    pairs = lax.map(distances, blocks).reshape(size, size) * mass[:, None] * mass[None, :]
    held = matmul(upto.T * mass[None, :], upto.T)
    cost = divide(matmul(matmul(upto.T, pairs * upto.T), upto.T), held)

    def means(within: Array, origin: slice, held: Array) -> Array:
        return divide(matmul(within * mass[None, :], rows.between(origin, slice(None))), held)

    return Tile(
        tuple(term[0] for term in rows.terms),
        tuple(term[-1] for term in rows.terms),
        group,
        Run(held[0], means(upto, slice(1), held[0, :, None]), cost[0]),
        Run(held[:, -1], means(upto.T, slice(-1, None), held[:, -1:]), cost[:, -1]),
        _allowed(cost, held, group, group, min_mass),
    )


def tiles(rows: Rows, group: Int[Array, " n"], min_mass: Array, largest: int) -> Tile:
    """Cut the rows into tiles. The last is filled with copies of the last row, of mass zero."""
    n, count = len(group), -(-len(group) // largest)
    size = -(-n // (16 * count)) * 16
    source = jnp.minimum(jnp.arange(count * size), n - 1).reshape(count, size)
    mass = jnp.pad(rows.weigh(jnp.ones(n, rows.scale.dtype)), (0, count * size - n))

    @jax.checkpoint
    def one(part: tuple) -> Tile:
        return _tile(Rows(part[0], part[1], rows.scale), part[2], min_mass)

    terms = tuple(term[source] for term in rows.terms)
    return lax.map(one, alike((terms, mass.reshape(count, size), group[source])))


def pick(tiles: Tile, index: Array) -> Tile:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), tiles)


def no_rows(tile: Tile) -> Run:
    return jax.tree.map(jnp.zeros_like, tile.heads.at(slice(1)))


def reach(starts: Tile, gap: Run, ends: Tile) -> Run:
    """Return the runs from each of the `starts`, through the `gap`, up to the tile `ends`.

    Like the gap they are measured from that tile's first row, so the first is the next gap.
    """
    shift, *rest = (a - b for a, b in zip(starts.last, ends.first, strict=True))
    own = starts.tails
    mass, apart = own.mass + gap.mass, own.mean + sum(rest, shift)[None, :] - gap.mean
    share = divide(own.mass, mass)
    cost = own.cost + gap.cost + share * gap.mass * squared_norms(apart)
    return Run(mass, gap.mean + share[:, None] * apart, cost)


def across(left: Run, right: Run, starts: Array, ends: Array, min_mass: Array) -> Array:
    """Return the cost of each left run joined to each right one, given their groups."""
    apart = squared_norms(left.mean)[:, None] + squared_norms(right.mean)[None, :]
    apart -= 2 * matmul(left.mean, right.mean.T)
    mass = left.mass[:, None] + right.mass[None, :]
    between = left.mass[:, None] * right.mass[None, :] / jnp.where(mass > 0, mass, 1) * apart
    return _allowed(
        left.cost[:, None] + right.cost[None, :] + between, mass, starts, ends, min_mass
    )
