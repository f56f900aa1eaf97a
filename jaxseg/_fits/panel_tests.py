"""Which panels changed: a t-test of each jump against that panel's own ARMA(1, 1) residuals."""

from typing import NamedTuple

import numpy as np

from jaxseg._core.eager import Array
from jaxseg._core.forms import namespace
from jaxseg._core.means import products, squares, zeroed
from jaxseg._fits.design import Design, PanelFit

_MOST_CORRELATED = 0.95
_SEVERAL = 10  # discoveries: a class without any true one adds a tenth to the rate, at most
WALK = 0.93  # noise whose neighbours correlate more cannot be told from a random walk


@np.errstate(divide="ignore", invalid="ignore")
def scores(fit: PanelFit, gaps: bool) -> tuple[Array, Array, Array]:
    """Return t and its error under white noise, and two autocorrelations and the residual count."""
    xp = namespace(fit.residuals)
    sizes = fit.means if fit.slopes is None else fit.slopes
    x = zeroed(fit.residuals) if gaps else fit.residuals
    freedom = xp.maximum(fit.counts - 1 - (fit.slopes is not None), 0).sum(axis=0)
    freedom = xp.broadcast_to(xp.maximum(freedom - len(fit.coefficients), 1), x.shape[1:])
    total = squares(x)
    rounding = (1e-14 * abs(xp.nan_to_num(sizes)).max(axis=0) * len(x)) ** 2
    errors = xp.sqrt(fit.errors * total / freedom + rounding)
    t = xp.diff(sizes, axis=0) / errors
    lagged = [products(x[lag:], x[:-lag]) / total for lag in (1, 2)]
    return t, errors, xp.stack([*lagged, freedom.astype(t.dtype)])


