"""Planning a study: is the estimate consistent, and how many panels does it need?"""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from jaxseg._cusum import schemes
from jaxseg._runtime import checks
from jaxseg._simulation.model import Model, jumps
from jaxseg._simulation.study import study
from jaxseg._theory.limits import critical_peak, noise_to_change_ratio

if TYPE_CHECKING:
    import polars as pl


@dataclasses.dataclass(frozen=True)
class Plan:
    """The answer of `plan`.

    Attributes:
        consistent: Whether the estimate tends to the true change as panels are added.
        limit: Where it tends to.
        panels: The fewest panels tried from which on the accuracy was reached, or None.
        table: The simulated accuracies, as from `monte_carlo`.
    """

    consistent: bool
    limit: int
    panels: int | None
    table: "pl.DataFrame"


def plan(
    model: Model,
    weights: schemes.Weights = "exact",
    accuracy: float = 0.9,
    *,
    max_panels: int = 20_000,
    repetitions: int = 200,
    key: Array | int = 0,
) -> Plan:
    """Say whether a weighting is consistent for a design, and simulate how many panels it needs.

    Args:
        model: A design with one change at the same place in all panels. Its d is ignored. The
            verdict on consistency assumes that factors fade, as the paper's do.
        weights: A vector, "simple", "standard", or "exact" for the model's own.
        accuracy: The wanted chance of finding exactly the true change.
        max_panels: The most panels to try. The numbers tried grow by a quarter each.
        repetitions: Data sets for each number of panels.
        key: A JAX random key, or a seed.
    """
    checks.scalar(accuracy, "accuracy", lambda x: (x > 0) & (x <= 1), "between 0 and 1")
    if (
        np.size(model.changes) != 1
        or model.jitter
        or np.ndim(model.jump)
        or model.missing is not None
    ):
        raise ValueError(
            "plan needs a model with one change of one size, without jitter or missing values"
        )
    model = dataclasses.replace(model, d=checks.whole(max_panels, "max_panels", 2))
    u = int(np.ravel(model.changes)[0])
    ratio = noise_to_change_ratio(model.n, 1.0, jumps(model))
    limit = int(critical_peak(model.n, u, ratio, weights, model.partial_sum_variance()))
    steps = int(np.log(max_panels) / np.log(1.25)) + 1
    grid = np.unique(np.geomspace(1, max_panels, steps).round().astype(int)).tolist()
    estimator: Any = weights if isinstance(weights, str) else tuple(np.asarray(weights).tolist())
    table = study(key, model, {"cusum": estimator}, {"d": grid}, repetitions)
    reached = np.minimum.accumulate(table["accuracy"].to_numpy()[::-1])[::-1] >= accuracy
    return Plan(limit == u, limit, grid[int(reached.argmax())] if reached.any() else None, table)
