"""Changes of mean and of slope: where they fall, which panels move, how far and how fast."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseg._core.eager import once
from training.dice import Dice, chosen, when
from training.noise import Noise
from training.table import Table

MOST_BENDS = 6
_LARGEST_GRADUAL = 100.0  # times the limit of detection, whose running sums float32 resolves


class Places(NamedTuple):
    points: jax.Array  # (most,): the rows before each change, or n for none
    count: jax.Array
    length: jax.Array  # of two equal segments that would show a typical change as well
    room: jax.Array  # the length of a short segment


class Changes(NamedTuple):
    mean: jax.Array  # (n, d)
    gain: jax.Array  # (n, d), by which the noise is multiplied
    points: jax.Array
    is_gradual: jax.Array
    is_in_each: jax.Array  # whether the first panel alone shows every change


def _most_changes(table: Table) -> int:
    return min(table.n // 4, 24 if table.d > 64 else 64)


def _places(
    dice: Dice,
    table: Table,
    most: int,
    count: jax.Array,
    least: jax.Array,
    unevenness: jax.Array,
    episode: jax.Array,
) -> Places:
    """Every other segment has the length `episode`, unless that is zero."""
    number = jnp.arange(most + 1)
    is_episode = (episode > 0) & (number % 2 == 1)
    least = jnp.where(is_episode, episode, least)
    count = jnp.minimum(count, jnp.sum(jnp.cumsum(least) <= table.rows) - 1).clip(1, most)
    is_used = number <= count
    least = jnp.minimum(least, jnp.floor(table.rows / 2)) * is_used
    shares = jnp.cumsum(jnp.exp(unevenness * dice.normal(most + 1)) * is_used * ~is_episode)
    ends = jnp.cumsum(least) + jnp.round((table.rows - least.sum()).clip(0) * shares / shares[-1])
    lengths = jnp.maximum(jnp.diff(ends, prepend=0), 1)
    harmonic = 2 / (1 / lengths[1:] + 1 / lengths[:-1])
    length = jnp.exp(jnp.mean(jnp.log(harmonic), where=is_used[1:]))
    room = 0.8 / jnp.mean(1 / lengths, where=is_used)
    return Places(jnp.where(is_used[1:], ends[:-1], 4 * table.n), count, length, room)


def _directions(
    dice: Dice, table: Table, count: int, loadings: jax.Array
) -> tuple[jax.Array, dict, jax.Array]:
    """Return jumps that just show under independent noise, in standard errors."""
    d = table.panels
    few = dice.log_uniform(1, dice.one_of(d, jnp.minimum(d, 8), weights=(1, 1 + 2 * (d > 300))) + 1)
    way = dice.pick(
        signs=3, normal=2.5 * (d > 1), together=2.2, few=d > 3, factors=6 * loadings.any()
    )
    # A factor that shifts takes along all the panels that load on it.
    is_sparse = dice.chance(jnp.where(way["factors"], 0.15, jnp.where(d > 300, 0.5, 0.45)))
    few = jnp.where(is_sparse, jnp.floor(few), d)
    first = jnp.floor(dice.uniform(0, d, (count, 1))) * dice.chance(0.6)
    is_moved = ((jnp.arange(table.d) - first) % d < few) & table.is_panel
    x = dice.normal(count, table.d)
    common = dice.sign(count, 1) * dice.uniform(0.6, 1.4, (count, 1))
    basis = jnp.where(
        way["few"], dice.normal(*loadings.shape) * (np.arange(len(loadings)) < 3)[:, None], loadings
    )
    mixture = (dice.normal(count, len(basis)) + 0.7 * common * (np.arange(len(basis)) == 0)) @ basis
    x = is_moved * chosen(
        way,
        mixture,
        signs=jnp.sign(x) * (1 + dice.spread(0.5) * jnp.abs(x)),
        normal=x + 0.3 * jnp.sign(x),
        together=common
        * (1 + dice.spread(1) * (0.6 * dice.normal(table.d) + 0.3 * dice.uniform() * x)),
    )
    needed = jnp.minimum(3 * jnp.sqrt(2 * d), few * (2 * jnp.log(d) + 2)) + 10
    squares = jnp.sum(x**2, axis=1, keepdims=True) + 1e-12
    return x * jnp.sqrt(needed / (squares**0.7 * squares.mean() ** 0.3)), way, few


def _strength(dice: Dice, faint: jax.Array | float) -> jax.Array:
    ranges = (0.9, 2.0), (1.6, 6), (5, 40), (40, 1e4)
    return dice.one_of(*(dice.log_uniform(*x) for x in ranges), weights=(faint, 38, 24, 9))


def _levels(
    dice: Dice,
    vectors: jax.Array,
    are_episodes: jax.Array,
    are_varied: jax.Array,
    may_recur: jax.Array,
) -> jax.Array:
    """Turn a vector for each segment into levels: a walk, stairs, classes, states or excursions."""
    count = len(vectors)
    number = jnp.arange(count)
    style = dice.pick(
        walk=4,
        stairs=0.7,
        classes=3.2 * are_varied,
        states=1.8 * are_varied * may_recur,
        excursions=2 * may_recur + 60 * are_episodes,
    )
    unevenness = dice.one_of(0.0, 0.3, 0.7, 1.2, 4.0, weights=(10, 4.5, 3, 1.5, 1))
    vectors *= jnp.exp(jnp.minimum(unevenness * jnp.abs(dice.normal(count, 1)), 6))
    states = jnp.floor(dice.uniform(2, 6))
    state = jnp.cumsum(jnp.floor(dice.uniform(1, states, (count,)))) % states
    repeated = (number == 0) * dice.uniform(0.9, 1.1 + dice.spread(0.4), (count, 1))
    mixing = chosen(
        style,
        walk=1.0 * np.tri(count),
        stairs=repeated.cumsum(axis=0),
        classes=0.75 * jnp.eye(count),
        states=0.75 * (state[:, None] == number),
        excursions=jnp.where(dice.chance(0.5), jnp.eye(count), repeated) * (number % 2)[:, None],
    )
    return mixing @ vectors


def _followed(
    dice: Dice, table: Table, mean: jax.Array, width: jax.Array, room: jax.Array
) -> jax.Array:
    """Let the panels follow a step function as real systems do.

    A change that spreads to both sides is at its middle, and one that has an onset is there.
    """
    d = table.d
    way = dice.pick(spread=3.5, lag=4, ringing=1.5 * (room > 20), fading=2 * (room > 8))
    is_slower = dice.chance(dice.one_of(0.0, 0.0, 0.6), (d,))
    rho = jnp.exp(-jnp.where(is_slower, dice.log_uniform(0.5, 10, (d,)), 3) / width)
    second = rho * dice.chance(0.2) * 0.7
    fades = way["fading"] * dice.uniform(0.4, 1) + way["ringing"] * dice.one_of(
        1.0, 0.8, 0.0, shape=(d,)
    )
    period = dice.log_uniform(10, room / 1.5) * dice.uniform(0.8, 1.25, (d,))
    radius = jnp.exp(
        -1
        / jnp.where(
            way["ringing"], period * dice.log_uniform(0.3, 1.5), room * dice.uniform(0.25, 1.5)
        )
    )
    angle = way["ringing"] * 2 * np.pi / period
    cosine = radius * jnp.cos(angle)
    sine = radius * jnp.sin(angle)

    def step(state: tuple, level: jax.Array) -> tuple[tuple, jax.Array]:
        last, shock, turn, lagged, twice = state
        shock, turn = cosine * shock - sine * turn + level - last, sine * shock + cosine * turn
        target = level + fades * (shock - level) + turn
        lagged = target + rho * (lagged - target)
        twice = lagged + second * (twice - lagged)
        return (level, shock, turn, lagged, twice), twice

    from_onset = lax.scan(step, (0 * mean[0],) * 5, mean)[1]

    reach = jnp.maximum(jnp.floor(width / 2), 1)
    sums = jnp.cumsum(mean, axis=0)
    low, high = (
        (table.t[:, 0] + x).clip(0, table.n - 1).astype(np.int32) for x in (-reach - 1, reach)
    )
    spread = once(sums[high] - sums[low]) / jnp.maximum(high - low, 1)[:, None]
    return jnp.where(way["spread"], spread, from_onset)


def _regimes(dice: Dice, table: Table, segment: jax.Array, places: Places) -> jax.Array:
    """Return segments' own movement: an activity's rhythm, a class's spread, a fault's unrest."""
    count = len(places.points) + 1
    way = dice.pick(rhythm=4, spread=3, unrest=3)
    period = dice.log_uniform(3, places.room / 3, (count, 1))[segment]
    phase = 2 * np.pi * table.t / period * np.array([1, 1, 2]) + dice.uniform(0, 7, (3,))
    white = dice.normal(table.n, 3)
    slow = jnp.sin(phase / 3) + jnp.sin(phase / 4.7) + jnp.sin(phase / 7.3)
    x = chosen(
        way,
        rhythm=2 * jnp.sin(phase) + 0.2 * white,
        spread=white,
        unrest=0.7 * slow * (segment > 0)[:, None],
    )
    sizes = dice.log_uniform(0.3, 1, (count, 1)) * dice.chance(0.75, (count, 1))
    return x * sizes[segment] * dice.log_uniform(0.08, 0.5)


def _errors(table: Table, x: jax.Array, length: jax.Array, gap: jax.Array) -> jax.Array:
    """Return each series' least standard error of a jump, from up to `length` rows on each side."""
    usable = jnp.minimum(length, table.rows / 6).clip(1)
    errors = table.jump_errors(x, jnp.stack([1, jnp.sqrt(usable), usable]), gap) + 1e-4
    is_short_memory = errors[2] < 1.1 * errors[1]
    return errors.min(axis=0) * jnp.where(
        is_short_memory, jnp.sqrt(jnp.floor(usable) / length), 1
    ).clip(0, 1)


