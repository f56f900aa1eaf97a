"""The named methods, on the data as given."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxseg._core.reduction import is_wide, stand_in
from jaxseg._cusum import schemes
from jaxseg._cusum.energy import cusum_energy
from jaxseg._cusum.gram import moments
from jaxseg._cusum.statistic import peak
from jaxseg._fits.estimate import Estimate, Request
from jaxseg._lasso import group_fused
from jaxseg._lasso.lars import lars
from jaxseg._lasso.path import path
from jaxseg._method.accumulate import Opened
from jaxseg._partitions import least_squares
from jaxseg._partitions.problem import Constraints
from jaxseg._runtime import checks
from jaxseg._runtime.blocks import float_type
from jaxseg._runtime.route import Route

_PATH_STEPS = 80


@dataclasses.dataclass(frozen=True)
class _Problem:
    x: jax.Array | None  # the panels, or a few that stand in for them
    energy: np.ndarray
    weights: np.ndarray
    fell_back: bool
    n_panels: int


def _weights_between(weights: schemes.Weights, edges: np.ndarray) -> np.ndarray:
    """Weigh each stretch between breaks on its own, on a scale on which they compare."""
    n = edges[-1]
    if isinstance(weights, str) and weights not in schemes.FIXED:
        checks.choice(weights, "weights", schemes.NAMES)
        raise ValueError(
            f'{weights} weights are for one series; use method="auto", or chromosomes=False'
        )
    if not isinstance(weights, str) or weights == "simple":
        return np.asarray(schemes.fixed(weights, n, float))
    lengths = np.diff(edges)
    m = np.repeat(lengths, lengths)
    i = np.arange(1, n + 1) - np.repeat(edges[:-1], lengths)
    return np.sqrt(n * m / np.maximum(i * (m - i), 1))[:-1]


def _problem(opened: Opened, method: str, weights: schemes.Weights) -> _Problem:
    source = opened.source
    n = source.n
    edges = np.union1d([0, source.n], source.breaks).astype(int)
    estimated = isinstance(weights, str) and weights not in schemes.FIXED
    if (
        opened.is_wide
        and opened.summed is None
        and method == "cusum"
        and not estimated
        and len(edges) == 2
    ):
        w = np.asarray(schemes.fixed(weights, n, float))
        sums = opened.sums(["cusum"])
        return _Problem(None, sums["energy"], w, False, int(sums["count"]))
    data: schemes.Data
    if opened.is_wide and (is_wide((n, n + 1)) or not source.in_memory or opened.mesh):
        sums = opened.sums(["moments"])
        # A summary may have been saved by a release that summed in float32.
        precision = np.dtype(float) if opened.summed is None else float_type(source.dtype)
        data = moments(sums["gram"], sums["row_sums"], sums["count"], precision)
        x = np.asarray(jax.jit(stand_in)(sums["gram"]))
        count = int(sums["count"])
    else:
        data = x = source.load(3 if method == "cusum" else 12, f'method="{method}"').astype(
            np.float64
        )
        checks.require_finite(x)
        count = x.shape[1]
    if len(edges) > 2:
        parts = (x[a:b] - x[a] for a, b in itertools.pairwise(edges))
        x = np.concatenate([part - part.mean(axis=0) for part in parts])
        w = _weights_between(weights, edges)
        fell_back = False
    else:
        estimate = schemes.estimate(weights, data)
        w = np.asarray(estimate[0])
        fell_back = bool(estimate[1])
    energy = np.array(cusum_energy(x))
    checks.explain_failure(x, energy)
    energy[source.breaks - 1] = 0
    return _Problem(jnp.asarray(x), energy, w, fell_back, count)


def _lasso(
    x: jax.Array, unit: jax.Array, count: int | None, penalty: float | None, solver: str
) -> tuple[np.ndarray, float, list[str]]:
    settings = group_fused.options(x.shape, solver)
    if penalty is None:
        result: Any = group_fused.search(x, None, unit, count or 0, settings)
        penalty = float(result.penalty)
    else:
        result = group_fused.fit(x, None, penalty * unit, np.zeros(len(unit)), settings)
    if not result.converged:
        raise ValueError(f"the LASSO failed: {result.message}")
    points = np.flatnonzero(result.is_change & (unit > 0)) + 1
    missed = count is not None and len(points) != count
    notes = [
        f"no penalty was found that gives exactly {count} changes; the closest gives {len(points)}"
    ]
    return points, penalty, notes * missed


def _least_squares(
    x: jax.Array, count: int | None, penalty: float | None, rules: Constraints, n_breaks: int
) -> np.ndarray:
    if count is None:
        return np.flatnonzero(least_squares.penalized(x, None, penalty or 0.0, rules).is_change) + 1
    partitions = least_squares.partitions(x, None, count + n_breaks, rules, False)
    least_squares.require_feasible(partitions.cost, count)
    return np.asarray(partitions.change_points)


def run(
    opened: Opened,
    method: str,
    request: Request,
    weights: Any,
    penalty: Any,
    solver: Any,
    candidates: Any,
) -> Estimate:
    if penalty is not None:
        valid = "non-negative and finite"
        penalty = float(checks.scalar(penalty, "penalty", lambda x: (x >= 0) & (x < np.inf), valid))
    count = 1 if method == "cusum" and request.count is None else request.count
    solver = solver or "auto"
    min_size = request.min_size
    problem = _problem(opened, method, "standard" if weights is None else weights)
    breaks = opened.source.breaks
    n = opened.source.n
    t = problem.weights**2 * problem.energy
    is_break = np.isin(np.arange(1, n), breaks)
    x = problem.x
    unit = np.where(is_break, 0, 1 / problem.weights)
    notes = [
        "the estimated variances were not all positive, so standard weights were used"
    ] * problem.fell_back
    if not t.any() or count == 0:
        points = np.zeros(0, int)
        notes += ["the data are constant, so there is no change"] * (not t.any())
    elif method == "cusum" or x is None:
        edges = np.union1d([0, n], breaks)
        u = np.arange(1, n)
        after = np.searchsorted(edges, u)
        points = np.array(
            [peak(t * (np.minimum(u - edges[after - 1], edges[after] - u) >= min_size))]
        )
    elif method == "lasso":
        points, penalty, more = _lasso(x, jnp.asarray(unit), count, penalty, solver)
        notes += more
    elif method == "lars":
        points = np.asarray(
            lars(x, jnp.asarray(problem.weights), is_break, count or 0).change_points
        )
        notes += ["the fit is exact with fewer changes than were asked for"] * bool(
            (points < 0).any()
        )
    else:
        rules = least_squares.constraints(n, min_size, candidates, is_break)
        points = np.setdiff1d(_least_squares(x, count, penalty, rules, len(breaks)), breaks)

    def lasso_path() -> tuple[np.ndarray, np.ndarray]:
        largest = np.sqrt(t.max())
        penalties = np.geomspace(
            largest, min(max(penalty or 0, largest / 100), largest / 2) / 2, _PATH_STEPS
        )
        with jax.enable_x64(True), Route(opened.source.accelerator).entered():
            z = path(x, None, penalties[:, None] * unit, group_fused.options((n,), solver))[1].z
            return penalties, (np.asarray(z) > 0) & ~is_break

    return Estimate(
        np.sort(points[points > 0]).astype(int),
        problem.n_panels,
        lambda: t,
        tuple(notes),
        penalty,
        problem.fell_back,
        lasso_path if method == "lasso" and t.any() else None,
    )
