"""Changes of regression, covariance and distribution, as changes of mean in derived panels."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
from jaxtyping import Float

from jaxseg._core.eager import Array
from jaxseg._core.forms import divide, matmul, namespace, root
from jaxseg._detect.inference import Kind

Derived = Literal["regression", "covariance", "distribution"]
Change = Literal[Kind, Derived]
DERIVED = get_args(Derived)
CHANGES = get_args(Change)
_EDGES = np.linspace(0, 1, 6)  # of the bins, as shares of each panel's values


def centred(y: Array) -> Array:
    """Subtract the mean of the observed values down the rows."""
    xp = namespace(y)
    seen = y == y
    total = xp.where(seen, y, 0).sum(axis=0, keepdims=True)
    return y - divide(total, seen.sum(axis=0, keepdims=True).astype(y.dtype))


def _scores(y: Float[Array, "n d"], x: Float[Array, "n d p"]) -> Float[Array, "n d p+1"]:
    """Return each row's pull on the intercept and the coefficients, plus their overall values.

    A segment's mean of these is one Newton step towards its own fit (Zeileis and Hornik 2007).
    """
    xp = namespace(y, x)
    seen = ((y == y) & (x == x).all(axis=2))[..., None]
    x = xp.where(seen, centred(xp.where(seen, x, np.nan)), 0)
    x = xp.concatenate([seen.astype(x.dtype), x], axis=2).swapaxes(0, 1)  # (d, n, p+1)
    y = xp.where(seen, y[..., None], 0).swapaxes(0, 1)
    count = seen.sum(axis=0).astype(x.dtype)[..., None]
    units = xp.sqrt(divide((x * x).sum(axis=1, keepdims=True), count))
    x = divide(x, units)
    inverse = xp.linalg.pinv(divide(matmul(x.mT, x), count), rtol=1e-5, hermitian=True)
    overall = matmul(inverse, divide(matmul(x.mT, y), count))
    pulls = matmul(x * (y - matmul(x, overall)), inverse)
    return xp.where(seen, divide(overall.mT + pulls, units).swapaxes(0, 1), np.nan)


def _products(y: Float[Array, "n d"]) -> Float[Array, "n pairs"]:
    first, second = np.triu_indices(y.shape[1])
    x = centred(y)
    return x[:, first] * x[:, second]


def searched(change: str, derived: Array) -> Array:
    """Return what changes are looked for in: products are so skewed that their roots tell more."""
    if change != "covariance":
        return derived
    return root(derived) - root(-derived)


def _bins(y: Float[Array, "n d"]) -> Float[Array, "n d bins"]:
    """Return whether each value lies in each fifth of its panel's values."""
    xp = namespace(y)
    seen = y == y
    filled = xp.where(seen.any(axis=0, keepdims=True), y, 0)  # an empty panel has no quantiles
    quantiles = xp.nanquantile(filled, _EDGES[1:-1].astype(y.dtype), axis=0, method="lower")
    number = (y[..., None] > quantiles.T[None]).sum(axis=2, keepdims=True)
    is_inside = number == xp.arange(len(_EDGES) - 1, dtype=number.dtype)[None, None]
    return xp.where(seen[..., None], is_inside.astype(y.dtype), np.nan)


def count(change: str, d: int, covariates: int) -> int:
    """Return how many panels are derived from d."""
    each = {
        "regression": covariates + 1,
        "covariance": (d + 1) / 2,
        "distribution": len(_EDGES) - 1,
    }
    return round(d * each.get(change, 1))


def panels(change: str, y: Float[Array, "n d"], covariates: Array | None) -> Float[Array, "n m"]:
    """Return panels whose means are the coefficients, the covariances, or the shares of bins."""
    if change == "covariance":
        return _products(y)
    return (_scores(y, covariates) if change == "regression" else _bins(y)).reshape(len(y), -1)


def names(change: str, given: Sequence[Any], covariates: Sequence[str]) -> list[str]:
    if change == "covariance":
        return [f"{given[i]} * {given[j]}" for i, j in np.transpose(np.triu_indices(len(given)))]
    if change == "regression":
        return [f"{name}: {term}" for name in given for term in ("level", *covariates)]
    bins = [f"{low:.0%} to {high:.0%}" for low, high in itertools.pairwise(_EDGES)]
    return [f"{name}: {part}" for name in given for part in bins]


def regressors(values: Any, shape: tuple[int, ...]) -> Float[Array, "n d p"]:
    """Return covariates that all panels share, or each panel's own, with three axes."""
    n, d = shape
    if values.ndim not in (1, 2, 3) or len(values) != n or values.shape[1:-1] not in ((), (d,)):
        raise ValueError(
            f"covariates has shape {values.shape}, and the data {n} positions and {d} panels; give "
            f"({n},) or ({n}, p) for all panels, or ({n}, {d}, p) for each panel's own"
        )
    return values if values.ndim == 3 else values.reshape(n, 1, -1)
