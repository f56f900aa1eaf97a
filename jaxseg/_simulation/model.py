"""The paper's signal-plus-noise model, and its extensions."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxseg._core.forms import matmul
from jaxseg._cusum.statistic import partial_sum_variance
from jaxseg._runtime import checks, limits
from jaxseg._runtime.blocks import float_type
from jaxseg._simulation import random

_STATIC = ("n", "d", "factors", "jitter", "epidemic", "mixed_signs", "tails")
_RULES: dict[str, tuple[Any, str]] = {
    "phi": (np.isfinite, "finite"),
    "theta": (np.isfinite, "finite"),
    "variance": (lambda x: np.isfinite(x) & (x >= 0), "non-negative"),
    "ar": (lambda x: np.abs(x) < 1, "between -1 and 1"),
    "factor_ar": (lambda x: np.abs(x) < 1, "between -1 and 1"),
    "share": (lambda x: (x >= 0) & (x <= 1), "between 0 and 1"),
    "missing": (lambda x: (x >= 0) & (x < 1), "at least 0 and below 1"),
    "spread": (lambda x: np.isfinite(x) & (x >= 0), "non-negative"),
    "tails": (lambda x: x > 2, "above 2, so that the variance exists"),
}


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """y[i, k] = m[i, k] + e[i, k] + sum of loadings[k] factor[i].

    The noise is e[i, k] = a[i, k] + theta a[i, k-1], with a[i] = ar a[i-1] + eta[i] + phi eta[i-1].
    A model is a pytree, so its real-valued fields and its changes can be traced and mapped over.

    Attributes:
        n: Positions.
        d: Panels.
        changes: The change points: none, one, or several in rising order. Fractions are of n, also
            in a grid over n.
        jump: Their size: a number, one for each panel, or an array of (changes, d).
        phi: The moving average along positions.
        theta: The moving average across panels.
        variance: The variance of the innovations eta, and of each factor.
        factors: How many common factors there are. They are uniform.
        loadings: None for the paper's k^(-1/2); a number for normal ones of that standard
            deviation; or an array of (d,) or (factors, d).
        epidemic: Every second change undoes the one before it.
        jitter: Each panel changes this many rows early or late, with equal chance.
        share: The share of panels that change. They are evenly spread.
        mixed_signs: Each panel's jump is up or down at random.
        ar: The autoregression along positions. The noise starts stationary.
        covariance: An (n, n) covariance for a, in place of `phi` and `ar`. `variance` scales it.
        tails: Degrees of freedom, for Student's t innovations of the same variance.
        factor_ar: The autoregression of the factors, which keep their variance.
        spread: The standard deviation of the logarithm of each panel's unit.
        missing: The chance that a value is NaN.
    """

    n: int = 100
    d: int = 1000
    changes: ArrayLike | Sequence[int] = ()
    jump: ArrayLike = 1.0
    _: dataclasses.KW_ONLY
    phi: ArrayLike = 0.0
    theta: ArrayLike = 0.0
    variance: ArrayLike = 1.0
    factors: int = 0
    loadings: ArrayLike | None = None
    epidemic: bool = False
    jitter: int = 0
    share: ArrayLike | None = None
    mixed_signs: bool = False
    ar: ArrayLike | None = None
    covariance: ArrayLike | None = None
    tails: float | None = None
    factor_ar: ArrayLike | None = None
    spread: ArrayLike | None = None
    missing: ArrayLike | None = None

    def __post_init__(self) -> None:
        n = checks.whole(self.n, "n", 2)
        d = checks.whole(self.d, "d", 1)
        checks.whole(self.factors, "factors", 0)
        edge = 1 + checks.whole(self.jitter, "jitter", 0)
        for name, rule in _RULES.items():
            if getattr(self, name) is not None:
                checks.scalar(getattr(self, name), name, *rule)
        if not checks.is_traced(self.changes) and np.size(self.changes):
            given = checks.numbers(self.changes, "changes")
            if np.all((given > 0) & (given < 1)):
                vars(self).update(_fractions=given, changes=np.round(np.asarray(given, float) * n))
        inside = f"whole numbers from {edge} to {n - edge}"
        changes = checks.values(
            self.changes, "changes", lambda u: (u >= edge) & (u <= n - edge) & (u % 1 == 0), inside
        ).reshape(-1)
        checks.values(
            changes[1:] - changes[:-1], "the gaps between changes", lambda gap: gap > 0, "positive"
        )
        object.__setattr__(self, "changes", changes.astype(np.int32))
        for name, shapes in (
            ("jump", ((), (d,), (len(changes), 1), (len(changes), d))),
            ("loadings", ((), (d,), (self.factors, d))),
            ("covariance", ((n, n),)),
        ):
            if getattr(self, name) is not None:
                value = checks.values(getattr(self, name), name, np.isfinite, "finite")
                if value.shape not in shapes:
                    raise ValueError(
                        f"{name} must have one of the shapes {shapes}, got {value.shape}"
                    )
                object.__setattr__(self, name, value)
        if self.loadings is not None and not self.factors:
            raise ValueError("loadings need a factor to load on; set factors=1")
        if self.covariance is not None and not checks.is_traced(self.covariance, self.phi):
            c = np.asarray(self.covariance)
            if self.ar is not None or self.phi != 0:
                raise ValueError("covariance replaces phi and ar; give one or the other")
            if not np.allclose(c, c.T, atol=1e-6 * c.max()) or np.linalg.eigvalsh(c)[0] <= 0:
                raise ValueError("covariance must be symmetric and positive definite")

    @classmethod
    def paper(
        cls, n: int = 100, d: int = 1000, changes: ArrayLike | Sequence[int] = 70, **fields: Any
    ) -> "Model":
        """Return the design of the paper's Section 3.1: theta = 1, variance 9 and one factor."""
        fields = {"theta": 1.0, "variance": 9.0, "factors": 1, **fields}
        return cls(n, d, changes, **fields)

    def partial_sum_variance(self) -> Float[Array, " n-1"]:
        """Return sigma^2 V(i)^2 of the noise e, which leaves out the factors."""
        phi, theta, variance = (_real(x) for x in (self.phi, self.theta, self.variance))
        if self.covariance is not None:
            return variance * (1 + theta**2) * partial_sum_variance(_real(self.covariance))
        covariances = jnp.stack([1 + phi**2, phi])
        if self.ar is not None:
            ar = _real(self.ar)
            first = (ar + phi) * (1 + ar * phi) / (1 - ar**2)
            decay = jnp.cumprod(jnp.full(self.n - 1, ar).at[0].set(1))
            covariances = jnp.append(1 + (ar + phi) ** 2 / (1 - ar**2), first * decay)
        return variance * (1 + theta**2) * partial_sum_variance(covariances, self.n)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        names = [field.name for field in dataclasses.fields(self)]
        return [getattr(self, name) for name in names if name not in _STATIC], tuple(
            getattr(self, name) for name in _STATIC
        )

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[Any]) -> "Model":
        model = object.__new__(cls)  # the checks would refuse JAX's placeholder leaves
        names = [field.name for field in dataclasses.fields(cls) if field.name not in _STATIC]
        vars(model).update(zip((*_STATIC, *names), (*static, *leaves), strict=True))
        return model


