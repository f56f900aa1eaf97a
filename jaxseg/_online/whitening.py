"""From rows to residuals that are white, bounded and of unit variance while nothing changes.

A row loses its season, its common factors, which become channels of their own, and each channel's
AR(1). Each estimate learns from a row only after it was used on it, so the residuals are recursive
ones (Brown, Durbin and Evans 1975): an error in the baseline does not add up over a window.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jaxseg._core.forms import divide, matmul, namespace
from jaxseg._core.platforms import by_platform
from jaxseg._core.subspace import leading_subspace
from jaxseg._runtime.results import serializable

FACTORS = 4
MEMORY = 2.0**16  # the most rows that an estimate averages: float32 would lose smaller updates
_WILD, _LEARNED = 6.0, 3.0  # deviations, to which a value is clipped for testing and for learning
HELD = -1  # no new reading yet
STUCK = 1  # a fault
_YOUNG = 32  # values behind a mean, below which a far one is news, and must not teach it
_CONSTANT = 1e-6  # the scale of a panel that never varied, in its level or else in units
_CLIPS = np.geomspace(1.3, 4.5, 12)  # in mean absolute innovations
_KURTOSIS = 2.75  # that clipping brings the innovations down to


@serializable
class Model(NamedTuple):
    """What the training rows fix."""

    scale: Float[Array, " d"]
    frequencies: UInt32[Array, " harmonics"]  # in 2^-32 cycles a row, so the phase is exact
    directions: Float[Array, "factors d"]  # orthonormal, or zero
    clip: Float[Array, " channels"]
    shares: Float[Array, " channels"]  # of a degree of freedom, which add up to the panels'
    repeats: Float[Array, " d"]  # what a repeated value means: `HELD`, `STUCK`, or 0 for nothing


class Moments(NamedTuple):
    """Of each channel: the panels, then the factors."""

    rows: Array  # of the values behind the noise's moments
    fresh: Array  # of the values behind the means, which an alarm restarts; below 0 while settling
    mean: Array
    last: Array
    square: Array
    lagged: Array
    offset: Array  # the mean of the clipped innovations
    variance: Array
    third: Array
    residual: Array  # the last one


@serializable
class Estimates(NamedTuple):
    season: Float[Array, "waves d"]
    loadings: Float[Array, "factors d"]
    moments: Float[Array, "10 channels"]  # a `Moments`, as one array so that a call passes few


def _waves(model: Model, row: Array) -> Array:
    angles = (model.frequencies * row[..., None]).astype(model.scale.dtype) * (2 * np.pi / 2**32)
    return jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1) * 2**0.5


def _factors(directions: Array, x: Array, seen: Array) -> Array:
    return matmul(x, directions.T) / jnp.maximum(matmul(seen, directions.T**2), 0.1)


def _channels(panels: Array, factors: Array) -> Array:
    """A GPU pads inside the next kernel, where it would store a concatenation."""

    def padded(panels: Array, factors: Array) -> Array:
        return jnp.pad(panels, (0, len(factors))) + jnp.pad(factors, (len(panels), 0))

    like = jnp.append(panels, factors)
    return by_platform(panels, factors, sequential=jnp.append, parallel=padded, like=like)


def stacked(rows: Sequence[Array]) -> Array:
    """A GPU selects. Under vmap it would stack in another layout, and then copy that."""

    def selected(rows: Sequence[Array]) -> Array:
        number = lax.broadcasted_iota(np.int32, (len(rows), *rows[0].shape), 0)
        return lax.select_n(number, *(jnp.broadcast_to(row, number.shape) for row in rows))

    return by_platform(rows, sequential=jnp.stack, parallel=selected, like=jnp.stack(rows))


def autocorrelation(moments: Moments, d: int) -> Array:
    """Return each channel's, less its bias. The panels' are shrunk to their mean (James-Stein)."""
    correlations = moments.lagged / moments.square
    mean = jnp.mean(correlations[:d])
    error = jnp.mean(1 / moments.rows[:d])
    spread = jnp.maximum(
        jnp.mean((correlations[:d] - correlations[0]) ** 2) - (mean - correlations[0]) ** 2, 0
    )
    trust = 1 - error * (1 - mean**2) * (1 + 2 / d**0.5) / (spread + 1e-9)
    correlations = jnp.where(
        np.arange(len(correlations)) < d,
        mean + jnp.maximum(trust, 0) * (correlations - mean),
        correlations,
    )
    return jnp.clip(correlations + (1 + 3 * correlations) / moments.rows, -0.95, 1)


def _bounded(x: Array, shares: Array, seen: Array) -> Array:
    """Shrink a row that is loud as a whole, so that it takes more than one to raise an alarm."""
    count = jnp.sum(shares * seen, axis=-1, keepdims=True) + 1e-3
    bound = count + 2.5 * jnp.sqrt(2 * count)
    return x * jnp.sqrt(bound / jnp.maximum(jnp.sum(shares * x**2, axis=-1, keepdims=True), bound))


def _mean(x: Array, seen: Array) -> Array:
    return jnp.sum(x * seen, axis=0) / jnp.maximum(seen.sum(axis=0), 1)


def _follows(seen: Array) -> Array:
    """Return 1 for the values that have an innovation, which a channel's first has not."""
    return seen[1:] * (jnp.cumsum(seen, axis=0)[:-1] > 0)


