"""How values reach a table: skewed, rounded or counted; held or averaged; with gaps."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxseg._core.eager import once
from jaxseg._core.forms import stored
from training.dice import Dice, chosen, when
from training.table import Table


def _counted(rate: jax.Array, z: jax.Array) -> jax.Array:
    """Return about Poisson's quantile at the normal scores z (Cornish and Fisher 1938)."""
    root = jnp.sqrt(rate)
    z = jnp.maximum(z, -3 * root)
    return jnp.floor(rate + root * z + (z * z - 1) / 6 * jnp.minimum(2.5 * root, 1) + 0.5).clip(0)


def measured(
    dice: Dice, table: Table, y: jax.Array, noise: jax.Array, mean: jax.Array, season: jax.Array
) -> jax.Array:
    """Pass some or all panels through a link.

    Args:
        dice: The random numbers.
        table: Their size.
        y: The panels, with everything added.
        noise: Their noise alone.
        mean: Their changes alone.
        season: A series that may multiply a rate, or zeros.
    """
    n, d = y.shape
    way = dice.pick(skewed=10, floored=2, rounded=5, binary=8, counts=9, scaled=25 * season.any())
    is_live = table.t < table.rows
    lowest = jnp.min(mean, axis=0, where=is_live, initial=0)
    extent = jnp.max(mean, axis=0, where=is_live, initial=0) - lowest
    moves = extent.any()
    z = ((y - table.mean(y)) / table.deviation(y)).clip(-6, 6)
    unit = table.deviation(noise)
    raised = (mean - lowest) / unit
    extent = extent / unit + 1e-9

    # Rates move on the scales that make their variance constant, so as far as the mean did.
    starts_from_none = moves & dice.chance(0.3)
    each = jnp.exp(dice.spread(0.5) * dice.normal(d)) * ~starts_from_none
    angle = stored(jnp.arcsin(jnp.sqrt((dice.log_uniform(0.005, 0.5) * each).clip(0, 0.5))))
    angle += raised / 2 * jnp.minimum(1, (np.pi - 4 * angle * dice.chance(0.7)).clip(1.5) / extent)
    # Cutting slow noise at a level would leave steps that anyone would call changes.
    fresh = dice.normal(n, d)
    theta = dice.uniform(-0.9, 0.6).clip(0)
    common = dice.uniform(-1.2, 0.8).clip(0)
    fresh = fresh + theta * jnp.roll(fresh, 1, axis=0) + common * dice.normal(n, 1)
    fresh /= jnp.sqrt(1 + theta**2 + common**2)
    is_event = jax.nn.sigmoid(1.702 * fresh + 0.04 * fresh**3) < jnp.sin(angle) ** 2

    floor = dice.uniform(-0.5, 0.8).clip(0)
    shape = jnp.where(season.any(), floor + season, 1)
    rate = (
        jnp.sqrt(dice.log_uniform(0.02, 100) * each) + raised / 2 * jnp.minimum(1, 60 / extent)
    ) ** 2
    dispersion = dice.uniform() * dice.chance(0.4) * ~moves
    rate *= shape * jnp.exp(dispersion * (noise / unit).clip(-4, 4))

    spread = dice.log_uniform(0.02, 0.8)
    growth = dice.uniform(-1, 3.5) * dice.chance(0.4) * (table.t / table.rows).clip(0, 1)
    level = raised * jnp.minimum(spread * 1.3, 1.5 / extent)
    x = chosen(
        way,
        skewed=jnp.exp(dice.uniform(0.3, 1.7) * z),
        floored=jnp.maximum(z, dice.uniform(-1, jnp.where(moves, 0, 1.2))),
        rounded=jnp.round(y / dice.log_uniform(0.5, 2.5) + dice.uniform(shape=(d,))),
        binary=1.0 * is_event,
        counts=_counted(rate, fresh),
        scaled=shape * jnp.exp(level + growth + spread * (noise / unit).clip(-5, 5)),
    )
    return jnp.where(stored(dice.chance(dice.one_of(1.0, 1.0, 1.0, 0.4), (d,))), x, y)


