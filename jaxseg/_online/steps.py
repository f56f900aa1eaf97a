"""The monitor's state, and its step for one row."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxseg._core.forms import alike, matmul
from jaxseg._core.terms import harmonics
from jaxseg._online import whitening, windows
from jaxseg._online.whitening import MEMORY, Moments, stacked
from jaxseg._runtime import blocks, checks
from jaxseg._runtime.placement import array_function
from jaxseg._runtime.results import serializable

FEWEST_ROWS = 30
SETTLING = 8  # values after an alarm that give a panel's new level, and are not tested
_PLAIN, _DOUBTFUL = 3.2, 1.5  # z-scores of a panel at an alarm
_SPREAD = 2.2  # that of the sum of the other panels' squares
_FAR = 2.2  # deviations, by which two rows in turn seldom leave the centre
_FRESH = Moments._fields.index("fresh")
_MOST_HARMONICS = 128


@serializable
class State(NamedTuple):
    """All that a monitor knows, as a pytree of arrays. Its fields are no part of the interface."""

    model: whitening.Model
    limits: Float[Array, "4 levels"]
    estimates: whitening.Estimates
    windows: windows.Windows
    # The origin, the centre from it, the last two rows, and the last reading.
    level: Float[Array, "5 d"]
    clock: UInt32[Array, ""]  # the rows since training
    pooled: Float[Array, " 2"]  # the rows learned from, and the panels that are worth one


@serializable
class Signal(NamedTuple):
    """What one row shows.

    Attributes:
        alarm: Whether it raises an alarm. The panels that moved then take a new level.
        score: The statistic over its limit, which an alarm needs to be above 1.
        lag: The rows since the likeliest change, this one included.
        z: Each panel's z-score for that change, signed as its jump is: (d,).
    """

    alarm: Bool[Array, ""]
    score: Float[Array, ""]
    lag: Int[Array, ""]
    z: Float[Array, " d"]


def _skewness(moments: Moments) -> Array:
    return jnp.sign(moments.third) * jnp.maximum(
        abs(moments.third) - 4 * lax.rsqrt(moments.rows), 0
    )


def advance(state: State, values: Array) -> tuple[State, Array]:
    """Return the state after a row, and each window's score."""
    row = state.clock
    origin, centre, *recent, reading = state.level
    rows, crowding = state.pooled
    old = Moments(*state.estimates.moments)
    d = len(values)
    is_repeated = values == reading
    is_finite = jnp.isfinite(values)
    reading = jnp.where(is_finite, values, reading)
    seen = is_finite & ~(is_repeated & (state.model.repeats == whitening.HELD))
    # A sensor that was reported to be stuck starts afresh, and so is silent until it moves again.
    is_stuck = is_repeated & (state.model.repeats == whitening.STUCK)
    seen &= ~(is_stuck & (old.fresh[:d] <= 0))
    x = whitening.deseasonalized(state.model, state.estimates, values - origin, row)
    x = jnp.where(seen, x, recent[0])

    # After an alarm the centre is the mean of running medians, which one wild value cannot move.
    is_settling = old.fresh[:d] < 0
    settles = is_settling & seen
    median = jnp.clip(x, jnp.minimum(*recent), jnp.maximum(*recent))
    centre += settles * (median - centre) / jnp.maximum(old.fresh[:d] + SETTLING - 1, 1)
    known, z, observed = whitening.residuals(
        state.model, state.estimates, x - centre, seen & ~is_settling, is_stuck, row
    )
    counted = jnp.pad(settles.astype(x.dtype), (0, len(z) - d))
    known = known._replace(
        moments=known.moments + (np.arange(len(old)) == _FRESH)[:, None] * counted
    )

    now = windows.added(state.windows, z, observed, row)
    shares = state.model.shares
    rows = jnp.minimum(rows + seen.any(), MEMORY)
    now, scores = windows.scores(now, row, shares, (_skewness(old), old.rows), state.limits, rows)
    # The squared product of two rows has mean tr(C^2), for the correlations C that are left.
    scores /= jnp.maximum(crowding - 1.5 * jnp.sqrt(2 / rows), 1) ** 0.7
    pairs = jnp.sum(shares * observed * (old.residual != 0))
    crowding += (jnp.sum(z * old.residual * shares) ** 2 - crowding * pairs) / shares.sum() / rows

    level = stacked([origin, centre, x, recent[0], reading])
    return State(*state[:2], known, now, level, row + 1, stacked([rows, crowding])), scores


