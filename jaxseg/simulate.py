"""Random panels with known changes, and Monte Carlo studies of estimators on them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxseg._detect.detect import detect
from jaxseg._runtime import checks
from jaxseg._runtime.route import Device, choose
from jaxseg._simulation.model import Model, draw
from jaxseg._simulation.records import Record
from jaxseg._simulation.sets import Batched
from jaxseg._simulation.study import MEMORY, Estimators, study
from jaxseg._simulation.tally import Wanted

if TYPE_CHECKING:
    import polars as pl

__all__ = ["Model", "draw", "monte_carlo"]


_COMPILED_FROM = 2000  # repetitions. For fewer, compiling `detect` would not pay.


def _detected(data: Float[Array, "sets n d"]) -> Record:
    detection = jax.vmap(detect)(data)
    return {"is_change": detection.is_change, "p_value": detection.p_value}


def _detected_in_turn(data: Float[Array, "sets n d"]) -> Record:
    each = list(map(detect, np.asarray(data)))
    return {name: np.stack([getattr(x, name) for x in each]) for name in ("is_change", "p_value")}


def monte_carlo(
    key: Array | int,
    model: Model | Callable[..., Any],
    estimators: Estimators = "standard",
    grid: Mapping[str, Iterable[Any]] | None = None,
    repetitions: int = 100,
    *,
    alpha: float | Sequence[float] = 0.05,
    null: Mapping[str, Any] | None = None,
    margin: float = 5,
    truth: Mapping[str, Any] | None = None,
    quantiles: Sequence[float] = (0.5, 0.9, 0.95, 0.99),
    raw: bool = False,
    memory: float = MEMORY,
    device: Device = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> "pl.DataFrame":
    """Measure estimators on every combination of some model parameters.

    All cells and estimators share their random draws, and a smaller d takes the first panels of
    the largest. That is what makes a grid fast. It also makes the cells' errors dependent:
    differences between cells are more precise than their standard errors suggest.

    Args:
        key: A JAX random key, or a seed.
        model: The design, whose fields the grid replaces. Or a generator, in JAX or not, from a key
            to `(y, change_points)`, which gets the grid's values as keywords.
        estimators: One, several, or a mapping from their names. Each is a function of the (n, d)
            data, in JAX or on the host. It also gets a `key` or the cell's `model` if it has an
            argument of that name. It returns change points, which -1 may pad; a result such as
            `detect`'s, `cusum_test`'s or `segment`'s; or a dict with some of "change_points",
            "is_change", "p_value", "statistic" and "set" (change points, or a mask of splits). A
            weighting scheme's name, or "exact" for the true weights, stands for `locate_change` and
            is much faster over a grid of d. "auto" stands for the changes of `detect`.
        grid: The values to try for each of some fields of the model.
        repetitions: How many data sets each cell gets.
        alpha: The level at which a p-value rejects, or several.
        null: Settings under which nothing changes, such as `{"jump": 0}`. Each cell is run with
            them too, for its `size` and its `size_adjusted_power`.
        margin: The rows by which a change may be off and still count towards `f1`.
        truth: The true values of further outputs in an estimator's dict, for their bias and RMSE.
            Each is a number, or a function that gets the grid's values as keywords.
        quantiles: Those to report of a statistic.
        raw: Return a row for each repetition, with its `truth` and all that the estimator gave.
        memory: Bytes that the data may take on a device. It does not affect the results.
        device: As for `segment`, counting the values of all data sets.
        mesh: Devices to split the repetitions over. It does not affect the results.
        progress: Show a bar on standard error after two seconds.

    Returns:
        A Polars frame with a row for each cell, estimator and `output` (its first, second, ...
        change point). `accuracy` is the share of repetitions in which every change is right;
        with jitter, any of the places where panels change is right. `mean` and `std` leave out
        the `failures`: -1, NaN, an exception, or a wrong number from an estimator that chooses it.
        The manual lists the [other columns](simulation.md#the-columns). Those that
        end in `_se` are Monte Carlo standard errors.

    Example:
        >>> model = jaxseg.simulate.Model(n=30, d=500, changes=20, phi=-1.0, variance=9.0)
        >>> table = jaxseg.simulate.monte_carlo(0, model, ["standard", "exact"])
        >>> table["accuracy"].round().to_list()
        [0.0, 1.0]
    """
    few = checks.whole(repetitions, "repetitions", 1) < _COMPILED_FROM
    default = _detected_in_turn if few and not choose(device, 0).is_asked else _detected
    levels = np.ravel(checks.values(alpha, "alpha", lambda x: (x > 0) & (x < 1), "between 0 and 1"))
    checks.whole(len(levels), "the number of levels", 1)
    checks.scalar(margin, "margin", lambda x: x >= 0, "non-negative")
    shares = checks.values(quantiles, "quantiles", lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
    wanted = Wanted(levels.tolist(), np.ravel(shares).tolist(), raw, margin, truth or {}, null)
    given = key, model, estimators, grid, repetitions, memory, mesh, progress
    return study(*given, Batched(default), wanted, device)
