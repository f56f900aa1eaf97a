"""The group fused LASSO: one penalty, a path, and a search for a number of changes."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import root
from jaxseg._core.loading import Loaded, load
from jaxseg._core.segments import Mass
from jaxseg._cusum import schemes
from jaxseg._cusum.statistic import at_open_splits
from jaxseg._lasso import fit as fitting
from jaxseg._lasso import path
from jaxseg._lasso.solve import SOLVERS, Options, Solution, capacities
from jaxseg._runtime import checks, limits, route
from jaxseg._runtime.compiler import quick
from jaxseg._runtime.placement import array_function
from jaxseg._runtime.results import serializable

Solver = Literal["auto", "newton", "fista"]
MAX_ITERATIONS = 1_000_000


@dataclasses.dataclass(frozen=True)
class _Certified:
    is_change: Bool[Array, "*m n-1"]
    gap: Float[Array, "*m"]
    converged: Bool[Array, "*m"]
    working_set_full: Bool[Array, "*m"]
    iterations: Int[Array, "*m"]

    @property
    def message(self) -> str:
        """What happened, and the remedy if the solver did not converge. Not for use under jit."""
        if np.all(self.converged):
            return "converged"
        if np.any(self.working_set_full):
            return "the working set is full: raise max_changes or the penalty"
        if np.any(np.isnan(self.gap)):
            return "invalid input: the data must be finite, the weights positive, the penalty >= 0"
        return "not converged: raise max_iterations or the tolerance, or use float64"


@serializable
@dataclasses.dataclass(frozen=True)
class LassoResult(_Certified):
    """The solution for one penalty.

    Attributes:
        signal: The fit U, shaped like the data.
        is_change: Whether rows i and i+1 of the fit differ, so u = i + 1. It is read off
            the multipliers, so a jump too small for `signal` to show still counts. It is right
            wherever |Q[i]| is further than the tolerance from its bound, on entering or leaving.
        objective: The value of the problem at `signal`.
        gap: The duality gap: the objective is at most this far above its minimum.
        converged: Whether the optimality conditions hold to the tolerance.
        working_set_full: Whether the solver stopped because it could hold no more changes.
        iterations: Newton and proximal steps in all.
        multipliers: z, with U[i+1] - U[i] = z[i] Q[i] for the dual Q. A warm start uses them.
    """

    signal: Float[Array, "n ..."]
    objective: Float[Array, ""]
    multipliers: Float[Array, " n-1"]


@serializable
@dataclasses.dataclass(frozen=True)
class LassoPath(_Certified):
    """`penalties`, and for each of them the change set and certificate of a `LassoResult`.

    `signals` holds the fits if they were asked for, and is otherwise None.
    """

    penalties: Float[Array, " m"]
    signals: Float[Array, "m n ..."] | None = None


@serializable
@dataclasses.dataclass(frozen=True)
class PenaltySearch(_Certified):
    """A `penalty` with its change set and certificate.

    `found` says whether it gives the wanted count. If not, it is the closest that was tried.
    """

    penalty: Float[Array, ""]
    found: Bool[Array, ""]

    @property
    def message(self) -> str:
        if np.all(self.found) or not np.all(self.converged):
            return super().message
        return (
            "no penalty was found that gives exactly this many changes (some enter together, or "
            "the data has fewer); take the closest, or use least squares"
        )


def _certificate(solution: Solution) -> tuple[Array, Array, Array, Array, Array]:
    return solution.z > 0, solution.gap, solution.converged, solution.full, solution.iterations


def options(
    shape: tuple[int, ...],
    solver: str = "auto",
    max_changes: int | None = None,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Options:
    checks.choice(solver, "solver", SOLVERS)
    if max_changes is not None:
        max_changes = min(checks.whole(max_changes, "max_changes", 1), shape[0] - 1)
    if tolerance is not None:
        tolerance = float(checks.scalar(tolerance, "tolerance", checks.is_positive, "positive"))
    return Options(
        solver, max_changes, tolerance, checks.whole(max_iterations, "max_iterations", 1)
    )


def _weights(weights: schemes.Weights, data: Loaded) -> Array:
    return schemes.resolve(weights, data.given if data.mass is None else data.y, data.mass)


def _restore(signal: Array, data: Loaded, shape: tuple[int, ...]) -> Array:
    """Put back the levels and the shape of the data as it was given."""
    if data.levels.ndim:
        signal = signal + data.levels.reshape((1,) * (signal.ndim - 1) + (-1,))
    return signal.reshape(signal.shape[:-2] + shape)


def _not_negative(x: np.ndarray) -> np.ndarray:
    return x >= 0


@jax.jit
def _radii(penalty: Array, w: Array) -> Array:
    return jnp.minimum(penalty, jnp.finfo(w.dtype).max ** 0.75)[..., None] / jnp.expand_dims(
        w, range(penalty.ndim)
    )


def fit(
    x: Array, mass: Mass, radius: Array, start: checks.AnyArray, settings: Options
) -> LassoResult:
    """Outside a trace, the stage for the full working set is compiled only if it is needed."""
    if checks.is_traced(x, mass, radius, start):
        fitted, solution = fitting.fit(x, mass, radius, start, settings)
    else:
        first = settings._replace(first_stage_only=len(capacities(len(x), settings)) > 1)
        outermost = quick(fitting.fit, route.device_of(x), "options")
        fitted, solution = outermost(x, mass, radius, start, first)
        if first.first_stage_only and solution.full:
            fitted, solution = outermost(x, mass, radius, start, settings)
    return LassoResult(*_certificate(solution), *fitted)


@array_function
def group_fused_lasso(
    y: ArrayLike,
    penalty: ArrayLike,
    weights: schemes.Weights = "standard",
    solver: Solver = "auto",
    *,
    row_weights: ArrayLike | None = None,
    warm_start: LassoResult | None = None,
    max_changes: int | None = None,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> LassoResult:
    """Minimise |y - U|^2 / 2 + penalty sum_i |U[i+1] - U[i]| / w(i) over U.

    The signal and the objective have forward and reverse derivatives of any order in `y`,
    `penalty`, `weights` and `row_weights`.

    Args:
        y: The data, of shape (n, d) or (n,).
        penalty: lambda >= 0. From `max_penalty` on, the fit is flat.
        weights: As for `cusum`.
        solver: "newton" (projected Newton), "fista" (accelerated proximal gradient), or "auto",
            which is Newton.
        row_weights: As for `cusum`. They weigh the rows of |y - U|^2. An ignored row gets the fit
            of the next row that counts, or else of the last.
        warm_start: The result for a nearby problem with as many rows.
        max_changes: The capacity of the working set: by default n-1.
        tolerance: The relative violation of the optimality conditions to stop at: by default
            1e-10 in float64 and 2e-6 in float32, or what rounding allows up to 1e-7 and 1e-3.
        max_iterations: The most Newton and proximal steps to take.

    Example:
        >>> fit = jaxseg.group_fused_lasso([0.0, 0.0, 3.0, 3.0], 1.0, "simple")
        >>> fit.signal.round(3).tolist(), fit.is_change.tolist()
        ([0.5, 0.5, 2.5, 2.5], [False, True, False])
    """
    data = load(y, row_weights)
    x = data.y
    w = _weights(weights, data)
    strength = jnp.asarray(
        checks.scalar(penalty, "penalty", _not_negative, "non-negative"), x.dtype
    )
    start = np.zeros(w.shape, w.dtype) if warm_start is None else warm_start.multipliers
    if start.shape != w.shape:
        raise ValueError(f"warm_start is for {start.shape[-1] + 1} rows, and the data has {len(x)}")
    settings = options(x.shape, solver, max_changes, tolerance, max_iterations)
    result = fit(x, data.mass, _radii(strength, w), start.astype(w.dtype), settings)
    checks.explain_failure(data.given, result.gap)
    return dataclasses.replace(result, signal=_restore(result.signal, data, np.shape(y)))


@array_function
def max_penalty(
    y: ArrayLike, weights: schemes.Weights = "standard", *, row_weights: ArrayLike | None = None
) -> Float[Array, ""]:
    """Return sqrt(max t(i)), the smallest penalty at which the LASSO finds no change.

    Example:
        >>> float(jaxseg.max_penalty([0.0, 0.0, 3.0, 3.0], "simple"))
        3.0
    """
    return root(jnp.max(at_open_splits(y, weights, row_weights)))


@array_function
def lasso_path(
    y: ArrayLike,
    penalties: ArrayLike | None = None,
    weights: schemes.Weights = "standard",
    solver: Solver = "auto",
    *,
    row_weights: ArrayLike | None = None,
    max_changes: int | None = None,
    signals: bool = False,
) -> LassoPath:
    """Return the change set for each penalty in turn, each solve starting from the last.

    Args:
        y: The data, of shape (n, d) or (n,).
        penalties: Best in falling order. The default is 50 from `max_penalty` to a twentieth of it.
        weights: As for `cusum`.
        solver: As for `group_fused_lasso`.
        row_weights: As for `cusum`.
        max_changes: As for `group_fused_lasso`.
        signals: Whether to return the fits too. They have derivatives, and take m times the
            data's memory.

    Example:
        >>> path = jaxseg.lasso_path([0.0, 0.0, 3.0, 4.0], [4.0, 1.0, 0.1], "simple")
        >>> path.is_change.sum(axis=1).tolist()
        [0, 1, 2]
    """
    data = load(y, row_weights)
    x = data.y
    w = _weights(weights, data)
    if penalties is None:
        penalties = max_penalty(x, w, row_weights=data.mass) * np.geomspace(
            1, 0.05, 50, dtype=x.dtype
        )
    grid = jnp.asarray(
        checks.values(penalties, "penalties", _not_negative, "non-negative"), x.dtype
    )
    if grid.ndim != 1:
        raise ValueError(f"penalties must be a vector, got shape {grid.shape}")
    if signals:
        size = 2 * len(grid) * x.size * x.dtype.itemsize
        limits.require_memory(size, f"a path of {len(grid)} signals", "ask for fewer penalties", x)
    settings = options(x.shape, solver, max_changes)
    fits, solution = path.path(x, data.mass, _radii(grid, w), settings, bool(signals))
    checks.explain_failure(data.given, solution.gap)
    grid += jnp.zeros_like(solution.gap)  # which puts it on the data's device
    return LassoPath(
        *_certificate(solution), grid, None if fits is None else _restore(fits, data, np.shape(y))
    )


def search(x: Array, mass: Mass, unit: Array, count: int, settings: Options) -> PenaltySearch:
    penalty, solution = path.search(x, mass, unit, count, settings)
    has_count = solution.converged & (jnp.sum((solution.z > 0) & (unit > 0)) == count)
    return PenaltySearch(*_certificate(solution), penalty, has_count)


@array_function
def penalty_for_changes(
    y: ArrayLike,
    n_changes: int,
    weights: schemes.Weights = "standard",
    solver: Solver = "auto",
    *,
    row_weights: ArrayLike | None = None,
    max_changes: int | None = None,
) -> PenaltySearch:
    """Search, from the largest penalty down, for one that gives exactly `n_changes` changes.

    The count is not monotone in the penalty and can skip values, so check `.found`. The search
    tries shares of `max_penalty`, and `.penalty` has the derivative of that share of it.

    Example:
        >>> search = jaxseg.penalty_for_changes([0.0, 0.0, 3.0, 3.0, 0.0, 0.0], 1)
        >>> bool(search.found)  # the two changes enter together
        False
    """
    data = load(y, row_weights)
    x = data.y
    w = _weights(weights, data)
    count = checks.change_count(n_changes, len(x))
    result = search(x, data.mass, 1 / w, count, options(x.shape, solver, max_changes))
    checks.explain_failure(data.given, result.gap)
    return result
