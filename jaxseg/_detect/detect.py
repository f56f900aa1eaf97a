"""The default method's public function."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array
from jaxseg._core.forms import namespace
from jaxseg._detect import derived, sketch, standardize
from jaxseg._detect.derived import Change
from jaxseg._detect.inference import infer
from jaxseg._runtime import blocks, checks, limits, route
from jaxseg._runtime.placement import array_function
from jaxseg._runtime.results import serializable

_ROW_BYTES = 8000  # that the method takes, in float32
_VALUE_BYTES = 200


@serializable
@dataclasses.dataclass(frozen=True)
class Detection:
    """The changes that `detect` finds. Entry i is for the change point i + 1.

    Attributes:
        probabilities: The chance of a change at each split, differentiable in the data: (n-1,).
        logits: Their log odds, for a loss. They are finite wherever a change is allowed: not
            beside the first or the last row, nor in padding.
        is_change: Where the changes are: (n-1,). None is marked unless `p_value` <= `alpha`.
        p_value: The p-value of "the level did not move", whatever `alpha` is. NaN if a value is
            infinite.
        drift_p_value: That of "it did not move, or only drifted faintly". It is never smaller.
    """

    probabilities: Float[jax.Array, " n-1"]
    is_change: Bool[jax.Array, " n-1"]
    p_value: Float[jax.Array, ""]
    drift_p_value: Float[jax.Array, ""]
    logits: Float[jax.Array, " n-1"]


def _detection(
    y: Float[Array, "n d"], mask: Array, covariates: Array | None, alpha: Array, *, change: Any
) -> Detection:
    xp = namespace(y)
    y = xp.where(mask, y, np.nan)
    failed = xp.isinf(y).any()
    if change in derived.DERIVED:
        y = derived.searched(change, derived.panels(change, y, covariates).astype(y.dtype))
        change = "mean"
    sketched = sketch.of_values(y, y.dtype) if xp is np else sketch.of_panels(y, y.dtype)
    inferred = infer(sketched, None, alpha, change, True)
    is_allowed = inferred.probabilities > 0
    chances = xp.where(is_allowed, inferred.probabilities, 0.5)
    logits = xp.where(is_allowed, xp.log(chances) - xp.log1p(-chances), -np.inf)

    def unless_failed(x: Array) -> Array:
        return xp.where(failed, np.nan, x).astype(y.dtype)

    return Detection(
        probabilities=unless_failed(inferred.probabilities),
        is_change=inferred.is_change & ~failed,
        p_value=unless_failed(inferred.p_value),
        drift_p_value=unless_failed(inferred.drift_p_value),
        logits=unless_failed(logits),
    )


def _from_first_values(y: np.ndarray) -> np.ndarray:
    """Take off the levels, which float32 might not hold, and with them their rounding errors."""
    first = np.nan_to_num(y[(y == y).argmax(axis=0), np.arange(y.shape[1])])
    y = y - first
    spans = np.maximum(*map(np.abs, blocks.extremes(y)))
    is_constant = spans <= standardize.ROUNDING * np.finfo(y.dtype).eps * np.abs(first)
    return y * ~is_constant if is_constant.any() else y


_compiled = jax.jit(
    jax.numpy_rank_promotion("allow")(jax.numpy_dtype_promotion("standard")(_detection)),
    static_argnames="change",
)


@array_function
def detect(
    y: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    change: Change = "mean",
    covariates: ArrayLike | None = None,
    alpha: ArrayLike = 0.05,
) -> Detection:
    """Find any number of common changes under unknown noise: `segment` as a pure JAX function.

    A network that was trained on simulations reads CUSUM statistics at every split and scale. The
    order, scale, sign and offset of the panels change nothing, and neither does padding. Outside
    a transformation, data on the host or on one CPU device is run at once, and nothing is compiled.

    Args:
        y: The (n, d) data, with NaN for missing values.
        mask: True where a value is to be used: (n,) for rows, or what broadcasts to (n, d).
        change: What changes: the "mean", "slope", "variance", "regression", "covariance" or
            "distribution", as for `segment`. It is static under `jit`.
        covariates: For "regression": (n,) or (n, p), or (n, d, p) for each panel's own.
        alpha: The chance of marking any change where there is none.

    Example:
        >>> y = np.random.default_rng(0).normal(size=(50, 20))
        >>> y[30:] += 2
        >>> np.flatnonzero(jaxseg.detect(y).is_change) + 1
        array([30])
    """
    checks.choice(change, "change", derived.CHANGES)
    if (change == "regression") != (covariates is not None):
        raise ValueError('covariates and change="regression" go together; or else use segment')
    alpha = checks.scalar(alpha, "alpha", lambda x: (x > 0) & (x < 1), "between 0 and 1")
    data = checks.panel(y, min_rows=3)
    n, d = data.shape
    keep = True if mask is None else mask
    keep = checks.values(keep, "mask", lambda x: x == x**2, "True or False")
    keep = (keep[:, None] if keep.ndim == 1 else keep) != 0
    if keep.ndim > 2 or any(a not in (1, b) for a, b in zip(keep.shape, (n, d), strict=False)):
        raise ValueError(f"mask must have shape ({n},) or ({n}, {d}), got {keep.shape}")
    if covariates is not None:
        covariates = derived.regressors(1.0 * checks.numbers(covariates, "covariates"), (n, d))
    is_traced = checks.is_traced(data, keep, alpha, covariates)
    if not is_traced:
        count = derived.count(change, d, 0 if covariates is None else np.shape(covariates)[-1])
        size = _ROW_BYTES * n + _VALUE_BYTES * n * min(n + sketch.WHOLE, count) + 40 * n * count
        on_device = data if isinstance(data, jax.Array) else None
        limits.require_memory(size, f"detect on {n} x {d} data", "use jaxseg.segment", on_device)
    if isinstance(data, np.ndarray) and not checks.is_traced(keep):
        # Padding must neither set the levels nor be blamed for a failure.
        data = np.where(keep, data, np.nan)
        checks.require_finite(data, allow_nan=True)
        data = _from_first_values(data)
        blocks.warn_if_rounded(data)
    # Compiling takes longer than the host does, so data that is there stays there.
    stays = is_traced or isinstance(data, jax.Array)
    with contextlib.nullcontext() if stays else route.Route().entered():
        x = blocks.to_device(data)[0]
        if covariates is not None:
            covariates = jnp.asarray(
                covariates - namespace(covariates).nan_to_num(covariates[:1]), x.dtype
            )
    if is_traced or checks.is_traced(x) or len(x.devices()) > 1 or not route.is_on_cpu(x):
        return _compiled(x, keep, covariates, alpha, change=change)
    limits.reuse_freed_memory()
    with np.errstate(all="ignore"):  # as in XLA, both sides of a `where` are computed
        detection = _detection(
            *jax.tree.map(np.asarray, (x, keep, covariates, alpha)), change=change
        )
    with jax.default_device(route.device_of(x)):
        return jax.device_put(detection, x.device if x.committed else None)
