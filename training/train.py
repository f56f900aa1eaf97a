"""Fitting the network with Muon. Each step draws its own tables, or some that were drawn lately."""

import collections
import functools
import itertools
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxseg._detect import network
from jaxseg._runtime import files
from training import examples, objective
from training.examples import SOURCES, Batch
from training.simulator import Shape

STEPS = 20_000
THREADS = 3  # each runs its own programs, which on a CPU is faster than to share out their kernels
_RATE = 0.0045
_BATCHES = 4  # in a step
RECENT = 60  # batches of each source that may be used again
_SHARE_CHANGED = 0.58
_FALSE_ALARMS = 0.07  # at even odds, to which the weights of the null series steer each stratum
_LARGEST_GRADIENT = 1.5  # of a batch, in the recent mean of their norms
_AHEAD = 200  # steps whose batches are being drawn
_CHECKPOINT = 250  # steps


class _State(NamedTuple):
    step: Any
    weights: network.Weights
    moments: optax.OptState
    null_weights: Any  # of each stratum's series without a change
    usual_norm: Any  # of a batch's gradient
    losses: Any  # their recent means: of the places, and of the two tests


def _optimizer(steps: int) -> optax.GradientTransformation:
    def rate(step: jax.Array) -> jax.Array:
        return _RATE * jnp.minimum((step + 1) / 60, (1 - step / steps) + 0.002).clip(max=1)

    def matrices(weights: network.Weights) -> dict:
        whole = optax.contrib.MuonDimensionNumbers()
        return {name: None if name == "judge" else whole for name in weights}

    muon = optax.contrib.muon(
        rate,
        adam_learning_rate=lambda step: rate(step) / 2,
        weight_decay=0.02,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=matrices,
    )
    return optax.chain(optax.zero_nans(), muon)


def initial_weights(inputs: int, seed: int) -> network.Weights:
    rng = np.random.default_rng(seed)
    weights = {}
    for name, shape in network.shapes(inputs).items():
        starts_small = name.endswith(("judge", "context")) or (
            name.endswith("out") and "embed" not in name
        )
        size = (0.1 if starts_small else 1) / np.sqrt(shape[0])
        weights[name] = jnp.asarray(size * rng.standard_normal(shape), np.float32)
    return weights


def _gradient(weights: network.Weights, batch: Batch, null_weights: jax.Array) -> tuple:
    """Also return how far each stratum's false alarms exceed their share (Sagawa et al. 2020)."""
    gradient, (parts, log_odds) = jax.grad(objective.loss, has_aux=True)(
        weights, batch, null_weights
    )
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

    @functools.partial(jax.jit, compiler_options=options)
    def descend(state: _State, *contributions: tuple) -> _State:
        gradients, parts, excess = jax.tree.map(lambda *x: jnp.stack(x), *contributions)
        norms = jnp.nan_to_num(jax.vmap(optax.tree.norm)(gradients), nan=1e30)
        shares = jnp.minimum(_LARGEST_GRADIENT * state.usual_norm / (norms + 1e-9), 1)
        gradient = jax.tree.map(lambda x: jnp.tensordot(shares, x, 1), gradients)
        updates, moments = optimizer.update(gradient, state.moments, state.weights)
        return _State(
            step=state.step + 1,
            weights=optax.apply_updates(state.weights, updates),
            moments=moments,
            null_weights=(state.null_weights * jnp.exp(0.02 * excess.sum(axis=0))).clip(0.4, 4),
            usual_norm=0.99 * state.usual_norm + 0.01 * norms.clip(0, 5 * state.usual_norm).mean(),
            losses=state.losses
            + (parts.mean(axis=0) - state.losses) / jnp.minimum(state.step + 1, _CHECKPOINT),
        )

    with ThreadPoolExecutor(THREADS) as drawing, ThreadPoolExecutor(_BATCHES) as learning:

        def submitted(shape: Shape, number: int) -> Future[Batch]:
            return drawing.submit(examples.batch, shape, (seed, 0, number), _SHARE_CHANGED)

        caches = [functools.lru_cache(2 * RECENT * (x.uses > 1))(submitted) for x in SOURCES]

        def batch(source: int, number: int) -> Future[Batch]:
            return caches[source](SOURCES[source].shape, number)

        def contribution(state: _State, drawn: Future[Batch]) -> tuple:
            return jax.block_until_ready(
                gradient_of(state.weights, drawn.result(), state.null_weights)
            )

        list(drawing.map(examples.programs, (source.shape for source in SOURCES)))
        weights = initial_weights(batch(0, 0).result().inputs.named.shape[-1], seed)
        even = np.ones(objective.STRATA, np.float32)
        state = _State(
            np.int32(0),
            weights,
            optimizer.init(weights),
            even,
            np.float32(10),
            np.zeros(3, np.float32),
        )
        if checkpoint.exists():
            with np.load(checkpoint) as stored:
                state = jax.tree.unflatten(jax.tree.structure(state), list(stored.values()))

        first = int(state.step)
        state = jax.device_put(state, jax.devices()[0])
        upcoming = (
            [batch(*which) for which in each] for each in schedule(steps, seed)[first:].tolist()
        )
        waiting = collections.deque(itertools.islice(upcoming, _AHEAD))
        for step in range(first + 1, steps + 1):
            waiting.extend(itertools.islice(upcoming, 1))
            state = descend(
                state, *learning.map(functools.partial(contribution, state), waiting.popleft())
            )
            if step % _CHECKPOINT == 0 or step == steps:
                save(checkpoint, **{str(i): x for i, x in enumerate(jax.tree.leaves(state))})
                save(folder / "weights.npz", **state.weights)
                print(f"step {step}: the losses are {np.round(state.losses, 3)}", flush=True)
