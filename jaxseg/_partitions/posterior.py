"""The exact posterior of a product partition model (Barry and Hartigan 1992; Fearnhead 2006)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxseg._core.forms import alike, squared_norms
from jaxseg._core.loading import load
from jaxseg._core.reduction import rotated
from jaxseg._core.scans import cumulative, earlier, segment_ends
from jaxseg._core.segments import Rows, open_splits
from jaxseg._partitions import strips
from jaxseg._partitions.paths import IMPOSSIBLE, last_starts, log_totals
from jaxseg._runtime import checks, limits
from jaxseg._runtime.placement import array_function
from jaxseg._runtime.results import serializable


def _sums_of_squares(y: Float[Array, "n d"], mass: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Return at [t, s] that of the rows s to t about their mean, or zero if they have no mass."""
    (n, d), zero = y.shape, jnp.zeros((), y.dtype)
    width = strips.widest(n) * strips.tile_size(d) // max(d, strips.tile_size(d))
    parts = strips.strips(Rows((y,), mass, zero + 1), jnp.zeros(n, jnp.int32), zero, width)
    to_strip = jax.checkpoint(lambda index: strips.to_strip(parts, index, zero), prevent_cse=False)
    cost = lax.collapse(lax.map(to_strip, jnp.arange(len(parts.group))), 0, 2)[:n, :n]
    return jnp.where(cost == jnp.inf, 0, cost)


@jax.jit
def _forward(
    y: Float[Array, "n d"], mass: Float[Array, " n"], noise: Array, prior: Array, rate: Array
) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Return log P(a segment starts at row s | it ends with row t) at [t, s], and the evidence."""
    y, mass, noise, prior, rate = alike((y, mass, noise, prior, rate))
    n, d = y.shape
    if d > n:  # only the rows' inner products matter
        y = cumulative(rotated(y - earlier(y)))
    is_open = open_splits(mass)
    odds = jnp.pad(jnp.where(is_open, jnp.log(rate) - jnp.log1p(-rate), IMPOSSIBLE), (1, 0))

    is_run = jnp.tri(n, dtype=bool)
    size = cumulative(jnp.where(is_run, mass[:, None], 0))
    about_zero = cumulative(jnp.where(is_run, (mass * squared_norms(y))[:, None], 0))
    signal_to_noise = size * prior / noise
    squares = signal_to_noise * _sums_of_squares(y, mass) + about_zero
    cost = squares / (noise + size * prior) + d * jnp.log1p(signal_to_noise)
    weights = jnp.where(is_run, odds[None] - cost / 2, IMPOSSIBLE)

    totals = log_totals(weights)
    unchanged = jnp.sum(is_open.astype(y.dtype)) * jnp.log1p(-rate)
    constant = d * mass.sum() * jnp.log(2 * jnp.pi * noise) / 2
    return last_starts(totals, weights), totals[-1] + unchanged - constant


@jax.jit
def _marginals(starts: Float[Array, "n n"]) -> Float[Array, " n-1"]:
    """Return the log probability of a change at each split, by going back from the last row."""
    ends = log_totals(starts[::-1, ::-1].T)[-2::-1]
    return jnp.where(ends < IMPOSSIBLE / 2, -jnp.inf, jnp.minimum(ends, 0))


@jax.jit
def _sample(key: Array, starts: Float[Array, "n n"]) -> Bool[Array, " n-1"]:
    """Draw a start for every possible end, and follow those back from the last row."""
    return segment_ends(jax.random.categorical(key, starts))[:-1]


@serializable
@dataclasses.dataclass(frozen=True)
class ChangePosterior:
    """The posterior over all partitions.

    Attributes:
        log_probabilities: Of a change at each split: (n-1,). Entry i is for u = i + 1.
        log_evidence: The log density of the data, summed over all partitions.
        log_starts: At [t, s], the log probability that a segment which ends with row t starts at
            row s: (n, n).
    """

    log_probabilities: Float[Array, " n-1"]
    log_evidence: Float[Array, ""]
    log_starts: Float[Array, "n n"]

    def sample(self, key: Array) -> Bool[Array, " n-1"]:
        """Draw one partition, as a mark at each of its changes. Map over keys for more."""
        return _sample(key, self.log_starts)


@array_function
def change_posterior(
    y: ArrayLike,
    noise_variance: ArrayLike,
    mean_variance: ArrayLike,
    rate: ArrayLike,
    *,
    row_weights: ArrayLike | None = None,
) -> ChangePosterior:
    """Return the exact posterior of the changes under independent normal noise.

    Each split is a change with probability `rate`. Each segment's mean in each panel is normal
    around zero, and is integrated out. The results are differentiable in the data and in all three
    parameters. The time is O(n^2 min(n, d)), and the memory O(n^2). In float32 the log
    probabilities are good to about nd / 10^7.

    Args:
        y: The data, of shape (n, d) or (n,), centred about where the means are expected.
        noise_variance: The variance of each value around its segment's mean.
        mean_variance: The prior variance of each mean.
        rate: The prior probability of a change at each split.
        row_weights: As for `cusum`.

    Example:
        >>> found = jaxseg.change_posterior([0.1, -0.1, 0.0, 2.0, 2.1], 0.01, 4.0, 0.1)
        >>> np.exp(found.log_probabilities).round().tolist()
        [0.0, 0.0, 1.0, 0.0]
    """
    data, x, levels, mass = load(y, row_weights)
    given = (
        checks.scalar(noise_variance, "noise_variance", checks.is_positive, "positive"),
        checks.scalar(mean_variance, "mean_variance", checks.is_positive, "positive"),
        checks.scalar(rate, "rate", lambda p: (p > 0) & (p < 1), "between 0 and 1"),
    )
    limits.require_gram(len(x), 4, "use detect, or split the rows", data=x)
    mass = jnp.ones(len(x), x.dtype) if mass is None else mass
    x += jnp.broadcast_to(levels, x.shape)
    starts, evidence = _forward(x, mass, *(jnp.asarray(p, x.dtype) for p in given))
    checks.explain_failure(data, evidence)
    return ChangePosterior(_marginals(starts), evidence, starts)
