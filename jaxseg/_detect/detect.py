"""The default method from end to end, and its public function."""

import dataclasses
import functools
from importlib import resources
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array, shifted
from jaxseg._core.forms import namespace
from jaxseg._detect import decision, network, significance, statistics
from jaxseg._detect.sketch import WHOLE, Sketch, of_panels
from jaxseg._runtime import blocks, checks, limits
from jaxseg._runtime.placement import array_function

Kind = Literal["mean", "slope", "variance"]
_ENOUGH = 0.55  # probability in a window for one more change
_ROW_BYTES, _VALUE_BYTES = 8000, 200  # that the method takes, in float32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Detection:
    """The changes that `detect` finds. Entry i is for the change point i + 1.

    Attributes:
        probabilities: The chance of a change at each split, differentiable in the data: (n-1,).
        is_change: Where the changes are: (n-1,). None is marked unless `p_value` <= `alpha`.
        p_value: The p-value of "no change", whatever `alpha` is. NaN if a value is infinite.
    """

    probabilities: Float[jax.Array, " n-1"]
    is_change: Bool[jax.Array, " n-1"]
    p_value: Float[jax.Array, ""]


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
    return {name: x[network.KINDS.index(change)] for name, x in trained("calibration").items()}


def infer(
    sketch: Sketch, breaks: Array, alpha: Any, change: Kind, seasonal: bool, times: Any = None
) -> Inference:
    """Run the method on a sketch, with given edges at `breaks`, in JAX or at once in NumPy."""
    features, frame, lines = statistics.features(sketch, breaks, seasonal, times)
    xp, n, inner = namespace(features.nodes), frame.live.sum(), frame.inner > 0
    outputs, kind = network.logits(trained("weights"), features), network.KINDS.index(change)
    allowed = inner & shifted(inner, 1) & shifted(inner, -1)  # a single row is an outlier
    mass = xp.exp(-xp.logaddexp(0, -outputs[:, 0, kind])) * allowed
    each = xp.exp(outputs[:, 1].clip(-70, 70)).T * inner * allowed.any()
    odds, z = each[kind], statistics.z_scores(features, change) * inner

    def tested(odds: Array, z: Array, kind: Kind = change) -> Array:
        return significance.p_values(odds, z, n, frame.panels, calibration(kind))

    p_value = tested(odds.sum(), z.max())
    others = xp.stack(
        [tested(x.sum(), 0, name) for x, name in zip(each, get_args(Kind), strict=True)]
    )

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


@functools.partial(jax.jit, static_argnames="change")
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _detect(y: Float[Array, "n d"], mask: Array, alpha: Array, change: Kind) -> Detection:
    y = jnp.where(mask, y, jnp.nan)
    failed = jnp.isinf(y).any()
    found = infer(of_panels(y, y.dtype), jnp.zeros(len(y) - 1, bool), alpha, change, True)
    mass, p_value = (jnp.where(failed, jnp.nan, x) for x in (found.probabilities, found.p_value))
    return Detection(mass, found.is_change & ~failed, p_value)


@array_function
def detect(
    y: ArrayLike, *, mask: ArrayLike | None = None, change: Kind = "mean", alpha: ArrayLike = 0.05
) -> Detection:
    """Find any number of common changes under unknown noise: `segment` as a pure JAX function.

    A network that was trained on simulations reads CUSUM statistics at every split and scale. The
    order, scale, sign and offset of the panels change nothing, and neither does padding.

    Args:
        y: The (n, d) data, with NaN for missing values.
        mask: True where a value is to be used: (n,) for rows, or what broadcasts to (n, d).
        change: What changes: the "mean", the "slope" or the "variance". It is static under `jit`.
        alpha: The chance of marking any change where there is none.

    Example:
        >>> y = np.random.default_rng(0).normal(size=(50, 20))
        >>> y[30:] += 2
        >>> np.flatnonzero(jaxseg.detect(y).is_change) + 1
        array([30])
    """
    checks.choice(change, "change", network.KINDS)
    alpha = checks.scalar(alpha, "alpha", lambda x: (x > 0) & (x < 1), "between 0 and 1")
    n, d = (data := checks.panel(y, min_rows=3)).shape
    keep = True if mask is None else mask
    keep = checks.values(keep, "mask", lambda x: x == x**2, "True or False")
    keep = (keep[:, None] if keep.ndim == 1 else keep) != 0
    if keep.ndim > 2 or any(a not in (1, b) for a, b in zip(keep.shape, (n, d), strict=False)):
        raise ValueError(f"mask must have shape ({n},) or ({n}, {d}), got {keep.shape}")
    size = _ROW_BYTES * n + _VALUE_BYTES * n * min(n + WHOLE, d) + 40 * n * d
    limits.require_memory(size, f"detect on {n} x {d} data", "use jaxseg.segment")
    if isinstance(data, np.ndarray) and not checks.is_traced(keep):
        # Padding must neither set the levels nor be blamed for a failure.
        checks.require_finite(data := np.where(keep, data, np.nan), allow_nan=True)
        data = data - np.nan_to_num(data[(data == data).argmax(axis=0), np.arange(d)])
        blocks.warn_if_rounded(data)
    return _detect(blocks.to_device(data)[0], keep, alpha, change)
