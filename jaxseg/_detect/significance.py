"""From the log odds of a change to p-values, by the null distribution that `training` simulated."""

from collections.abc import Mapping

from jaxseg._core.eager import Array
from jaxseg._core.forms import namespace
from jaxseg._detect.inputs import LONGEST
from jaxseg._detect.views import MOST_PANELS

_LEAST_LOG_P = -80.0  # that float32 holds


def size_terms(n: Array, d: Array) -> Array:
    """Return the regressors for the null quantile of the log odds, at n rows and d panels."""
    xp = namespace(n, d)
    x = xp.log(n.clip(4, LONGEST) / 128) / 3
    z = xp.log(d.clip(1, MOST_PANELS)) / 3
    return xp.stack([x**0, x, x**2, xp.exp(-3 * z), z, z**2, x * xp.exp(-z)], axis=-1)


def p_values(log_odds: Array, n: Array, d: Array, table: Mapping[str, Array]) -> Array:
    """Return the chance of such odds without a change, under the least favourable kind of noise.

    Past the longest series that was simulated, Bonferroni's bound is taken.
    """
    xp = namespace(log_odds)
    excess = log_odds - (table["quantiles"] * size_terms(n, d)).sum(axis=1).max()
    excess -= xp.log(xp.maximum(n / LONGEST, 1))
    log_p = xp.interp(excess, table["excess"], table["log p"])
    return xp.exp(log_p.clip(_LEAST_LOG_P, 0)).astype(log_odds.dtype)
