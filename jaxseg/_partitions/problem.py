"""What the searches share: the rows between candidates as blocks, and the value of a partition."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import squared_norms
from jaxseg._core.scans import fixed_recurrence, running, running_count
from jaxseg._core.segments import Rows, collapse, partition, residuals, typical_step


class Constraints(NamedTuple):
    candidates: Any  # change points, or None for all
    breaks: Any  # a mask of the changes that no segment may cross, among the candidates; or None
    min_size: Int[Array, ""] | int

    def min_mass(self, rows: Rows) -> Float[Array, ""]:
        """A size of one asks only that a segment is not empty, however light its rows."""
        size = jnp.where(self.min_size > 1, self.min_size, 0).astype(rows.scale.dtype)
        return size * (1 - 4 * jnp.finfo(size.dtype).eps)


class Blocks(NamedTuple):
    """Rows between any two of which a change may lie. Those of mass zero come last."""

    rows: Rows
    group: Int[Array, " m"]
    start: Int[Array, " m"]  # the change point that begins each

    def cuts(self, begins: Array, n: int) -> Array:
        """Move a value for each block, but the first, to the split before it."""
        return jnp.zeros(n - 1, begins.dtype).at[self.start[1:] - 1].set(begins, mode="drop")


def blocks(rows: Rows, candidates: Array | None = None, breaks: Array | None = None) -> Blocks:
    n = len(rows.terms[0])
    group = jnp.zeros(n, jnp.int32) if breaks is None else running_count(jnp.pad(breaks, (1, 0)))
    if candidates is None and rows.mass is None:
        return Blocks(rows, group, jnp.arange(n))
    cuts = jnp.ones(n - 1, bool)
    capacity = n - 1
    if candidates is not None:
        cuts = (~cuts).at[jnp.where(candidates > 0, candidates - 1, n)].set(True, mode="drop")
        capacity = min(len(candidates), capacity)
    if rows.mass is not None:  # of the candidates between two rows that count, keep the first
        seen = running_count(rows.mass > 0)
        before = jnp.pad(running(jnp.maximum, jnp.where(cuts, seen[:-1], 0))[:-1], (1, 0))
        cuts &= (before < seen[:-1]) & (seen[:-1] < seen[-1])
    means = collapse(rows, partition(rows, cuts), capacity)
    return Blocks(means.rows(), group[means.last], jnp.pad(means.last[:-1] + 1, (1, 0)).astype(int))


def segment_costs(rows: Rows, cuts: Bool[Array, " n-1"]) -> tuple[Array, Float[Array, ""]]:
    """Return the segments' largest sum of squares, and the smallest squared jump of their means."""
    segments = partition(rows, cuts)
    means = collapse(rows, segments, len(cuts))
    squares = rows.weigh(squared_norms(residuals(segments, means)))
    jumps = jnp.where(means.mass[1:] > 0, squared_norms(means.rows().steps()), jnp.inf)
    carried = (~jnp.pad(cuts, (1, 0))).astype(squares.dtype)
    return jnp.max(
        fixed_recurrence(carried, lax.stop_gradient(squares), compensated=True)
    ), jnp.min(jumps)


def sum_of_squares(rows: Rows, cuts: Bool[Array, " n-1"]) -> Float[Array, ""]:
    segments = partition(rows, cuts)
    error = residuals(segments, collapse(rows, segments, len(cuts)))
    return jnp.sum(rows.weigh(squared_norms(error))) * rows.scale * rows.scale


def is_resolved(rows: Rows, compared: Array, margin: Array) -> Bool[Array, ""]:
    """Say whether costs of the size `compared` round by little beside the noise or the `margin`."""
    rounding = 4 * jnp.finfo(compared.dtype).eps * compared
    return 8 * rounding <= jnp.maximum(typical_step(rows), margin)
