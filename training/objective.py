"""What the network is trained to minimize: proper scoring rules for each of its outputs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxseg._detect import network
from training import noise
from training.examples import Batch

PANEL_CLASSES = (1.5, 10, 64)  # upper ends
GROUPS = 2 * (len(PANEL_CLASSES) + 1) * len(noise.KINDS)
_LONG = 512  # rows
_SURE = 3.5  # log odds
_KIND_WEIGHTS = np.array([1, 0.3, 0.3], np.float32)
_bce = optax.sigmoid_binary_cross_entropy


def groups(batch: Batch) -> jax.Array:
    """Number the kinds of noise and of shape, among which false alarms are to be equally rare."""
    width = jnp.searchsorted(jnp.array(PANEL_CLASSES), batch.panels)
    return batch.noise + len(noise.KINDS) * (2 * width + (batch.allowed.shape[1] > 1.1 * _LONG))


def _location_loss(logits: jax.Array, labels: jax.Array, allowed: jax.Array) -> jax.Array:
    """The log score of each split, and the Poisson deviance of the count in moving windows."""
    loss = jnp.sum(_bce(logits, labels) * allowed)
    counts = jnp.stack([jax.nn.sigmoid(logits) * allowed, labels])
    for width, step in ((5, 1), (17, 1), (64, 16), (256, 64)):
        ours, true = lax.reduce_window(counts, 0.0, lax.add, (1, width), (1, step), "SAME") + 1e-6
        loss += 0.5 * jnp.sum(ours - true - true * jnp.log(ours / true)) * step / width
    return loss


def _stretch_loss(odds: jax.Array, labels: jax.Array) -> jax.Array:
    """Each change must show in the splits near it, and none in those that are far from all."""
    n = len(odds)
    row = jnp.arange(n)
    last = lax.cummax(jnp.where(labels > 0, row, -n))
    following = lax.cummin(jnp.where(labels > 0, row, 2 * n), reverse=True)
    nearest = jnp.where(row - last < following - row, last, following)
    near = (3 * jnp.abs(row - nearest) <= following - last) & (nearest >= 0) & (nearest < n)
    logits = jnp.log(jax.ops.segment_sum(odds, jnp.where(near, nearest, 0), n) + 1e-20)
    return jnp.sum(_bce(logits, labels))


def _test_loss(scores: jax.Array, changed: jax.Array) -> jax.Array:
    """The log score, and the same where false alarms are dear, or plain changes would level off."""
    dear = _bce(scores - _SURE, changed) * jnp.exp(_SURE * (1 - changed))
    return _bce(scores, changed) + 0.15 * dear


def _series_loss(outputs: jax.Array, labels: jax.Array, allowed: jax.Array) -> tuple:
    odds = jnp.exp(jnp.clip(outputs[:, 1], -60, 60)) * allowed
    each = _location_loss(outputs[:, 0], labels, allowed) + 0.15 * _stretch_loss(odds, labels)
    return each / (labels.sum() + 2) ** 0.6, jnp.log(odds.sum() + 1e-20)


def loss(weights: network.Weights, batch: Batch, null_weights: jax.Array) -> tuple:
    """Return the loss, then its parts, and each series' log odds of any change of mean."""
    features = jax.tree.map(lambda x: x.astype(np.float32) if x.ndim == 3 else x, batch.features)
    outputs = jax.vmap(network.logits, (None, 0))(weights, features)
    labels = batch.labels.astype(np.float32)
    each, scores = jax.vmap(jax.vmap(_series_loss, (2, 1, None)))(outputs, labels, batch.allowed)
    changed = batch.labels.any(axis=1)
    emphasis = jnp.where(changed, 1, jnp.asarray(null_weights)[groups(batch), None])
    parts = jnp.stack([each, _test_loss(scores, changed * 1.0) * emphasis]) * batch.known
    length = max(batch.allowed.shape[1] / 128, 1) ** 0.55  # long series are dear, and so are few
    return jnp.sum(parts * _KIND_WEIGHTS) * length / 32, (parts.sum(axis=1), scores)
