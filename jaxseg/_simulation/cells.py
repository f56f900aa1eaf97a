"""One repetition of every cell of a grid, from a single set of draws."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxseg._arrays import schemes
from jaxseg._arrays.single import locate_change
from jaxseg._core import checks
from jaxseg._core.forms import matmul
from jaxseg._core.gram import Moments
from jaxseg._simulation.model import Model, assemble, random_parts

Estimator = str | tuple[float, ...] | Callable[..., Any]
SCHEMES = ("exact", *schemes.NAMES)
_MAX_GRAM_ROWS = 256


def _nested_moments(x: Float[Array, "d n"], widths: Sequence[int]) -> Moments:
    """Return the moments of the first d panels for each d, multiplying each panel once."""
    size = -(-widths[-1] // len(widths))
    size = min(max(np.diff([0, *widths])), 2 * size)
    runs = [
        (start, stop)
        for low, stop in zip([0, *widths], widths, strict=False)
        for start in range(low, stop, size)
    ]
    index = np.array([start + np.arange(size) for start, _ in runs])
    inside = index < np.array([stop for _, stop in runs])[:, None]
    chunks = x[np.minimum(index, len(x) - 1)]
    chunks = jnp.where(inside[..., None], chunks - jnp.mean(chunks, axis=-1, keepdims=True), 0)
    within = jnp.asarray(index[:, 0] < np.array(widths)[:, None], x.dtype)
    grams = matmul(within, matmul(chunks.mT, chunks).reshape(len(runs), -1))
    return Moments(
        grams.reshape(-1, x.shape[1], x.shape[1]),
        matmul(within, chunks.sum(axis=1)),
        jnp.asarray(widths, x.dtype),
    )


def _as_function(estimator: Estimator, model: Model) -> Callable[[Any], Any]:
    if isinstance(estimator, str):
        checks.choice(estimator, "estimator", SCHEMES)
        weights: Any = estimator
        if estimator == "exact":
            weights = lax.rsqrt(model.partial_sum_variance())
        return lambda data: locate_change(data, weights)
    if isinstance(estimator, tuple):  # given weights, in a form that jit can take as static
        return lambda data: locate_change(data, np.array(estimator))
    if not callable(estimator):
        raise TypeError(
            f"an estimator is a function of the data or a scheme's name, got {estimator!r}"
        )
    if "model" in inspect.signature(estimator).parameters:
        return lambda y: estimator(y, model=model)
    return estimator


def uses_moments(n: int, widths: Sequence[int]) -> bool:
    return len(widths) > 1 and n <= _MAX_GRAM_ROWS


def repetition(
    key: Array, models: Model, widths: Sequence[int], estimators: Sequence[Estimator]
) -> list[Array]:
    """Return each estimator's results on the stacked `models`, as (models, widths, outputs)."""
    draws = random_parts(key, jax.tree.map(lambda x: x[0], models))

    def variant(model: Model) -> list[Array]:
        x = assemble(draws, model)
        moments = _nested_moments(x, widths) if uses_moments(model.n, widths) else None
        results = []
        for estimator in estimators:
            estimate = _as_function(estimator, model)
            if moments is not None and not callable(estimator):
                found = jax.vmap(estimate)(moments)
            else:
                found = jnp.stack([jnp.asarray(estimate(x[:d].T)) for d in widths])
            results.append(found.reshape(len(widths), -1))
        return results

    return lax.map(variant, models)
