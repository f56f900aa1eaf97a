"""The default method from end to end: standardize, search, and describe what was found."""

import numpy as np

from jaxseg._analysis.auto.distances import Distances
from jaxseg._analysis.auto.panels import GappedPanels, Panels
from jaxseg._analysis.auto.search import search
from jaxseg._analysis.auto.variogram import Variogram
from jaxseg._analysis.auto.views import View
from jaxseg._analysis.cohort import Cohort
from jaxseg._analysis.estimate import Estimate, Noise
from jaxseg._core.standardize import standardize
from jaxseg._runtime import checks, limits

_COPIES = 8  # of long data, alive at once
_VECTORS = 150  # numbers for each row, whatever the number of panels
_FAINT = 0.03  # a correlation below this is described as none


def _require_values(observed: float, panels: int) -> None:
    if observed < 3 * panels:
        raise ValueError(
            "nearly every value is missing (NaN): no panel varies over three or more values"
        )


def _wide(cohort: Cohort) -> tuple[View | None, np.ndarray, int, int]:
    sums = cohort.sums(["distances"])
    count, usable = int(sums["count"]), int(sums["usable"])
    rows = np.flatnonzero(np.diagonal(sums["pairs"]))
    if not usable:
        _require_values(count * cohort.source.n - int(sums["gaps"]), count)
        return None, rows, count, usable
    pairs = sums["pairs"][np.ix_(rows, rows)]
    half = sums["distances"][np.ix_(rows, rows)] * (usable / 2 / np.maximum(pairs, 1))
    share = np.minimum(pairs / np.triu(pairs, 1).max(), 1)
    return Distances(half, None if share.min() == 1 else share, usable), rows, count, usable


def _long(cohort: Cohort) -> tuple[View | None, np.ndarray, int, int]:
    n, d = cohort.source.n, cohort.source.d or 1
    limits.require_gram(
        d, 4, 'use method="lars" or "lasso" for data that is both this long and this wide', "panels"
    )
    y = cohort.source.load(_COPIES + _VECTORS // d, 'method="auto"').astype(np.float64)
    gaps = not np.isfinite(y).all()
    if gaps:
        checks.require_finite(y, allow_nan=True)
    x, usable = map(np.asarray, standardize(y, gaps))
    if not usable.any():
        _require_values(np.sum(~np.isnan(y)), d)
    x, rows = x if usable.all() else x[:, usable], np.arange(n)
    if gaps:
        rows = np.flatnonzero(~np.isnan(x).all(axis=1))
        x = x[rows]
    view = (GappedPanels if gaps and np.isnan(x).any() else Panels)(x) if usable.any() else None
    return view, rows, d, int(usable.sum())


def _serial(noise: Variogram, error: float) -> str:
    if np.abs(1 - noise.values[1 : noise.reach + 1] / noise.values[noise.reach]).max() < max(
        _FAINT, 2 * error
    ):
        return "uncorrelated"
    if noise.rate is None:
        return f"MA({noise.order - 1})"
    if noise.order and abs(noise.rate) < 0.2:
        return f"MA({noise.order})"
    if noise.rate > 0.995:
        return "like a random walk"
    return f"ARMA(1, {noise.order})" if noise.order else "AR(1)"


def run(
    cohort: Cohort, count: int | None, alpha: float, min_size: int, confidence: float
) -> Estimate:
    n = checks.panel_shape((cohort.source.n,), min_rows=3)[0]
    view, rows, panels, usable = (_wide if cohort.is_wide else _long)(cohort)
    notes = [f"{panels - usable:,} constant or empty panels were set aside"] * (usable < panels)
    if view is None:
        none = np.zeros(0, int)
        notes = ["the data are constant, so there is no change"]
        return Estimate(
            none,
            panels,
            lambda: np.zeros(n - 1),
            tuple(notes),
            p_value=1.0,
            p_values=np.zeros(0),
            confidence_sets=[],
        )
    notes += [f"{n - len(rows):,} rows have no values"] * (len(rows) < n)
    breaks = np.searchsorted(rows, cohort.source.breaks)
    checks.change_count(count or 0, np.diff(np.union1d([0, view.n], breaks)), min_size)
    changes, p_value, in_doubt, evidence = search(view, breaks, alpha, min_size, count)
    if in_doubt:
        notes.append(
            "some rows stand out, but no change holds up, so the p-value is set just above alpha; "
            "look for a wild row (min_size=1 shows it) or a seasonal pattern"
        )
    parts = evidence.components
    # Empty rows were left out. A change among them is placed first, and may be at any of them.
    before = np.searchsorted(rows, np.arange(1, n))

    def statistic() -> np.ndarray:
        return evidence.profile(changes, np.union1d([0, view.n], breaks).astype(int))[before]

    rest, effective = parts[0].noise, float(parts[0].effective[0])
    sets = evidence.confidence_sets(changes, confidence)
    return Estimate(
        rows[changes.split - 1] + 1,
        panels,
        statistic,
        tuple(notes),
        p_value=p_value,
        p_values=evidence.change_p_values(changes) if sets else np.zeros(0),
        confidence_sets=[
            x if len(rows) == n else np.flatnonzero(np.isin(before, x)) + 1 for x in sets
        ],
        noise=Noise(
            _serial(rest, (effective * view.n) ** -0.5),
            rest.correlation,
            sum(part.view.panels for part in parts[1:]),
            effective,
        ),
        variogram=Variogram(
            np.pad(sum(part.noise.values for part in parts), (0, n - view.n), "edge"),
            reach=rest.reach,
            errors=None
            if rest.errors is None
            else np.pad(rest.errors, ((0, n - view.n), (0, 0)), "edge"),
        ),
    )