def _real(x: Any) -> Array:
    return jnp.asarray(x, float_type())


class Draws(NamedTuple):
    """All the randomness of one data set."""

    innovations: Float[Array, "n+2 d+1"]
    factors: Float[Array, "n factors"]
    by_panel: Float[Array, "rows d"]
    gaps: Float[Array, "n d"] | None


def random_parts(key: Array, model: Model) -> Draws:
    n = model.n
    d = model.d
    tails = model.tails
    if tails is None:
        eta = random.normal(key, 1, (n + 2, d + 1))
    else:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(d + 1))
        eta = jax.vmap(lambda key: jax.random.t(key, tails, (n + 2,)), out_axes=1)(keys)
        eta = eta * (1 - 2 / tails) ** 0.5
    return Draws(
        eta,
        3**0.5 * random.uniform(key, 2, (n, model.factors)),
        random.normal(key, 3, (1 + model.factors + 2 * np.size(model.changes), d)),
        None if model.missing is None else (random.uniform(key, 4, (n, d)) + 1) / 2,
    )


def _autoregress(x: Float[Array, "n m"], rate: Array, start: Float[Array, " m"]) -> Array:
    return lax.scan(lambda last, term: (rate * last + term,) * 2, start, x)[1]


def _noise(eta: Array, model: Model) -> Float[Array, "n d"]:
    phi = _real(model.phi)
    eta = eta[:, 1:] + _real(model.theta) * eta[:, :-1]
    if model.covariance is not None:
        return matmul(jnp.linalg.cholesky(_real(model.covariance)), eta[2:])
    e = eta[2:] + phi * eta[1:-1]
    if model.ar is None:
        return e
    ar = _real(model.ar)
    return _autoregress(e, ar, eta[1] + (ar + phi) / jnp.sqrt(1 - ar**2) * eta[0])


