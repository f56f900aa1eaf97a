"""Learning the LASSO's penalty and weights from examples whose changes are known."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxseg._arrays import schemes
from jaxseg._arrays.lasso import group_fused_lasso, max_penalty
from jaxseg._core.reduction import is_wide, reduced
from jaxseg._runtime import checks
from jaxseg._runtime.blocks import to_device

_KNOTS = 9


@jax.tree_util.register_dataclass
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


def _segment_means(y: Array, change_points: Sequence[int]) -> np.ndarray:
    points = sorted({checks.whole(u, "each change point", 1, len(y) - 1) for u in change_points})
    parts = np.split(np.asarray(y), points)
    return np.concatenate([np.broadcast_to(part.mean(axis=0), part.shape) for part in parts])


def learn_penalty(
    examples: ArrayLike,
    change_points: Sequence[Sequence[int]],
    weights: schemes.Weights = "standard",
    *,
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
        learn_weights: Whether to change the weights as well as the penalty.
        steps: How many gradient steps to take.
        learning_rate: Adam's first step in the logarithms. It decays to zero.
    """
    import optax

    batch = checks.values(examples, "examples", np.isfinite, "finite")
    if batch.ndim not in (2, 3) or not 0 < len(batch) == len(change_points):
        raise ValueError(
            f"examples must have shape (m, n, d) with a list of change points for each of the m; "
            f"got shape {batch.shape} and {len(change_points)} lists"
        )
    steps = checks.whole(steps, "steps", 1)
    checks.scalar(learning_rate, "learning_rate", checks.is_positive, "positive")
    ys = jax.vmap(_narrow)(jnp.stack([to_device(checks.panel(y))[0] for y in batch]))
    targets = jnp.asarray([_segment_means(*pair) for pair in zip(ys, change_points, strict=True)])
    n, dtype = ys.shape[1], ys.dtype
    base = schemes.fixed(weights, n, dtype)
    # Start low: above the largest penalty the fit is flat and the gradient is zero.
    initial = jnp.median(jax.vmap(lambda y: max_penalty(y, base))(ys)) / 10

    def unpack(parameters: tuple[Array, Array]) -> tuple[Array, Array]:
        knots, gaps = (jnp.linspace(0, 1, size, dtype=dtype) for size in (_KNOTS, n - 1))
        bend = jnp.interp(gaps, knots, parameters[1] - jnp.mean(parameters[1]))
        return initial * jnp.exp(parameters[0]), base * jnp.exp(bend) if learn_weights else base

    def loss(parameters: tuple[Array, Array], ys: Array, targets: Array) -> Array:
        penalty, w = unpack(parameters)
        fits = lax.map(lambda y: group_fused_lasso(y, penalty, w).signal, ys)
        return jnp.sum((fits - targets) ** 2) / batch.size

    # The logarithm makes the steps independent of the data's units.
    descend = jax.jit(jax.value_and_grad(lambda *args: jnp.log(loss(*args))))
    optimizer = optax.adam(optax.cosine_decay_schedule(learning_rate, steps))
    parameters = jnp.zeros((), dtype), jnp.zeros(_KNOTS, dtype)
    state, history = optimizer.init(parameters), []
    for _ in range(steps):
        value, gradient = descend(parameters, ys, targets)
        history.append((value, parameters))
        updates, state = optimizer.update(gradient, state)
        parameters = optax.apply_updates(parameters, updates)
    losses = jnp.exp(jnp.stack([value for value, _ in history]))
    return LearnedPenalty(*unpack(history[int(jnp.nanargmin(losses))][1]), losses)
