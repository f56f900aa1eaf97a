"""Estimates of the noise's serial dependence, from the data or from its moments."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxseg._core.forms import divide, squared_norms, stored
from jaxseg._core.scans import running
from jaxseg._cusum.energy import centre, cusum_energy, weighted_deviations
from jaxseg._cusum.gram import Moments
from jaxseg._cusum.quadratic import double_centre, lag_means

Data = Array | Moments
_FOLDS = 10
_ROUNDING = 32  # in epsilons: what the difference of two equal sums of products may come to


def _scatter(data: Moments, start: int, stop: int) -> Float[Array, "m m"]:
    """Return the products of some rows, centred along those rows and across the panels."""
    sums = data.row_sums[start:stop]
    gram = data.gram[start:stop, start:stop]
    scatter = double_centre(gram - sums[:, None] * sums[None, :] / data.count)
    rounding = _ROUNDING * jnp.finfo(data.computed_in).eps * jnp.max(data.gram)
    return jnp.where(jnp.trace(scatter) / len(gram) <= rounding, 0, scatter)


def _from_first_row(y: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """Each use subtracts anew. If XLA saw that the uses are equal, it would store the result."""
    return y - stored(y[:1])


def _common(y: Float[Array, "n d"]) -> Float[Array, " n"]:
    """Return the panels' mean, from the first row. Equal panels leave zeros, not rounding."""
    first_panel = y[:, 0] - y[0, 0]
    return first_panel + jnp.mean(_from_first_row(y) - first_panel[:, None], axis=1)


def _residuals(y: Float[Array, "n d"], common: Float[Array, " n"]) -> Float[Array, "n d"]:
    """Centre along the rows and across the panels."""
    x = _from_first_row(y) - common[:, None]
    return x - stored(jnp.mean(x, axis=0, keepdims=True))


def _in_units(forms: Array, trace: Array, n: Array | int) -> Float[Array, " n-1"]:
    return divide(forms, trace) * ((n - 1) / n)


@jax.jit
def natural_forms(data: Data) -> tuple[Float[Array, " n-1"], Float[Array, " n-1"]]:
    """Return V^2 for the sample covariance across panels, and the CUSUM before weighting.

    The covariance is never formed from an array. The CUSUM is that of the panels' mean and that of
    what is left, which is V^2, so it needs no pass of its own.
    """
    n = data.shape[0]
    if isinstance(data, Moments):
        forms = data.energy - running(jnp.add, data.row_sums)[:-1] ** 2 / data.count
        rows = len(data.gram)  # the trace only sets the scale, so a few rows can stand for all
        trace = jnp.trace(_scatter(data, 0, rows)) * ((n - 1) / (rows - 1))
        return _in_units(forms, trace, n), data.energy
    common = _common(data)
    forms = cusum_energy(data, common)
    energy = forms + data.shape[1] * cusum_energy(common[:, None])
    return _in_units(forms, jnp.sum(_residuals(data, common) ** 2), n), energy


def weighted_forms(y: Float[Array, "n d"], mass: Float[Array, " n"]) -> Float[Array, " n-1"]:
    """Return that V^2 when each row counts `mass` times."""
    x = weighted_deviations(_residuals(y, _common(y)), mass)
    return _in_units(cusum_energy(x), jnp.sum(divide(squared_norms(x), mass)), jnp.sum(mass))


def _lagged(x: Float[Array, "m d"], lag: Array) -> tuple[Array, Array]:
    """Return the rows `lag` later, and whether each of them exists."""
    return jnp.roll(x, -lag, axis=0), jnp.arange(len(x)) + lag < len(x)


