"""Windows of rows with a split, and the contrast that measures a jump across the split."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

SHORTEST = 2
"""The half-width of the shortest window. Each scale doubles it."""


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    """The rows [start, split) against the rows [split, stop)."""

    start: np.ndarray
    split: np.ndarray
    stop: np.ndarray

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.start, self.split, self.stop))

    def take(self, index: np.ndarray | slice) -> "Windows":
        return Windows(self.start[index], self.split[index], self.stop[index])

    def in_pieces(
        self, measure: Callable[["Windows"], np.ndarray], size: int = 2**14
    ) -> np.ndarray:
        """Measure so many windows at a time, so that temporaries stay in cache."""
        if len(self.split) <= size:
            return measure(self)
        pieces = (self.take(slice(i, i + size)) for i in range(0, len(self.split), size))
        return np.concatenate(list(map(measure, pieces)), axis=-1)

    @functools.cached_property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        return self.split - self.start, self.stop - self.split

    @functools.cached_property
    def scale(self) -> np.ndarray:
        return scale_of(np.maximum(*self.sides))


def scale_of(rows: np.ndarray) -> np.ndarray:
    """Return the first scale whose half-width covers so many rows."""
    return np.maximum(np.frexp(rows - 1)[1] - 1, 0)


def half_widths(n: int) -> np.ndarray:
    return SHORTEST << np.arange(max((n - 2).bit_length(), 1))


def stride(half_width: np.ndarray) -> np.ndarray:
    return np.maximum(half_width // 4, 1)


def family(edges: np.ndarray, min_side: int) -> Windows:
    """Return the O(n) windows that are searched: a grid at every scale, cut at the edges."""
    n, parts = int(edges[-1]), []
    segment = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    for width in half_widths(n):
        step = int(stride(width)) if width > 2 * min_side else 1
        split = np.arange(step, n, step)
        start = np.maximum(edges[segment[split]], split - width)
        stop = np.minimum(edges[segment[split] + 1], split + width)
        keep = np.minimum(split - start, stop - split) >= min_side
        if width > SHORTEST:
            keep &= np.maximum(split - start, stop - split) > width // 2
        parts.append((start[keep], split[keep], stop[keep]))
    return Windows(*map(np.concatenate, zip(*parts, strict=True)))


def every_split(start: np.ndarray, stop: np.ndarray, min_side: int) -> tuple[Windows, np.ndarray]:
    """Return all splits of each range, one range after another, and the range each belongs to."""
    count = stop - start - 2 * min_side + 1
    owner = np.repeat(np.arange(len(start)), count)
    offset = np.arange(len(owner)) - (np.cumsum(count) - count)[owner]
    return Windows(start[owner], start[owner] + min_side + offset, stop[owner]), owner


def best_of_each(value: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Return the index of the first largest value in each run of equal, sorted owners."""
    opens = np.concatenate([[True], owner[1:] != owner[:-1]])
    first = np.flatnonzero(opens)
    top = np.maximum.reduceat(value, first)[np.cumsum(opens) - 1]
    tied = value >= top - 1e-11 * np.abs(top)
    return np.minimum.reduceat(np.where(tied, np.arange(len(value)), len(value)), first)


def response(left: np.ndarray, right: np.ndarray, blend: float) -> np.ndarray:
    """Return the contrast of a unit jump at the split."""
    return blend * left * (right / np.maximum(left + right, 1)) + (1 - blend)


def stationary_variance(
    table: np.ndarray, left: np.ndarray, right: np.ndarray, blend: float, local: float | np.ndarray
) -> np.ndarray:
    """Return the variance of blend * CUSUM + local * (the step at the split).

    `table[m]` is the sum over r < m of (m - r) variogram(r), which acts as the covariance of
    running sums m rows apart.
    """
    size = np.maximum(left + right, 1)
    a, b = right / size, left / size
    cusum = 2 * (a * b * table[left + right] - a * table[left] - b * table[right])
    if not np.any(local):
        return blend**2 * cusum

    def bend(m: np.ndarray) -> np.ndarray:
        return table[m + 1] - 2 * table[m] + table[np.abs(m - 1)]

    return (
        blend**2 * cusum
        + 2 * blend * local * (a * bend(left) + b * bend(right))
        + 2 * local**2 * table[2]
    )


def covariances(
    kernel: Callable[[np.ndarray, np.ndarray], np.ndarray],
    one: Windows,
    other: Windows,
    blend: float,
) -> np.ndarray:
    """Return the covariance of two sets of contrasts, broadcast, from that of running sums."""

    def terms(windows: Windows) -> tuple[np.ndarray, np.ndarray]:
        (start, split, stop), (left, right) = windows, windows.sides
        share, local = blend / (left + right), np.full(split.shape, 1 - blend)
        return (
            np.stack([start, split - 1, split, split + 1, stop], axis=-1),
            np.stack([share * right, local, -blend - 2 * local, local, share * left], axis=-1),
        )

    (p, a), (q, b) = terms(one), terms(other)
    return np.einsum("...i,...ij,...j->...", a, kernel(p[..., :, None], q[..., None, :]), b)
