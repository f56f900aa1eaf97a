"""What panels do when nothing changes: dependence, tails, factors and volatility."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from training.dice import Dice, chosen, when
from training.table import Table

PROCESSES = ("white", "ARMA", "persistent", "walk", "smooth", "cycle")
KINDS = (*PROCESSES, "mixed", "ARMA factor", "slow factor")
# Wandering is plain if windows of a sixteenth of the rows show it by so many standard errors.
# Anything less is a faint drift, which no test can tell from a step.
PLAIN = 3.5
FAINTEST = 1.2  # that is drawn
_WINDOWS = 24  # independent ones of that length, which overlap
_GROUPS = 5  # of panels, each with its own process, if they are mixed
_FACTORS = 12
_BURN_IN = 8


class Noise(NamedTuple):
    own: jax.Array  # (n, d), whose steps have about unit size
    common: jax.Array  # (n, d), from the factors
    loadings: jax.Array  # (factors, d), or zeros
    kind: jax.Array  # in `KINDS`
    is_faint_drift: jax.Array


def excess_variance(z: jax.Array, series: jax.Array) -> jax.Array:
    """Return the share that wandering must add to the variance of moving sums, to show by z."""
    x = z / jnp.sqrt(series * _WINDOWS)
    return np.sqrt(2) * x + 2 / 3 * x**2


def _recursion(e: jax.Array, pole: jax.Array, longest: jax.Array) -> jax.Array:
    """Filter by an AR(1), from about its stationary state."""

    def step(x: jax.Array, innovation: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = pole * x + innovation
        return x, x

    return lax.scan(step, e[-1] / jnp.sqrt(jnp.maximum(1 - pole**2, 1 / longest)), e)[1]


def _slow_filter(e: jax.Array, radius: jax.Array, angle: jax.Array, pole: jax.Array) -> jax.Array:
    """Filter by an AR(1), and then by a damped rotation."""
    cosine = radius * jnp.cos(angle)
    sine = radius * jnp.sin(angle)

    def step(state: tuple, innovation: jax.Array) -> tuple[tuple, jax.Array]:
        velocity, x, y = state
        velocity = pole * velocity + innovation
        x, y = cosine * x - sine * y + velocity, sine * x + cosine * y
        return (velocity, x, y), x

    velocity = e[-1] / jnp.sqrt(jnp.maximum(1 - pole**2, 1 / len(e)))
    size = (1 + pole * radius) / (1 - pole * radius + 1 / len(e))
    size = jnp.sqrt(size / jnp.maximum(1 - pole**2, 1 / len(e)) / (1 - radius**2 + 1 / len(e)))
    size = size * jnp.where(angle > 0, 0.7 * (1 - pole), 1) * (radius < 1)
    return lax.scan(step, (velocity, size * e[-2], size * e[-3]), e)[1]


def _tailed(z: jax.Array, skew: jax.Array, tails: jax.Array) -> jax.Array:
    """Tukey's g-and-h transform."""
    return (jnp.exp(skew * z) - 1) / skew * jnp.exp(tails * z**2 / 2)


