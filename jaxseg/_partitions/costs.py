"""The sum of squares of any run of rows, a tile of starts and a tile of ends at a time.

A difference of running sums would lose a small jump beside a huge one. Instead runs are joined, by
the formula of Chan, Golub and LeVeque, which adds positive terms and measures means from a nearby
row. So each cost is accurate relative to itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxseg._core.forms import alike, divide, matmul, squared_norms
from jaxseg._core.segments import Rows

_PAIRS_AT_ONCE = 2**20  # elements of the differences between a tile's rows
_PAIRS_SIDE_BY_SIDE = 2**26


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


def allowed(cost: Array, mass: Array, may_join: Array, min_mass: Array) -> Array:
    return jnp.where((mass > 0) & (mass >= min_mass) & may_join, cost, jnp.inf)


def _distances(some: tuple[Array, ...], terms: tuple[Array, ...]) -> Float[Array, "some size"]:
    first, *rest = (x[:, None] - term[None] for x, term in zip(some, terms, strict=True))
    return squared_norms(sum(rest, first))


def _tile(rows: Rows, group: Array, min_mass: Array, distances: Array, times: Callable) -> Tile:
    mass = jnp.asarray(rows.mass)
    upto = jnp.tri(len(mass), dtype=mass.dtype)
    # A run's sum of squares is that of the distances between all its pairs, over its mass.
    pairs = distances * mass[:, None] * mass[None, :]
    held = times(upto.T * mass[None, :], upto.T)
    cost = divide(times(times(upto.T, pairs * upto.T), upto.T), held)

    def means(within: Array, origin: slice, held: Array) -> Array:
        return times(divide(within * mass[None, :], held), rows.between(origin, slice(None)))

    return Tile(
        tuple(term[0] for term in rows.terms),
        tuple(term[-1] for term in rows.terms),
        group,
        Run(held[0], means(upto, slice(1), held[0, :, None]), cost[0]),
        Run(held[:, -1], means(upto.T, slice(-1, None), held[:, -1:]), cost[:, -1]),
        allowed(cost, held, group[:, None] == group[None, :], min_mass),
    )


def _cut(rows: Rows, group: Int[Array, " n"], count: int, size: int) -> tuple:
    """Return each tile's terms, mass and groups. Copies of the last row, of mass zero, fill up."""
    n = len(group)
    spare = count * size - len(group)

    def filled(x: Array) -> Array:
        return jnp.concatenate([x, jnp.broadcast_to(x[-1:], (spare, *x.shape[1:]))])

    mass = jnp.pad(rows.weigh(jnp.ones(n, rows.scale.dtype)), (0, spare))
    parts = tuple(map(filled, rows.terms)), mass, filled(group)
    return alike(jax.tree.map(lambda x: x.reshape(count, size, *x.shape[1:]), parts))


def tiles(rows: Rows, group: Int[Array, " n"], min_mass: Array, largest: int) -> Tile:
    """Cut the rows into even tiles, and make one at a time, in a CPU's cache."""
    (n, d) = rows.terms[0].shape
    count = -(-len(group) // largest)
    size = -(-n // (16 * count)) * 16
    batch = next(b for b in (size, 16, 1) if b == 1 or b * size * d <= _PAIRS_AT_ONCE)

    @jax.checkpoint
    def one(part: tuple) -> Tile:
        terms, mass, group = part
        blocks = tuple(term.reshape(-1, batch, d) for term in terms)
        distances = lax.map(jax.checkpoint(lambda some: _distances(some, terms)), blocks)
        return _tile(
            Rows(terms, mass, rows.scale), group, min_mass, distances.reshape(size, size), matmul
        )

    return lax.map(one, _cut(rows, group, count, size))


def tiles_at_once(rows: Rows, group: Array, min_mass: Array, count: int, size: int) -> Tile:
    """Make small tiles side by side. Their products are plain sums, which a GPU need not tune."""

    def times(a: Array, b: Array) -> Array:
        return jnp.sum(a[:, :, None] * b[None], axis=1)

    @jax.checkpoint
    def one(part: tuple) -> Tile:
        terms, mass, group = part
        return _tile(
            Rows(terms, mass, rows.scale), group, min_mass, _distances(terms, terms), times
        )

    parts = _cut(rows, group, count, size)
    most = max(_PAIRS_SIDE_BY_SIDE // (size * size * rows.terms[0].shape[1]), 1)
    return jax.vmap(one)(parts) if count <= most else lax.map(one, parts, batch_size=most)


def pick(tiles: Tile, index: Array) -> Tile:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), tiles)


def no_rows(tile: Tile) -> Run:
    return jax.tree.map(jnp.zeros_like, tile.heads.at(slice(1)))


def reach(starts: Tile, gap: Run, ends: Tile) -> Run:
    """Return the runs from each of the `starts`, through the `gap`, up to the tile `ends`.

    Like the gap they are measured from that tile's first row, so the first is the next gap.
    """
    shift, *rest = (a - b for a, b in zip(starts.last, ends.first, strict=True))
    tails = starts.tails
    mass = tails.mass + gap.mass
    apart = tails.mean + sum(rest, shift)[None, :] - gap.mean
    share = divide(tails.mass, mass)
    cost = tails.cost + gap.cost + share * gap.mass * squared_norms(apart)
    return Run(mass, gap.mean + share[:, None] * apart, cost)


def across(left: Run, right: Run, starts: Array, ends: Array, min_mass: Array) -> Array:
    """Return the cost of each left run joined to each right one, given their groups."""
    apart = squared_norms(left.mean)[:, None] + squared_norms(right.mean)[None, :]
    apart -= 2 * matmul(left.mean, right.mean.T)
    mass = left.mass[:, None] + right.mass[None, :]
    between = left.mass[:, None] * right.mass[None, :] / jnp.where(mass > 0, mass, 1) * apart
    cost = left.cost[:, None] + right.cost[None, :] + between
    return allowed(cost, mass, starts[:, None] == ends[None, :], min_mass)
