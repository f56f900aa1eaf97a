"""The costs from many tiles of starts to many tiles of ends, in one step with one matrix product.

A run is the tail of a tile, a gap of whole tiles, and the head of another tile. They are joined as
in `costs`, so each cost is still accurate relative to itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxseg._core.forms import divide, matmul, squared_norms
from jaxseg._core.scans import cumulative, earlier
from jaxseg._core.segments import Rows
from jaxseg._partitions import costs
from jaxseg._partitions.costs import Run, Tile

_STRIP_VALUES = 2**25


class Strip(NamedTuple):
    cost: Float[Array, "ends starts"]  # infinite where no segment is allowed
    to_edge: Float[Array, " starts"]  # the cost from each start up to the first end
    gap: Run  # from the first start up to each tile of ends


def tile_size(d: int) -> int:
    """Work within tiles grows with the size, and work between them with d over the size."""
    return 16 if d <= 8 else 32 if d <= 128 else 64


def widest(n: int) -> int:
    """Return the most ends whose costs from n starts may be held at once."""
    return _STRIP_VALUES // n


def strips(rows: Rows, group: Int[Array, " n"], min_mass: Array, width: int) -> Tile:
    """Cut the rows into even strips of about `width` or fewer: tiles with two leading axes."""
    n = len(group)
    size = tile_size(rows.terms[0].shape[1])
    needed = -(-n // size)
    count = -(-needed // max(width // size, 1))
    tiles = costs.tiles_at_once(rows, group, min_mass, -(-needed // count) * count, size)
    return jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), tiles)


def joined(strips: Tile) -> Tile:
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), strips)


def no_gap(ends: Tile) -> Run:
    return Run(*(jnp.zeros_like(x[:, 0]) for x in ends.heads))


def _suffixes(whole: Run, beyond: Run) -> Run:
    """Join each run to all later ones and then to the run `beyond`, by Welford's update."""
    mass, mean, cost = (jnp.concatenate([x, y[None]]) for x, y in zip(whole, beyond, strict=True))
    terms = jnp.concatenate([mass[..., None], mass[..., None] * mean], axis=-1)
    sums = cumulative(terms, reverse=True)
    held = sums[..., 0]
    means = divide(sums[..., 1:], sums[..., :1])
    between = divide(mass * earlier(held, -1), held) * squared_norms(mean - earlier(means, -1))
    return Run(held, means, cumulative(cost + between, reverse=True))


def strip(starts: Tile, ends: Tile, lead: Array | int, beyond: Run, min_mass: Array) -> Strip:
    """Return the costs of all runs from some consecutive tiles to some others.

    Below, axes are (tiles of ends, ends, tiles of starts, starts), or those that a value has.

    Args:
        starts: The tiles in which the runs start.
        ends: The tiles in which they end.
        lead: By how many tiles the first of `starts` is before the first of `ends`.
        beyond: For each of `ends`, the rows between the last of `starts` and it.
        min_mass: The least that a segment may have.
    """
    tails = starts.tails
    heads = ends.heads
    apart = lead + jnp.arange(len(ends.group))[None, :] - jnp.arange(len(starts.group))[:, None]
    first, *rest = (a[:, None] - b[None, :] for a, b in zip(starts.last, ends.first, strict=True))
    shift = sum(rest, first)  # so that every mean is measured from the first row of its ends
    whole = Run(
        jnp.where(apart > 0, tails.mass[:, :1], 0),
        tails.mean[:, :1] + shift,
        jnp.where(apart > 0, tails.cost[:, :1], 0),
    )
    suffixes = _suffixes(whole, beyond)
    gap = Run(*(x[1:].swapaxes(0, 1)[:, :, None] for x in suffixes))
    offset = shift.swapaxes(0, 1)[:, :, None] - gap.mean

    # The tail and the gap make the left run, whose means are never stored.
    mass = tails.mass[None] + gap.mass
    share = divide(tails.mass[None], mass)
    excess = tails.mean[None] + offset
    left = tails.cost[None] + gap.cost + share * gap.mass * squared_norms(excess)
    left_norm = squared_norms(gap.mean + share[..., None] * excess)

    def with_heads(x: Float[Array, "J I 1 d"]) -> Float[Array, "J ends I 1"]:
        return jnp.sum(heads.mean[:, :, None, None] * x[:, None], axis=-1)

    products = matmul(lax.collapse(heads.mean, 0, 2), lax.collapse(tails.mean, 0, 2).T)
    products = products.reshape(*heads.mass.shape, *tails.mass.shape)
    inner = with_heads(gap.mean) + share[:, None] * (products + with_heads(offset))
    distance = left_norm[:, None] + squared_norms(heads.mean)[..., None, None] - 2 * inner
    total = mass[:, None] + heads.mass[..., None, None]
    between = divide(mass[:, None] * heads.mass[..., None, None], total) * distance
    cost = left[:, None] + heads.cost[..., None, None] + between

    place = apart.T[:, None, :, None]
    same_group = ends.group[..., None, None] == starts.group[None, None]
    cost = costs.allowed(cost, total, same_group & (place > 0), min_mass)
    cost = jnp.where(place == 0, ends.inside.mT[:, :, None], cost)
    return Strip(cost.reshape(heads.mass.size, -1), left[0].ravel(), suffixes.at(0))


def to_strip(strips: Tile, index: Array, min_mass: Array) -> Float[Array, "ends starts"]:
    """Return the costs from every row to those of one strip."""
    ends = costs.pick(strips, index)
    return strip(joined(strips), ends, index * len(ends.group), no_gap(ends), min_mass).cost
