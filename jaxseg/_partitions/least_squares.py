"""Exact least squares for a given count or penalty, and its soft form: the public functions."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.loading import load
from jaxseg._core.reduction import reduced_width
from jaxseg._core.resolution import Resolution
from jaxseg._core.segments import Mass
from jaxseg._partitions.optimal import optimal_partitions
from jaxseg._partitions.penalized import penalized_partition
from jaxseg._partitions.probabilities import log_probabilities
from jaxseg._partitions.problem import Constraints
from jaxseg._runtime import checks, limits
from jaxseg._runtime.placement import array_function
from jaxseg._runtime.results import serializable

MAX_PARTITION_STEPS = 4e12
_SOFT_STEPS = 40  # what a step with an exponential, both ways, costs in plain ones


@serializable
@dataclasses.dataclass(frozen=True)
class LeastSquaresResult(Resolution):
    """Sorted `change_points`, and the `cost`: the sum of squares about the segment means.

    Where the constraints allow no solution, the change points are -1 and the cost is infinite.
    `resolved` is false then, and where the cost is so large that its rounding could move a change.
    """

    change_points: Int[Array, "*counts k"]
    cost: Float[Array, "*counts"]
    resolved: Bool[Array, "*counts"]


@serializable
@dataclasses.dataclass(frozen=True)
class PenalizedResult(Resolution):
    """`is_change[i]` says whether u = i + 1 is a change, and `cost` includes the penalties.

    `resolved` is as for `LeastSquaresResult`.
    """

    is_change: Bool[Array, " n-1"]
    cost: Float[Array, ""]
    resolved: Bool[Array, ""]


def constraints(
    n: int, min_size: int, candidates: Any, breaks: np.ndarray | None = None
) -> Constraints:
    min_size = checks.whole(min_size, "min_size", 1)
    breaks = breaks if breaks is not None and breaks.any() else None
    if candidates is None:
        return Constraints(None, breaks, min_size)
    rule = f"whole numbers between 1 and n-1 = {n - 1}, or -1 for none"
    points = checks.values(
        candidates, "candidates", lambda u: ((u >= 1) | (u == -1)) & (u < n) & (u % 1 == 0), rule
    )
    if points.ndim != 1:
        raise ValueError(f"candidates must be a vector, got shape {points.shape}")
    if breaks is not None:
        points = np.union1d(points, np.flatnonzero(breaks) + 1)
    return Constraints(points.astype(int), breaks, min_size)


def _require_time(x: Array, positions: int, layers: int, work: str, alternative: str) -> None:
    steps = positions**2 * (layers + 8 + reduced_width(x.shape) / 4)
    if steps > MAX_PARTITION_STEPS:
        raise ValueError(
            f"{work} over {positions} positions would take about {steps:.1g} steps, "
            f"past the limit of {MAX_PARTITION_STEPS:.0g}; {alternative}"
        )
    limits.require_memory(24 * positions * (layers + 64), work, alternative, x)


def partitions(
    x: Array, mass: Mass, count: int, rules: Constraints, every_count: bool
) -> LeastSquaresResult:
    _require_time(
        x,
        len(x) - 1 if rules.candidates is None else len(rules.candidates),
        count,
        "exact least squares",
        "pass candidates (from group_fused_lars, say), or use penalized_least_squares",
    )
    return LeastSquaresResult(*optimal_partitions(x, mass, rules, count, every_count))


def _solve(
    y: ArrayLike,
    n_changes: int,
    min_size: int,
    candidates: Any,
    row_weights: ArrayLike | None,
    every_count: bool,
) -> LeastSquaresResult:
    data, x, _, mass = load(y, row_weights)
    size = checks.whole(min_size, "min_size", 1, len(x)) if mass is None else 1
    count = checks.change_count(n_changes, len(x), size)
    result = partitions(x, mass, count, constraints(len(x), min_size, candidates), every_count)
    checks.explain_failure(data, jnp.minimum(result.cost, 0))
    return result


def require_feasible(cost: Array, count: int) -> None:
    if not checks.is_traced(cost) and np.isinf(cost):
        raise ValueError(
            f"there is no room for {count} changes with these rows, candidates and min_size; "
            "ask for fewer, or lower min_size"
        )


@array_function
def least_squares(
    y: ArrayLike,
    n_changes: int,
    *,
    min_size: int = 1,
    candidates: ArrayLike | None = None,
    row_weights: ArrayLike | None = None,
) -> LeastSquaresResult:
    """Return the k changes that minimise the sum of squares about the segment means, exactly.

    Args:
        y: The data, of shape (n, d) or (n,).
        n_changes: k.
        min_size: The fewest rows in a segment. Above one, it counts their `row_weights`.
        candidates: The change points to choose from. The time is quadratic in their number.
        row_weights: As for `cusum`.

    Example:
        >>> jaxseg.least_squares([0.0, 0.0, 1.0, 1.0, 5.0, 5.0], 2).change_points.tolist()
        [2, 4]
    """
    result = _solve(y, n_changes, min_size, candidates, row_weights, every_count=False)
    require_feasible(result.cost, n_changes)
    return result


@array_function
def least_squares_path(
    y: ArrayLike,
    n_changes: int,
    *,
    min_size: int = 1,
    candidates: ArrayLike | None = None,
    row_weights: ArrayLike | None = None,
) -> LeastSquaresResult:
    """Return `least_squares` for 0, 1, ..., k changes at once. Row j holds j changes, then -1.

    Example:
        >>> jaxseg.least_squares_path([0.0, 0.0, 1.0, 1.0, 5.0, 5.0], 2).change_points.tolist()
        [[-1, -1], [4, -1], [2, 4]]
    """
    return _solve(y, n_changes, min_size, candidates, row_weights, every_count=True)


def penalized(x: Array, mass: Mass, penalty: ArrayLike, rules: Constraints) -> PenalizedResult:
    price = checks.scalar(penalty, "penalty", lambda p: p >= 0, "non-negative")
    limits.require_memory(1024 * len(x), "penalized least squares", "split the rows", x)
    result = PenalizedResult(*penalized_partition(x, mass, rules, jnp.asarray(price, x.dtype)))
    if not checks.is_traced(result.cost) and np.isinf(result.cost):
        raise ValueError("there is no room for a segment of min_size rows; lower min_size")
    return result


@array_function
def penalized_least_squares(
    y: ArrayLike,
    penalty: ArrayLike,
    *,
    min_size: int = 1,
    candidates: ArrayLike | None = None,
    row_weights: ArrayLike | None = None,
) -> PenalizedResult:
    """Minimise the sum of squares about the segment means plus `penalty` for each change, exactly.

    The search is pruned as in PELT. Its time is about n times the length of a segment: near linear
    when changes are many, and quadratic when there are none.

    Args:
        y: The data, of shape (n, d) or (n,).
        penalty: The price of a change. For independent noise of variance v, BIC is (d + 1) v log n.
        min_size: As for `least_squares`.
        candidates: The change points to choose from.
        row_weights: As for `cusum`.

    Example:
        >>> fit = jaxseg.penalized_least_squares([0.0, 0.0, 1.0, 1.0, 5.0, 5.0], 2.0)
        >>> (np.flatnonzero(fit.is_change) + 1).tolist(), float(fit.cost)
        ([4], 3.0)
    """
    data, x, _, mass = load(y, row_weights)
    result = penalized(x, mass, penalty, constraints(len(x), min_size, candidates))
    checks.explain_failure(data, result.cost)
    return result


@array_function
def change_probabilities(
    y: ArrayLike,
    n_changes: int,
    temperature: ArrayLike,
    *,
    row_weights: ArrayLike | None = None,
    log: bool = False,
) -> Float[Array, " n-1"]:
    """Return each split's chance of being a change, if a partition has weight exp(-RSS / T).

    Entry i is for u = i + 1, and the entries add up to k. They are differentiable, and tend to the
    changes of `least_squares` as T falls to zero. The time is O(n^2 (k + d)).

    This is a profile likelihood, not a posterior. The means are fitted, so with many panels it is
    sure of some split even in pure noise. `change_posterior` and `detect` are not.

    Args:
        y: The data, of shape (n, d) or (n,).
        n_changes: k, the number of changes in every partition.
        temperature: T, in the units of the sum of squares. Twice the noise's variance gives the
            likelihood.
        row_weights: As for `cusum`.
        log: Return logarithms, which keep their value and gradient where a chance underflows.

    Example:
        >>> chances = jaxseg.change_probabilities([0.0, 0.0, 1.0, 2.0, 2.0], 1, 0.1)
        >>> chances.round(2).tolist()
        [0.0, 0.5, 0.5, 0.0]
    """
    data, x, _, mass = load(y, row_weights)
    kept = len(x) if mass is None or checks.is_traced(mass) else np.count_nonzero(mass)
    count = checks.change_count(n_changes, kept)
    heat = checks.scalar(temperature, "temperature", checks.is_positive, "positive")
    _require_time(x, len(x), _SOFT_STEPS * count, "change_probabilities", "split the rows")
    logs = log_probabilities(x, mass, jnp.asarray(heat, x.dtype), count)
    chances = jnp.exp(logs)
    checks.explain_failure(data, chances)
    return logs if log else chances
