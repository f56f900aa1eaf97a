"""Train an encoder through the changes' posterior: on labelled boundaries, and without labels.

The network needs Equinox: pip install equinox
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxseg

N, TRAINING, RATE = 40, 192, 0.05
rng = np.random.default_rng(0)

# Six saturating sensors see two signals that jump, and four loud sources of interference.
is_change = np.zeros((256, N - 1), bool)
for marks in is_change:
    marks[rng.choice(range(4, N - 5, 3), 2, replace=False)] = True
segments = np.pad(is_change, ((0, 0), (1, 0))).cumsum(axis=1)
signals = np.take_along_axis(2 * rng.normal(size=(256, 3, 2)), segments[..., None], axis=1)
sources = np.pad(signals, ((0, 0), (0, 0), (0, 4))) + rng.normal(size=(256, N, 6)) * [
    0.4,
    0.4,
    3,
    3,
    3,
    3,
]
recordings = np.arcsinh(sources @ np.linalg.qr(rng.normal(size=(6, 6)))[0] / 4)


def whitened(features):
    """The evidence is a density, so features that shrink to a point would raise it without end."""
    flat = features.reshape(-1, features.shape[-1])
    root = jnp.linalg.cholesky(jnp.cov(flat.T) + 1e-6 * jnp.eye(flat.shape[1]))
    return (features - flat.mean(axis=0)) @ jnp.linalg.inv(root).T


def posteriors(encoder, batch):
    features = whitened(jax.vmap(jax.vmap(encoder))(batch))
    return jax.vmap(lambda y: jaxseg.change_posterior(y, 0.1, 1.0, RATE))(features)


def with_labels(encoder, batch, labels):
    return -jax.vmap(jaxseg.ChangePosterior.log_prob)(posteriors(encoder, batch), labels).mean()


def without_labels(encoder, batch, _):
    return -posteriors(encoder, batch).log_evidence.mean()


def trained(encoder, loss, steps=300):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))
    state = optimizer.init(eqx.filter(encoder, eqx.is_array))

    @eqx.filter_jit
    def step(encoder, state, batch, labels):
        updates, state = optimizer.update(eqx.filter_grad(loss)(encoder, batch, labels), state)
        return eqx.apply_updates(encoder, updates), state

    for chosen in rng.integers(TRAINING, size=(steps, 16)):
        encoder, state = step(encoder, state, recordings[chosen], is_change[chosen])
    return encoder


@eqx.filter_jit
def held_out_f1(encoder):
    found = jax.vmap(jaxseg.ChangePosterior.mode)(posteriors(encoder, recordings[TRAINING:]))
    truth = is_change[TRAINING:]
    return 2 * jnp.sum(found & truth) / (found.sum() + truth.sum())


encoder = eqx.nn.MLP(6, 2, width_size=32, depth=1, key=jax.random.key(0))
before = held_out_f1(encoder)
for loss in (with_labels, without_labels):
    after = held_out_f1(trained(encoder, loss))
    print(f"Held-out F1, trained {loss.__name__.replace('_', ' ')}: {after:.2f}, from {before:.2f}")
    assert after > before + 0.3
