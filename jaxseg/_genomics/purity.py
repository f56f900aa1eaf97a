"""A tumour's purity and ploidy: the grid point at which its segments lie nearest to whole copies.

With purity r, a segment of c copies has the signal r c + 2 (1 - r), and with m minor ones the
imbalance r (c - 2 m) over that (Van Loo et al. 2010; Adalsteinsson et al. 2017).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseg._core.eager import Array
from jaxseg._runtime import route
from jaxseg._runtime.compiler import quick

SEGMENTS = 48  # the longest of a sample, which are fitted
MODAL_COPIES = np.arange(1, 7)  # that the commonest level may have
MODAL_PRIOR = np.array([-5, 0, -2.5, -2.5, -5, -6])
_PURITIES = np.arange(8, 101) / 100
_SCATTERS = np.array(
    [0.015, 0.022, 0.033, 0.05, 0.075]
)  # of the log2 ratios of segments with equal copies
_COMPRESSIONS = np.array([1, 0.8, 0.65])  # of an array's log ratios, which only alleles can tell
_RESOLVED = 3.5  # scatters in one copy. Levels that lie closer would fit anything.
_PER_COPY = 1.5  # the log prior odds against each copy gained or lost
_NO_COPIES = 4.0  # and against a long segment without any
_PER_ALLELE = 0.7  # and against each copy of one allele that replaces one of the other
# The prior odds on a segment at any level, and its Cauchy scale: a subclone, and a slight bias.
_ANYWHERE = (0.05, 0.4), (0.3, 0.03)
_LIKELY = 1.0  # the log Bayes factor against a flat genome, from which whole copies set the calls
_PLAIN = 3.0  # and from which they are reported
_SURE = 0.6  # the posterior probability that must lie near the estimate
_FAINT, _FAINT_PRIOR = 0.15, 3.0  # a purity, and the log prior odds against one below it
_FAINTEST = 0.095  # purity. The biases of healthy samples can pass for less.
_AT_ONCE = 32  # samples


class Segments(NamedTuple):
    """Each is (samples, `SEGMENTS`), but for the last two."""

    sizes: Array  # log2 ratios
    errors: Array
    shares: Array  # of the autosomes, and 0 for padding
    imbalances: Array  # NaN without heterozygous sites
    imbalance_errors: Array
    modal_prior: Array  # (samples, `MODAL_COPIES`)
    wave: Array  # (samples,): its deviation in log2


class Fit(NamedTuple):
    purity: Array
    modal_copies: Array
    modal_size: Array  # the log2 ratio of the commonest level
    compression: Array
    scatter: Array
    is_altered: Array  # whether whole copies explain the segments better than a flat genome does
    is_sure: Array

    def _signal(self, copies: Array) -> Array:
        return self.purity * copies + 2 * (1 - self.purity)

    def size(self, copies: Array) -> Array:
        """Return the log2 ratio of so many copies."""
        xp = jnp if isinstance(copies, jax.Array) else np
        ratio = xp.maximum(self._signal(copies) / self._signal(self.modal_copies), 0.05)
        return self.modal_size + self.compression * xp.log2(ratio)

    def copies(self, size: Array) -> Array:
        ratio = 2 ** ((size - self.modal_size) / self.compression).clip(-20, 20)
        return (ratio * self._signal(self.modal_copies) - 2 * (1 - self.purity)) / self.purity

    def minor(self, copies: Array, imbalance: Array) -> Array:
        """Return the whole number of minor copies that is nearest to an imbalance."""
        minor = (copies - imbalance * self._signal(copies) / self.purity) / 2
        return minor.round().clip(0, copies // 2)

    def imbalance(self, copies: Array, minor: Array) -> Array:
        return self.purity * (copies - 2 * minor) / (self._signal(copies) + 1e-6)


def _density(x: Array, deviation: Array) -> Array:
    return jnp.exp(-((x / deviation) ** 2) / 2) / (np.sqrt(2 * np.pi) * deviation)


def _commonest(segments: Segments) -> Array:
    """Return the mode of the levels, by one step of the mean shift from the densest segment."""
    widths = 0.03 + segments.errors
    near = segments.shares * jnp.exp(
        -(((segments.sizes[:, None] - segments.sizes) / widths) ** 2) / 2
    )
    weights = near[near.sum(axis=1).argmax()] + 1e-30 * segments.shares
    return jnp.sum(weights * segments.sizes) / (weights.sum() + 1e-37)


def _log_likelihood(fit: Fit, segments: Segments, is_flat: bool) -> Array:
    """Each segment has one of the two nearest whole numbers of copies, or is subclonal."""
    has_alleles = ~jnp.isnan(segments.imbalances)
    imbalances = jnp.nan_to_num(segments.imbalances)
    copies = jnp.floor(fit.copies(segments.sizes)).clip(0) + np.arange(2)[:, None]
    copies = jnp.full_like(copies[:1], 2) if is_flat else copies
    minor = jnp.where(has_alleles & (not is_flat), fit.minor(copies, imbalances), copies // 2)
    log_prior = -_PER_COPY * abs(copies - fit.modal_copies) - _NO_COPIES * (copies == 0)
    log_prior -= _PER_ALLELE * (copies // 2 - minor)
    of_size = _density(segments.sizes - fit.size(copies), jnp.hypot(segments.errors, fit.scatter))
    of_alleles = _density(imbalances - fit.imbalance(copies, minor), segments.imbalance_errors)
    whole = jnp.sum(jnp.exp(log_prior) * of_size * jnp.where(has_alleles, of_alleles, 1), axis=0)
    sizes = segments.sizes - fit.modal_size
    anywhere = sum(odds * scale / np.pi / (scale**2 + sizes**2) for odds, scale in _ANYWHERE)
    # Short segments are many, and are often no events.
    return jnp.sum(jnp.minimum(50 * segments.shares, 1) * jnp.log(whole + anywhere))


def _search(segments: Segments, compressions: np.ndarray) -> Fit:
    axes = (_PURITIES, MODAL_COPIES, compressions, _SCATTERS)
    purity, copies, compression, scatter = (
        jnp.asarray(x.ravel(), np.float32) for x in np.meshgrid(*axes, indexing="ij")
    )
    modal_size = _commonest(segments)

    def at(purity: Array, copies: Array, compression: Array, scatter: Array) -> Fit:
        return Fit(purity, copies, modal_size, compression, scatter, False, False)

    log_prior = segments.modal_prior[copies.astype(np.int32) - 1] - 2.0 * (compression < 1)
    log_prior -= _FAINT_PRIOR * (purity < _FAINT)
    grid = at(purity, copies, compression, scatter)
    is_blurred = grid.size(copies + 1) - modal_size < jnp.maximum(
        _RESOLVED * scatter, 3 * segments.wave
    )
    scores = jax.vmap(lambda *x: _log_likelihood(at(*x), segments, False))
    scores = (
        scores(purity, copies, compression, scatter)
        + jax.nn.log_softmax(log_prior)
        - 1e3 * is_blurred
    )
    flat = jax.vmap(lambda x: _log_likelihood(at(1.0, 2.0, 1.0, x), segments, True))
    flat = flat(_SCATTERS.astype(np.float32)) - np.log(len(_SCATTERS))
    log_odds = jax.nn.logsumexp(scores) - jax.nn.logsumexp(flat)

    best = scores.argmax()
    is_near = (copies == copies[best]) & (abs(purity - purity[best]) < 0.02 + purity[best] / 6)
    is_sure = (log_odds > _PLAIN) & (jnp.sum(jax.nn.softmax(scores) * is_near) > _SURE)
    is_sure &= purity[best] > _FAINTEST
    fit = at(purity[best], copies[best], compression[best], scatter[best])
    return fit._replace(is_altered=log_odds > _LIKELY, is_sure=is_sure)


@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _searches(segments: Segments, has_alleles: bool) -> Fit:
    compressions = _COMPRESSIONS if has_alleles else _COMPRESSIONS[:1]
    return jax.vmap(functools.partial(_search, compressions=compressions))(segments)


def fits(segments: Segments) -> list[Fit]:
    """Return each sample's, from a program whose shape does not depend on their number."""
    count = len(segments.sizes)
    has_alleles = not np.isnan(segments.imbalances).all()
    fields: list[tuple] = []
    with jax.enable_x64(False), route.Route().entered():
        search = quick(_searches, route.default_device(), "has_alleles")
        for first in range(0, count, _AT_ONCE):
            rows = np.arange(first, first + _AT_ONCE) % count
            part = Segments(*(x[rows].astype(np.float32) for x in segments))
            fields += zip(
                *(x.tolist() for x in jax.device_get(search(part, has_alleles))), strict=True
            )
    return [Fit(*x) for x in fields[:count]]
