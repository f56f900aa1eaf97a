"""Which panels changed: a t-test of each jump against that panel's own ARMA(1, 1) residuals."""

import itertools

import numpy as np

from jaxseg._core.eager import Array
from jaxseg._core.forms import namespace
from jaxseg._fits.design import Design, PanelFit
from jaxseg._fits.means import products, squares, zeroed

_MOST_CORRELATED = 0.95


@np.errstate(divide="ignore", invalid="ignore")
def scores(fit: PanelFit, gaps: bool) -> tuple[Array, Array]:
    """Return t under white noise, and each panel's two autocorrelations and residual count."""
    xp = namespace(fit.residuals)
    sizes = fit.means if fit.slopes is None else fit.slopes
    x = zeroed(fit.residuals) if gaps else fit.residuals
    freedom = xp.maximum(fit.counts - 1 - (fit.slopes is not None), 0).sum(axis=0)
    freedom = xp.broadcast_to(xp.maximum(freedom - len(fit.coefficients), 1), x.shape[1:])
    total = squares(x)
    rounding = (1e-14 * abs(xp.nan_to_num(sizes)).max(axis=0) * len(x)) ** 2
    t = xp.diff(sizes, axis=0) / xp.sqrt(fit.errors * total / freedom + rounding)
    lagged = [products(x[lag:], x[:-lag]) / total for lag in (1, 2)]
    return t, xp.stack([*lagged, freedom.astype(t.dtype)])


def two_sided(t: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    from scipy import special  # slow to import

    return 2 * special.stdtr(np.maximum(degrees, 1), -np.abs(t))


@np.errstate(divide="ignore", invalid="ignore")
def single_steps(fit: PanelFit, design: Design) -> tuple[Array, Array, Array]:
    """Return each panel's single step across each change, and its t and degrees of freedom."""
    xp = namespace(fit.residuals)
    steps = xp.diff(fit.residuals, axis=0)
    across = steps[design.edges[1:-1] - 1] + xp.diff(fit.means, axis=0)
    counts = (steps == steps) & (xp.diff(design.labels) == 0)[:, None]
    count = counts.sum(axis=0)
    t = across / xp.sqrt(squares(xp.where(counts, steps, 0)) / count)
    return across, t, count / 1.5  # steps share their rows


def _inflation(length: np.ndarray, first: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """Return the variance of a mean of so many values, over what white noise gives."""
    return 1 + 2 * first * (1 - (1 - decay**length) / (length * (1 - decay))) / (1 - decay)


def autocorrelation(observed: np.ndarray, lengths: np.ndarray) -> tuple[float, float]:
    """Return the correlation and its rate of decay, undoing the bias from the segments' means."""
    first, decay, n = observed[0], 0.0, lengths.sum()
    for _ in range(6):
        lost = min(_inflation(lengths, first, np.array(decay)).sum() / n, 0.5)
        pairs = np.maximum([np.maximum(lengths - lag, 0).sum() / n for lag in (1, 2)], 0.5)
        first, second = observed * (1 - lost) / pairs + lost
        first = float(np.clip(first, -0.5, _MOST_CORRELATED))
        decay = float(np.clip(second / first, 0, _MOST_CORRELATED)) if first > 0.05 else 0.0
    return first, decay


def to_p_values(t: np.ndarray, moments: np.ndarray, lengths: np.ndarray) -> None:
    """Turn t into two-sided p-values in place.

    Each panel's autocorrelation is shrunk towards the typical one by as much as its spread over
    panels is sampling error, and what stays uncertain comes off the degrees of freedom.
    """
    known, freedom = np.isfinite(moments[0]), moments[2].astype(float)
    observed = moments[:2, known].mean(axis=1, dtype=float) if known.any() else np.zeros(2)
    first, decay = autocorrelation(observed, lengths)
    error = (1 - first**2) / freedom
    excess = max(np.var(moments[0, known]) - 1.1 * error[known].mean(), 0) if known.sum() > 1 else 0
    trust = excess / (excess + error)
    shift = trust * np.nan_to_num(moments[0] - observed[0])
    doubt = error * (trust + (1 - trust) / max(known.sum(), 1))
    # A negative correlation cancels nearly all of a mean's variance, so it is never overstated.
    own = np.clip(first + shift, np.minimum(-0.5 + 3 * np.sqrt(doubt), 0), _MOST_CORRELATED)
    rate = np.clip(decay + shift, 0, _MOST_CORRELATED) * (own > 0)
    if not excess:
        own, rate = own[:1], rate[:1]
    sizes, repeats = np.unique(lengths, return_counts=True)
    lost = sum(k * _inflation(size, own, rate) for size, k in zip(sizes, repeats, strict=True))
    kept = np.maximum(lengths.sum() - lost, 0.5) / max(lengths.sum() - len(lengths), 0.5)
    redundancy = 1 + 2 * own**2 / (1 - rate**2)
    degrees = 1 / (redundancy / freedom + 2 * doubt / (1 - np.maximum(own, 0) ** 2) ** 2)
    for change, (a, b) in enumerate(itertools.pairwise(lengths)):
        shared = own * (1 - rate**a) * (1 - rate**b) / (1 - rate) ** 2
        variance = (b * _inflation(a, own, rate) + a * _inflation(b, own, rate) - 2 * shared) / (
            a + b
        )
        scaled = np.abs(t[change]) * np.sqrt(kept / variance)
        t[change] = two_sided(scaled, degrees)


def discoveries(p: np.ndarray, rate: float) -> np.ndarray:
    """Apply Benjamini and Hochberg's procedure to the panels that have a p-value."""
    small = np.sort(p[p <= rate])
    passed = small[small <= rate * np.arange(1, len(small) + 1) / max(np.sum(~np.isnan(p)), 1)]
    return p <= (passed[-1] if len(passed) else -1)
