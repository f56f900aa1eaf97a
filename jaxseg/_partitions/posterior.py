"""The exact posterior of a product partition model (Barry and Hartigan 1992; Fearnhead 2006)."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxseg._core.forms import alike
from jaxseg._core.loading import load
from jaxseg._core.scans import latest, segment_ends
from jaxseg._core.segments import open_splits
from jaxseg._partitions import evidence
from jaxseg._partitions.paths import IMPOSSIBLE, best_starts, last_starts, log_totals
from jaxseg._runtime import checks, limits
from jaxseg._runtime.blocks import float_type
from jaxseg._runtime.placement import array_function
from jaxseg._runtime.results import serializable


def _posterior(weights: Float[Array, "n n"], constant: Array | float) -> "ChangePosterior":
    """Take the log weight of the rows s to t at [t, s]. Go forwards, and back from the last row."""
    weights = jnp.where(
        jnp.tri(len(weights), dtype=bool), jnp.maximum(weights, IMPOSSIBLE), IMPOSSIBLE
    )
    totals = log_totals(weights)
    starts = last_starts(totals, weights)
    ends = log_totals(starts[::-1, ::-1].T)[-2::-1]
    total = _or_never(totals[-1]) + constant
    chances = jnp.where(total > -jnp.inf, _or_never(jnp.minimum(ends, 0)), jnp.nan)
    return ChangePosterior(chances, total, starts)


def _or_never(logs: Array) -> Array:
    return jnp.where(logs < IMPOSSIBLE / 2, -jnp.inf, logs)


@functools.partial(jax.jit, static_argnames="gaps")
def _of_normal_panels(
    y: Float[Array, "n d"], mass: Array, noise: Array, prior: Array, rate: Array, gaps: bool
) -> "ChangePosterior":
    y, mass, noise, prior, rate = alike((y, mass, noise, prior, rate))
    seen = ~jnp.isnan(y) if gaps else jnp.ones(y.shape, bool)
    each = jnp.where(seen, mass[:, None], 0)
    if gaps or noise.ndim or prior.ndim:
        scores = evidence.of_each_panel(jnp.where(seen, y, 0), each, noise, prior)
    else:
        scores = evidence.of_like_panels(y, mass, noise, prior)
    is_open = open_splits(jnp.max(each, axis=1))
    odds = jnp.pad(jnp.where(is_open, jnp.log(rate) - jnp.log1p(-rate), IMPOSSIBLE), (1, 0))
    unchanged = jnp.sum(jnp.where(is_open, jnp.log1p(-rate), 0))
    constant = jnp.sum(jnp.sum(each, axis=0) * jnp.log(2 * jnp.pi * noise)) / 2
    return _posterior(odds[None] + scores, unchanged - constant)


@jax.jit
def _of_scores(scores: Float[Array, "n n"]) -> "ChangePosterior":
    return _posterior(scores.T, 0.0)


@jax.jit
def _logits(log_probabilities: Float[Array, " n-1"], starts: Float[Array, "n n"]) -> Array:
    """The chance of no change is that of the segments across the split, not one less the other."""
    logs = jnp.maximum(log_probabilities, IMPOSSIBLE)
    by_split = lax.cumlogsumexp(starts, axis=1)[:, :-1] + jnp.append(logs, 0)[:, None]
    is_across = jnp.tri(len(starts), len(logs), k=-1, dtype=bool)
    return logs - jax.nn.logsumexp(jnp.where(is_across, by_split, IMPOSSIBLE), axis=0)


@jax.jit
def _log_prob(starts: Float[Array, "n n"], is_change: Bool[Array, " n-1"]) -> Array:
    each = starts[jnp.arange(len(starts)), latest(jnp.pad(is_change, (1, 0)))]
    return _or_never(jnp.sum(jnp.where(jnp.append(is_change, True), each, 0)))


@jax.jit
def _mode(starts: Float[Array, "n n"]) -> Bool[Array, " n-1"]:
    return segment_ends(best_starts(starts))[:-1]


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

    @property
    def logits(self) -> Float[Array, " n-1"]:
        """The log odds of a change at each split. They are finite, however sure it is."""
        return _logits(self.log_probabilities, self.log_starts)

    def log_prob(self, is_change: ArrayLike) -> Float[Array, ""]:
        """Return the log probability of the partition with exactly the marked changes."""
        marks = checks.values(is_change, "is_change", lambda x: x == x**2, "True or False")
        if marks.shape != self.log_probabilities.shape:
            raise ValueError(
                f"is_change must mark each of the splits, as {self.log_probabilities.shape}, got "
                f"shape {marks.shape}; entry i is for the change point i + 1"
            )
        return _log_prob(self.log_starts, marks.astype(bool))

    def mode(self) -> Bool[Array, " n-1"]:
        """Return the likeliest partition, as a mark at each of its changes."""
        return _mode(self.log_starts)

    def sample(self, key: Array) -> Bool[Array, " n-1"]:
        """Draw one partition, as a mark at each of its changes. Map over keys for more."""
        return _sample(key, self.log_starts)


def _one_or_each(value: ArrayLike, name: str, count: int, holds: Any, rule: str) -> checks.AnyArray:
    checked = checks.values(value, name, holds, rule)
    if checked.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number or {count}, got shape {checked.shape}")
    return checked


@array_function
def change_posterior(
    y: ArrayLike,
    noise_variance: ArrayLike,
    mean_variance: ArrayLike,
    rate: ArrayLike,
    *,
    row_weights: ArrayLike | None = None,
    gaps: bool | None = None,
) -> ChangePosterior:
    """Return the exact posterior of the changes under independent normal noise.

    Each split is a change with probability `rate`. Each segment's mean in each panel is normal
    around zero, and is integrated out. The results are differentiable in the data and in all three
    parameters. The time is O(n^2 min(n, d)), or O(n^2 d) with gaps or variances for each panel,
    and the memory O(n^2). In float32 the log
    probabilities are good to about nd / 10^7.

    Args:
        y: The data, of shape (n, d) or (n,), centred about where the means are expected.
        noise_variance: The variance of each value around its segment's mean: one, or one for each
            panel.
        mean_variance: The prior variance of each mean: one, or one for each panel.
        rate: The prior probability of a change at each split: one, or n-1.
        row_weights: As for `cusum`.
        gaps: Whether NaN stands for a missing value. By default the data is searched for one, which
            a trace cannot do: there, set it.

    Example:
        >>> found = jaxseg.change_posterior([0.1, -0.1, 0.0, 2.0, 2.1], 0.01, 4.0, 0.1)
        >>> np.exp(found.log_probabilities).round().tolist()
        [0.0, 0.0, 1.0, 0.0]
    """
    data, x, levels, mass = load(y, row_weights)
    n, d = x.shape
    given = (
        _one_or_each(noise_variance, "noise_variance", d, checks.is_positive, "positive"),
        _one_or_each(mean_variance, "mean_variance", d, checks.is_positive, "positive"),
        _one_or_each(rate, "rate", n - 1, lambda p: (p > 0) & (p < 1), "between 0 and 1"),
    )
    limits.require_gram(n, 4, "use detect, or split the rows", data=x)
    mass = jnp.ones(n, x.dtype) if mass is None else mass
    x += jnp.broadcast_to(levels, x.shape)
    if gaps is None:
        gaps = not checks.is_traced(x) and bool(jnp.isnan(x).any())
    noise, prior, chances = (jnp.asarray(p, x.dtype) for p in given)
    posterior = _of_normal_panels(x, mass, noise, prior, chances, bool(gaps))
    checks.explain_failure(data, posterior.log_evidence, allow_nan=gaps)
    return posterior


@array_function
def posterior_from_scores(scores: ArrayLike) -> ChangePosterior:
    """Return the distribution in which a partition's log weight is the sum of its segments' scores.

    This is a semi-Markov conditional random field (Sarawagi and Cohen 2004), for a likelihood or a
    network of your own. `log_evidence` is the log of its normalizing sum.

    Args:
        scores: At [i, j], that of the segment from row i to row j, both included: (n, n). Minus
            infinity forbids a segment, and the entries below the diagonal are ignored.

    Example:
        >>> lengths = np.arange(6) - np.arange(6)[:, None] + 1
        >>> found = jaxseg.posterior_from_scores(-((lengths - 3.0) ** 2))
        >>> found.mode().tolist()
        [False, False, True, False, False]
    """
    given = checks.numbers(scores, "scores")
    if given.ndim != 2 or not 2 <= len(given) == given.shape[1]:
        raise ValueError(
            f"scores must be a square matrix of 2 or more rows, got shape {given.shape}"
        )
    limits.require_gram(len(given), 4, "split the rows", data=given)
    posterior = _of_scores(jnp.asarray(given, float_type(given.dtype)))
    if not checks.is_traced(posterior) and not np.isfinite(posterior.log_evidence):
        raise ValueError("the scores allow no partition, or hold NaN or infinity; forbid with -inf")
    return posterior
