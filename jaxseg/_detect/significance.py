"""From the network's odds to p-values, by the null distribution that `training` simulated."""

from collections.abc import Mapping

from jaxseg._core.eager import Array
from jaxseg._core.forms import namespace
from jaxseg._detect.statistics import LONGEST
from jaxseg._detect.views import MOST_PANELS

_SURE = 5.0, 11.0  # -log p, between which the plain test begins to count, and counts in full


def size_terms(n: Array, d: Array) -> Array:
    """Return the regressors for the null quantile of the log odds, at n rows and d panels."""
    xp = namespace(n, d)
    x, z = xp.log(n.clip(4, LONGEST) / 128) / 3, xp.log(d.clip(1, MOST_PANELS)) / 3
    return xp.stack([x**0, x, x**2, xp.exp(-3 * z), z, z**2, x * xp.exp(-z)], axis=-1)


def p_values(odds: Array, z: Array, n: Array, d: Array, table: Mapping[str, Array]) -> Array:
    """Return the chance of such odds without a change, under the least favourable kind of noise.

    Past the longest series that was simulated, Bonferroni's bound is taken. A network's odds level
    off, so where they are beyond all simulations, log p goes on falling by the plain test's `z`:
    as an exponential tail does, and not as z^2 / 2.
    """
    xp = namespace(odds)
    excess = xp.log(odds + 1e-35) - (table["quantiles"] * size_terms(n, d)).sum(axis=1).max()
    log_p = xp.interp(excess, table["excess"], table["log p"])
    log_p -= z * ((-log_p - _SURE[0]) / (_SURE[1] - _SURE[0])).clip(0, 1) ** 3
    return (xp.exp(log_p.clip(-80)) * xp.maximum(n / LONGEST, 1)).clip(0, 1).astype(odds.dtype)