def none(dice: Dice, table: Table) -> Changes:
    """Its points are rows like any others, at which awkward things may still be put."""
    flat = jnp.zeros((table.n, table.d))
    points = jnp.floor(dice.uniform(0, table.rows, (_most_changes(table),)))
    return Changes(flat, flat + 1, points, jnp.array(False), jnp.array(True))


def of_mean(dice: Dice, table: Table, noise: Noise, may_vary: jax.Array) -> Changes:
    """`may_vary` says whether the noise may change along with the mean."""
    rows = table.rows
    clutter = table.clutter
    most = _most_changes(table)
    way = dice.pick(free=77, episodes=17 * (rows > 15), blocks=6 * (rows > 47))
    limit = jnp.minimum(rows / dice.one_of(12.0, 7.0, 3.5, weights=(5 * clutter, 3.5, 1.5)), most)
    count = jnp.where(
        dice.chance(jnp.where(clutter < 1, 0.45, 0.3)), 1, jnp.floor(dice.log_uniform(1, limit + 1))
    )
    count = chosen(
        way, count, episodes=2 * jnp.ceil(count / 3), blocks=jnp.floor(dice.uniform(3, 10))
    )
    least = jnp.where(way["episodes"], 4, dice.one_of(2.0, 3.0, 5.0, weights=(35, 15, 50)))
    unevenness = dice.one_of(2.0, 1.2, 0.7, 0.7, 0.4, 0.4 * way["episodes"]) * ~way["blocks"]
    may_recur = (unevenness > 0) | (count < 10)  # or it would be a season
    episode = jnp.floor(dice.log_uniform(2, 9)) * way["episodes"]
    places = _places(dice, table, most, count, least, unevenness, episode)
    segment = jnp.sum(table.t >= places.points, axis=1)

    # In a machine or a body, a change tends to bring all of these at once.
    along = jnp.where((rows > 60) & dice.chance(0.15 * clutter), 0.7, 0.07 * clutter) * (
        places.room > 5
    )
    is_gradual = (places.room > 5) & dice.chance(
        0.04 + along + 0.09 * clutter + 0.3 * way["blocks"]
    )
    width = dice.log_uniform(1.5, jnp.minimum(0.6 * places.room, 60))
    gap = jnp.floor(width / 2) * is_gradual

    vectors, direction, few = _directions(dice, table, most + 1, noise.loadings)
    is_hidden = direction["together"] | direction["factors"]  # factors do not average out of it
    y = noise.own + noise.common * (
        is_hidden | (table.panels < 2.5 * noise.loadings.any(axis=1).sum() + 4)
    )
    errors = _errors(table, y, places.length, gap)
    shared = jnp.exp(table.over_panels(jnp.log(errors)))
    errors = jnp.where(
        ~direction["factors"] & dice.chance(0.6),
        jnp.sqrt(errors * jnp.maximum(errors, shared)),
        shared,
    )
    probe = vectors[1] / errors
    along_jump = _errors(table, y @ probe[:, None], places.length, gap)[0]
    vectors *= jnp.maximum(3.5 * is_hidden * along_jump / jnp.sum(vectors[1] ** 2 + 1e-12), 1)
    # In clean data, as in the paper, what matters is the limit of detection.
    strength = _strength(dice, jnp.where(clutter < 1, 110, 22)) * (1 + 0.4 * is_gradual)
    strength *= jnp.sqrt(1 + jnp.log(rows / places.length / 2).clip(0) / 2.5) * (1 + 0.2 * clutter)
    has_many_factors = noise.loadings.any(axis=1).sum() >= 3
    are_varied = (few >= 4) & (~is_hidden | (direction["factors"] & has_many_factors))
    levels = _levels(dice, vectors * errors * strength, ~way["free"], are_varied, may_recur)
    levels -= levels[0]
    jumps = jnp.abs(jnp.diff(levels, axis=0))
    sizes = jnp.exp(
        jnp.mean(jnp.log(jumps + 1e-3 * errors), axis=0, where=(places.points < table.n)[:, None])
    )
    is_gradual &= jnp.max(jumps / errors) < 10 * _LARGEST_GRADUAL

    is_inside = jax.nn.one_hot(segment, most + 1)
    steps = is_inside @ levels
    mean = when(is_gradual, lambda: _followed(dice, table, steps, width, places.room), steps)
    regimes = _regimes(dice, table, segment, places) * (dice.chance(along) & may_vary)
    slopes = dice.normal(most + 1)[segment] * dice.log_uniform(0.07, 0.5) / places.length
    drift = jnp.cumsum(slopes) * ((places.room > 5) & dice.chance(0.1 * clutter))
    mean += jnp.column_stack([regimes, drift]) @ (dice.normal(4, table.d) * sizes)
    # None is so loud as to hide the jump.
    quiet = dice.uniform(shape=(most + 1, 1)) + dice.spread(1) * dice.uniform(shape=levels.shape)
    quiet = jnp.exp(
        -dice.log_uniform(0.5, 3) * quiet * (dice.chance(0.08 + 0.8 * along) & may_vary)
    )
    is_in_each = jnp.all((jumps[:, 0] > 4 * errors[0]) | (places.points > table.n))
    return Changes(mean, is_inside @ quiet, places.points, is_gradual, is_in_each)


