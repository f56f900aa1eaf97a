"""Least angle regression on the group fused design (Bleakley and Vert 2011).

At penalty t the correlations are R + t D. R holds the partial sums of the residuals about the
segment means, and D joins by straight lines the correlations per unit penalty at the changes,
which stay as they entered. Both are made afresh at each step: an update would keep the rounding
of the largest jump.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import alike, divide, first_argmax, root, squared_norms
from jaxseg._core.loading import load
from jaxseg._core.reduction import evaluate, reduced, reduced_width
from jaxseg._core.resolution import Resolution
from jaxseg._core.segments import Rows, collapse, partition, typical_step
from jaxseg._cusum import schemes
from jaxseg._runtime import checks
from jaxseg._runtime.placement import array_function
from jaxseg._runtime.results import serializable

MAX_LARS_STEPS = 2e11


@serializable
@dataclasses.dataclass(frozen=True)
class LarsResult(Resolution):
    """`change_points` in order of entry, and the `penalties` at which they enter.

    Once the fit is exact no more can enter: the rest are -1, with penalty zero.
    `resolved` is false if rounding, not the data, chose an entry.
    """

    change_points: Int[Array, " k"]
    penalties: Float[Array, " k"]
    resolved: Bool[Array, ""]


def _entry(rest: Array, direction: Array, slack: Array, penalty: Array) -> Array:
    """Return the largest t up to `penalty` with |R|^2 + 2t R.D = t^2 `slack`."""
    b = jnp.sum(rest * direction, axis=1)
    c = squared_norms(rest)
    radical = root(b * b + slack * c)
    # Of the two forms of the root, take the one that subtracts nothing.
    top = jnp.where(b > 0, b + radical, c)
    bottom = jnp.where(b > 0, slack, radical - b)
    below = (bottom > 0) & (divide(top, bottom) < penalty)
    return jnp.where(c == 0, 0, jnp.where(below, divide(top, bottom), penalty))


def _entries(count: int, rows: Rows, weights: Array, breaks: Array) -> tuple[Array, Array, Array]:
    n = len(weights) + 1
    eps = jnp.finfo(weights.dtype).eps
    noise = typical_step(lax.stop_gradient(rows))
    bound = 1 / weights
    bounds = jnp.pad(jnp.where(breaks, 0, bound), 1)

    def step(state: tuple, _: None) -> tuple[tuple, tuple[Array, Array, Array]]:
        cuts, entered, penalty = state
        segments = partition(rows, cuts)
        means = collapse(rows, segments, n - 1)
        label = segments.label[:-1]
        rest = segments.total[:-1] - segments.mass[:-1, None] * means.offsets[label]
        left = segments.first[:-1]
        right = means.last[label] + 1
        share = segments.mass[:-1] / means.mass[label]
        turn = entered[right] - entered[left]
        direction = entered[left] + share[:, None] * turn
        # This is bound^2 - |D|^2, without the cancellation next to a change.
        slack = share * (1 - share) * squared_norms(turn) + sum(
            part * (bound - bounds[end]) * (bound + bounds[end])
            for part, end in ((1 - share, left), (share, right))
        )
        entry = jnp.where(cuts, 0, _entry(rest, direction, slack, penalty))
        u = first_argmax(entry)
        penalty = entry[u]
        tied = jnp.sum(entry >= penalty * (1 - 8 * eps)) > 1
        resolved = ~tied | ((80 * eps) ** 2 * squared_norms(rest[u]) <= noise)
        entered = entered.at[u + 1].set(divide(rest[u], penalty) + direction[u])
        state = cuts.at[u].set(True), entered, penalty
        return state, (jnp.where(penalty > 0, u + 1, -1), penalty, resolved)

    nothing = jnp.zeros((n + 1, rows.terms[0].shape[1]), weights.dtype)
    start = alike((breaks, nothing, jnp.array(jnp.inf, weights.dtype)), rows)
    points, penalties, resolved = lax.scan(step, start, length=count)[1]
    valid = jnp.isfinite(rows.scale) & jnp.all(jnp.isfinite(weights))
    return (
        jnp.where(valid, points, -1),
        jnp.where(valid, penalties * rows.scale, jnp.nan),
        valid & jnp.all(resolved),
    )


@functools.partial(jax.jit, static_argnames="count")
def lars_entries(
    y: Float[Array, "n d"], weights: Float[Array, " n-1"], breaks: Bool[Array, " n-1"], count: int
) -> tuple[Int[Array, " k"], Float[Array, " k"], Bool[Array, ""]]:
    """Return the first `count` changes, their penalties, and whether rounding chose none of them.

    `breaks` are changes given in advance.
    """
    y, weights, breaks = alike((y, weights, breaks))
    return evaluate(functools.partial(_entries, count), reduced(y, None), y, None, weights, breaks)


def lars(x: Array, w: Array, breaks: np.ndarray, count: int) -> LarsResult:
    steps = count * len(x) * reduced_width(x.shape)
    if steps > MAX_LARS_STEPS:
        raise ValueError(
            f"LARS would take about {steps:.1g} steps, past the limit of {MAX_LARS_STEPS:.0g}; "
            "ask for fewer changes, or use the LASSO"
        )
    return LarsResult(*lars_entries(x, w, breaks, count))


@array_function
def group_fused_lars(
    y: ArrayLike, n_changes: int, weights: schemes.Weights = "standard"
) -> LarsResult:
    """Approximate the LASSO path by least angle regression, in O(ndk).

    Args:
        y: The data, of shape (n, d) or (n,).
        n_changes: k, how many changes to let in.
        weights: As for `cusum`.

    Example:
        >>> jaxseg.group_fused_lars([0.0, 0.0, 1.0, 1.0, 5.0, 5.0], 2).change_points.tolist()
        [4, 2]
    """
    data, x, _, _ = load(y)
    w = schemes.resolve(weights, data)
    result = lars(x, w, np.zeros(len(w), bool), checks.change_count(n_changes, len(x)))
    checks.explain_failure(data, result.penalties)
    return result