def _directions(x: Array, seen: Array, count: int) -> Array:
    """Return the principal components of the innovations that pass the Marchenko-Pastur edge."""
    pairs = seen[1:] * seen[:-1]
    rows = seen.max(axis=1).sum()
    x = (x[1:] - divide(_mean(x[1:] * x[:-1], pairs), _mean(x**2, seen)) * x[:-1]) * _follows(seen)
    x = jnp.clip(divide(x, jnp.sqrt(_mean(x**2, seen[1:]))), -3, 3)
    x = divide(x, jnp.sqrt(jnp.sum(x**2, axis=0)))
    start = jax.random.normal(jax.random.key(0), (x.shape[1], count), x.dtype)
    basis = leading_subspace(lambda v: matmul(x.T, matmul(x, v)), start, 12)
    edge = (1 + jnp.sqrt(x.shape[1] / rows)) ** 2
    return (basis * (jnp.sum(matmul(x, basis) ** 2, axis=0) > 1.2 * edge)).T


def repeats_in(y: Any) -> tuple[Array, Array]:
    """Return what a repeated value means in each panel, and which values are no new readings.

    It means something only where the values that are new are all different, unlike counts.
    """
    xp = namespace(y)
    is_repeated = xp.pad(y[1:] == y[:-1], ((1, 0), (0, 0)))
    count = xp.isfinite(y).sum(axis=0)
    repeated = is_repeated.sum(axis=0)
    ordered = xp.sort(y, axis=0)
    distinct = count - xp.sum(ordered[1:] == ordered[:-1], axis=0)
    is_continuous = (distinct >= 0.9 * (count - repeated)) & (distinct >= 10)
    is_held = is_continuous & (repeated > 0.2 * count)
    # Values that were rounded come round again, and may then do so twice in a row.
    meaning = HELD * is_held + STUCK * (is_continuous & (distinct == count))
    return meaning.astype(y.dtype), is_repeated & is_held


def fitted(y: Float[Array, "n d"], frequencies: Array) -> tuple[Model, Estimates, Array]:
    """Return what the training rows show, and their centre. The last one is row number -1."""
    n, d = y.shape
    repeats, is_stale = repeats_in(y)
    seen = (jnp.isfinite(y) & ~is_stale).astype(y.dtype)
    centre = jnp.nan_to_num(jnp.nanmedian(jnp.where(seen > 0, y, jnp.nan), axis=0))
    x = jnp.where(seen > 0, y - centre, 0)
    limit = 12 * _mean(abs(x), seen)
    x = x.clip(-limit, limit)
    mean = _mean(x, seen)
    centre = centre + mean
    x = (x - mean) * seen
    model = Model(centre, frequencies, *[centre] * 4)
    waves = _waves(model, jnp.arange(-n, 0).astype(np.uint32)) * seen.max(axis=1, keepdims=True)
    season = jnp.zeros((waves.shape[1], d), y.dtype)
    if len(frequencies):
        present = seen.max(axis=1, keepdims=True)
        typical = _mean(waves, present)
        waves -= typical * present
        inverse = jnp.linalg.inv(matmul(waves.T, waves) + jnp.eye(len(season), dtype=y.dtype) / 100)
        for _ in range(4):  # with gaps, each pass takes the share that was observed
            change = matmul(inverse, matmul(waves.T, x))
            season = season + change
            x = x - matmul(waves, change) * seen
        centre -= matmul(typical, season)
    scale = jnp.sqrt(_mean(x**2, seen))
    scale = jnp.where(scale > 0, scale, _CONSTANT * jnp.where(centre == 0, 1, abs(centre)))
    x /= scale

    directions = _directions(x, seen, min(FACTORS, d - 1)) if d > 1 else x[:0]
    f = _factors(directions, x, seen)
    on = jnp.sum(directions**2, axis=1)
    loadings = divide(matmul(f.T, x), matmul(f.T**2, seen))
    x = jnp.hstack([x - matmul(f, loadings) * seen, f])
    seen = jnp.hstack([seen, seen.max(axis=1, keepdims=True) * (on > 0)])
    shares = jnp.append(1 - jnp.sum(directions**2, axis=0), on)

    count = jnp.maximum(seen.sum(axis=0), 4)
    pairs = seen[1:] * seen[:-1]
    zero = 0 * shares
    square = _mean(x**2, seen)
    flat = square < 1e-10
    moments = Moments(
        count, count, zero, x[-1], square + flat, _mean(x[1:] * x[:-1], pairs), *[zero] * 4
    )
    seen = _follows(seen)
    e = (x[1:] - autocorrelation(moments, d) * x[:-1]) * seen
    size = _mean(abs(e), seen) + flat

    def kurtosis(clip: Array) -> Array:
        squares = jnp.minimum(abs(e), clip * size) ** 2
        return jnp.sum(divide(_mean(squares**2, seen), _mean(squares, seen) ** 2) * ~flat)

    clips = _CLIPS.astype(y.dtype)
    clip = (
        size
        * jnp.where(lax.map(kurtosis, clips) <= _KURTOSIS * jnp.sum(~flat), clips, clips[0]).max()
    )
    e = e.clip(-clip, clip)
    offset = _mean(e, seen)
    lost = 2 + on.sum() + len(season)
    variance = _mean((e - offset) ** 2, seen) * count / jnp.maximum(count - lost, 1) + flat
    third = _mean((e - offset) ** 3, seen) / variance**1.5
    moments = moments._replace(offset=offset, variance=variance, third=third)
    model = Model(scale, frequencies, directions, clip, shares, repeats)
    return model, Estimates(season / scale, loadings, jnp.stack(moments)), centre


