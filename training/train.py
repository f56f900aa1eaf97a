"""Fitting the network with Muon. Each step draws its own tables, or some that were drawn lately."""

import functools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxseg._detect import network
from jaxseg._runtime import files
from training import examples, objective
from training.examples import SOURCES, Batch

STEPS = 24_000
THREADS = 2  # each runs its own programs, which on a CPU is faster than to share out their kernels
_RATE = 0.006
_BATCHES = 4  # in a step
RECENT = 120  # batches of each source that may be used again
_SHARE_CHANGED = 0.58
_FALSE_ALARMS = 0.07  # at even odds, to which the weights of the null series steer each stratum
_CHECKPOINT = 250  # steps


def _optimizer(steps: int) -> optax.GradientTransformation:
    def rate(step: jax.Array) -> jax.Array:
        return _RATE * jnp.minimum((step + 1) / 60, 1.1 * (1 - step / steps) + 0.002).clip(max=1)

    def matrices(weights: network.Weights) -> dict:
        whole = optax.contrib.MuonDimensionNumbers()
        return {name: None if name == "judge" else whole for name in weights}

    muon = optax.contrib.muon(
        rate, adam_learning_rate=lambda step: rate(step) / 2, weight_decay=0.03, consistent_rms=0.2, muon_weight_dimension_numbers=matrices
    )
    return optax.chain(optax.zero_nans(), optax.clip_by_global_norm(3), muon)


def initial_weights(inputs: int, seed: int) -> network.Weights:
    rng = np.random.default_rng(seed)
    weights = {}
    for name, shape in network.shapes(inputs).items():
        starts_small = name.endswith(("judge", "context")) or (name.endswith("out") and "embed" not in name)
        size = (0.1 if starts_small else 1) / np.sqrt(shape[0])
        weights[name] = jnp.asarray(size * rng.standard_normal(shape), np.float32)
    return weights


def _gradient(weights: network.Weights, batch: Batch, null_weights: jax.Array) -> tuple:
    """Also return how far each stratum's false alarms exceed their share (Sagawa et al. 2020)."""
    gradient, (parts, log_odds) = jax.grad(objective.loss, has_aux=True)(weights, batch, null_weights)
    is_null = ~batch.labels.any(axis=1) & ~objective.is_undecided(batch)
    excess = ((log_odds > 0) - _FALSE_ALARMS) * is_null
    return gradient, parts, jnp.zeros_like(null_weights).at[objective.strata(batch)].add(excess)


def schedule(steps: int, seed: int) -> np.ndarray:
    """Return the source and the number of each batch of each step."""
    rng = np.random.default_rng(seed)
    shares = np.array([source.share for source in SOURCES])
    sources = rng.choice(len(SOURCES), steps * _BATCHES, p=shares / shares.sum())
    numbers = np.zeros_like(sources)
    for i, source in enumerate(SOURCES):
        use = np.arange(np.sum(sources == i))
        newest = use // source.uses
        age = rng.random(len(use)) * np.minimum(newest + 1, RECENT) * (use % source.uses > 0)
        numbers[sources == i] = newest - age.astype(int)
    return np.stack([sources, numbers], axis=1).reshape(steps, _BATCHES, 2)


def save(path: Path, **arrays: Any) -> None:
    with files.atomic(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **arrays)


def train(folder: Path, steps: int = STEPS, seed: int = 0) -> None:
    """Write weights.npz in the folder, and resume from its checkpoint if it has one."""
    optimizer = _optimizer(steps)
    checkpoint = folder / "checkpoint.npz"
    options = examples.options()
    gradient_of = jax.jit(_gradient, compiler_options=options)

    @functools.lru_cache(RECENT * len(SOURCES) * 2)
    def batch(source: int, number: int) -> Batch:
        return examples.batch(SOURCES[source].shape, (seed, 0, number), _SHARE_CHANGED)

    def contribution(weights: network.Weights, null_weights: jax.Array, drawn: Any) -> tuple:
        return jax.block_until_ready(gradient_of(weights, drawn.result(), null_weights))

    @functools.partial(jax.jit, compiler_options=options)
    def descend(state: tuple, *contributions: tuple) -> tuple:
        step, weights, moments, null_weights, losses = state
        gradient, parts, excess = jax.tree.map(lambda *x: sum(x), *contributions)
        updates, moments = optimizer.update(gradient, moments, weights)
        null_weights = (null_weights * jnp.exp(0.02 * excess)).clip(0.4, 4)
        losses += (parts / _BATCHES - losses) / jnp.minimum(step + 1, _CHECKPOINT)
        return step + 1, optax.apply_updates(weights, updates), moments, null_weights, losses

    with ThreadPoolExecutor(THREADS) as compiling:
        list(compiling.map(examples.programs, (source.shape for source in SOURCES)))
    weights = initial_weights(batch(0, 0).inputs.named.shape[-1], seed)
    null_weights = jnp.ones(objective.STRATA)
    state = jnp.zeros((), np.int32), weights, optimizer.init(weights), null_weights, jnp.zeros(3)
    if checkpoint.exists():
        with np.load(checkpoint) as stored:
            state = jax.tree.unflatten(jax.tree.structure(state), list(stored.values()))

    planned = schedule(steps, seed).tolist()
    with ThreadPoolExecutor(THREADS) as drawing, ThreadPoolExecutor(THREADS) as learning:

        @functools.lru_cache(128)
        def drawn_for(step: int) -> list:
            return [drawing.submit(batch, *which) for which in planned[step]]

        for step in range(int(state[0]), steps):
            for ahead in range(step, min(step + 60, steps)):
                drawn_for(ahead)
            _, weights, _, null_weights, _ = state
            work = functools.partial(contribution, weights, null_weights)
            state = descend(state, *learning.map(work, drawn_for(step)))
            if (step + 1) % _CHECKPOINT == 0 or step + 1 == steps:
                save(checkpoint, **{str(i): x for i, x in enumerate(jax.tree.leaves(state))})
                save(folder / "weights.npz", **state[1])
                print(f"step {step + 1}: the losses are {np.round(state[-1], 3)}", flush=True)
