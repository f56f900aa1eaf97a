"""Train through the LASSO: first its penalty and weights, then a network in front of it.

The network needs Equinox: pip install equinox
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxseg

N, rng = 40, np.random.default_rng(0)


def signals(count, channels):
    """Return step functions with two changes in the middle half, and those changes."""
    changes = np.sort([rng.choice(range(10, 31), 2, replace=False) for _ in range(count)])
    after = np.arange(N)[:, None] >= changes[:, None, :]
    return after @ rng.normal(size=(count, 2, channels)), changes


def denoise(batch, penalty, weights):
    return jax.vmap(lambda y: jaxseg.group_fused_lasso(y, penalty, weights).signal)(batch)


def report(what, before, after):
    print(f"Held-out squared error {what}: {after:.3f}, against {before:.3f} without")
    assert after < before


# The labels are the change points alone.
truth, changes = signals(60, 2)
noisy = truth + rng.normal(size=truth.shape) / 2
learned = jaxseg.learn_penalty(noisy[:30], changes[:30], steps=60)
untuned = np.median([jaxseg.max_penalty(y) for y in noisy[:30]]) / 5
error = jax.jit(lambda *settings: jnp.mean((denoise(noisy[30:], *settings) - truth[30:]) ** 2))
report(
    "with a learned penalty and weights",
    error(untuned, jaxseg.weights.standard(N)),
    error(learned.penalty, learned.weights),
)

# Six saturating sensors see the two signals and two loud sources of interference. The recordings
# differ in length, so they are padded with zeros and masked.
truth, _ = signals(256, 2)
sources = np.concatenate([truth, np.zeros_like(truth)], axis=2)
sources += rng.normal(size=sources.shape) * [0.5, 0.5, 2, 2]
mask = np.arange(N) < rng.integers(32, N + 1, size=(256, 1))
recordings = np.arcsinh(sources @ rng.normal(size=(4, 6))) * mask[..., None]
data = recordings, mask, truth


class Denoiser(eqx.Module):
    """A network that maps each row to features, and then the LASSO with a penalty of its own."""

    network: eqx.nn.MLP
    log_penalty: jax.Array | None  # None leaves the LASSO out

    def __call__(self, recording, mask):
        features = jax.vmap(self.network)(recording)
        if self.log_penalty is None:
            return features
        penalty = jnp.exp(self.log_penalty)
        return jaxseg.group_fused_lasso(features, penalty, "simple", row_weights=mask).signal


def loss(model, recordings, mask, truth):
    return jnp.mean((jax.vmap(model)(recordings, mask) - truth) ** 2, where=mask[..., None])


def train(model, steps=300):
    """Return the held-out loss after training on batches of 16."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))
    state = optimizer.init(eqx.filter(model, eqx.is_array))

    @eqx.filter_jit
    def step(model, state, batch):
        updates, state = optimizer.update(eqx.filter_grad(loss)(model, *batch), state)
        return eqx.apply_updates(model, updates), state

    for chosen in rng.integers(192, size=(steps, 16)):
        model, state = step(model, state, [x[chosen] for x in data])
    return eqx.filter_jit(loss)(model, *(x[192:] for x in data))


network = eqx.nn.MLP(6, 2, width_size=32, depth=1, key=jax.random.key(0))
report(
    "with the LASSO behind the network",
    train(Denoiser(network, None)),
    train(Denoiser(network, jnp.zeros(()))),
)
