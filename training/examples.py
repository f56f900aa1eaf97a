"""From random keys to batches of the network's inputs, by the code that the package runs."""

import functools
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


# The network learns by heart what it sees more than a few times, and is then too sure of itself.
SOURCES = (
    Source(Shape(32, 16, 4, 1), 3, 2),
    Source(Shape(32, 8192, 10, 200), 0.7, 6),
    Source(Shape(64, 4096, 24, 1500), 1.5, 4),
    Source(Shape(128, 2, 24, 1), 8, 1),
    Source(Shape(128, 32, 24, 2), 13, 1),
    Source(Shape(128, 256, 24, 65), 7, 2),
    Source(Shape(128, 1024, 40, 400), 8, 3),
    Source(Shape(512, 2, 129, 1), 15, 1),
    Source(Shape(512, 32, 129, 3), 19, 1),
    Source(Shape(512, 128, 129, 65), 2.5, 2),
    Source(Shape(2048, 12, 513, 1), 18, 1),
    Source(Shape(inputs.LONGEST, 3, 2049, 1), 4, 1),
)
# On a CPU a LAPACK call holds one of XLA's threads while it waits for the others. If all of them
# did, they would wait for ever.
FEWEST_XLA_THREADS = 4
_LINEAR_ALGEBRA = threading.Semaphore(FEWEST_XLA_THREADS // 2)
_ROWS = 4096  # in a batch
_LARGE = 2**14  # values, from which a CPU takes one table at a time, and skips what that lacks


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
    series = count(shape)
    is_alone = jax.default_backend() == "cpu" and shape.n * shape.d >= _LARGE
    at_once = None if is_alone else series

    def drawn(key: jax.Array, share_changed: jax.Array) -> simulator.Draw:
        one = functools.partial(simulator.draw, shape=shape, share_changed=share_changed)
        return jax.lax.map(one, jax.random.split(key, series), batch_size=at_once)

    def described(tables: simulator.Draw) -> Batch:
        return jax.lax.map(_example, tables, batch_size=at_once)

    drawing = jax.jit(drawn).lower(jax.random.key(0), 0.5).compile(options())
    return drawing, jax.jit(described).lower(drawing.out_info).compile(options())


def batch(shape: Shape, seed: tuple[int, ...], share_changed: float) -> Batch:
    """Return series of one shape, which depend on the seed alone."""
    key = jax.random.wrap_key_data(np.random.SeedSequence([*shape, *seed]).generate_state(2))
    drawn, described = programs(shape)
    tables = jax.block_until_ready(drawn(key, share_changed))
    with _LINEAR_ALGEBRA:
        return jax.block_until_ready(described(tables))
