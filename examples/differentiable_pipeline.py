"""Train through the LASSO: first its penalty and weights, then a feature map in front of it."""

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


def denoise(batch, penalty, weights="standard"):
    return jax.lax.map(lambda y: jaxseg.group_fused_lasso(y, penalty, weights).signal, batch)


def report(what, before, after):
    print(f"Held-out squared error {what}: {before:.3f} before, {after:.3f} after")
    assert after < before


# The labels are the change points alone.
truth, changes = signals(60, 2)
noisy = truth + rng.normal(size=truth.shape) / 2
learned = jaxseg.learn_penalty(noisy[:30], changes[:30], steps=60)
untuned = np.median([jaxseg.max_penalty(y) for y in noisy[:30]]) / 5
error = jax.jit(lambda *settings: jnp.mean((denoise(noisy[30:], *settings) - truth[30:]) ** 2))
report(
    "on learning the penalty and weights",
    error(untuned, jaxseg.weights.standard(N)),
    error(learned.penalty, learned.weights),
)

# Six sensors see the two signals, and three loud sources of interference.
mixing = rng.normal(size=(5, 6))
sensors = np.concatenate([noisy, 3 * rng.normal(size=(60, N, 3))], axis=2) @ mixing


@jax.jit
@jax.value_and_grad
def loss(feature_map, sensors, truth):
    return jnp.mean((denoise(sensors @ feature_map, learned.penalty, learned.weights) - truth) ** 2)


# The start is the best linear map for single rows, which knows nothing of the solver behind it.
start = np.linalg.lstsq(sensors[:30].reshape(-1, 6), truth[:30].reshape(-1, 2))[0]
feature_map, optimizer = jnp.asarray(start), optax.adam(optax.cosine_decay_schedule(0.01, 150))
state = optimizer.init(feature_map)
for _ in range(150):
    updates, state = optimizer.update(loss(feature_map, sensors[:30], truth[:30])[1], state)
    feature_map = optax.apply_updates(feature_map, updates)
report(
    "on training the feature map",
    loss(jnp.asarray(start), sensors[30:], truth[30:])[0],
    loss(feature_map, sensors[30:], truth[30:])[0],
)
