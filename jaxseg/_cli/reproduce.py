"""The paper's seven experiments."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import polars as pl
from matplotlib.figure import Figure

import jaxseg
from jaxseg import theory, weights
from jaxseg._output.plots import canvas, paper
from jaxseg._runtime import files
from jaxseg.simulate import Model, draw, monte_carlo

PHIS = [-2.0, -1.0, -0.5, 0.0, 1.0]
PANELS = [*range(50, 2000, 100), 2000]
EPIDEMIC_PANELS = [10, 30, 90, 250, 700, 2000]
SCHEMES = {
    "standard": "standard",
    "exact": "exact",
    "estimated": "estimated",
    "banded_centered": "banded",
}
_Result = tuple[pl.DataFrame, Figure]


def _path(seed: int) -> _Result:
    y = draw(seed, Model(100, 50, 50))
    path = jaxseg.lasso_path(y, np.geomspace(float(jaxseg.max_penalty(y)), 30, 300))
    step, row = np.nonzero(np.asarray(path.is_change))
    table = pl.DataFrame({"penalty": np.asarray(path.penalties)[step], "change_point": row + 1})
    return table, paper.path(
        table, "Figure 1: the change set along the path (n = 100, d = 50, u = 50)", 100
    )


def _critical(seed: int) -> _Result:
    def rescaled(curve: jax.Array) -> np.ndarray:
        return np.asarray((curve - curve.min()) / (curve.max() - curve.min()))

    y = draw(seed, Model.paper(d=10_000, phi=-3.0))
    variance = theory.ma1_variance(100, -3.0)
    ratio = theory.noise_to_change_ratio(100, 9 * (1 + 3**2) * 2)
    schemes = {
        "simple": weights.simple(100),
        "standard": weights.standard(100),
        "exact": weights.ma1(100, -3.0),
    }
    table = pl.concat(
        pl.DataFrame(
            {
                "weights": name,
                "i": np.arange(1, 100),
                "statistic": rescaled(jaxseg.cusum(y, w)),
                "critical": rescaled(theory.critical_function(100, 70, ratio, w, variance)),
            }
        )
        for name, w in schemes.items()
    )
    return table, paper.critical_curves(table, "Figure 2: u = 70, φ = -3, θ = 1, d = 10,000")


def single_change_grid(seed: int, repetitions: int) -> pl.DataFrame:
    grid: dict[str, list] = {"changes": [55, 90], "phi": PHIS, "d": PANELS}
    return monte_carlo(seed, Model.paper(), SCHEMES, grid, repetitions)


def _single(table: pl.DataFrame, number: int, u: int) -> _Result:
    cells = [("accuracy", name) for name in SCHEMES]
    cells += [(measure, name) for measure in ("mean", "std") for name in ("standard", "exact")]
    table = table.filter(changes=u)
    return table, paper.by_dependence(table, f"Figure {number}: one change at u = {u}", cells)


def _compared(table: pl.DataFrame, title: str) -> _Result:
    return table, paper.by_dependence(
        table, title, [("accuracy", "standard"), ("accuracy", "exact")]
    )


def _varying(seed: int, repetitions: int) -> _Result:
    table = monte_carlo(
        seed, Model.paper(jitter=2), ["standard", "exact"], {"phi": PHIS, "d": PANELS}, repetitions
    )
    return _compared(table, "Figure 5: each panel changes at 68 or 72")


def _epidemic(seed: int, repetitions: int) -> _Result:
    estimators: dict[str, Callable[..., jax.Array]] = {
        "standard": lambda y: jaxseg.group_fused_lars(y, 2).change_points,
        "exact": lambda y, model: (
            jaxseg.group_fused_lars(y, 2, weights.ma1(100, model.phi)).change_points
        ),
    }
    grid: dict[str, list] = {"phi": [-3.5, *PHIS], "d": EPIDEMIC_PANELS}
    table = monte_carlo(seed, Model(changes=[55, 80], epidemic=True), estimators, grid, repetitions)
    return _compared(table, "Figure 6: an epidemic change over (55, 80], by LARS")


def _smoothed(seed: int, repetitions: int) -> _Result:
    estimators: dict[str, str | Callable[..., jax.Array]] = {
        "exact": "exact",
        "estimated": "estimated",
        "smoothed": lambda y: jaxseg.locate_change(
            y, weights.smooth(weights.estimated(y), "convex")
        ),
    }
    grid: dict[str, list] = {
        "phi": [-0.3, 0.5],
        "variance": (2.0 ** np.arange(-3, 6.5, 0.5)).tolist(),
        "d": [10, 200],
    }
    table = monte_carlo(seed, Model(50, changes=37), estimators, grid, repetitions)
    return table, paper.by_variance(
        table, "Figure 7: convex smoothing of estimated weights (n = 50, u = 37)"
    )


def _figures(seed: int, repetitions: int) -> Iterator[_Result]:
    yield _path(seed)
    yield _critical(seed)
    grid = single_change_grid(seed, repetitions)
    yield _single(grid, 3, 55)
    yield _single(grid, 4, 90)
    for experiment in (_varying, _epidemic, _smoothed):
        yield experiment(seed, repetitions)


def reproduce(folder: Path, seed: int, repetitions: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for number, (table, picture) in enumerate(_figures(seed, repetitions), 1):
        stem = folder / f"figure{number}"
        files.write_table(table, stem.with_suffix(".csv"))
        canvas.save(picture, stem.with_suffix(".png"))
        print(f"wrote {stem}.png and .csv ({number} of 7)", file=sys.stderr)