def deseasonalized(model: Model, known: Estimates, x: Array, row: Array) -> Array:
    return x / model.scale - matmul(_waves(model, row), known.season)


def residuals(
    model: Model, known: Estimates, x: Array, seen: Bool[Array, " d"], is_stuck: Array, row: Array
) -> tuple[Estimates, Array, Array]:
    """Return the estimates after a centred row, its residuals, and 1 where they are observed."""
    old = Moments(*known.moments)
    d = len(x)
    is_on = model.shares[d:] > 0
    x = jnp.where(seen, x, 0)
    reach = _WILD * jnp.sqrt(jnp.maximum(old.square[:d], 1))
    x = x.clip(-reach, reach)
    f = _factors(model.directions, x, seen.astype(x.dtype))
    x = _channels(x - matmul(f, known.loadings), f)
    observed = _channels(seen.astype(x.dtype), (seen.any() & is_on).astype(x.dtype))
    rho = autocorrelation(old, d)
    before = old.last - old.mean
    now = jnp.where(observed > 0, x - old.mean, rho * before)
    innovation = now + old.mean - rho * old.last
    clipped = innovation.clip(-model.clip, model.clip)
    # A persistent channel would forget a jump after one row. So it follows only a part at a time.
    excess = innovation - clipped
    last = now + old.mean - excess * observed * (old.residual != 0) * rho.clip(0) ** 4
    stuck = _channels(is_stuck.astype(x.dtype), jnp.zeros_like(f))
    clipped = jnp.where(stuck > 0, jnp.where(old.last < 0, -1, 1) * model.clip, clipped)
    error = (clipped - old.offset) * observed

    f = now[d:]
    waves = _waves(model, row)
    loaded = jnp.where(np.arange(len(x)) < d, jnp.sum(f**2 / old.square[d:]), 0)
    leverage = (len(waves) + 1 + loaded) / old.rows
    behind = old.fresh.clip(0)
    z = error * jnp.sqrt(behind / (behind + 1) / (1 + leverage) / old.variance)
    z = _bounded(z, model.shares, observed)

    usual = _LEARNED * jnp.sqrt(jnp.maximum(old.square, 1))
    is_news = (abs(now) > usual) & (old.fresh > 1) & (old.fresh < _YOUNG)
    teaches = observed * (1 - stuck) * ~is_news
    count = jnp.minimum(old.rows + observed, MEMORY)
    fresh = jnp.minimum(old.fresh + teaches, MEMORY)
    gain = teaches / count * (old.fresh > 8)
    # Unbounded, a few rows after a large change would teach the filter to cancel it.
    lesson = now.clip(-usual, usual)
    before = before.clip(-usual, usual)
    new = Moments(
        *(count, fresh, old.mean + teaches * now / fresh.clip(1), last),
        jnp.maximum(old.square + gain * (lesson**2 - old.square), 1e-12),
        old.lagged + gain * (lesson * before - old.lagged),
        old.offset + teaches * error / fresh.clip(1),
        jnp.maximum(old.variance * (1 + gain * (z**2 - 1)), 1e-12),
        old.third + gain * (z**3 - old.third),
        z,
    )
    step = (gain * now)[:d]
    season = known.season + waves[:, None] * step
    loadings = known.loadings + (f / new.square[d:])[:, None] * step
    return Estimates(season, loadings, stacked(new)), z, observed
