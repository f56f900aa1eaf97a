"""Sums within segments, in a form that a huge jump elsewhere does not disturb.

In float32 a running sum of levels keeps seven digits of the largest jump and nothing of a small
one. Here every row is measured from the first row of its own segment, so that rounding is relative
to the variation inside that segment.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import divide, squared_norms
from jaxseg._core.scans import latest, recurrence, running_count

Mass = Float[Array, " n"] | None  # how many times each row counts; None is once


class Rows(NamedTuple):
    """Data in units of `scale`, as terms that add up to it. A later term holds further digits."""

    terms: tuple[Float[Array, "n d"], ...]
    mass: Mass
    scale: Float[Array, ""]

    def between(self, start: Any, stop: Any) -> Array:
        """Return the rows `stop` less the rows `start`."""
        first, *rest = (term[stop] - term[start] for term in self.terms)
        return sum(rest, first)

    def steps(self) -> Float[Array, "n-1 d"]:
        return self.between(slice(None, -1), slice(1, None))

    def weigh(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return values if self.mass is None else self.mass * values


def power_of_two(size: Float[Array, ""]) -> Float[Array, ""]:
    """Return a unit near `size`. Dividing by it rounds nothing, and no square then overflows."""
    size = lax.stop_gradient(jnp.where(size == 0, 1, size))
    return size / jnp.frexp(size)[0]


def as_rows(y: Float[Array, "n d"], mass: Mass) -> Rows:
    scale = power_of_two(jnp.max(jnp.abs(jnp.diff(y, axis=0))))
    return Rows((y / scale,), mass, scale)


def typical_step(rows: Rows) -> Float[Array, ""]:
    """Return the lower median of the squared distances between neighbours that differ."""
    sizes = squared_norms(rows.steps())
    return jnp.sort(sizes)[len(sizes) - 1 - jnp.sum(sizes > 0) // 2]


def open_splits(mass: Float[Array, " n"]) -> Bool[Array, " n-1"]:
    """Mark where a change can be: just after a row that counts, and before another."""
    counts = mass > 0
    return counts[:-1] & (jnp.arange(len(mass) - 1) < len(mass) - 1 - jnp.argmax(counts[::-1]))


def fill_ignored(y: Float[Array, "n d"], mass: Float[Array, " n"]) -> Float[Array, "n d"]:
    """Replace each row of mass zero by the next row that counts, or else by the last."""
    counts = mass[::-1] > 0
    return y[len(y) - 1 - jnp.maximum(latest(counts), jnp.argmax(counts).astype(jnp.int32))[::-1]]


class Segments(NamedTuple):
    """Each row's place in a partition, and the sums over its segment up to and including it."""

    label: Int[Array, " n"]
    first: Int[Array, " n"]
    deviation: Float[Array, "n d"]  # from the segment's first row
    total: Float[Array, "n d"]  # of the deviations
    mass: Float[Array, " n"]


def partition(rows: Rows, cuts: Bool[Array, " n-1"]) -> Segments:
    starts = jnp.pad(cuts, (1, 0))
    dtype = rows.scale.dtype
    first = latest(starts)
    carried = (~starts).astype(dtype)
    # Whatever is measured from an anchor has it added back, so its own derivative cancels.
    head, *rest = (term - lax.stop_gradient(term)[first] for term in rows.terms)
    deviation = sum(rest, head)
    if rows.mass is None:
        weighted = deviation
        mass = (jnp.arange(1, len(first) + 1) - first.astype(int)).astype(dtype)
    else:
        weighted = rows.mass[:, None] * deviation
        mass = recurrence(carried, rows.mass, compensated=True)
    total = recurrence(carried, weighted, compensated=True)
    return Segments(running_count(starts), first, deviation, total, mass)


class Means(NamedTuple):
    """The segments as K+1 weighted rows. Unused slots come last, and repeat one with mass zero."""

    last: Int[Array, " K+1"]  # each segment's last row, which is also the index of its cut
    mass: Float[Array, " K+1"]
    anchors: Rows
    offsets: Float[Array, "K+1 d"]  # the mean less the anchor

    def rows(self) -> Rows:
        return Rows((*self.anchors.terms, self.offsets), self.mass, self.anchors.scale)

    def at_cuts(self, values: Array, padding: float = 0) -> Array:
        """Pick from a value for each split those of the K slots."""
        return values.at[self.last[:-1]].get(mode="fill", fill_value=padding)

    def to_splits(self, values: Array, like: Array) -> Array:
        return jnp.zeros_like(like, values.dtype).at[self.last[:-1]].set(values, mode="drop")


def collapse(rows: Rows, segments: Segments, capacity: int) -> Means:
    """Return the means of a partition that has at most `capacity` cuts."""
    slot = jnp.arange(capacity + 1, dtype=jnp.int32)
    index = jnp.arange(len(segments.label), dtype=jnp.int32)
    last = jnp.zeros_like(slot).at[segments.label].max(index, mode="drop", indices_are_sorted=True)
    used = slot <= segments.label[-1]
    last = jnp.where(used, last, len(index) - 1)
    mass = segments.mass[last]
    first = segments.first[last]
    anchors = rows._replace(terms=tuple(lax.stop_gradient(term)[first] for term in rows.terms))
    offsets = divide(segments.total[last], mass[:, None])
    return Means(last, jnp.where(used, mass, 0), anchors, offsets)


def residuals(segments: Segments, means: Means) -> Float[Array, "n d"]:
    return segments.deviation - means.offsets[segments.label]