def _training_rows(y: Array, start: int, stop: int, center: bool) -> Array:
    y = y[start:stop]
    return _residuals(y, _common(y)) if center else centre(y.T).T


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def training_autocovariance(
    data: Data, start: int, stop: int, bandwidth: int, center: bool
) -> Float[Array, " bandwidth+1"]:
    """Return the paper's xi_r for r = 0, ..., bandwidth."""
    if isinstance(data, Moments):
        return lag_means(_scatter(data, start, stop), bandwidth + 1) / (data.count - 1)
    x = _training_rows(data, start, stop, center)

    def at(lag: Array) -> Array:
        later, exists = _lagged(x, lag)
        return jnp.mean(jnp.sum(x * later, axis=1), where=exists) / (x.shape[1] - 1)

    return lax.map(at, jnp.arange(bandwidth + 1))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def cross_validated_bandwidth(y: Array, start: int, stop: int, widest: int) -> Int[Array, ""]:
    """Return the narrowest band that predicts held-out panels within noise of the best one.

    Bands are compared by their variograms, which centring in time does not bias.
    """
    x = _training_rows(lax.stop_gradient(y), start, stop, True)
    m, d = x.shape
    folds = min(_FOLDS, d)
    x = x[:, : d - d % folds]
    lags = jnp.arange(1, widest + 2)

    def at(lag: Array) -> Array:
        later, exists = _lagged(x, lag)
        by_panel = jnp.mean((later - x) ** 2, axis=0, where=exists[:, None])
        return jnp.mean(by_panel.reshape(folds, -1), axis=1)

    held_out = lax.map(at, lags).T
    rest = (jnp.sum(held_out, axis=0, keepdims=True) - held_out) / (folds - 1)
    lags = lags[None, :]
    pairs = (m - lags).astype(x.dtype)

    def risk(bandwidth: Array) -> Array:
        outside = jnp.where(lags > bandwidth, pairs, 0)
        sill = jnp.sum(rest * outside, axis=1, keepdims=True) / jnp.sum(outside)
        error = jnp.where(lags > bandwidth, sill, rest) - held_out
        error = error - jnp.sum(error * pairs, axis=1, keepdims=True) / jnp.sum(pairs)
        return jnp.sum(pairs * error**2, axis=1)

    risks = jax.vmap(risk)(jnp.arange(widest + 1))
    excess = risks - risks[jnp.argmin(jnp.mean(risks, axis=1)), None]
    return jnp.argmax(jnp.mean(excess, axis=1) <= 2 * jnp.std(excess, axis=1) / (folds - 1) ** 0.5)


def _distances(data: Data, lags: Array) -> Float[Array, "lags n"]:
    """Return the squared distance from each row to later ones. It wraps around at the end."""
    if not isinstance(data, Moments):
        return lax.map(lambda lag: squared_norms(_lagged(data, lag)[0] - data), lags)
    row = jnp.arange(data.shape[0])
    later = (row[None, :] + lags[:, None]) % len(row)
    size = jnp.diagonal(data.gram)
    return size[None, :] + size[later] - 2 * data.gram[row[None, :], later]


@functools.partial(jax.jit, static_argnums=1)
def difference_autocovariance(data: Data, max_lag: int) -> Float[Array, " lags"]:
    """Return an autocovariance, up to a factor, from the median distances between rows."""
    n = data.shape[0]
    lags = jnp.arange(1, max_lag + 1)
    distances = _distances(data, lags)
    later = jnp.arange(n)[None, :] + lags[:, None]
    # A pair that spans a plain jump says nothing of the noise. Cube roots are near normal.
    steps = lax.stop_gradient(jnp.cbrt(distances[0, :-1]))
    excess = steps - jnp.median(steps)
    jumps = jnp.pad(jnp.cumsum(excess > 7.5 * jnp.median(jnp.abs(excess))), (1, 0))
    clean = (later < n) & (jumps[jnp.minimum(later, n - 1)] == jumps[None, :])
    usable = jnp.where(jnp.any(clean, axis=1, keepdims=True), clean, later < n)
    ordered = jnp.sort(jnp.where(usable, distances, jnp.inf))
    count = jnp.sum(usable, axis=1)
    variogram = (ordered[lags - 1, (count - 1) // 2] + ordered[lags - 1, count // 2]) / 2
    sill = jnp.mean(variogram[max_lag // 2 :])
    return sill - jnp.pad(variogram[: max_lag // 2], (1, 0))
