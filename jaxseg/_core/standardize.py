"""Putting each panel on a common scale and taming its wild values, from that panel alone.

Nothing here sorts a panel or looks across panels, so blocks can be summed in one fast pass.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxseg._core.forms import divide, matmul, outer

WILD = 3.5
"""How many noise scales a value may lie from the level around it."""
LEADERS = 8
"""How many panels with the largest CUSUM are kept whole, for changes that the sums dilute."""

_OWN_LEVEL = 1.25  # in noise scales from the panel's mean
_STEP_CAP = 4.0  # in mean absolute steps
_GAUSSIAN_STEP = 1.128  # the mean absolute difference of two standard normal values
_SHORT_GAP = 3  # missing values in a row, which a straight line bridges without harm
_SPLITS = 15  # at which the CUSUM is taken. A change between two loses under a tenth of it.


class Standardized(NamedTuple):
    values: Float[Array, "_ _"]
    usable: Bool[Array, " d"]  # not constant, and seen three times
    whole: Bool[Array, " d"]  # without a long gap
    observed: Float[Array, " n"]  # usable panels in each row
    restarts: Float[Array, " n-1"]  # usable panels that enter or leave a long gap


def _low(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)  # jnp.minimum takes three instructions, to pass NaN on


def _high(a: Array, b: Array) -> Array:
    return jnp.where(a > b, a, b)


def _column_sums(x: Float[Array, "n d"]) -> Float[Array, " d"]:
    """XLA's own reduction down columns is slower, and a product needs its operand written out.

    So quarters of the rows are added first, which fuses with whatever makes them.
    """
    size = len(x) // 4
    quarters = functools.reduce(jnp.add, [x[i * size : (i + 1) * size] for i in range(4)])
    return functools.reduce(jnp.add, x[4 * size :], matmul(jnp.ones(size, x.dtype), quarters))


def _scale(steps: Float[Array, "m d"], count: Array | int) -> Float[Array, " d"]:
    """Return the mean absolute step, once jumps and wild values have been capped.

    A panel that mostly stands still, such as rare counts, gets the root mean square of its steps
    were they all alike, and enough that its usual event is not a wild value.
    """
    moves = jnp.maximum(_column_sums((steps > 0).astype(steps.dtype)), 1)
    capped = jnp.minimum(steps, _STEP_CAP * _column_sums(steps) / moves)
    divisor = jnp.minimum(jnp.sqrt(moves * count) * _GAUSSIAN_STEP, 3 * moves)
    return _column_sums(capped) / divisor


def _median(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    """Return the median of five: that of `e` and the middle two of the other four."""
    one, other = _high(_low(a, b), _low(c, d)), _low(_high(a, b), _high(c, d))
    return _high(_low(one, other), _low(_high(one, other), e))


def _tamed(y: Float[Array, "n d"], scale: Float[Array, " d"], wild: float) -> Float[Array, "n d"]:
    """Pull values in towards the median of five, or towards the mean where that is near it.

    Pulling towards the neighbours alone would make independent values dependent, by enough for
    thousands of panels to show it.
    """
    inverse = jnp.where(scale > 0, 1 / scale, 0)
    if len(y) < 5:
        return (y - y[0]) * inverse
    first, mean = _median(*y[:5]), _column_sums(y) / len(y)

    def pulled(x: Array, middle: Array) -> Array:
        level = jnp.where(jnp.abs(middle - mean) < _OWN_LEVEL * scale, mean, middle)
        return (level - first) * inverse + jnp.clip((x - level) * inverse, -wild, wild)

    inner = _median(y[:-4], y[1:-3], y[2:-2], y[3:-1], y[4:])
    return jnp.concatenate(
        [pulled(y[:2], first), pulled(y[2:-2], inner), pulled(y[-2:], _median(*y[-5:]))]
    )


def _complete(y: Float[Array, "n d"], wild: float) -> Standardized:
    scale = _scale(jnp.abs(y[1:] - y[:-1]), len(y) - 1)
    usable = scale > 0
    observed = jnp.full(len(y), usable.sum(), y.dtype)
    return Standardized(_tamed(y, scale, wild), usable, usable, observed, 0 * observed[1:])


def _with_gaps(y: Float[Array, "n d"], wild: float) -> Standardized:
    """Bridge each gap by a straight line, and carry the first and last values out to the ends."""
    seen, rows = ~jnp.isnan(y), jnp.arange(len(y), dtype=y.dtype)

    def nearest(reverse: bool) -> tuple[Array, Array]:
        def step(last: tuple[Array, Array], new: tuple[Array, Array]) -> tuple[tuple, tuple]:
            absent = jnp.isnan(new[0])
            now = jnp.where(absent, last[0], new[0]), jnp.where(absent, last[1], new[1])
            return now, now

        unknown = jnp.full_like(y[0], jnp.nan)
        return lax.scan(step, (unknown, unknown), (y, rows), reverse=reverse)[1]

    (before, start), (after, stop) = nearest(False), nearest(True)
    line = before + (after - before) * divide(rows[:, None] - start, stop - start)
    filled = jnp.where(jnp.isnan(before), after, jnp.where(jnp.isnan(after), before, line))
    count = _column_sums(seen.astype(y.dtype))
    steps = jnp.abs(y[1:] - before[:-1])
    steps = jnp.where(jnp.isnan(steps), 0, steps)
    scale = jnp.where(count >= 3, _scale(steps, jnp.maximum(count - 1, 1)), 0)
    bridged = jnp.where(jnp.isnan(start), -1, start), jnp.where(jnp.isnan(stop), len(y), stop)
    long = bridged[1] - bridged[0] > _SHORT_GAP + 1
    usable = scale > 0
    # The values at the ends of a gap are carried through it, so the step is just beyond them.
    padded = jnp.pad(long, ((1, 1), (0, 0)))
    carried = padded[:-2] | long | padded[2:]
    restarts = (carried[1:] != carried[:-1]).astype(y.dtype)
    return Standardized(
        _tamed(jnp.where(count > 0, filled, 0), scale, wild),
        usable,
        usable & ~long.any(axis=0),
        matmul(seen.astype(y.dtype), usable.astype(y.dtype)),
        matmul(restarts, usable.astype(y.dtype)),
    )


@functools.partial(jax.jit, static_argnames="gaps")
def standardize(y: Float[Array, "n d"], gaps: bool) -> Standardized:
    """Scale panels by their usual step, and return them as rows.

    The fewer they are, the further out a value may lie.
    """
    found = (_with_gaps if gaps else _complete)(y, max(WILD, 2 * WILD / y.shape[1] ** 0.5))
    return found._replace(values=found.values.T)


def contrasts(n: int) -> np.ndarray:
    """Return unit vectors that compare the rows before and after each of a few splits."""
    shares = np.sin(np.linspace(0, np.pi / 2, _SPLITS + 2)[1:-1]) ** 2
    splits = np.unique(np.clip(np.round(shares * n), 1, n - 1))[:, None]
    return ((np.arange(n) < splits) - splits / n) / np.sqrt(splits * (1 - splits / n))


def _step_sums(y: Float[Array, "n d"], gaps: bool) -> dict[str, Array]:
    x, usable, whole, observed, restarts = (_with_gaps if gaps else _complete)(y, WILD)
    n = len(y)
    probes = matmul(jnp.asarray(np.vstack([np.full(n, 1 / n), contrasts(n)]), x.dtype), x)
    inverse = divide(jnp.ones((), x.dtype), jnp.sqrt(_column_sums((x - probes[0]) ** 2) / n))
    steps = outer((x[1:] - x[:-1]) * inverse)
    scores = jnp.abs(probes[1:]).max(axis=0) * inverse * whole
    scores, best = lax.top_k(scores.astype(jnp.float32), min(LEADERS, y.shape[1]))
    leaders = ((x[:, best] - probes[0, best]) * inverse[best]).T
    spoilt = 0 * jnp.trace(steps)  # NaN if the block has one, so that it is taken again as gapped
    return {
        "steps": steps,
        "usable": jnp.sum(usable),
        "observed": observed,
        "restarts": restarts,
        "leaders": jnp.column_stack([scores + spoilt, leaders]),
    }


@jax.jit
def step_sums(y: Float[Array, "n d"]) -> dict[str, Array]:
    """Sum over panels all that the default method needs of them.

    "steps" is the Gram matrix of the z-scores' differences, in which a huge jump spoils no other
    digits. Each row of "leaders" is a panel's CUSUM, followed by its z-scores.
    """
    return _step_sums(y, False)


@jax.jit
def gapped_step_sums(y: Float[Array, "n d"]) -> dict[str, Array]:
    return _step_sums(y, True)
