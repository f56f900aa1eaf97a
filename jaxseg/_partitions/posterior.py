"""The exact posterior of a product partition model (Barry and Hartigan 1992; Fearnhead 2006)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxseg._core.forms import alike, divide, squared_norms
from jaxseg._core.loading import load
from jaxseg._core.reduction import rotated
from jaxseg._core.segments import open_splits
from jaxseg._runtime import checks, limits
from jaxseg._runtime.placement import array_function

_IMPOSSIBLE = -1e30  # stands for log 0, whose differences would be NaN


@jax.jit
def _forward(
    y: Float[Array, "n d"], mass: Float[Array, " n"], noise: Array, prior: Array, rate: Array
) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Return log P(a segment starts at row s | it ends with row t) at [t, s], and the evidence."""
    (n, d), row = y.shape, jnp.arange(len(y))
    y = jnp.where(mass[:, None] > 0, y, 0)
    if d > n:  # only the rows' inner products matter
        y = jnp.cumsum(rotated(jnp.diff(y, axis=0, prepend=0 * y[:1])), axis=0)
    is_open = open_splits(mass)
    odds = jnp.pad(jnp.where(is_open, jnp.log(rate) - jnp.log1p(-rate), _IMPOSSIBLE), (1, 0))
    last = lax.cummax(jnp.where(mass > 0, row, 0))

    @jax.checkpoint
    def step(before: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
        # Sums run back from the segment's last row and are measured from it, which keeps digits.
        weights, x = jnp.where(row <= t, mass, 0), y - y[last[t]]
        terms = weights, weights[:, None] * x, weights * squared_norms(x)
        size, total, squares = (lax.cumsum(term, reverse=True) for term in terms)
        shift = divide(total, size[:, None])
        cost = (squares - size * squared_norms(shift)) / noise + d * jnp.log1p(size * prior / noise)
        cost += size * squared_norms(shift + y[last[t]][None]) / (noise + size * prior)
        scores = jnp.where(row <= t, before + odds - cost / 2, _IMPOSSIBLE)
        evidence = jax.nn.logsumexp(scores)
        return jnp.where(row == t + 1, evidence, before), (scores - evidence, evidence)

    starts, evidence = lax.scan(
        step, alike(jnp.zeros(n, y.dtype), y, mass, noise, prior, rate), row
    )[1]
    unchanged = jnp.sum(is_open.astype(y.dtype)) * jnp.log1p(-rate)
    return starts, evidence[-1] + unchanged - d * mass.sum() * jnp.log(2 * jnp.pi * noise) / 2


@jax.jit
def _marginals(starts: Float[Array, "n n"]) -> Float[Array, " n-1"]:
    """Return the log probability of a change at each split, by going back from the last row."""
    row = jnp.arange(len(starts))

    def step(ends: Array, s: Array) -> tuple[Array, None]:
        here = jax.nn.logsumexp(jnp.where(row >= s, ends + starts[:, s], _IMPOSSIBLE))
        return jnp.where(row == s - 1, here, ends), None

    ends = lax.scan(step, jnp.zeros_like(starts[0]), row[1:], reverse=True)[0][:-1]
    return jnp.where(ends < _IMPOSSIBLE / 2, -jnp.inf, jnp.minimum(ends, 0))


@jax.jit
def _sample(key: Array, starts: Float[Array, "n n"]) -> Bool[Array, " n-1"]:
    """Draw a start for every possible end, and follow those back from the last row."""

    def step(start: Array, here: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(start == here[0], here[1], start), start == here[0]

    drawn = jax.random.categorical(key, starts)
    return lax.scan(step, drawn[-1], (jnp.arange(1, len(starts)), drawn[:-1]), reverse=True)[1]


@jax.tree_util.register_dataclass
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
    limits.require_gram(len(x), 4, "use detect, or split the rows")
    mass = jnp.ones(len(x), x.dtype) if mass is None else mass
    x += jnp.broadcast_to(levels, x.shape)
    starts, evidence = _forward(x, mass, *(jnp.asarray(p, x.dtype) for p in given))
    checks.explain_failure(data, evidence)
    return ChangePosterior(_marginals(starts), evidence, starts)
