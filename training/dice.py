"""Random numbers for a traced simulator, which asks for hundreds of small draws and a few large."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
_MOST_THROWS = 512


def _mixed(x: jax.Array) -> jax.Array:
    """Scramble 32 bits by multiplying and shifting, as the last step of MurmurHash3 does."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


class Dice:
    """Each throw takes the next two words of one draw from the key.

    An array is a hash of its indices and those words. On a CPU that takes a tenth of the time of
    `jax.random`, and fuses with what uses it.
    """

    def __init__(self, key: jax.Array) -> None:
        self._words = jax.random.bits(key, (_MOST_THROWS, 2), np.uint32)
        self._throws = iter(range(_MOST_THROWS))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, shape: tuple[int, ...] = ()) -> jax.Array:
        bits, salt = self._words[next(self._throws)]
        if shape:
            index = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
            bits = _mixed(_mixed(index + bits) ^ salt)
        return low + (high - low) * (((bits >> 9).astype(np.float32) + 0.5) / 2**23)

    def normal(self, *shape: int) -> jax.Array:
        return math.sqrt(2) * lax.erf_inv(self.uniform(-1, 1, shape))

    def log_uniform(self, low: Any, high: Any, shape: tuple[int, ...] = ()) -> jax.Array:
        return jnp.exp(self.uniform(jnp.log(low), jnp.log(jnp.maximum(high, low)), shape))

    def chance(self, p: Any, shape: tuple[int, ...] = ()) -> jax.Array:
        return self.uniform(shape=shape) < p

    def sign(self, *shape: int) -> jax.Array:
        return jnp.where(self.chance(0.5, shape), 1.0, -1.0)

    def index(self, weights: Any, shape: tuple[int, ...] = ()) -> jax.Array:
        totals = list(itertools.accumulate(1.0 * weight for weight in weights))
        thrown = self.uniform(0, totals[-1], shape)
        return sum((thrown > total).astype(np.int32) for total in totals[:-1])

    def pick(self, **weights: Any) -> dict[str, jax.Array]:
        """Return for each name whether it is the one that was picked."""
        index = self.index(weights.values())
        return {name: index == i for i, name in enumerate(weights)}

    def one_of(self, *values: Any, weights: Any = None, shape: tuple[int, ...] = ()) -> jax.Array:
        index = self.index(weights or [1] * len(values), shape)
        return jnp.select([index == i for i in range(len(values))], values)

    def spread(self, most: float) -> jax.Array:
        """Return how much panels differ in something that they share: often not at all."""
        return jnp.maximum(self.uniform(-0.4, 1), 0) * most


def chosen(picked: Mapping[str, jax.Array], otherwise: Any = 0, **values: Any) -> jax.Array:
    """Return the value under the name that was picked."""
    for name, value in values.items():
        otherwise = jnp.where(picked[name], value, otherwise)
    return otherwise


def when(condition: jax.Array, draw: Callable[[], T], otherwise: T) -> T:
    """Return what is drawn if the condition holds. One table at a time, the rest costs nothing."""
    return lax.cond(condition, draw, lambda: otherwise)
