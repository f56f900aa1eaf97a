"""Bottom-up merging of neighbouring rows: a quick first segmentation with too many changes."""

from collections.abc import Callable

import numpy as np


def weakest(values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Mark the allowed local minima. No two are neighbours, and ties alternate."""
    padded = np.concatenate([[np.inf], np.where(allowed, values, np.inf), [np.inf]])
    nearest = np.minimum(padded[:-2], padded[2:])
    marked = values < nearest
    marked[::2] = values[::2] <= nearest[::2]
    return allowed & marked


def merged(
    x: np.ndarray,
    worth: Callable[[np.ndarray, np.ndarray], np.ndarray],
    fixed: np.ndarray,
    least: float,
    most: int,
    shortest: int = 1,
    edges: np.ndarray | None = None,
) -> np.ndarray:
    """Return the splits that are left, besides the fixed ones.

    Args:
        x: The rows, (n, any).
        worth: Each split's worth, from the sums of x over the segments and their lengths.
            It may overwrite the sums.
        fixed: Splits that stay.
        least: The worth that a split must exceed.
        most: How many splits may be left.
        shortest: The fewest rows in a segment.
        edges: Those of the segments that x is summed over, if it is not single rows.
    """
    sums = np.zeros((len(x) + 1, x.shape[1]))
    sums[1:] = np.cumsum(x.T, axis=1).T
    edges = np.arange(len(x) + 1) if edges is None else edges
    stays = np.zeros(edges[-1] + 1, bool)
    stays[fixed] = True
    while len(edges) > 2:
        lengths, free = edges[1:] - edges[:-1], ~stays[edges[1:-1]]
        values = np.where(free, worth(sums[1:] - sums[:-1], lengths), np.inf)
        bar, excess = least, len(values) - len(fixed) - most
        if excess > 0:
            rank = min(excess - 1, len(values) // 2)
            bar = max(least, np.partition(values, rank)[rank])
        dropped = weakest(values, free & (values <= bar))
        if not dropped.any():
            dropped = weakest(values, free & (np.minimum(lengths[1:], lengths[:-1]) < shortest))
        if not dropped.any():
            break
        kept = np.flatnonzero(np.concatenate([[True], ~dropped, [True]]))
        edges, sums = edges[kept], sums.take(kept, axis=0)
    return edges[1:-1][~stays[edges[1:-1]]]


def squares_saved(sums: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return what each split takes off the residual sum of squares."""
    jumps = np.diff(sums / lengths[:, None], axis=0)
    return np.einsum("ij,ij->i", jumps, jumps) / (1 / lengths[1:] + 1 / lengths[:-1])
