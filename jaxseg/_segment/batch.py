"""The default method on many data sets of one shape, with their pass over the data batched."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxseg._core.standardize import gapped_step_sums, standardize, step_sums
from jaxseg._model import stitching
from jaxseg._model.estimate import Request
from jaxseg._segment import default, sums
from jaxseg._segment.segment import segment

_NO_BREAKS = np.zeros(0, int)


@jax.jit
def _flaws(data: Float[Array, "sets n d"]) -> tuple[Int[Array, " sets"], Array]:
    return jnp.isnan(data).sum(axis=(1, 2)), jnp.isinf(data).any()


@functools.partial(jax.jit, static_argnames="gapped")
def _pass(data: Float[Array, "sets n d"], gapped: bool) -> Any:
    if data.shape[2] >= data.shape[1]:
        return jax.vmap(gapped_step_sums if gapped else step_sums)(data)
    return data, jax.vmap(lambda y: standardize(y, gapped))(data.astype(float))


def _read(passed: Any, n: int, d: int, gaps: int) -> default.Read:
    if d < n:
        return default.of_panels(passed[0], passed[1], gaps)
    counts = {"count": np.array(d), "gaps": np.array(gaps)}
    return default.of_sums(sums.add(sums.empty(n, ["steps"]), passed | counts))


def change_points(data: Float[Array, "sets n d"]) -> list[np.ndarray]:
    """Return `segment(y).change_points` for each data set y."""
    _, n, d = data.shape
    gaps, overflows = jax.device_get(_flaws(data))
    # Data that is refused, too short for a segment of two rows, or fitted in stretches.
    if overflows or n <= 3 or len(stitching.stretches(n, d, _NO_BREAKS)) > 1:
        return [segment(y, progress=False).change_points for y in data]
    with jax.enable_x64(True):
        passed = jax.device_get(_pass(data, bool(gaps.any())))
        reads = (
            _read(jax.tree.map(lambda x, i=i: x[i], passed), n, d, int(count))
            for i, count in enumerate(gaps)
        )
        return [default.fitted(read, _NO_BREAKS, Request()).change_points for read in reads]