def _held(dice: Dice, table: Table, y: jax.Array) -> jax.Array:
    d = table.d
    # If most were held, or held for long at random, anyone would see changes.
    is_held = dice.chance(dice.log_uniform(1.5 / table.panels, 1), (d,)) & (np.arange(d) % 5 > 1)
    for is_in_group in (np.arange(d) % 2 == 0, np.arange(d) % 2 == 1):
        every = jnp.floor(dice.log_uniform(2, jnp.minimum(table.rows / 12, 30)))
        t = table.t[:, 0]
        refreshed = (t - (t + jnp.floor(dice.uniform(0, every))) % every).clip(0).astype(np.int32)
        y = jnp.where(is_held & is_in_group, once(y[refreshed]), y)
    return y


def _averaged(dice: Dice, table: Table, y: jax.Array) -> jax.Array:
    reach = dice.one_of(1, 2, 3, 3)
    row = np.arange(table.n)[:, None]
    padded = jnp.pad(y, ((3, 3), (0, 0)))
    weights = [(abs(i) <= reach) & (row + i >= 0) & (row + i < table.rows) for i in range(-3, 4)]
    total = sum(w * padded[i : i + table.n] for i, w in enumerate(weights))
    return total / jnp.maximum(sum(1.0 * w for w in weights), 1)


def published(dice: Dice, table: Table, y: jax.Array) -> jax.Array:
    """Hold some panels' values between refreshes, or average all over time."""
    way = dice.pick(
        held=0.14 * table.clutter * ((table.panels > 2) & (table.rows >= 30)),
        averaged=0.05 * table.clutter * (table.rows >= 40),
        plain=0.8,
    )
    held = when(way["held"], lambda: _held(dice, table, y), y)
    return when(way["averaged"], lambda: _averaged(dice, table, y), held)


def missing(dice: Dice, table: Table) -> jax.Array:
    """Return scattered gaps, panels that start late or end early, or runs of missing values."""
    t = table.t
    d = table.d
    rows = table.rows
    way = dice.pick(scattered=5, staggered=7, runs=2.5, none=jnp.where(table.panels > 64, 45, 80))
    share = jnp.where(dice.chance(0.6), dice.log_uniform(0.01, 0.3), dice.uniform(0.2, 0.75))
    cohort = jnp.where(dice.chance(0.35), np.arange(d), dice.index((2, 1, 1), (d,)) % d)
    first, last = (dice.uniform(-0.7 * dice.chance(0.6), 1, (2, d)) * rows)[:, cohort]
    is_late = t < first * dice.uniform(0.2, 0.75)
    is_over = (t >= rows - last / 3) & dice.chance(0.5)
    gaps = chosen(
        way,
        False,
        scattered=dice.chance(share, (table.n, d)),
        staggered=is_late | is_over | dice.chance(0.05 * dice.chance(0.3), (table.n, d)),
        runs=(t >= first) & (t < first + jnp.abs(last) * dice.uniform(0.05, 0.4)),
    )
    is_complete = (np.arange(d) == 0) & (dice.chance(0.6) | (table.panels < 3))
    return gaps & ~is_complete & (rows >= 12)


def absent_rows(dice: Dice, table: Table, first_change: jax.Array) -> jax.Array:
    """Return the times without a row: at random, in a hole, or where the rate is lower."""
    t = table.t
    rows = table.rows
    way = dice.pick(random=5, hole=4, rates=1.5, none=90)
    interval = dice.log_uniform(1.03, 6)
    length = dice.log_uniform(2, rows / 3)
    start = jnp.where(dice.chance(0.3), first_change - length, dice.uniform(0, rows - length))
    is_sparse = (t < dice.uniform(0, rows)) ^ dice.chance(0.5)
    is_absent = chosen(
        way,
        False,
        random=~dice.chance(1 / interval, (table.n, 1)),
        hole=(t >= start.clip(3)) & (t < start + length),
        rates=is_sparse & (t % jnp.ceil(interval) > 0),
    )
    return is_absent & (rows >= 40)
