"""How near found changes are to the true ones. They lie along the last axis, and -1 pads them."""

import numpy as np


def _edges(points: np.ndarray, n: int) -> np.ndarray:
    """Return the sorted edges of the segments, with copies of n as padding."""
    inner = np.sort(np.where(points > 0, np.minimum(points, n), n))
    ends = [(0, 0)] * (points.ndim - 1) + [(1, 1)]
    return np.pad(inner, ends, constant_values=(0, n))


def hausdorff(estimated: np.ndarray, truth: np.ndarray, n: int) -> np.ndarray:
    """Return the furthest that an edge of either partition is from one of the other."""
    apart = np.abs(_edges(estimated, n)[..., None] - _edges(truth, n)[..., None, :])
    return np.maximum(apart.min(axis=-1).max(axis=-1), apart.min(axis=-2).max(axis=-1))


def rand_index(estimated: np.ndarray, truth: np.ndarray, n: int) -> np.ndarray:
    """Return the share of pairs of rows that both partitions put together, or both apart."""
    both = np.concatenate([estimated, truth], axis=-1)
    of_estimate, true, shared = (
        np.sum(np.diff(_edges(x, n)) ** 2.0, axis=-1) for x in (estimated, truth, both)
    )
    return 1 - (of_estimate + true - 2 * shared) / (n * (n - 1))


def f1(estimated: np.ndarray, truth: np.ndarray, margin: float) -> np.ndarray:
    """Match each true change in turn to the first free one within the margin, which is optimal."""
    free = np.where(estimated > 0, estimated, np.inf)
    matches = np.zeros(estimated.shape[:-1])
    for point in np.moveaxis(np.sort(truth), -1, 0)[..., None]:
        near = np.where((np.abs(free - point) <= margin) & (point > 0), free, np.inf)
        near = np.concatenate([near, np.full_like(point, np.inf, float)], axis=-1)
        is_matched = np.isfinite(near.min(axis=-1, keepdims=True))
        is_taken = is_matched & (np.arange(free.shape[-1]) == near.argmin(axis=-1, keepdims=True))
        free = np.where(is_taken, np.inf, free)
        matches = matches + is_matched[..., 0]
    total = np.sum(estimated > 0, axis=-1) + np.sum(truth > 0, axis=-1)
    return np.where(total > 0, 2 * matches / np.maximum(total, 1), 1)
