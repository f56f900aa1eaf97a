"""Learning the LASSO's penalty and weights from examples whose changes are known."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxseg._core.loading import load
from jaxseg._core.means import weighted_means
from jaxseg._core.reduction import is_wide, reduced
from jaxseg._cusum import schemes
from jaxseg._lasso.group_fused import group_fused_lasso, max_penalty
from jaxseg._runtime import checks
from jaxseg._runtime.results import serializable

_KNOTS = 9


@serializable
@dataclasses.dataclass(frozen=True)
class LearnedPenalty:
    """The `penalty` and `weights` with the lowest training loss, and the `losses` step by step."""

    penalty: Float[Array, ""]
    weights: Float[Array, " n-1"]
    losses: Float[Array, " steps"]


def _narrow(y: Array) -> Array:
    if not is_wide(y.shape):
        return y
    rows = reduced(y, None)
    return rows.scale * rows.between(slice(1), slice(None))


def _segment_means(y: Array, mass: np.ndarray, change_points: Sequence[int]) -> np.ndarray:
    points = sorted({checks.whole(u, "each change point", 1, len(y) - 1) for u in change_points})
    segment = np.searchsorted(points, np.arange(len(y)), "right")
    means, _ = weighted_means(np.asarray(y), mass[:, None], [0, *points])
    return means[segment].astype(y.dtype)


def learn_penalty(
    examples: ArrayLike,
    change_points: Sequence[Sequence[int]],
    weights: schemes.Weights = "standard",
    *,
    row_weights: ArrayLike | None = None,
    learn_weights: bool = True,
    steps: int = 100,
    learning_rate: float = 0.1,
) -> LearnedPenalty:
    """Fit the penalty and weights of `group_fused_lasso` to labelled examples, with Adam.

    The loss is the mean squared distance from the LASSO's fit to the means between the known
    changes. The weights are the initial ones times a factor whose logarithm is linear between
    nine evenly spaced knots. This runs on the host, not under jit.

    Args:
        examples: The data, of shape (m, n, d) or (m, n).
        change_points: The true change points of each example. Their numbers may differ.
        weights: The initial weights: a vector, "simple" or "standard".
        row_weights: A mask or weights for the rows of each example, (m, n), as for `cusum`.
        learn_weights: Whether to change the weights as well as the penalty.
        steps: How many gradient steps to take.
        learning_rate: Adam's first step in the logarithms. It decays to zero.
    """
    import optax

    batch = checks.numbers(examples, "examples")
    if batch.ndim not in (2, 3) or not 0 < len(batch) == len(change_points):
        raise ValueError(
            f"examples must have shape (m, n, d) with a list of change points for each of the m; "
            f"got shape {batch.shape} and {len(change_points)} lists"
        )
    steps = checks.whole(steps, "steps", 1)
    checks.scalar(learning_rate, "learning_rate", checks.is_positive, "positive")
    given = np.ones(batch.shape[:2]) if row_weights is None else np.asarray(row_weights, float)
    if given.shape != batch.shape[:2]:
        raise ValueError(f"row_weights must have shape {batch.shape[:2]}, got {given.shape}")
    checks.values(np.asarray(batch)[given > 0], "examples", np.isfinite, "finite")
    loaded = [
        load(y, None if row_weights is None else w) for y, w in zip(batch, given, strict=True)
    ]
    ys = jax.vmap(_narrow)(jnp.stack([example.y for example in loaded]))
    targets = jnp.asarray(list(map(_segment_means, ys, given, change_points)))
    masses = None if row_weights is None else jnp.asarray(given, ys.dtype)
    n = ys.shape[1]
    dtype = ys.dtype
    base = schemes.fixed(weights, n, dtype)
    # Start low: above the largest penalty the fit is flat and the gradient is zero.
    initial = (
        jnp.median(jax.vmap(lambda y, m: max_penalty(y, base, row_weights=m))(ys, masses)) / 10
    )

    def unpack(parameters: tuple[Array, Array]) -> tuple[Array, Array]:
        knots, gaps = (jnp.linspace(0, 1, size, dtype=dtype) for size in (_KNOTS, n - 1))
        bend = jnp.interp(gaps, knots, parameters[1] - jnp.mean(parameters[1]))
        return initial * jnp.exp(parameters[0]), base * jnp.exp(bend) if learn_weights else base

    def loss(parameters: tuple[Array, Array], ys: Array, targets: Array) -> Array:
        penalty, w = unpack(parameters)
        fits = lax.map(
            lambda x: group_fused_lasso(x[0], penalty, w, row_weights=x[1]).signal, (ys, masses)
        )
        errors = jnp.sum((fits - targets) ** 2, axis=2) * jnp.asarray(given, dtype)
        return jnp.sum(errors) / float(batch.size * given.mean())

    # The logarithm makes the steps independent of the data's units.
    descend = jax.jit(jax.value_and_grad(lambda *args: jnp.log(loss(*args))))
    optimizer = optax.adam(optax.cosine_decay_schedule(learning_rate, steps))
    parameters = jnp.zeros((), dtype), jnp.zeros(_KNOTS, dtype)
    state = optimizer.init(parameters)
    history = []
    for _ in range(steps):
        value, gradient = descend(parameters, ys, targets)
        history.append((value, parameters))
        updates, state = optimizer.update(gradient, state)
        parameters = optax.apply_updates(parameters, updates)
    losses = jnp.exp(jnp.stack([value for value, _ in history]))
    return LearnedPenalty(*unpack(history[int(jnp.nanargmin(losses))][1]), losses)