def _series(
    dice: Dice, table: Table, scales: jax.Array, kinds: jax.Array, group: jax.Array, z: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return fast series, slow ones whose moving sums are as large, and each group's pole.

    `kinds` and `z`, the slow part's size against the fast, are given for each group.
    """
    shape = kinds.shape
    is_ = {name: kinds == i for i, name in enumerate(PROCESSES)}
    is_arma = is_["ARMA"] | (~is_["white"] & dice.chance(0.25, shape))
    weak = dice.uniform(-0.6, 0.9, shape)
    strong = dice.uniform(0.4, 0.9, shape)
    rho = dice.one_of(0.0, weak, strong, weights=(3, 2, 3), shape=shape) * is_arma
    theta = dice.uniform(-1.5, 1.2, shape).clip(-1, 1) * is_arma
    theta *= (rho == 0) | dice.chance(0.25, shape)
    tails = dice.uniform(0.03, 0.28) * dice.chance(0.25)
    skew = 5e-3 + dice.uniform(0.3, 1.3) * dice.chance(0.1 * table.clutter)  # spikes that decay
    # One that decays slowly is a change that fades.
    rho = jnp.where((skew > 0.1) | (tails > 0.15), jnp.minimum(rho, 0.65 * rho), rho)

    n, count = scales.shape
    e = _tailed(dice.normal(n + _BURN_IN, count), skew, tails * (skew < 0.1))
    e = e - jnp.expm1(skew**2 / 2) / skew
    e = e * jnp.pad(scales, ((_BURN_IN, 0), (0, 0)), "edge")
    fast = _recursion(e[1:] + theta[group] * e[:-1], rho[group], 10)[-n:]

    rows = table.rows
    width = dice.log_uniform(1.5, rows / 4, shape)
    period = dice.log_uniform(5, rows / 3, shape)
    radius = chosen(
        is_,
        1.0,
        persistent=1 - dice.log_uniform(jnp.minimum(2 / rows, 0.05), 0.15, shape),
        smooth=jnp.where(dice.chance(0.25, shape), 1, jnp.exp(-1 / width)),
        cycle=jnp.exp(-1 / (period * dice.log_uniform(0.3, 3, shape))),
    )
    pole = chosen(
        is_, dice.uniform(0, 0.9, shape) * dice.chance(0.3, shape), smooth=jnp.exp(-1 / width)
    )
    angle = is_["cycle"] * 2 * np.pi / period
    is_slow = ~(is_["white"] | is_["ARMA"])

    def slow_part() -> jax.Array:
        # A heavy-tailed step of a walk is a change by any other name, so those are milder.
        e = dice.normal(n + _BURN_IN, count)
        e = e * jnp.exp(tails * e**2 / 10) * jnp.pad(scales, ((_BURN_IN, 0), (0, 0)), "edge") ** 0.7
        slow = _slow_filter(e, radius[group], angle[group], pole[group])[-n:]
        slow = slow - slow[0]
        window = jnp.maximum(rows / 16, 2)[None]
        is_member = group == jnp.arange(len(kinds))[:, None]
        of_fast, of_slow = (is_member @ table.jump_errors(x, window)[0] ** 2 for x in (fast, slow))
        return slow * (jnp.sqrt(z * (of_fast + 1e-9) / (of_slow + 1e-9)) * is_slow)[group]

    return fast, when(is_slow.any(), slow_part, jnp.zeros_like(fast)), rho


def _in_units(table: Table, x: jax.Array, group: jax.Array) -> jax.Array:
    is_member = 1.0 * (group == jnp.arange(_GROUPS)[:, None])
    steps = table.mean(jnp.abs(jnp.diff(x, axis=0, prepend=x[:1])))
    return x * (1.128 * (is_member.sum(axis=1) + 1e-9) / (is_member @ steps + 1e-9))[group]


def _wandering(dice: Dice, series: jax.Array, shape: tuple = ()) -> tuple[jax.Array, jax.Array]:
    """Return how much larger the slow part is than the fast, and whether that is faint."""
    z = dice.one_of(
        dice.uniform(FAINTEST, PLAIN, shape),
        dice.log_uniform(PLAIN, 12, shape),
        dice.log_uniform(8, 100, shape),
        weights=(1, 2, 2),
        shape=shape,
    )
    is_pure = dice.chance(0.35, shape)
    is_large = dice.chance(0.4, shape) & (z > PLAIN)  # in each series alone
    excess = excess_variance(z, jnp.where(is_large, 1, series))
    return jnp.where(is_pure, 1e6, excess), (z < PLAIN) & ~is_pure


def _loadings(dice: Dice, table: Table) -> jax.Array:
    """Return those of a few factors, from too faint to stand out to nearly all of the noise."""
    d = table.panels
    number = jnp.arange(1, _FACTORS + 1)[:, None]
    count = jnp.where(dice.chance(0.6), dice.log_uniform(1, jnp.minimum(d, _FACTORS) + 1), 1)
    found = dice.normal(_FACTORS, table.d) / number ** dice.uniform()
    found = found.at[0].set(jnp.where(dice.chance(0.5), 1 + dice.spread(0.6) * found[0], found[0]))
    block = dice.uniform(0, count / dice.uniform(0.2, 1), (table.d,)).astype(np.int32) + 1
    found = jnp.where(dice.chance(0.12), 1.0 * (block == number), found)
    most = dice.one_of(9 / jnp.sqrt(d + 30), 1.5, 4.0, 12.0, weights=(5 * (d > 64), 5, 4, 1))
    return found * (number <= count) * dice.log_uniform(1 / jnp.sqrt(d + 10), most)


def _classes(dice: Dice, n: int) -> jax.Array:
    """Return the factors of rows that belong to classes, in random order."""
    label = (dice.uniform(shape=(n,)) ** 1.5 * dice.uniform(2, 12)).astype(np.int32)
    return dice.normal(12, _FACTORS)[label] + dice.log_uniform(0.05, 0.7) * dice.normal(n, _FACTORS)


def log_scales(dice: Dice, table: Table, is_allowed: jax.Array, is_white: jax.Array) -> jax.Array:
    """Return the noise's log scale at each row: loud stretches, and volatility that wanders."""
    t = table.t[:, 0]
    starts = dice.uniform(0, table.rows, (3,))
    lengths = jnp.where(
        dice.chance(0.55), dice.log_uniform(4, 30), dice.uniform(0.1, 2, (3,)) * table.rows
    )
    is_used = jnp.arange(3) < dice.log_uniform(1, 4)
    is_inside = ((t[:, None] >= starts) & (t[:, None] < starts + lengths) & is_used).any(axis=1)
    # A far louder burst throws slow noise to a new level.
    size = jnp.where(is_white & dice.chance(0.25), dice.uniform(1.4, 9), dice.uniform(0.3, 1.4))
    stretches = (
        size * jnp.where(dice.chance(0.3) | (size > 3), -1, 1) * (is_inside ^ dice.chance(0.3))
    )
    stretches *= dice.chance(0.1 + 0.07 * table.clutter) & is_allowed & (table.rows >= 12)

    rho = dice.one_of(0.0, 0.8, 0.9, 0.97)
    wandering = _recursion(dice.normal(table.n), rho, 100) * jnp.sqrt(1 - rho**2)
    wandering *= dice.uniform(0.2, 0.5 + 0.25 * rho)
    growth = dice.uniform(-1.3, 1.3) * (2 * t / table.rows - 1).clip(-1, 1)
    volatility = jnp.where(dice.chance(0.25), growth, wandering) * dice.chance(0.14 * table.clutter)
    return (stretches + volatility)[:, None]


def drawn(dice: Dice, table: Table, may_get_louder: jax.Array) -> Noise:
    clutter = table.clutter
    weights = (28, 22, 8 * clutter, 11 * clutter, 7 * clutter, 3 * clutter)
    kind = dice.index((*weights, 26 * clutter * (table.panels > 1)))
    is_mixed = kind == KINDS.index("mixed")
    kinds = jnp.where(is_mixed, dice.index((27, 33, 13, 7, 12, 8), (_GROUPS,)), kind)
    group = dice.uniform(shape=(table.d,)) ** dice.log_uniform(1, 4) * _GROUPS * is_mixed
    group = group.astype(np.int32)
    logs = log_scales(dice, table, may_get_louder, kind == 0)
    is_affected = dice.chance(dice.one_of(1.0, 1.0, dice.uniform(0.2, 1)), (table.d,))
    excess, is_faint = _wandering(dice, jnp.where(is_mixed, 1, table.panels), (_GROUPS,))
    excess = jnp.where(is_mixed & is_faint, 10, excess)
    scales = jnp.where(is_affected, jnp.exp(logs), 1)
    fast, slow, _ = _series(dice, table, scales, kinds, group, excess)
    own = _in_units(table, fast + slow, group)
    own += jnp.roll(own, 1, axis=1) * dice.chance(0.08)  # neighbouring panels are alike
    is_slow = (kind >= 2) & ~is_mixed
    is_faint = is_faint[0] & is_slow

    common_kind = jnp.where(is_slow & dice.chance(0.6), kind, dice.index((38, 30, 14, 8, 6, 4)))
    excess, is_faint_in_factor = _wandering(dice, jnp.ones(()), (1,))
    scales = jnp.broadcast_to(jnp.exp(logs.clip(-1.4, 1.4) * dice.chance(0.6)), (table.n, _FACTORS))
    one_group = jnp.zeros(_FACTORS, np.int32)
    fast, slow, rho = _series(dice, table, scales, common_kind[None], one_group, excess)
    scores = _in_units(table, fast + slow, one_group)
    scores = jnp.where((common_kind == 0) & dice.chance(0.3), _classes(dice, table.n), scores)
    has_factors = (table.panels > 1) & dice.chance(0.33 + 0.17 * clutter)
    loadings = _loadings(dice, table) * has_factors

    window = jnp.maximum(table.rows / 16, 2)[None]
    of_common = table.jump_errors(scores, window)[0] ** 2 @ table.over_panels(loadings**2)
    of_own = table.over_panels(table.jump_errors(own, window)[0] ** 2)
    is_hidden = of_common < of_own * excess_variance(PLAIN, table.panels)
    is_slow_factor = common_kind >= 2
    drifts = (is_hidden & (is_slow_factor | (rho[0] > 0.4))) | (
        is_slow_factor & is_faint_in_factor[0]
    )
    is_short = kind < 2
    kind = jnp.where(
        is_short & has_factors & (common_kind > 0), len(KINDS) - 2 + is_slow_factor, kind
    )
    return Noise(
        own, scores @ loadings, loadings, kind, is_faint | (drifts & has_factors & is_short)
    )
