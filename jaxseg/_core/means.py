"""Sums, and means over runs of rows with missing values masked."""

import numpy as np
from numpy.typing import ArrayLike

from jaxseg._core.eager import Array
from jaxseg._core.forms import namespace

_LOOP_FROM = 4096  # numbers in a typical segment


def levels(steps: np.ndarray) -> np.ndarray:
    """Undo differencing along the last axis, starting from zero."""
    result = np.zeros((*steps.shape[:-1], steps.shape[-1] + 1))
    np.cumsum(steps, axis=-1, out=result[..., 1:])
    return result


def zeroed(x: Array) -> Array:
    """Put zeros in the gaps."""
    return namespace(x).where(x == x, x, 0)


def products(a: Array, b: Array) -> Array:
    """Sum the products over the first axis."""
    return np.einsum("i...,i...->...", a, b) if namespace(a, b) is np else (a * b).sum(axis=0)


def squares(x: Array) -> Array:
    return products(x, x)


def segment_means(x: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the mean of the observed values in consecutive runs of rows, or NaN for none."""
    starts = np.cumsum(lengths) - lengths
    if x.size > _LOOP_FROM * len(lengths) > 0:  # reduceat is slow down long columns
        means = np.array([np.einsum("ij->j", part) for part in np.split(x, starts[1:])])
    else:
        means = np.add.reduceat(x, starts)
    means = means / lengths[:, None]
    if np.isnan(means).any():
        seen = ~np.isnan(x)
        with np.errstate(invalid="ignore"):
            means = np.add.reduceat(np.where(seen, x, 0), starts) / np.add.reduceat(
                seen, starts, dtype=int
            )
    return means


def weighted_means(
    x: np.ndarray, weights: np.ndarray, starts: ArrayLike, axis: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each run from its start to the next, or zero for none, and its weight."""
    starts = np.asarray(starts)
    total = np.add.reduceat(x * weights, starts, axis)
    mass = np.add.reduceat(weights, starts, axis)
    return total / np.where(mass > 0, mass, 1), mass


def segment_counts(block: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return how many values each segment has: one column, if none is missing."""
    lengths = np.diff(edges)
    seen = ~np.isnan(block)
    return lengths[:, None] if seen.all() else np.add.reduceat(seen, edges[:-1], dtype=int)
