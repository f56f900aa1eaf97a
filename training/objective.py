"""What the network is trained to minimize: proper scoring rules for each of its outputs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxseg._detect import network, posterior
from jaxseg._detect.grid import Grid
from training import simulator
from training.examples import Batch

GROUPS = (*simulator.GROUPS, "slope")
_PANEL_CLASSES = (1.5, 10, 64)  # upper ends
STRATA = 2 * (len(_PANEL_CLASSES) + 1) * len(GROUPS)
_LONG = 512  # rows
_SURE = 3.0  # log odds
_WINDOWS = (4, 16, 64, 256)
_PRIOR_WEIGHT = 0.3
_TEST_WEIGHT = 1.3
_DRIFT_WEIGHT = 0.3
_TINY = 1e-9


def groups(batch: Batch) -> jax.Array:
    is_drift = batch.group == GROUPS.index("faint drift")
    return jnp.where(batch.is_slope & ~is_drift, GROUPS.index("slope"), batch.group)


def strata(batch: Batch) -> jax.Array:
    """Number the kinds of noise and of shape, among which false alarms are to be equally rare."""
    width = jnp.sum(batch.panels[:, None] > np.array(_PANEL_CLASSES), axis=1)
    return groups(batch) + len(GROUPS) * (2 * width + (batch.labels.shape[1] > _LONG))


def is_undecided(batch: Batch) -> jax.Array:
    """Say where only a faint drift moves the level. To report that is neither right nor wrong."""
    return (batch.group == GROUPS.index("faint drift")) & ~batch.labels.any(axis=1)


def outputs(weights: network.Weights, batch: Batch) -> posterior.Posterior:
    def of_series(given: posterior.Inputs) -> posterior.Posterior:
        grid = Grid(batch.labels.shape[1], jnp)
        return posterior.of(given, network.judged(weights, given, grid), grid)

    return jax.vmap(of_series)(batch.inputs)


def _location_loss(chances: jax.Array, labels: jax.Array) -> jax.Array:
    """The log score of each split, and the Poisson deviance of the count in overlapping windows."""
    chances = chances.clip(0, 1 - 1e-6)
    loss = -jnp.sum(jnp.log(jnp.where(labels, chances + _TINY, 1 - chances)), axis=1)
    counts = jnp.stack([chances, labels])
    for width in (x for x in _WINDOWS if x < labels.shape[1]):
        halves = counts.reshape(2, len(labels), -1, width // 2).sum(axis=3)
        ours, true = halves[..., 1:] + halves[..., :-1] + _TINY
        loss += 0.25 * jnp.sum(ours - true - true * jnp.log(ours / true), axis=1)
    return loss / (labels.sum(axis=1) + 2) ** 0.6


def _test_loss(log_odds: jax.Array, is_changed: jax.Array) -> jax.Array:
    """The log score, and the same where false alarms are dear, so that sure odds mean it too."""
    plain = optax.sigmoid_binary_cross_entropy(log_odds, is_changed)
    dear = optax.sigmoid_binary_cross_entropy(log_odds - _SURE, is_changed)
    return plain + 0.12 * dear * jnp.exp(_SURE * (1 - is_changed))


def loss(weights: network.Weights, batch: Batch, null_weights: jax.Array) -> tuple:
    """Return the loss, then its parts, and each series' log odds that its level moved."""
    found = outputs(weights, batch)
    is_changed = batch.labels.any(axis=1)
    is_usable = batch.is_allowed.sum(axis=1) >= 2
    emphasis = jnp.where(is_changed, 1, jnp.take(null_weights, strata(batch)))
    any_change, moved, not_drifted = _test_loss(found.log_odds, 1.0 * is_changed[:, None]).T
    located = _location_loss(found.probabilities * batch.is_allowed, batch.labels)
    located += _PRIOR_WEIGHT * any_change
    is_decided = ~is_undecided(batch)
    parts = jnp.stack(
        [
            located * is_decided,
            _TEST_WEIGHT * moved * emphasis * is_decided,
            _DRIFT_WEIGHT * not_drifted,
        ]
    )
    parts = jnp.where(is_usable, parts, 0)
    length = (batch.labels.shape[1] / 128) ** 0.6  # long series are dear, and so are few
    return parts.sum() * length / 32, (parts.mean(axis=1), found.log_odds[:, network.NO_MOVEMENT])
