"""The programs that are timed on a GPU and counted for one. JAXSEG_SCALE shrinks them."""

import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxseg
from jaxseg import online

SCALE = float(os.environ.get("JAXSEG_SCALE", 1))


class Workload(NamedTuple):
    name: str
    function: Callable
    shape: tuple[int, ...]  # the last two axes are the rows and the panels
    changes: int = 4

    @property
    def title(self):
        *batch, n, d = (f"{size:,}" for size in self.shape)
        return f"{self.name}, {' of '.join([*batch, f'{n} × {d}'])}"

    def scaled(self):
        shape, longest = list(self.shape), np.argmax(self.shape)
        shape[longest] = max(int(shape[longest] * SCALE), min(shape[longest], 300))
        return self._replace(shape=tuple(shape))

    def data(self):
        """Return float32 noise whose mean moves by one deviation at evenly spaced rows."""
        y = np.random.default_rng(0).standard_normal(self.shape, np.float32)
        for part in np.array_split(y, self.changes + 1, axis=-2)[1::2]:
            part += 1
        return y


def lasso(solver):
    return lambda y: jaxseg.group_fused_lasso(y, jaxseg.max_penalty(y) / 5, solver=solver).objective


def squares(count):
    return lambda y: jaxseg.least_squares(y, count).change_points


def penalized(penalty):
    return lambda y: jaxseg.penalized_least_squares(y, penalty).is_change.sum()


def trained(loss):
    """Return a batch's loss, and the size of its gradient."""

    def step(batch):
        value, gradient = jax.value_and_grad(lambda batch: jax.vmap(loss)(batch).sum())(batch)
        return value, jnp.linalg.norm(gradient.ravel())

    return step


def smoothness(y):
    return jaxseg.group_fused_lasso(y, jaxseg.max_penalty(y) / 5).signal.var()


def surprise(y):
    return -jaxseg.change_posterior(y, 1.0, 1.0, 0.01).log_probabilities[len(y) // 2]


def watched(y):
    return jax.lax.scan(online.update, online.init(y[:200]), y[200:])[1].score.mean()


WIDE, LONG, PROFILES, BATCH = (100, 5 * 10**6), (10**7, 50), (2143, 57), (1024, 256, 64)
ALL = (
    Workload("CUSUM", jaxseg.locate_change, WIDE, 1),
    Workload("CUSUM", jaxseg.locate_change, LONG, 1),
    Workload("estimated weights", lambda y: jaxseg.locate_change(y, "estimated"), WIDE, 1),
    Workload("Gram matrix", lambda y: jnp.diagonal(jaxseg.gram(y)), WIDE),
    Workload("LASSO", lasso("newton"), PROFILES, 40),
    Workload("FISTA", lasso("fista"), PROFILES, 40),
    Workload("LASSO", lasso("newton"), (10**5, 10)),
    Workload("LASSO", jax.vmap(lasso("newton")), BATCH),
    Workload("FISTA", jax.vmap(lasso("fista")), BATCH),
    Workload("LASSO with its gradient", trained(smoothness), (64, 256, 64)),
    Workload("LARS, 50 changes", lambda y: jaxseg.group_fused_lars(y, 50).penalties, PROFILES, 50),
    Workload("least squares, 50 changes", squares(50), PROFILES, 50),
    Workload("least squares, 10 changes", squares(10), (16_384, 57), 10),
    Workload("least squares, 4 changes", jax.vmap(squares(4)), BATCH),
    Workload("penalized least squares", penalized(100.0), (20_000, 10), 40),
    Workload("penalized least squares", jax.vmap(penalized(20.0)), (4096, 1000, 1)),
    Workload("posterior with its gradient", trained(surprise), (64, 256, 64)),
    Workload("monitor", jax.vmap(watched), (256, 1200, 100), 0),
)
