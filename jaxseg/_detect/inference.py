"""The default method from a sketch to its changes: under a trace, or on concrete arrays."""

import functools
from collections.abc import Callable
from importlib import resources
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array, shifted
from jaxseg._core.forms import namespace
from jaxseg._detect import decision, inputs, network, posterior, significance, spread
from jaxseg._detect.grid import Grid
from jaxseg._detect.periods import Periods
from jaxseg._detect.sketch import Sketch
from jaxseg._runtime import route
from jaxseg._runtime.compiler import quick

Kind = Literal["mean", "slope", "variance"]
KINDS = get_args(Kind)
_PASSING = 0.3  # of overwhelming evidence, so that a plain change survives any number of tests
_ENOUGH = 0.5  # probability in a window for one more change
# Probabilities, whose logits are finite in float32.
_LEAST = 1e-30
_MOST = 1 - 1e-7


class Inference(NamedTuple):
    probabilities: Float[Array, " n-1"]
    is_change: Bool[Array, " n-1"]
    p_value: Float[Array, ""]
    drift_p_value: Float[Array, ""]
    weighted_odds: Float[Array, " n-1"]  # the probabilities times their log odds, for p-values
    periods: Periods


@functools.cache
def trained(name: str) -> dict[str, np.ndarray]:
    """Return the network's "weights", or the "calibration" of its p-values."""
    with resources.files(__package__).joinpath(f"{name}.npz").open("rb") as file:
        return {key: x.astype(np.float32) for key, x in np.load(file).items()}


def p_values(log_odds: Array, n: Array, d: Array, hypothesis: int = network.PRIOR) -> Array:
    """Return those of one of `network.HYPOTHESES`."""
    table = {name: x[hypothesis] for name, x in trained("calibration").items()}
    return significance.p_values(log_odds, n, d, table)


def infer(
    sketch: Sketch,
    breaks: Array | None,
    alpha: Any,
    change: Kind,
    seasonal: bool,
    times: Any = None,
    longest: int = 0,
) -> Inference:
    """Run the method on a sketch, with given edges at `breaks`, in JAX or at once in NumPy."""
    if change == "variance":
        sketch = spread.of(sketch)
    _, given, frame, periods = inputs.named_inputs(
        sketch, breaks, change == "slope", seasonal, times, longest
    )
    xp = namespace(given.named)
    grid = Grid(len(frame.live), xp)
    judgement = network.judged(trained("weights"), given, grid)
    believed = posterior.of(given, judgement, grid, _PASSING)

    is_inner = frame.inner > 0
    is_allowed = is_inner & shifted(is_inner, 1) & shifted(is_inner, -1)  # one row is an outlier
    mass = believed.probabilities.clip(_LEAST, _MOST) * is_allowed
    weighted_odds = believed.weighted_odds * is_allowed
    n = given.rows
    d = frame.panels
    tests = (network.NO_MOVEMENT, network.FAINT_DRIFT)
    p_value, drift_p_value = (p_values(believed.log_odds[i], n, d, i) for i in tests)
    p_value = xp.where(is_allowed.any(), p_value, 1)
    drift_p_value = xp.maximum(drift_p_value, p_value)

    # Given that there is a change, the probabilities add up to one or more.
    candidates = decision.change_points(
        mass / mass.sum().clip(1e-9, 1), n, _ENOUGH, is_allowed & False
    )
    # A bend's probability is broad, and has no one peak.
    candidates = (decision.medians if change == "slope" else decision.modes)(candidates, mass)
    log_odds = decision.log_odds_near(candidates, mass, weighted_odds)
    of_candidates = xp.where(candidates, p_values(log_odds, n, d), 1)
    best = xp.where(
        candidates.any(), xp.where(candidates, log_odds, -np.inf).argmax(), mass.argmax()
    )
    is_change = (decision.discoveries(of_candidates, alpha) | (xp.arange(len(mass)) == best)) & (
        p_value <= alpha
    )

    # A change among empty rows may be at any of them, and is marked at the first.
    is_present = sketch.observed[:-1] > 0
    after = is_present.cumsum()
    splits = xp.diff(frame.source, prepend=frame.source[:1]).clip(1).astype(mass.dtype)
    return Inference(
        probabilities=(mass / splits)[after],
        is_change=is_change[after] & is_present,
        p_value=p_value,
        drift_p_value=drift_p_value,
        weighted_odds=(weighted_odds / splits)[after],
        periods=periods,
    )


def compiled() -> Callable[..., Inference]:
    return quick(infer, route.default_device(), "change", "seasonal", "longest")


def _rounded_up(length: int, steps: int) -> int:
    """Return the next of so many sizes in each doubling."""
    return length and int(np.ceil(2 ** (np.ceil(steps * np.log2(length)) / steps)))


def in_few_sizes(
    sketch: Sketch,
    breaks: np.ndarray | None,
    alpha: float,
    change: Kind,
    seasonal: bool,
    times: Any = None,
) -> Inference:
    """Run `infer` compiled, on a host's sketch that is padded so that few programs serve all."""
    n = len(sketch.seen)
    more_rows = _rounded_up(max(n, 128), 3 if n > 2048 else 1) - n
    longest = 0 if times is None else _rounded_up(int(times[-1]) + 2, 1)

    def padded(x: np.ndarray) -> np.ndarray:
        columns = ((0, _rounded_up(m, 2) - m) for m in x.shape[1:])
        return np.pad(x, [(0, more_rows), *columns]) if x.ndim else x

    seen = np.split(sketch.seen, [sketch.panels.shape[1]], axis=1)
    sketch, breaks, times, seen = jax.tree.map(padded, (sketch, breaks, times, seen))
    if sketch.seen.shape[1] > 1:
        sketch = sketch._replace(seen=np.hstack(seen))
    with jax.enable_x64(False):
        inferred = jax.device_get(
            compiled()(sketch, breaks, alpha, change, seasonal, times, longest)
        )
    at_splits = ("probabilities", "is_change", "weighted_odds")
    return inferred._replace(**{name: getattr(inferred, name)[: n - 1] for name in at_splits})
