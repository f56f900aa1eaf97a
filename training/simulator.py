"""The prior that the network learns from: one draw is a table with its true changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from training import background, changes, noise, observation
from training.dice import Dice, when
from training.table import Table

# Of series without a change, whose false alarms are each held to the level. The last is not.
GROUPS = (*noise.KINDS, "trend", "link", "season", "faint drift")
_SOURCES = 6  # series, at most, of which all panels may be mixtures


class Shape(NamedTuple):
    """The size of the arrays, and the least of it that the data fills."""

    n: int
    d: int
    fewest_rows: int
    fewest_panels: int


class Draw(NamedTuple):
    y: jax.Array  # (n, d), with NaN for gaps and padding
    breaks: jax.Array  # (n,): whether a given edge lies before the row
    labels: jax.Array  # (n,): whether a change of the kind that is asked for does
    is_slope: jax.Array  # whether that kind is slope, and not mean
    group: jax.Array  # in `GROUPS`


def _table(dice: Dice, shape: Shape) -> Table:
    rows = jnp.floor(dice.uniform(shape.fewest_rows, shape.n + 1)).clip(max=shape.n)
    panels = jnp.floor(dice.log_uniform(shape.fewest_panels, shape.d + 1)).clip(max=shape.d)
    clutter = jnp.where(dice.chance(0.5 if shape.d > 64 else 0.3), 0.1, 1.1)
    return Table(shape.n, shape.d, rows, panels, clutter)


def _modes(dice: Dice, table: Table) -> jax.Array:
    return dice.chance(dice.uniform(0.1, 0.5), (table.n, table.d)) * dice.log_uniform(3, 12)


def _recombined(dice: Dice, table: Table, y: jax.Array) -> jax.Array:
    """Make the panels mixtures of a few series, or some of them copies of others."""
    sources = y[:, :_SOURCES]
    count = dice.log_uniform(1, jnp.minimum(table.panels, _SOURCES) + 1)
    mixing = (
        dice.normal(sources.shape[1], table.d)
        * (jnp.arange(1, sources.shape[1] + 1) <= count)[:, None]
    )
    original = jnp.floor(dice.uniform(0, count, (table.d,)))
    copying = 1.0 * (jnp.arange(sources.shape[1])[:, None] == original)
    is_mixed = dice.chance(0.04) & (table.panels > 2)
    is_copy = dice.chance(dice.uniform(0.1, 0.9) * dice.chance(0.04), (table.d,)) & (
        np.arange(table.d) > 0
    )
    return jnp.where(is_mixed | is_copy, sources @ jnp.where(is_mixed, mixing, copying), y)


def _with_breaks(dice: Dice, table: Table, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    count = dice.log_uniform(1, jnp.minimum(table.rows / 10, 30)) * dice.chance(0.05)
    breaks = dice.chance(count / table.rows, (table.n,)) & (table.rows >= 30)
    shifts = dice.normal(16, table.d) * dice.log_uniform(0.01, 10)
    shifted = when(
        breaks.any(), lambda: y + shifts[jnp.cumsum(breaks) % 16] * table.deviation(y), y
    )
    return shifted, breaks


def draw(key: jax.Array, shape: Shape, share_changed: jax.Array | float) -> Draw:
    """Draw one table, which has changes of the kind that is asked for with the given chance."""
    dice = Dice(key)
    table = _table(dice, shape)
    clutter = table.clutter
    is_slope = dice.chance(0.1) & (table.rows >= 12)
    is_changed = dice.chance(share_changed)
    moves = jnp.where(is_slope, dice.chance(0.1), is_changed)
    bends = jnp.where(
        is_slope, is_changed, dice.chance(0.07 * clutter * (1 - 0.6 * moves)) & (table.rows >= 20)
    )
    # Through a link a change of variance would move the mean, and a line would bend.
    is_linked = dice.chance(0.13 + 0.13 * clutter) & ~is_slope

    drawn = noise.drawn(dice, table, ~is_linked)
    flat = jnp.zeros((table.n, table.d))
    has_modes = dice.chance(0.04) & (drawn.kind < 2)
    drawn = drawn._replace(own=when(has_modes, lambda: drawn.own + _modes(dice, table), drawn.own))
    unchanged = changes.none(dice, table)
    changed = when(moves, lambda: changes.of_mean(dice, table, drawn, ~is_linked), unchanged)
    changed = when(is_slope & changed.is_gradual, lambda: unchanged, changed)  # that is two bends
    mean = changed.mean
    errors = (drawn.own + drawn.common) * changed.gain
    broken_line, bend_points = when(
        bends,
        lambda: changes.of_slope(dice, table, errors, ~is_slope),
        (flat, jnp.zeros(changes.MOST_BENDS)),
    )

    has_trend = dice.chance(0.04 + 0.2 * clutter + 0.2 * is_slope)
    trend, is_faint = when(
        has_trend, lambda: background.trend(dice, table, errors), (flat, jnp.array(False))
    )
    shapes = background.pattern(dice, table) * dice.chance(0.06 + 0.2 * clutter)
    season = background.season(dice, table, shapes)
    season += background.season(dice, table, background.pattern(dice, table) * dice.chance(0.03))
    is_noiseless = dice.chance(0.04) & is_changed & ~is_linked
    added = mean + broken_line + trend * ~is_noiseless
    added += (errors + season) * jnp.where(is_noiseless, dice.one_of(0.0, 1e-5), 1)

    y = when(
        is_linked,
        lambda: observation.measured(dice, table, added, errors, mean, shapes[:, :1]),
        observation.published(dice, table, added),
    )
    points = changed.points[0]
    y += background.wild_values(dice, table, points) * ~(is_linked | is_noiseless)
    # A mixture of the first few panels would lose a change in the others.
    is_shown = ~is_changed | (changed.is_in_each & ~is_slope)
    y = jnp.where(is_shown, _recombined(dice, table, y), y)
    y, breaks = _with_breaks(dice, table, y)

    is_absent = observation.missing(dice, table) | observation.absent_rows(dice, table, points)
    y = jnp.where(is_absent | (table.t >= table.rows) | ~table.is_panel, np.nan, y)
    of_mean, of_slope = ((table.t == x).any(axis=1) for x in (changed.points, bend_points))
    labels = jnp.where(is_slope, of_slope, of_mean) & is_changed

    is_drift = drawn.is_faint_drift | (has_trend & is_faint & (drawn.kind < 2) & ~is_slope)
    group = drawn.kind
    for name, applies in (
        ("trend", has_trend | bends),
        ("link", is_linked),
        ("season", shapes.any()),
    ):
        group = jnp.where(applies, GROUPS.index(name), group)
    return Draw(y, breaks, labels, is_slope, jnp.where(is_drift, len(GROUPS) - 1, group))
