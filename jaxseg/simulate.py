"""Random panels with known changes, and Monte Carlo studies of estimators on them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxseg._detect.detect import detect
from jaxseg._runtime import checks
from jaxseg._segment.segment import segment
from jaxseg._simulation.model import Model, draw
from jaxseg._simulation.study import MEMORY, Estimators, study

if TYPE_CHECKING:
    import polars as pl

__all__ = ["Model", "draw", "monte_carlo"]


_COMPILED_FROM = 2000  # repetitions. For fewer, compiling `detect` would not pay on a CPU.


def _detected(data: Float[Array, "sets n d"]) -> list[np.ndarray]:
    return [np.flatnonzero(marks) + 1 for marks in np.asarray(jax.vmap(detect)(data).is_change)]


def _segmented(data: Float[Array, "sets n d"]) -> list[np.ndarray]:
    return [segment(y, progress=False).change_points for y in np.asarray(data)]


def monte_carlo(
    key: Array | int,
    model: Model,
    estimators: Estimators = "standard",
    grid: Mapping[str, Iterable[Any]] | None = None,
    repetitions: int = 100,
    *,
    memory: float = MEMORY,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> "pl.DataFrame":
    """Measure estimators on every combination of some model parameters.

    All cells and estimators share their random draws, and a smaller d takes the first panels of
    the largest. That is what makes a grid fast. It also makes the cells' errors dependent:
    differences between cells are more precise than their standard errors suggest.

    Args:
        key: A JAX random key, or a seed.
        model: The design, whose fields the grid replaces.
        estimators: One, several, or a mapping from their names. Each is a JAX function from the
            (n, d) data to one or more change points, and also gets the cell's model if it has an
            argument named `model`. A weighting scheme's name, or "exact" for the true weights,
            stands for `locate_change` and is much faster over a grid of d. "auto" stands for
            `detect`, which fails where it finds a wrong number of changes.
        grid: The values to try for each of some fields of the model.
        repetitions: How many data sets each cell gets.
        memory: Bytes that the data may take on a device. It does not affect the results.
        mesh: Devices to split the repetitions over. It does not affect the results.
        progress: Show a bar on standard error after two seconds.

    Returns:
        A Polars frame with a row for each cell, estimator and `output` (its first, second, ...
        change point). `accuracy` is the share of repetitions in which every change is right;
        with jitter, any of the places where panels change is right. `mean` and `std` leave out
        the `failures` (-1 or NaN). Columns ending in `_se` are Monte Carlo standard errors.

    Example:
        >>> model = jaxseg.simulate.Model(n=30, d=500, changes=20, phi=-1.0, variance=9.0)
        >>> table = jaxseg.simulate.monte_carlo(0, model, ["standard", "exact"])
        >>> table["accuracy"].round().to_list()
        [0.0, 1.0]
    """
    few = checks.whole(repetitions, "repetitions", 1) < _COMPILED_FROM
    default = _segmented if few and jax.default_backend() == "cpu" else _detected
    return study(key, model, estimators, grid, repetitions, memory, mesh, progress, default)