def two_sided(t: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    from scipy import special  # slow to import

    return 2 * special.stdtr(np.maximum(degrees, 1), -np.abs(t))


@np.errstate(divide="ignore", invalid="ignore")
def single_steps(fit: PanelFit, design: Design) -> tuple[Array, Array]:
    """Return t for each panel's single step across each change, and its degrees of freedom."""
    xp = namespace(fit.residuals)
    steps = xp.diff(fit.residuals, axis=0)
    across = steps[design.edges[1:-1] - 1] + xp.diff(fit.means, axis=0)
    counts = (steps == steps) & (xp.diff(design.labels) == 0)[:, None]
    count = counts.sum(axis=0)
    t = across / xp.sqrt(squares(xp.where(counts, steps, 0)) / count)
    return t, count / 1.5  # steps share their rows


def _inflation(length: np.ndarray, first: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """Return the variance of a mean of so many values, over what white noise gives."""
    return 1 + 2 * first * (1 - (1 - decay**length) / (length * (1 - decay))) / (1 - decay)


def _least_correlation(decay: float) -> float:
    """Return that at which the long-run variance is zero, as for differences of white noise."""
    return -(1 - min(decay, 0)) / 2


def autocorrelation(observed: np.ndarray, lengths: np.ndarray) -> tuple[float, float]:
    """Return the correlation and its rate of decay, undoing the bias from the segments' means."""
    first = observed[0]
    decay = 0.0
    n = lengths.sum()
    for _ in range(6):
        lost = min(_inflation(lengths, first, np.array(decay)).sum() / n, 0.5)
        pairs = np.maximum([np.maximum(lengths - lag, 0).sum() / n for lag in (1, 2)], 0.5)
        first, second = observed * (1 - lost) / pairs + lost
        decay = second / first if abs(first) > 0.05 else 0.0
        decay = float(np.sign(first) * np.clip(np.sign(first) * decay, 0, _MOST_CORRELATED))
        first = float(np.clip(first, _least_correlation(decay), _MOST_CORRELATED))
    return first, decay


class Dependence(NamedTuple):
    """Each panel's noise as ARMA(1, 1), or one for all of them."""

    first: np.ndarray  # the correlation of neighbours
    decay: np.ndarray
    kept: np.ndarray  # the share of the variance that residuals keep, against white noise's
    degrees: np.ndarray  # of freedom

    def of_mean(self, length: np.ndarray) -> np.ndarray:
        """Return the standard error of a segment's mean, over what white residuals suggest."""
        return np.sqrt(_inflation(length, self.first, self.decay) / self.kept)

    def of_jump(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the same for the jump from a segment of a rows to one of b."""
        first, decay = self[:2]
        shared = first * (1 - decay**a) * (1 - decay**b) / (1 - decay) ** 2
        apart = b * _inflation(a, first, decay) + a * _inflation(b, first, decay)
        return np.sqrt((apart - 2 * shared) / (a + b) / self.kept)

    @property
    def widening(self) -> np.ndarray:
        """Student's 95% interval over the normal one, by Cornish and Fisher's expansion."""
        degrees = np.maximum(self.degrees, 1)
        return 1 + 1.21 / degrees + 1.44 / degrees**2 + 1.3 / degrees**3


def dependence(moments: np.ndarray, lengths: np.ndarray) -> Dependence:
    """Return the noise that the residuals' moments show.

    Each panel's autocorrelation is shrunk towards the typical one by as much as its spread over
    panels is sampling error, and what stays uncertain comes off the degrees of freedom.
    """
    known = np.isfinite(moments[0])
    freedom = moments[2].astype(float)
    observed = moments[:2, known].mean(axis=1, dtype=float) if known.any() else np.zeros(2)
    first, decay = autocorrelation(observed, lengths)
    error = (1 - first**2) / freedom
    excess = max(np.var(moments[0, known]) - 1.1 * error[known].mean(), 0) if known.sum() > 1 else 0
    trust = excess / (excess + error)
    shift = trust * np.nan_to_num(moments[0] - observed[0])
    doubt = error * (trust + (1 - trust) / max(known.sum(), 1))
    # A negative correlation cancels nearly all of a mean's variance, so it is never overstated.
    correlations = np.clip(
        first + shift,
        np.minimum(_least_correlation(decay) + 3 * np.sqrt(doubt), 0),
        _MOST_CORRELATED,
    )
    rate = np.where(correlations > 0, np.clip(decay + shift, 0, _MOST_CORRELATED), min(decay, 0))
    if not excess:
        correlations = correlations[:1]
        rate = rate[:1]
    sizes, repeats = np.unique(lengths, return_counts=True)
    lost = sum(
        k * _inflation(size, correlations, rate) for size, k in zip(sizes, repeats, strict=True)
    )
    kept = np.maximum(lengths.sum() - lost, 0.5) / max(lengths.sum() - len(lengths), 0.5)
    redundancy = 1 + 2 * correlations**2 / (1 - rate**2)
    degrees = 1 / (redundancy / freedom + 2 * doubt / (1 - np.maximum(correlations, 0) ** 2) ** 2)
    return Dependence(correlations, rate, kept, degrees)


def searched_for(p: np.ndarray, rows: int) -> np.ndarray:
    """Return the chance of so small a p-value at any split of so many rows.

    It is the tail of a standardized Brownian bridge (Miller and Siegmund 1982), or Bonferroni's.
    """
    squared_z = -2 * np.log(np.maximum(p, 1e-300))  # an upper bound
    return np.minimum(p * np.minimum(1 + squared_z * np.log(rows - 1), rows - 1), 1)


def discoveries(p: np.ndarray, rate: float) -> np.ndarray:
    """Apply Benjamini and Hochberg's procedure to the panels that have a p-value."""
    small = np.sort(p[p <= rate])
    passed = small[small <= rate * np.arange(1, len(small) + 1) / max(np.sum(~np.isnan(p)), 1)]
    return p <= (passed[-1] if len(passed) else -1)


def discoveries_by_direction(p: np.ndarray, is_rise: np.ndarray, rate: float) -> np.ndarray:
    """Given several discoveries, take rises and falls as separate classes (Efron 2008).

    Without a change a panel's direction says nothing of its p-value, so the rate holds in each
    class. Where most changes go one way, half of the unchanged panels leave their class.
    """
    is_discovery = discoveries(p, rate)
    for members in (is_rise, ~is_rise) if is_discovery.sum() >= _SEVERAL else ():
        is_discovery[members] = discoveries(p[members], rate)
    return is_discovery