def _common(draws: Draws, model: Model) -> Float[Array, "n d"]:
    series = draws.factors
    if model.factor_ar is not None:
        rate = _real(model.factor_ar)
        later = _autoregress(series[1:] * jnp.sqrt(1 - rate**2), rate, series[0])
        series = jnp.concatenate([series[:1], later])
    if model.loadings is None:
        loadings = _real(np.arange(1, model.d + 1) ** -0.5)
    elif np.ndim(model.loadings):
        loadings = _real(model.loadings)
    else:
        loadings = _real(model.loadings) * draws.by_panel[1 : 1 + model.factors]
    loadings = jnp.broadcast_to(loadings, (model.factors, model.d))
    return series * loadings if model.factors == 1 else matmul(series, loadings)


def jumps(model: Model) -> Float[Array, "changes d"]:
    """Return each panel's jump at each change, before any random sign."""
    size = jnp.broadcast_to(_real(model.jump), (np.size(model.changes), model.d))
    if model.share is not None:
        quota = jnp.floor(_real(np.arange(model.d + 1)) * _real(model.share) + 0.5)
        size = jnp.where(quota[1:] > quota[:-1], size, 0)
    return size * _real((-1.0) ** np.arange(len(size)))[:, None] if model.epidemic else size


def assemble(draws: Draws, model: Model) -> Float[Array, "n d"]:
    y = _noise(draws.innovations, model)
    y = jnp.sqrt(_real(model.variance)) * (y + _common(draws, model) if model.factors else y)
    coins = draws.by_panel[1 + model.factors :] > 0
    changes = jnp.asarray(model.changes)
    for change, size in enumerate(jumps(model)):
        if model.mixed_signs:
            size = jnp.where(coins[change - change % 2 if model.epidemic else change], size, -size)
        u = changes[change].astype(int)
        if model.jitter:
            u = u + jnp.where(coins[len(changes) + change], model.jitter, -model.jitter)
        y = y + jnp.where(jnp.arange(model.n)[:, None] >= u, size, 0)
    if model.spread is not None:
        y = y * jnp.exp(_real(model.spread) * draws.by_panel[0])
    return y if draws.gaps is None else jnp.where(draws.gaps < _real(model.missing), jnp.nan, y)


@jax.jit
def _draw(key: Array, model: Model) -> Float[Array, "n d"]:
    return assemble(random_parts(key, model), model)


def draw(key: Array | int, model: Model) -> Float[Array, "n d"]:
    """Return one data set. With the same key, a model with fewer panels gives its first columns.

    Args:
        key: A JAX random key, or a seed.
        model: The design.

    Example:
        >>> model = jaxseg.simulate.Model(n=50, d=200, changes=[20], phi=-0.5)
        >>> int(jaxseg.locate_change(jaxseg.simulate.draw(0, model)))
        20
    """
    key = checks.random_key(key)
    limits.require_memory(
        4 * float_type().itemsize * model.n * model.d,
        "this data set",
        "draw it in blocks of panels",
        key,
    )
    return _draw(key, model)
