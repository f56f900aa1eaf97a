"""The problem restricted to a working set, where the data collapse to segment means."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import norms, running_count


class Restricted(NamedTuple):
    """A working set of fixed capacity K. Unused slots come last and have mass zero."""

    means: Float[Array, "K+1 d"]
    mass: Float[Array, " K+1"]
    radius: Float[Array, " K"]

    @property
    def used(self) -> Bool[Array, " K"]:
        return self.mass[1:] > 0


def slots(
    members: Bool[Array, " n-1"], capacity: int
) -> tuple[Int[Array, " K"], Int[Array, " K+2"]]:
    """Return the members' indices, padded past the end, and the edges of the segments they cut."""
    n = len(members) + 1
    slot = jnp.where(members, running_count(members) - 1, capacity)
    index = jnp.full(capacity, n - 1).at[slot].set(jnp.arange(n - 1), mode="drop")
    return index, jnp.concatenate([jnp.zeros(1, index.dtype), index + 1, jnp.full(1, n)])


def take(x: Array, index: Int[Array, " K"], padding: float = 0) -> Array:
    return x.at[index].get(mode="fill", fill_value=padding)


def is_open(p: Float[Array, " K"]) -> Bool[Array, " K"]:
    """Mark positions that are as good as unpenalised, such as the ends of chromosomes.

    Rounding hides their share of the objective, so their multipliers are held huge, not solved for.
    """
    return p < jnp.finfo(p.dtype).eps / 8


def ratios(dual: Float[Array, "K d"], p: Float[Array, " K"]) -> Float[Array, " K"]:
    return jnp.where(is_open(p), 1, norms(dual) / p)


def violation(ratio: Float[Array, " K"], z: Float[Array, " K"]) -> Float[Array, ""]:
    """Return how far |Q_i| / p_i is from one at the changes, and above one elsewhere."""
    return jnp.max(jnp.where(z > 0, jnp.abs(ratio - 1), ratio - 1), initial=0)
