"""Fitting the network with Muon, on fresh simulations and replayed ones."""

import pickle
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxseg._detect import network
from jaxseg._runtime import files
from training import examples, objective, workers

STEPS = 20_000
_RATE = 0.002
_REPLAYED = 6000  # batches that are kept on disk, in about 10 GB
_FALSE_ALARMS = 0.06  # at even odds, to which the weights of the null series steer each group
_CHECKPOINT = 250  # steps


def _optimizer(steps: int) -> optax.GradientTransformation:
    def rate(step: jax.Array) -> jax.Array:
        return _RATE * jnp.minimum((step + 1) / 100, 1.4 * (1 - step / steps) + 0.003).clip(max=1)

    def matrices(weights: network.Weights) -> dict:
        whole = optax.contrib.MuonDimensionNumbers(-2, -1)
        return {name: None if name == "out" else whole for name in weights}

    muon = optax.contrib.muon(
        rate, weight_decay=0.02, consistent_rms=0.2, muon_weight_dimension_numbers=matrices
    )
    return optax.chain(optax.clip_by_global_norm(4), muon)


def initial_weights(batch: examples.Batch) -> network.Weights:
    rng, weights = np.random.default_rng(0), {}
    for name, shape in network.shapes(*(x.shape[-1] for x in batch.features[:2])).items():
        size = (0.2 if name.endswith(("out", "context")) else 1) / np.sqrt(shape[-2])
        weights[name] = jnp.asarray(size * rng.standard_normal(shape), np.float32)
    return weights


@jax.jit
def _gradient(weights: network.Weights, batch: examples.Batch, null_weights: jax.Array) -> tuple:
    """Also weigh more the groups that raise more false alarms (Sagawa et al. 2020)."""
    gradient, (parts, scores) = jax.grad(objective.loss, has_aux=True)(weights, batch, null_weights)
    null = batch.known[:, 0] & ~batch.labels[..., 0].any(axis=1)
    excess = ((scores[:, 0] > 0) - _FALSE_ALARMS) * null
    null_weights = null_weights.at[objective.groups(batch)].multiply(jnp.exp(0.04 * excess))
    return gradient, parts, jnp.clip(null_weights, 0.3, 12)


def save(path: Path, **arrays: Any) -> None:
    with files.atomic(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **arrays)


def train(folder: Path, steps: int = STEPS) -> None:
    """Write weights.npz in the folder, and resume from its checkpoint if it has one."""
    optimizer, checkpoint = _optimizer(steps), folder / "checkpoint.npz"
    weights = initial_weights(examples.batch((0, 0), 512))
    state = 0, weights, optimizer.init(weights), np.ones(objective.GROUPS, np.float32)
    if checkpoint.exists():
        with np.load(checkpoint) as stored:
            state = jax.tree.unflatten(jax.tree.structure(state), list(stored.values()))

    @jax.jit
    def descend(weights: network.Weights, moments: optax.OptState, *gradients: Any) -> tuple:
        total = jax.tree.map(lambda *x: sum(x), *gradients)
        updates, moments = optimizer.update(total, moments, weights)
        return optax.apply_updates(weights, updates), moments

    def batch(number: int) -> examples.Batch:
        return pickle.loads(examples.stored(folder, number).read_bytes())

    (start, weights, moments, null_weights), totals, seen = state, 0, 0
    numbers = range(start + 1, steps + 1)
    for step, _ in zip(numbers, workers.results(examples.stored, folder, numbers), strict=True):
        gradient, parts, null_weights = _gradient(weights, fresh := batch(step), null_weights)
        gradients = [gradient]
        # Short series are the dearest to simulate, so batches of many are replayed the most.
        for ages in np.random.default_rng(step).random((2, 2)) ** 1.3 * min(step, _REPLAYED):
            again = max((batch(step - int(age)) for age in ages), key=lambda x: len(x.noise))
            gradient, _, null_weights = _gradient(weights, again, null_weights)
            gradients.append(gradient)
        weights, moments = descend(weights, moments, *gradients)
        totals, seen = totals + np.asarray(parts), seen + len(fresh.noise)
        (folder / f"batch{step - _REPLAYED - _CHECKPOINT}.pickle").unlink(missing_ok=True)
        if step % _CHECKPOINT == 0 or step == steps:
            leaves = jax.tree.leaves((step, weights, moments, null_weights))
            save(checkpoint, **{str(i): x for i, x in enumerate(leaves)})
            save(folder / "weights.npz", **weights)
            losses = np.round(np.ravel(totals) / max(seen, 1), 3)
            print(f"step {step}: the losses on fresh series are {losses}", flush=True)
            totals, seen = 0, 0