def restarted(state: State, signal: Signal) -> State:
    """After an alarm, close the windows, and forget the baseline of the panels that moved.

    Those that plainly did take a new centre. Those that may have, or all if the change is spread
    over the rest, go on from their mean since the change. Any other keeps what it knows.
    """
    old = Moments(*state.estimates.moments)
    d = len(signal.z)
    _, centre, last, before, _ = state.level
    distance = jnp.maximum(jnp.minimum(last, before) - centre, centre - jnp.maximum(last, before))
    deviation = jnp.sqrt(jnp.maximum(old.square[:d], 1))
    is_far = distance > _FAR * deviation
    has_left = is_far | (abs(last - centre) > _PLAIN * deviation)
    is_plain = abs(signal.z) > _PLAIN
    surplus = jnp.sum((signal.z**2 - 1) * ~is_plain) / jnp.sqrt(2.0 * jnp.sum(~is_plain) + 1)
    # One that has only just left is another fault, which must raise its own alarm.
    is_plain |= is_far & (abs(signal.z) > 0.6 * abs(signal.z).max())
    is_doubtful = ((abs(signal.z) > _DOUBTFUL) & ~has_left) | (surplus > _SPREAD)

    factors = (0, len(old.fresh) - d)
    settles = jnp.pad(is_plain, factors) & signal.alarm
    relearns = jnp.pad(is_doubtful, factors, constant_values=True) & signal.alarm
    lag = jnp.maximum(signal.lag, 1).astype(centre.dtype)
    shift = jnp.pad(signal.z / jnp.sqrt(lag), factors) * relearns
    behind = jnp.minimum(old.fresh, jnp.pad(jnp.full_like(centre, lag / 2), factors))
    new = old._replace(
        fresh=jnp.where(settles, -SETTLING, jnp.where(relearns, behind, old.fresh)),
        mean=(old.mean + shift * jnp.sqrt(old.square)) * ~settles,
        last=old.last * ~settles,
        offset=(old.offset + shift * jnp.sqrt(old.variance)) * ~settles,
    )
    return state._replace(
        estimates=state.estimates._replace(moments=stacked(new)),
        windows=state.windows._replace(lengths=state.windows.lengths * ~signal.alarm),
    )


def signal(state: State, scores: Array) -> Signal:
    """Describe the best window. A panel moves by its own channel, or along with the factors."""
    best = scores.argmax()
    moments = Moments(*state.estimates.moments)
    d = state.level.shape[1]
    sums, counts = windows.contents(state.windows, best)
    counts = counts.clip(1)
    z = sums / jnp.sqrt(counts)
    errors = jnp.sqrt(moments.variance / counts) / (1.01 - whitening.autocorrelation(moments, d))
    parts = state.estimates.loadings * errors[d:, None]
    whole = (errors[:d] * z[:d] + matmul(z[d:], parts)) / jnp.sqrt(
        errors[:d] ** 2 + jnp.sum(parts**2, 0)
    )
    z = jnp.where(abs(whole) > abs(z[:d]), whole, z[:d])
    return Signal(scores.max() > 1, scores.max(), state.windows.lengths[best], z)


