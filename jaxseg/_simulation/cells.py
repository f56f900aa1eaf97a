"""One repetition of every cell of a grid, from a single set of draws."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import matmul
from jaxseg._cusum import schemes
from jaxseg._cusum.energy import partial_sums
from jaxseg._cusum.gram import Moments
from jaxseg._cusum.statistic import locate_change, peak
from jaxseg._runtime.blocks import float_type
from jaxseg._simulation import records
from jaxseg._simulation.model import Model, assemble, random_parts

Estimator = str | tuple[float, ...] | Callable[..., Any]  # a tuple holds weights, and is hashable
NAMES = ("auto", "exact", *schemes.NAMES)
MAX_GRAM_ROWS = 256


def _nested_grams(y: Float[Array, "m d"], widths: Sequence[int]) -> Float[Array, "widths m m"]:
    """Multiply each panel once: in runs of one size, none of which crosses a width."""
    size = min(max(np.diff([0, *widths])), 2 * -(-widths[-1] // len(widths)))
    spans = itertools.pairwise([0, *widths])
    starts, stops = np.transpose(
        [(at, stop) for low, stop in spans for at in range(low, stop, size)]
    )
    index = starts[:, None] + np.arange(size)
    runs = jnp.where((index < stops[:, None])[..., None], y.T[np.minimum(index, widths[-1] - 1)], 0)
    within = jnp.asarray(starts < np.array(widths)[:, None], y.dtype)
    return matmul(within, matmul(runs.mT, runs).reshape(len(runs), -1)).reshape(-1, len(y), len(y))


def _nested_moments(y: Float[Array, "n d"], widths: Sequence[int], rows: int) -> Moments:
    """Return the moments of the first d panels for each d. XLA drops those that go unused."""
    grain = math.gcd(*widths)
    within = jnp.asarray(np.arange(0, widths[-1], grain)[:, None] < widths, y.dtype)

    def total(x: Array) -> Array:
        grains = matmul(x.reshape(-1, grain), jnp.ones(grain, y.dtype))
        return matmul(grains.reshape(*x.shape[:-1], -1), within)

    sums = partial_sums(y)
    return Moments(
        _nested_grams(y[:rows], widths),
        jnp.diff(jnp.pad(total(sums), ((1, 1), (0, 0))), axis=0).T,
        jnp.asarray(widths, y.dtype),
        total(sums * sums).T,
        y.dtype,
    )


def _weights(estimator: str | tuple[float, ...], model: Model | None) -> schemes.Weights:
    if isinstance(estimator, tuple):
        return np.array(estimator)
    if estimator != "exact":
        return estimator
    if model is None:
        raise ValueError(
            'the "exact" weights need a Model; pass locate_change with your own weights'
        )
    return lax.rsqrt(model.partial_sum_variance())


def as_function(estimator: Estimator, model: Model | None) -> Callable[..., Any]:
    if callable(estimator):
        return estimator
    return functools.partial(locate_change, weights=_weights(estimator, model))


def is_traceable(estimator: Any, model: Model) -> bool:
    if not callable(estimator):
        return isinstance(estimator, str | tuple)
    y = jax.ShapeDtypeStruct((model.n, model.d), float_type())
    return records.is_traceable(
        functools.partial(records.called, estimator), y, jax.random.key(0), model
    )


def _from_moments(
    y: Float[Array, "n d"], model: Model, widths: Sequence[int], estimators: Sequence[Estimator]
) -> dict[int, Array]:
    """Locate the change for all weighting schemes and widths together, by estimator's number."""
    looks_at = {"banded": schemes.training_period(len(y), None)[1], "from_differences": len(y)}
    rows = {i: looks_at.get(str(e), 2) for i, e in enumerate(estimators) if not callable(e)}
    rows = {i: count for i, count in rows.items() if count <= MAX_GRAM_ROWS}
    if not rows:
        return {}
    weights = [_weights(estimators[i], model) for i in rows]  # type: ignore[arg-type]

    def locate(data: Moments) -> Array:
        w = jnp.stack([schemes.resolve(scheme, data) for scheme in weights])
        return jax.vmap(peak)(w * w * data.energy)

    located = jax.vmap(locate, out_axes=1)(_nested_moments(y, widths, max(rows.values())))
    return dict(zip(rows, located, strict=True))


def repetition(
    key: Array, models: Model, widths: Sequence[int], estimators: Sequence[Estimator]
) -> list[records.Record]:
    """Return each estimator's record on the stacked `models`, as (models, widths, ...)."""
    draws = random_parts(key, jax.tree.map(lambda x: x[0], models))

    def variant(model: Model) -> list[records.Record]:
        y = assemble(draws, model)
        located = _from_moments(y, model, widths, estimators)
        by_estimator = {i: {"change_points": x[:, None]} for i, x in located.items()}
        for i, estimator in enumerate(estimators):
            if i not in by_estimator:
                each = [
                    records.called(as_function(estimator, model), y[:, :d], key, model)
                    for d in widths
                ]
                by_estimator[i] = jax.tree.map(lambda *x: jnp.stack(x), *each)
        return [by_estimator[i] for i in range(len(estimators))]

    return lax.map(variant, models)
