"""The chance of a change at each split, by a forward and a backward sweep with a soft minimum."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import alike
from jaxseg._core.platforms import by_platform
from jaxseg._core.reduction import evaluate, reduced
from jaxseg._core.segments import Mass, Rows
from jaxseg._partitions import costs
from jaxseg._partitions.problem import blocks
from jaxseg._partitions.sweep import TILE, by_layers, sweep

_IMPOSSIBLE = 1e30  # stands for an infinite cost, whose differences would be NaN
_NEGLIGIBLE = 80  # in temperatures above the least cost
_EXTREME = 1e15


def _soft_min(values: Array, temperature: Array) -> Array:
    """Return -T log sum exp(-values / T) over the second axis."""
    values = jnp.minimum(values, _IMPOSSIBLE)
    least = lax.stop_gradient(jnp.min(values, axis=1, keepdims=True))
    counts = values - least < _NEGLIGIBLE * temperature
    weights = jnp.where(counts, jnp.exp(-jnp.where(counts, values - least, 0) / temperature), 0)
    return least[:, 0] - temperature * jnp.log(jnp.sum(weights, axis=1))


@jax.checkpoint
def _soft_min_plus(temperature: Array, best: Array, left: Array, right: Array) -> Array:
    values = jnp.concatenate([best[:, None, :], left[:, :, None] + right[None, :, :]], axis=1)
    return _soft_min(values, temperature)


def _by_rows(count: int, rows: Rows, group: Array, heat: Array) -> Float[Array, "count m-1"]:
    """Return the soft cost of 1, ..., `count` segments before each split."""
    tiles = costs.tiles(rows, group, 0 * heat, TILE)
    table = sweep(tiles, count, 0 * heat, functools.partial(_soft_min_plus, heat))[0]
    return jnp.moveaxis(table, 1, 0).reshape(count + 1, -1)[1:, 1 : len(group)]


def _by_layers(count: int, rows: Rows, group: Array, heat: Array) -> Float[Array, "count m-1"]:
    table = by_layers(rows, group, count, 0 * heat, lambda x: (_soft_min(x, heat), None))
    return table[0][:, : len(group) - 1]


def _log_probabilities(count: int, rows: Rows, temperature: Array) -> Array:
    merged = blocks(rows)
    m = len(merged.start)
    valid = jnp.isfinite(rows.scale) & (temperature > 0)
    heat = jnp.clip(temperature / rows.scale / rows.scale, 1 / _EXTREME, _EXTREME)

    def before(order: Array) -> Array:
        terms, mass = jax.tree.map(lambda x: x[order], merged.rows[:2])
        return by_platform(
            Rows(terms, mass, rows.scale),
            merged.group,
            heat,
            sequential=functools.partial(_by_rows, count),
            parallel=functools.partial(_by_layers, count),
            like=jnp.zeros((count, m - 1), heat.dtype),
        )

    forward, backward = lax.map(before, jnp.stack([jnp.arange(m), jnp.arange(m)[::-1]]))
    # Change j has j segments before it. Each is normalised apart, so rounding does not add up.
    totals = jnp.minimum(forward + backward[::-1, ::-1], _IMPOSSIBLE)
    least = lax.stop_gradient(jnp.min(totals, axis=1, keepdims=True))
    counts = totals - least < _IMPOSSIBLE / 2 * jnp.minimum(heat, 1)
    scores = jnp.where(counts, -jnp.where(counts, totals - least, 0) / heat, -_IMPOSSIBLE)
    logs = jax.nn.logsumexp(jax.nn.log_softmax(scores, axis=1), axis=0)
    possible = merged.cuts(counts.any(axis=0), m)
    valid &= jnp.all(least < _IMPOSSIBLE / 2)
    return jnp.where(valid, jnp.where(possible, merged.cuts(logs, m), -jnp.inf), jnp.nan)


@functools.partial(jax.jit, static_argnames="count")
def log_probabilities(
    y: Float[Array, "n d"], mass: Mass, temperature: Float[Array, ""], count: int
) -> Float[Array, " n-1"]:
    y, mass, temperature = alike((y, mass, temperature))
    kernel = functools.partial(_log_probabilities, count)
    return evaluate(kernel, reduced(y, mass), y, mass, temperature)
