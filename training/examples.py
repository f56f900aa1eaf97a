"""From random keys to batches of the network's inputs, by the code that the package runs."""

import functools
import math
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseg._core.eager import shifted
from jaxseg._detect import inputs, sketch
from training import simulator
from training.simulator import Shape


class Source(NamedTuple):
    shape: Shape
    share: float  # of the batches
    uses: int  # of each batch. Wide tables cost far more to draw than to learn from.


SOURCES = (
    Source(Shape(32, 16, 4, 1), 3, 4),
    Source(Shape(32, 8192, 10, 200), 1.5, 40),
    Source(Shape(128, 2, 24, 1), 7, 2),
    Source(Shape(128, 32, 24, 2), 13, 4),
    Source(Shape(128, 256, 24, 65), 7, 10),
    Source(Shape(128, 1024, 40, 400), 10, 14),
    Source(Shape(128, 4096, 40, 2500), 2.5, 36),
    Source(Shape(512, 2, 129, 1), 14, 2),
    Source(Shape(512, 32, 129, 3), 18, 4),
    Source(Shape(512, 128, 129, 65), 3, 10),
    Source(Shape(2048, 12, 513, 1), 18, 3),
    Source(Shape(inputs.LONGEST, 3, 2049, 1), 4, 2),
)
# On a CPU, two programs whose LAPACK calls each wait for the shared threads can wait for ever.
_LINEAR_ALGEBRA = threading.Lock()
_ROWS = 4096  # in a batch
_VALUES_AT_ONCE = 2**17  # on a CPU, whose cache they should fit


class Batch(NamedTuple):
    inputs: inputs.Inputs
    labels: jax.Array  # (series, n)
    is_allowed: jax.Array  # (series, n): the splits that may be reported
    group: jax.Array  # (series,): in `simulator.GROUPS`
    panels: jax.Array  # (series,)
    is_slope: jax.Array  # (series,)


def _sketched(y: jax.Array) -> sketch.Sketch:
    n, d = y.shape
    if d <= sketch.WHOLE or d < n:
        return sketch.of_panels(y, y.dtype, sketch.WHOLE if d <= sketch.WHOLE else sketch.LEADERS)
    return sketch.of_sums(sketch.step_sums(sketch.step_terms(y, gaps=True)))


def _example(drawn: simulator.Draw) -> Batch:
    sketched = _sketched(drawn.y)
    _, given, frame, _ = inputs.named_inputs(sketched, drawn.breaks[1:], drawn.is_slope)
    # A label on a row that is absent passes to the next one.
    passed = jnp.cumsum(drawn.labels)[frame.source]
    is_allowed = frame.inner > 0
    labels = (passed > shifted(passed, -1)) & is_allowed
    return Batch(given, labels, is_allowed, drawn.group, sketched.usable, drawn.is_slope)


def options() -> dict[str, Any]:
    """Return compiler options. On a CPU each thread runs whole programs, and `stored` holds."""
    if jax.default_backend() != "cpu":
        return {}
    return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander"}


def count(shape: Shape) -> int:
    """Return the number of series in a batch."""
    return -(-_ROWS // shape.n)


@functools.cache
def programs(shape: Shape) -> tuple[Any, Any]:
    """Compile the simulator, and the statistics of what it draws."""
    series = at_once = count(shape)
    if jax.default_backend() == "cpu":
        at_once = math.gcd(
            series, 1 << max(_VALUES_AT_ONCE // (shape.n * shape.d), 1).bit_length() - 1
        )

    def drawn(key: jax.Array, share_changed: jax.Array) -> simulator.Draw:
        one = functools.partial(simulator.draw, shape=shape, share_changed=share_changed)
        return jax.lax.map(jax.vmap(one), jax.random.split(key, series).reshape(-1, at_once))

    def described(tables: simulator.Draw) -> Batch:
        found = jax.lax.map(jax.vmap(_example), tables)
        return jax.tree.map(lambda x: x.reshape(series, *x.shape[2:]), found)

    drawing = jax.jit(drawn).lower(jax.random.key(0), 0.5).compile(options())
    return drawing, jax.jit(described).lower(drawing.out_info).compile(options())


def batch(shape: Shape, seed: tuple[int, ...], share_changed: float) -> Batch:
    """Return series of one shape, which depend on the seed alone."""
    key = jax.random.wrap_key_data(np.random.SeedSequence([*shape, *seed]).generate_state(2))
    drawn, described = programs(shape)
    tables = jax.block_until_ready(drawn(key, share_changed))
    with _LINEAR_ALGEBRA:
        return jax.block_until_ready(described(tables))
