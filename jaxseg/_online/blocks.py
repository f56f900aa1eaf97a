"""Taking a block of rows in one call, up to its first alarm.

A call costs microseconds for each array that it passes, so the state travels as three. One loop
serves one row and many, so that both are rounded alike.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseg._online import steps
from jaxseg._online.steps import State
from jaxseg._runtime.compiler import one_kernel


class Packed(NamedTuple):
    fixed: jax.Array
    moving: jax.Array
    starts: jax.Array  # the one large array, which is updated in place


class Program(NamedTuple):
    pack: Callable[[State], Packed]
    unpack: Callable[[Packed], State]
    run: Callable[..., tuple[jax.Array, jax.Array, jax.Array]]
    alarm: Callable[[Packed], tuple[jax.Array, steps.Signal]]  # also gives what moves, restarted


def _joined(tree: Any) -> jax.Array:
    words = (lax.bitcast_convert_type(x, np.int32) for x in jax.tree.leaves(tree))
    return jnp.concatenate([x.ravel() for x in words])


def _parted(words: jax.Array, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(words, np.cumsum([math.prod(x.shape) for x in leaves])[:-1])
    each = zip(parts, leaves, strict=True)
    cast = [lax.bitcast_convert_type(x, y.dtype).reshape(y.shape) for x, y in each]
    return jax.tree.unflatten(structure, cast)


def _moving(state: State, scores: Any) -> tuple:
    return state._replace(windows=state.windows._replace(starts=None))[2:], scores  # type: ignore[arg-type]


@functools.lru_cache(16)
def program(d: int, frequencies: int, device: jax.Device) -> Program:
    """Return the compiled functions for float32 states of one shape, on one device."""
    blank = steps.blank(d, frequencies)

    def pack(state: State, scores: jax.Array | None = None) -> Packed:
        moving = _moving(state, 0 * state.windows.excess if scores is None else scores)
        return Packed(_joined(state[:2]), _joined(moving), state.windows.starts)

    def unpack(packed: Packed) -> tuple[State, jax.Array]:
        moving, scores = _parted(packed.moving, _moving(blank, blank.windows.excess))
        state = State(*_parted(packed.fixed, blank[:2]), *moving)
        return state._replace(windows=state.windows._replace(starts=packed.starts)), scores

    @jax.numpy_rank_promotion("allow")
    @jax.numpy_dtype_promotion("standard")
    def run(fixed: jax.Array, moving: jax.Array, starts: jax.Array, rows: jax.Array) -> tuple:
        """The last of `rows` holds their count. That of the rows taken is negative at an alarm."""
        state, scores = unpack(Packed(fixed, moving, starts))

        def step(carry: tuple) -> tuple:
            new, scores = steps.advance(State(*state[:2], *carry[0]), rows[carry[2]])
            return new[2:], scores, carry[2] + 1

        def goes_on(carry: tuple) -> jax.Array:
            return (carry[2] < rows[-1, 0]) & (carry[1].max() <= 1)

        after, scores, taken = lax.while_loop(goes_on, step, (state[2:], 0 * scores, np.int32(0)))
        signed = jnp.where(scores.max() > 1, -taken, taken)
        return *pack(State._make((*state[:2], *after)), scores)[1:], signed

    @jax.numpy_rank_promotion("allow")
    @jax.numpy_dtype_promotion("standard")
    def alarm(packed: Packed) -> tuple[jax.Array, steps.Signal]:
        state, scores = unpack(packed)
        signal = steps.signal(state, scores)
        return pack(steps.restarted(state, signal)).moving, signal

    return Program(
        jax.jit(pack),
        jax.jit(lambda x: unpack(x)[0]),
        one_kernel(run, device, 1, 2),
        jax.jit(alarm),
    )
