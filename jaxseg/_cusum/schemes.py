"""Turning a scheme's name, an estimate or a vector into weights."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxseg._core.scans import recurrence
from jaxseg._core.segments import Mass
from jaxseg._cusum import autocovariance
from jaxseg._cusum.gram import Moments
from jaxseg._cusum.quadratic import bridge_variance, stationary_forms
from jaxseg._runtime import checks
from jaxseg._runtime.blocks import float_type, to_device

Weights = str | ArrayLike
Data = checks.AnyArray | Moments
Estimate = tuple[Float[Array, " n-1"], Bool[Array, ""]]  # the weights, and whether they fell back

_DEFAULT_MAX_LAG = 20
_WIDEST_BAND = 10


def as_data(y: Any, min_rows: int = 2) -> Data:
    return y if isinstance(y, Moments) else checks.panel(y, min_rows)


def dtype_of(data: Data) -> Any:
    return data.gram.dtype if isinstance(data, Moments) else float_type(data.dtype)


def _on_device(data: Data, keep_levels: bool = False) -> autocovariance.Data:
    if isinstance(data, Moments):
        return data
    y, levels = to_device(data)
    return y + (levels - levels.mean()) if keep_levels else y


@functools.partial(jax.jit, static_argnums=(0, 1))
def standard(n: int, dtype: Any) -> Float[Array, " n-1"]:
    return 1 / jnp.sqrt(bridge_variance(n, dtype))


@jax.jit
def _invert(variance: Float[Array, " n-1"], data: autocovariance.Data) -> Estimate:
    """Return 1/V. As in the paper, standard weights replace an estimate that is not positive."""
    plain = bridge_variance(len(variance) + 1, variance.dtype)
    fell_back = ~jnp.all((variance > 0) & jnp.isfinite(variance))
    w = 1 / jnp.sqrt(jnp.where(fell_back, plain, variance))
    finite = jnp.all(jnp.isfinite(data.row_sums if isinstance(data, Moments) else data))
    return jnp.where(finite, w, jnp.nan), fell_back


def _finish(variance: Array, data: Data, on_device: autocovariance.Data) -> Estimate:
    estimate = _invert(variance, on_device)
    checks.explain_failure(data, estimate[0])
    return estimate


@functools.partial(jax.jit, static_argnums=1)
def _stationary(covariances: Array, n: int) -> Float[Array, " n-1"]:
    return stationary_forms(covariances / jnp.where(covariances[0] > 0, covariances[0], 1), n)


def _require_panels(data: Data, scheme: str) -> None:
    if not isinstance(data, Moments) and data.shape[1] < 2:
        raise ValueError(
            f"{scheme} weights compare panels, so they need at least 2; "
            'for one panel use "from_differences"'
        )


def estimated_with_energy(data: Data) -> tuple[Estimate, Float[Array, " n-1"]]:
    _require_panels(data, "estimated")
    x = _on_device(data)
    forms, energy = autocovariance.natural_forms(x)
    return _finish(forms, data, x), energy


def estimated(data: Data) -> Estimate:
    return estimated_with_energy(data)[0]


def training_period(n: int, training: tuple[int | None, int | None] | None) -> tuple[int, int]:
    if training is None:
        return 0, min(max(n // 5, 4), n)
    if not isinstance(training, tuple | list) or len(training) != 2:
        raise TypeError(f"training must be a pair (start, stop) of rows, got {training!r}")
    for bound in training:
        checks.whole(0 if bound is None else bound, "each bound of training", -n, n)
    start, stop, _ = slice(*training).indices(n)
    if stop - start < 2:
        raise ValueError(f"training={training} must span at least 2 of the {n} rows")
    return start, stop


def select_bandwidth(data: Data, training: Any, widest: int | None) -> Array:
    if isinstance(data, Moments):
        raise TypeError("choosing a bandwidth needs the panels themselves; give a number")
    _require_panels(data, "banded")
    if not checks.is_traced(data):
        checks.require_finite(data)
    start, stop = training_period(len(data), training)
    if widest is None:
        widest = min((stop - start - 1) // 2, _WIDEST_BAND)
    widest = checks.whole(widest, "max_bandwidth", 0, stop - start - 2)
    return autocovariance.cross_validated_bandwidth(_on_device(data), start, stop, widest)


def banded(
    data: Data, training: Any = None, bandwidth: int | str = 2, center: bool = True
) -> Estimate:
    _require_panels(data, "banded")
    if isinstance(data, Moments) and not center:
        raise TypeError("uncentred banded weights need the panels themselves; use center=True")
    n = data.shape[0]
    start, stop = training_period(n, training)
    if isinstance(bandwidth, str):
        checks.choice(bandwidth, "bandwidth", ["auto"])
        lags = min(stop - start - 1, _WIDEST_BAND)
        kept = select_bandwidth(data, training, None)
    else:
        lags = checks.whole(bandwidth, "bandwidth (below the training length)", 0, stop - start - 1)
        kept = jnp.array(lags)
    x = _on_device(data, keep_levels=not center)
    covariances = autocovariance.training_autocovariance(x, start, stop, lags, center)
    return _finish(_stationary(jnp.where(jnp.arange(lags + 1) <= kept, covariances, 0), n), data, x)


def from_differences(data: Data, max_lag: int | None = None) -> Estimate:
    n = data.shape[0]
    if max_lag is None:
        max_lag = min(max(n // 5, 2), _DEFAULT_MAX_LAG, n - 1)
    max_lag = checks.whole(max_lag, "max_lag", 1, n - 1)
    x = _on_device(data)
    return _finish(_stationary(autocovariance.difference_autocovariance(x, max_lag), n), data, x)


FIXED = ("simple", "standard")
_ESTIMATORS: dict[str, Any] = {
    "estimated": estimated,
    "banded": banded,
    "from_differences": from_differences,
}
NAMES = (*FIXED, *_ESTIMATORS)


def vector(weights: ArrayLike, n: int, dtype: Any, name: str = "weights") -> Float[Array, " n-1"]:
    """Return given weights. Under a trace, any that is not positive makes them all NaN."""
    w = checks.values(weights, name, checks.is_positive, "positive and finite")
    if w.shape != (n - 1,):
        raise ValueError(
            f"{name} must have length n-1 = {n - 1}, one for each gap between rows, "
            f"got shape {w.shape}"
        )
    on_device = jnp.asarray(w, dtype)
    if checks.is_traced(w):
        return jnp.where(jnp.all((on_device > 0) & (on_device < jnp.inf)), on_device, jnp.nan)
    return on_device


def fixed(weights: Weights, n: int, dtype: Any) -> Float[Array, " n-1"]:
    """Return weights that do not depend on any data."""
    if not isinstance(weights, str):
        return vector(weights, n, dtype)
    checks.choice(weights, "weights", FIXED)
    return standard(n, dtype) if weights == "standard" else jnp.ones(n - 1, dtype)


def estimate(weights: Weights, data: Data) -> Estimate:
    if isinstance(weights, str):
        checks.choice(weights, "weights", NAMES)
        if weights in _ESTIMATORS:
            return _ESTIMATORS[weights](data)
    return fixed(weights, data.shape[0], dtype_of(data)), jnp.array(False)


@functools.partial(jax.jit, static_argnums=0)
def _along_mass(scheme: str, y: Array, mass: Array) -> Float[Array, " n-1"]:
    """Return the weights that the rows would have if each were repeated `mass` times."""
    ones = jnp.ones_like(mass)
    before, after = (recurrence(ones, mass, back, compensated=True) for back in (False, True))
    variance = before[:-1] / after[0] * (after[1:] / after[0])
    inside = variance > 0
    if scheme == "estimated":
        forms = autocovariance.weighted_forms(y, mass)
        variance = jnp.where(jnp.all((forms > 0) | ~inside), forms, variance)
    return jax.lax.rsqrt(jnp.where(inside, variance, 1))


def resolve(weights: Weights, data: Data, mass: Mass = None) -> Float[Array, " n-1"]:
    if mass is None or not isinstance(weights, str) or weights == "simple":
        return estimate(weights, data)[0]
    checks.choice(weights, "weights", NAMES)
    if weights not in ("standard", "estimated"):
        raise ValueError(
            f"{weights} weights count lags in rows, so they cannot follow row_weights; estimate "
            f"them with jaxseg.weights.{weights} on the rows that count, and pass the vector"
        )
    if weights == "estimated":
        _require_panels(data, weights)
    return _along_mass(weights, data, mass)
