"""What moves the level without being a change: trends, seasons and wild values."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxseg._core.forms import stored
from training.dice import Dice, chosen
from training.table import Table

_SHARP_REPEATS = 6  # fewer blocks that go on and off are changes
_WEEKS = 2.9  # the fewest


def trend(dice: Dice, table: Table, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return straight or curved trends, and whether they are too faint to tell from a step."""
    x = (table.t / table.rows - 0.5).clip(-0.5, 0.5)
    d = table.d
    slopes = jnp.where(dice.chance(0.6), 1 + dice.spread(1) * dice.normal(d), 0.6 * dice.normal(d))
    wave = jnp.sin(2 * np.pi * (dice.uniform(0.5, 3.3) * x + dice.uniform()))  # a year of weather
    logistic = jnp.tanh((x - dice.uniform(-0.5, 0.5)) * dice.uniform(1.5, 5))
    curve = dice.one_of(
        x**2, jnp.exp(dice.uniform(2, 7) * (x - 0.5)), wave / 2, logistic / 2, weights=(2, 2, 4, 1)
    )
    curve = stored(curve)
    curves = dice.uniform(0.3, 2) * (dice.sign() + dice.spread(1) * dice.normal(d))
    is_curved = dice.chance(0.5)
    y = x * slopes * ~(is_curved & dice.chance(0.4)) + curve * curves * is_curved
    y *= dice.chance(dice.one_of(1.0, 1.0, 1.0, 0.3), (d,)) | (jnp.arange(d) == 0)
    y *= dice.log_uniform(0.5, jnp.where(dice.chance(0.7), 30, 5 * table.rows))
    sixth = jnp.maximum(table.rows / 6, 1)[None]
    errors = table.jump_errors(noise, sixth)[0] / np.sqrt(3)  # of a jump between the two halves
    # The best step leaves a quarter of a line unexplained.
    energy = table.panels * table.over_panels(4 * (table.deviation(y) / errors) ** 2)
    return y, energy < 70 + 16 * jnp.sqrt(2 * table.panels)


def pattern(dice: Dice, table: Table) -> jax.Array:
    """Return two series between 0 and 1 that come round with one period, or zeros if none fits."""
    rows = table.rows
    whole = jnp.round(dice.log_uniform(2, rows / _SHARP_REPEATS))
    period = dice.one_of(
        4.0, 7.0, 12.0, 24.0, whole, dice.log_uniform(2, rows / 2.5), weights=(1, 3, 3, 3, 5, 4)
    )
    period = jnp.where(period > rows / 2.5, whole, period)
    t = table.t + jnp.floor(dice.uniform(0, 1000))
    cycle = jnp.floor(t / period + 1e-4).astype(np.int32)
    phase = (t - cycle * period).clip(0) / period
    may_be_sharp = (period == jnp.round(period)) & (period * _SHARP_REPEATS <= rows)
    way = dice.pick(
        harmonics=5,
        peaks=1.5 * (period * 4 <= rows),
        daylight=1.5,
        free=5 * (may_be_sharp & (period <= 12)),
        pulse=5 * may_be_sharp,
    )
    angle = 2 * np.pi * phase + np.array([0, 1]) * dice.uniform(0.3, 2)
    count = dice.uniform(1, 5)
    harmonics = sum(
        (h <= count) * jnp.sin(h * angle + dice.uniform(0, 7)) / h**1.5 for h in range(1, 5)
    )
    duty = jnp.maximum(
        jnp.where(dice.chance(0.5), dice.log_uniform(0.02, 0.3), dice.uniform(0.25, 0.75)),
        1 / period,
    )
    x = chosen(
        way,
        harmonics=0.5 + harmonics / 3,
        peaks=jnp.exp(dice.uniform(1, 6) * (jnp.cos(angle) - 1)),
        daylight=jnp.maximum(jnp.sin(angle) + dice.uniform(-0.3, 0.5), 0),
        free=dice.uniform(shape=(12, 2))[(phase[:, 0] * period + 0.5).astype(np.int32).clip(0, 11)],
        pulse=1.0 * (phase < duty),
    ).clip(0)
    is_uneven = dice.chance(jnp.where(way["peaks"], 0.7, 0.2))  # as the heights of an infection are
    heights = jnp.exp(is_uneven * dice.uniform(0.05, 0.4) * dice.normal(256))[cycle % 256]
    is_weekend = (
        (cycle % 7 >= 5)
        & (7 * period * _WEEKS <= rows)
        & may_be_sharp
        & (period >= 8)
        & dice.chance(0.7)
    )
    x = (x + dice.uniform() * dice.chance(0.4)) * jnp.where(
        is_weekend, dice.uniform(-0.7, 0.7).clip(0), 1
    )
    return stored(x * heights * (period <= rows / 2.5))


def season(dice: Dice, table: Table, shapes: jax.Array) -> jax.Array:
    d = table.d
    sizes = 1 + dice.spread(0.7) * dice.uniform(-1, 1, (d,))
    sizes *= dice.chance(dice.one_of(1.0, 1.0, 1.0, 0.4), (d,))
    mixing = dice.one_of(0.0, 0.5, 2.0) * dice.normal(d)
    growth = jnp.exp(
        dice.uniform(-1, 1.5) * dice.chance(0.2) * (table.t / table.rows - 0.5).clip(-1, 1)
    )
    return stored(dice.log_uniform(0.8, 40) * growth * shapes) @ stored(
        jnp.stack([1 - mixing, mixing]) * sizes
    )


def wild_values(dice: Dice, table: Table, first_change: jax.Array) -> jax.Array:
    """Return whole rows and single values that are far out, and come straight back."""
    rows = table.rows
    count = 8
    at = jnp.floor(dice.uniform(0, rows, (count,)))
    awkward = dice.one_of(0.0, 1.0, rows - 2.0, rows - 1.0, first_change, weights=(1, 1, 1, 1, 4))
    at = at.at[0].set(jnp.where(dice.chance(0.5), awkward, at[0]))
    are_adjacent = (table.panels > 10) & dice.chance(0.2)
    at = at.at[1].set(jnp.where(are_adjacent, at[0] + 1, at[1]))
    way = dice.normal(count, table.d)
    way = jnp.where(
        ~are_adjacent & dice.chance(0.5), dice.normal(count, 1) + dice.spread(1) * way, way
    )
    way *= dice.log_uniform(2, 30) * dice.chance(dice.log_uniform(0.1, 3), (table.d,))
    is_used = jnp.arange(count) < dice.uniform(0, 2 + rows / 80)
    y = (1.0 * ((table.t == at) & is_used & dice.chance(0.08 + 0.08 * table.clutter))) @ way

    share = dice.log_uniform(0.0005, 0.03) * dice.chance(0.1 * table.clutter)
    u = dice.uniform(shape=(table.n, table.d)) / (share + 1e-12)
    return y + jnp.where(u < 1, dice.log_uniform(4, 100) * (3 * u - dice.one_of(0.0, 1.5)), 0)