def of_slope(
    dice: Dice, table: Table, y: jax.Array, are_apart: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return a continuous broken line whose bends show against the noise `y`, and the bends.

    Two near bends are a gradual change of mean, so they can be kept apart.
    """
    rows = table.rows
    count = jnp.floor(dice.log_uniform(1, jnp.minimum(rows / 25, MOST_BENDS) + 1))
    least = jnp.floor(jnp.where(are_apart, rows / 5, jnp.minimum(rows / 15 + 3, 20)))
    places = _places(dice, table, MOST_BENDS, count, least, dice.uniform(0, 1), jnp.zeros(()))
    vectors = _directions(dice, table, MOST_BENDS, jnp.zeros((3, table.d)))[0]
    usable = jnp.minimum(places.length, rows / 6).clip(1)
    single, wide = table.jump_errors(y, jnp.stack([1, usable]))
    growth = jnp.where(
        wide < single,
        3.5 * jnp.sqrt(usable / places.length),
        2.5 * jnp.sqrt(places.length / usable),
    )
    slopes = (
        vectors
        * wide
        * growth
        / places.length
        * jnp.minimum(_strength(dice, 20), jnp.where(are_apart, 12, 300))
    )
    return jnp.maximum(table.t - places.points, 0) @ slopes, places.points
