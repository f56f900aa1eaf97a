"""A Bayesian model of an unknown number of changes, with the segments' means integrated out."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxseg._arrays.loading import load
from jaxseg._core.partitions import posterior
from jaxseg._runtime import checks, limits
from jaxseg._runtime.placement import array_function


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
        return posterior.sample(key, self.log_starts)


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
    starts, evidence = posterior.forward(x, mass, *(jnp.asarray(p, x.dtype) for p in given))
    checks.explain_failure(data, evidence)
    return ChangePosterior(posterior.marginals(starts), evidence, starts)
