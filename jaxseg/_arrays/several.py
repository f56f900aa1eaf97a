"""A given number of changes: LARS, and exact least squares."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxseg._arrays import schemes
from jaxseg._arrays.lasso import load
from jaxseg._core.gram import is_wide
from jaxseg._core.lars import lars_entries
from jaxseg._core.least_squares import optimal_partitions
from jaxseg._runtime import checks, limits

MAX_PARTITION_STEPS = 2e12
MAX_LARS_STEPS = 2e11


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LarsResult:
    """`change_points` in order of entry, and the `penalties` at which they enter.

    Once the fit is exact no more can enter: the rest are -1, with penalty zero.
    """

    change_points: Int[Array, " k"]
    penalties: Float[Array, " k"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LeastSquaresResult:
    """Sorted `change_points`, and the `cost`: the sum of squares about the segment means.

    Where the constraints allow no solution, the change points are -1 and the cost is infinite.
    """

    change_points: Int[Array, "*counts k"]
    cost: Float[Array, "*counts"]


def _effective_panels(x: Array) -> int:
    return len(x) if is_wide(x.shape) else x.shape[1]


def lars(x: Array, w: Array, breaks: np.ndarray, count: int) -> LarsResult:
    if (steps := count * len(x) * _effective_panels(x)) > MAX_LARS_STEPS:
        raise ValueError(
            f"LARS would take about {steps:.1g} steps, past the limit of {MAX_LARS_STEPS:.0g}; "
            "ask for fewer changes, or use the LASSO"
        )
    return LarsResult(*lars_entries(x, w, breaks, count))


def group_fused_lars(
    y: ArrayLike, n_changes: int, weights: schemes.Weights = "standard"
) -> LarsResult:
    """Approximate the LASSO path by least angle regression, in O(ndk).

    Args:
        y: The data, of shape (n, d) or (n,).
        n_changes: k, how many changes to let in.
        weights: As for `cusum`.

    Example:
        >>> jaxseg.group_fused_lars([0.0, 0.0, 1.0, 1.0, 5.0, 5.0], 2).change_points.tolist()
        [4, 2]
    """
    data, x, _, w = load(y, weights)
    result = lars(x, w, np.zeros(len(w), bool), checks.change_count(n_changes, len(x)))
    checks.explain_failure(data, result.penalties)
    return result


def partitions(
    x: Array, count: int, min_size: int, candidates: Any, breaks: np.ndarray, every_count: bool
) -> LeastSquaresResult:
    n = len(x)
    if candidates is None:
        candidates = np.arange(1, n)
    rule = f"whole numbers between 1 and n-1 = {n - 1}, or -1 for none"
    points = checks.values(
        candidates, "candidates", lambda u: ((u >= 1) | (u == -1)) & (u < n) & (u % 1 == 0), rule
    )
    if points.ndim != 1:
        raise ValueError(f"candidates must be a vector, got shape {points.shape}")
    if breaks.any():
        points = np.union1d(points, np.flatnonzero(breaks) + 1)
    alternative = 'pass candidates (from group_fused_lars, say), or use segment(method="auto")'
    if (
        steps := len(points) ** 2 / 2 * (count + 8 + _effective_panels(x) / 4)
    ) > MAX_PARTITION_STEPS:
        raise ValueError(
            f"exact least squares over {len(points)} positions would take about {steps:.1g} steps, "
            f"past the limit of {MAX_PARTITION_STEPS:.0g}; {alternative}"
        )
    limits.require_memory(24 * len(points) * count, "exact least squares", alternative)
    return LeastSquaresResult(
        *optimal_partitions(x, points.astype(int), breaks, min_size, count, every_count)
    )


def _solve(
    y: ArrayLike, n_changes: int, min_size: int, candidates: Any, every_count: bool
) -> LeastSquaresResult:
    data, x, _, _ = load(y, "simple")
    min_size = checks.whole(min_size, "min_size", 1, len(x))
    count = checks.change_count(n_changes, len(x), min_size)
    result = partitions(x, count, min_size, candidates, np.zeros(len(x) - 1, bool), every_count)
    checks.explain_failure(data, jnp.minimum(result.cost, 0))
    return result


def require_feasible(cost: Array, count: int) -> None:
    if not checks.is_traced(cost) and np.isinf(cost):
        raise ValueError(
            f"there is no room for {count} changes with these candidates and this min_size; "
            "ask for fewer, or lower min_size"
        )


def least_squares(
    y: ArrayLike, n_changes: int, *, min_size: int = 1, candidates: ArrayLike | None = None
) -> LeastSquaresResult:
    """Return the k changes that minimise the sum of squares about the segment means, exactly.

    Args:
        y: The data, of shape (n, d) or (n,).
        n_changes: k.
        min_size: The fewest rows in a segment.
        candidates: The change points to choose from. The time is quadratic in their number.

    Example:
        >>> jaxseg.least_squares([0.0, 0.0, 1.0, 1.0, 5.0, 5.0], 2).change_points.tolist()
        [2, 4]
    """
    result = _solve(y, n_changes, min_size, candidates, every_count=False)
    require_feasible(result.cost[0], n_changes)
    return LeastSquaresResult(result.change_points[0], result.cost[0])


def least_squares_path(
    y: ArrayLike, n_changes: int, *, min_size: int = 1, candidates: ArrayLike | None = None
) -> LeastSquaresResult:
    """Return `least_squares` for 0, 1, ..., k changes at once. Row j holds j changes, then -1.

    Example:
        >>> jaxseg.least_squares_path([0.0, 0.0, 1.0, 1.0, 5.0, 5.0], 2).change_points.tolist()
        [[-1, -1], [4, -1], [2, 4]]
    """
    return _solve(y, n_changes, min_size, candidates, every_count=True)
