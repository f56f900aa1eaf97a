"""The default method from a sketch to its changes: under a trace, or on concrete arrays."""

import functools
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array, shifted
from jaxseg._core.forms import namespace
from jaxseg._detect import decision, network, significance, statistics
from jaxseg._detect.network import KINDS, Kind
from jaxseg._detect.sketch import Sketch
from jaxseg._runtime import route
from jaxseg._runtime.compiler import quick

_ENOUGH = 0.5  # probability in a window for one more change


class Inference(NamedTuple):
    probabilities: Float[Array, " n-1"]
    is_change: Bool[Array, " n-1"]
    p_value: Float[Array, ""]
    p_values: Float[Array, " kinds"]  # of each kind of change, by the odds alone
    odds: Float[Array, " n-1"]  # which add up over a stretch to those of a change in it
    z: Float[Array, " n-1"]  # of a plain test, for p-values past the simulations
    lines: Float[Array, "2 lines"]  # the frequencies of a possible season, and their weights


@functools.cache
def trained(name: str) -> dict[str, np.ndarray]:
    """Return the network's "weights", or the "calibration" of its p-values."""
    with resources.files(__package__).joinpath(f"{name}.npz").open("rb") as file:
        return {key: x.astype(np.float32) for key, x in np.load(file).items()}


def calibration(change: Kind) -> dict[str, np.ndarray]:
    return {name: x[KINDS.index(change)] for name, x in trained("calibration").items()}


def infer(
    sketch: Sketch,
    breaks: Array,
    alpha: Any,
    change: Kind,
    seasonal: bool,
    times: Any = None,
    longest: int = 0,
) -> Inference:
    """Run the method on a sketch, with given edges at `breaks`, in JAX or at once in NumPy."""
    features, frame, lines = statistics.features(sketch, breaks, seasonal, times, longest)
    xp, n, inner = namespace(features.nodes), frame.live.sum(), frame.inner > 0
    outputs, kind = network.logits(trained("weights"), features), KINDS.index(change)
    allowed = inner & shifted(inner, 1) & shifted(inner, -1)  # a single row is an outlier
    mass = xp.exp(-xp.logaddexp(0, -outputs[:, 0, kind])) * allowed
    each = xp.exp(outputs[:, 1].clip(-70, 70)).T * inner * allowed.any()
    odds, z = each[kind], statistics.z_scores(features, change) * inner

    def tested(odds: Array, z: Array, kind: Kind = change) -> Array:
        return significance.p_values(odds, z, n, frame.panels, calibration(kind))

    p_value = tested(odds.sum(), z.max())
    others = xp.stack([tested(x.sum(), 0, name) for x, name in zip(each, KINDS, strict=True)])

    # Given that there is a change, the probabilities add up to one or more.
    found = decision.change_points(mass / mass.sum().clip(1e-9, 1), n, _ENOUGH, allowed & False)
    own = xp.where(found, tested(*decision.nearest_to(found, odds, z)), 1)
    best = xp.where(own.min() < 1, own.argmin(), mass.argmax())
    found = (decision.discoveries(own, alpha) | (xp.arange(len(mass)) == best)) & (p_value <= alpha)

    # A change among empty rows may be at any of them, and is marked at the first.
    present = sketch.observed[:-1] > 0
    after, splits = present.cumsum(), xp.diff(frame.source, prepend=frame.source[:1]).clip(1)
    mass, odds = ((x / splits.astype(x.dtype))[after] for x in (mass, odds))
    return Inference(mass, found[after] & present, p_value, others, odds, z[after], lines)


def compiled() -> Callable[..., Inference]:
    return quick(infer, route.default_device(), "change", "seasonal", "longest")


def padded(arrays: Any, rows: int, width: Callable[[int], int] = int) -> Any:
    """Add so many empty rows to each array of a tree, and empty columns up to a `width`."""

    def pad(x: np.ndarray) -> np.ndarray:
        return np.pad(x, [(0, rows), *((0, width(m) - m) for m in x.shape[1:])]) if x.ndim else x

    return jax.tree.map(pad, arrays)


def in_few_sizes(
    sketch: Sketch,
    breaks: np.ndarray,
    alpha: float,
    change: Kind,
    seasonal: bool,
    times: Any = None,
) -> Inference:
    """Run `infer` compiled, on a host's sketch that is padded so that few programs serve all."""

    def size(length: int, steps: int) -> int:
        return length and int(np.ceil(2 ** (np.ceil(steps * np.log2(length)) / steps)))

    rows = size(max(n := len(sketch.seen), 128), 3 if n > 2048 else 1) - n
    longest = 0 if times is None else size(int(times[-1]) + 2, 1)
    sketch, breaks, times = padded((sketch, breaks, times), rows, lambda m: size(m, 2))
    with jax.enable_x64(False):
        found = compiled()(sketch, breaks, alpha, change, seasonal, times, longest)
    found, at_splits = jax.device_get(found), ("probabilities", "is_change", "odds", "z")
    return found._replace(**{name: getattr(found, name)[: n - 1] for name in at_splits})
