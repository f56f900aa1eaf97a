"""Segmenting other panels than were given: derived ones, or those less covariates of their own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxseg._core.means import zeroed
from jaxseg._detect import derived
from jaxseg._fits.design import pseudo_inverse
from jaxseg._fits.estimate import Request
from jaxseg._fits.panels import OwnTerms, Structure
from jaxseg._input.sources import Source
from jaxseg._method import known_terms
from jaxseg._method.accumulate import Opened
from jaxseg._method.default import stretchwise
from jaxseg._runtime import checks, limits

_COPIES = 8  # of the panels that are made, in float64
_ROUNDS = 2  # of backfitting: the first fit's error can pass for a trend
_NOTES = {
    "regression": "each panel's level and coefficients",
    "covariance": "the products of all pairs of centred panels",
    "distribution": "whether a value lies in each fifth of its panel's values",
}


def are_own(covariates: Any) -> bool:
    return len(getattr(covariates, "shape", ())) == 3


def _values(source: Source, work: str) -> np.ndarray:
    if not source.repeatable:
        raise ValueError(f"{work} needs the panels themselves; pass an array or a file")
    y = source.load(_COPIES, work).astype(float)
    checks.require_finite(y, allow_nan=True)
    return y


def _own(covariates: Any, source: Source, shape: tuple[int, ...]) -> np.ndarray:
    x = derived.regressors(np.asarray(checks.numbers(covariates, "covariates"), float), shape)
    checks.whole(x.shape[2], "the number of covariates", 1, known_terms.MOST_COVARIATES)
    checks.values(x, "covariates", lambda x: ~np.isinf(x), "finite, or NaN if missing")
    return x if source.order is None else x[source.order]


def derived_from(source: Source, change: str, covariates: Any) -> Source:
    """Return the panels whose means change. They use up the covariates."""
    y = _values(source, f'change="{change}"')
    x = None
    terms = list[str]()
    if change == "regression" and are_own(covariates):
        x = _own(covariates, source, y.shape)
        terms = [f"covariate {i}" for i in range(x.shape[2])]
    elif change == "regression":
        known = known_terms.named(covariates, source)
        if not known:
            raise ValueError('change="regression" needs covariates (--covariate) to regress on')
        x = np.column_stack(list(known.values()))[:, None]
        terms = list(known)
        checks.values(x, "covariates", lambda x: ~np.isinf(x), "finite, or NaN if missing")
    elif covariates is not None or source.covariates.keys() - {"gc", "mappability"}:
        raise ValueError(f'change="{change}" takes no covariates; pass the residuals from them')
    count = derived.count(change, y.shape[1], len(terms))
    work = f'change="{change}", which makes {count:,} panels,'
    limits.require_memory(8 * _COPIES * len(y) * count, work, "give fewer panels")
    names = derived.names(change, source.names or range(y.shape[1]), terms)
    return dataclasses.replace(
        source.holding(derived.panels(change, y, x)),
        names=names,
        notes=(*source.notes, f"the panels here are {_NOTES[change]}"),
        covariates={},
        genome=None,
        weights=None,
        baf=None,
    )


def _coefficients(y: np.ndarray, x: np.ndarray, left: Callable[..., np.ndarray]) -> np.ndarray:
    """Regress what is `left` of each panel on what is left of its covariates: (p, d)."""
    is_missing = np.isnan(y) | np.isnan(x).any(axis=2)
    each = [zeroed(left(np.where(is_missing, np.nan, a))) for a in (y, *np.moveaxis(x, 2, 0))]
    units = np.sqrt(np.sum(zeroed(x) ** 2, axis=0)).T + 1e-300
    design = (np.array(each[1:]) / units[:, None]).transpose(2, 1, 0)
    # What the segments explain, or other covariates do, gets no coefficient.
    inverse = pseudo_inverse(design.mT @ design)
    return (inverse @ design.mT @ each[0].T[..., None])[..., 0].T / units


def less_own_terms(
    opened: Opened, source: Source, covariates: Any, request: Request
) -> tuple[Source, OwnTerms]:
    """Fit each panel's own covariates, then the changes, and the covariates given those.

    The first fit is to the steps from row to row, which a few changes hardly disturb.
    """
    y = _values(source, "covariates for each panel")
    x = derived.centred(_own(covariates, source, y.shape))
    terms = OwnTerms(x, _coefficients(y, x, lambda a: np.diff(a, axis=0)))
    of_level = request if request.change != "variance" else Request(times=request.times)
    for _ in range(_ROUNDS):
        rest = dataclasses.replace(opened, source=source.holding(y - terms.fitted()))
        estimate = stretchwise.run(rest, of_level)[0]
        fit = Structure.of(estimate, source.n, source.breaks, of_level).fit
        terms = OwnTerms(x, _coefficients(y, x, lambda a, fit=fit: fit(a).residuals))
    note = "each panel's own covariates were fitted, and pictures show the values less that fit"
    return dataclasses.replace(
        source.holding(y - terms.fitted()), notes=(*source.notes, note)
    ), terms
