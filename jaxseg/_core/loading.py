"""Checking the data and its row weights, and putting them on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxseg._core.reduction import is_wide
from jaxseg._core.segments import Mass, fill_ignored
from jaxseg._runtime import checks, limits
from jaxseg._runtime.blocks import float_type, to_device, warn_if_rounded


class Loaded(NamedTuple):
    given: checks.AnyArray  # for naming a bad value
    y: Float[Array, "n d"]
    levels: checks.AnyArray  # what was taken off before a cast
    mass: Mass


@jax.jit
def _ignore(y: Array, mass: Array) -> tuple[Array, Array]:
    valid = jnp.all((mass >= 0) & (mass < jnp.inf)) & jnp.any(mass > 0)
    mass = jnp.where(valid, mass, 1)
    return jnp.where(valid, fill_ignored(y, mass), jnp.nan), mass


def _row_weights(row_weights: ArrayLike, n: int) -> checks.AnyArray:
    rule = "non-negative and finite"
    mass = checks.values(row_weights, "row_weights", lambda m: np.isfinite(m) & (m >= 0), rule)
    if mass.shape != (n,):
        raise ValueError(
            f"row_weights must have length n = {n}, one for each row, got shape {mass.shape}"
        )
    if not checks.is_traced(mass) and not np.any(mass):
        raise ValueError("row_weights are all zero, which leaves no data; keep at least one row")
    return mass


def load(y: ArrayLike, row_weights: ArrayLike | None = None) -> Loaded:
    """Rows of weight zero come back as copies of others. Invalid traced weights make all NaN."""
    data = checks.panel(y)
    dtype = float_type(data.dtype)
    limits.require_memory(
        data.size * dtype.itemsize * (3 if is_wide(data.shape) else 12),
        f"solving on {data.shape[0]} x {data.shape[1]} data",
        "use jaxseg.segment, or split the rows",
        data,
    )
    if row_weights is None:
        warn_if_rounded(data)
        return Loaded(data, *to_device(data), None)
    mass = _row_weights(row_weights, len(data))
    if isinstance(data, np.ndarray) and not checks.is_traced(mass):
        # Padding must neither set the levels nor be blamed for a failure.
        kept = np.asarray(mass) > 0
        data = np.where(kept[:, None], data, data[kept.argmax()])
        warn_if_rounded(data)
    x, levels = to_device(data)
    x, mass = _ignore(x, jnp.asarray(mass, dtype))
    return Loaded(data if isinstance(data, np.ndarray) else x, x, levels, mass)