@jax.jit
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _init(train: Array, frequencies: Array, limits: Array, baseline: Array | None) -> State:
    model, estimates, origin = whitening.fitted(train, frequencies)
    empty = windows.empty(len(model.clip), train.dtype)
    level = jnp.outer(np.eye(5, 1, dtype=train.dtype), origin)
    clock = jnp.array(2**32 - len(train), np.uint32)
    state = alike(State(model, limits, estimates, empty, level, clock, jnp.ones(2, train.dtype)))
    # A rehearsal on the same rows shows what dependence the filters leave.
    after = lax.scan(lambda state, row: (advance(state, row)[0], None), state, train)[0]
    if baseline is not None:
        moments = Moments(*estimates.moments)._replace(fresh=jnp.full_like(model.clip, MEMORY))
        estimates = estimates._replace(moments=jnp.stack(moments))
        level = level.at[0].set(baseline)
    empty = empty._replace(excess=after.windows.excess)
    level = level.at[-1].set(after.level[-1])
    return State(model, limits, estimates, empty, level, after.clock, after.pooled)


def blank(d: int, frequencies: int) -> State:
    """Return the shapes and types of a state in float32."""
    train, limits = (jax.ShapeDtypeStruct(x, np.float32) for x in ((FEWEST_ROWS, d), (4, 3)))
    with jax.enable_x64(False):
        return jax.eval_shape(_init, train, np.zeros(frequencies, np.uint32), limits, None)


def periods_of(period: ArrayLike | Sequence[float] | None, n: int) -> tuple[float, ...]:
    given = np.ravel(checks.numbers(() if period is None else period, "period")).astype(float)
    if not ((given >= 2) & (2 * given <= n)).all():
        raise ValueError(
            f"each period must be from 2 to {n / 2:g} rows, half of the training data, not "
            f"{period}; train on more rows"
        )
    return tuple(given.tolist())


@array_function
def init(
    train: ArrayLike,
    patience: float = 5000,
    *,
    period: ArrayLike | Sequence[float] | None = None,
    baseline: ArrayLike | None = None,
) -> State:
    """Learn the baseline and the noise from rows without a change.

    In float32, subtract a large offset first: `Monitor` does.

    Args:
        train: The (n, d) rows just before those to be watched, with NaN for missing values.
        patience: The mean number of rows to a false alarm, from 50. It is static under `jit`.
        period: The length in rows of a season, or of several. It is static too.
        baseline: The panels' means, if they are known exactly.

    Example:
        >>> y = np.random.default_rng(0).normal(size=(300, 20))
        >>> y[250:] += 2
        >>> _, signals = jax.lax.scan(jaxseg.online.update, jaxseg.online.init(y[:200]), y[200:])
        >>> row = int(signals.alarm.argmax())
        >>> row + 1, row + 1 - int(signals.lag[row])
        (52, 50)
    """
    y = checks.panel(train, min_rows=1)
    n, d = y.shape
    if n < FEWEST_ROWS:
        raise ValueError(
            f"{n} rows are too few to learn the noise from; train on {FEWEST_ROWS} or more, and "
            "better on 200"
        )
    checks.scalar(patience, "patience", lambda x: (x >= 50) & (x <= 1e12), "from 50 to 10^12 rows")
    frequencies = harmonics(periods_of(period, n), np.clip(n // 8, 12, _MOST_HARMONICS))
    cycles = np.round(np.array(frequencies) * 2**32).astype(np.uint32)
    y = jnp.asarray(y, blocks.float_type(y.dtype))
    if baseline is not None:
        known = checks.values(baseline, "baseline", np.isfinite, "finite")
        if known.shape not in ((), (d,)):
            raise ValueError(f"baseline must be one number or {d}, got shape {known.shape}")
        baseline = jnp.asarray(known, y.dtype)
    return _init(y, cycles, windows.limits(d, float(patience)).astype(y.dtype), baseline)


@jax.jit
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def update(state: State, row: ArrayLike) -> tuple[State, Signal]:
    """Test one row of d values and learn from it. A value that is not finite is missing."""
    values = jnp.ravel(jnp.asarray(row, state.level.dtype))
    d = state.level.shape[1]
    if len(values) != d:
        raise ValueError(f"a row must have {d} values, got shape {np.shape(row)}; scan over many")
    state, scores = advance(state, values)
    alarm = signal(state, scores)
    return restarted(state, alarm), alarm
