"""Gains and losses: means against the baseline, and how many panels have each."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxseg._output.findings import Findings
from jaxseg._runtime import checks

if TYPE_CHECKING:
    import polars as pl

WORDS = ("loss", "neutral", "gain")
_LEAST_RATIO = 2.0**-10  # stands for no signal at all, which has no logarithm


class Shares(NamedTuple):
    """Between consecutive edges, the shares of the observed panels; NaN if there are none."""

    edges: np.ndarray
    gained: np.ndarray
    lost: np.ndarray


def _median(result: Findings, panel: int) -> float:
    """Return the median of the segments' means. That of small counts is a coarse whole number."""
    edges, means = result.segments_of(panel)
    if not (seen := means > (-np.inf if result.baseline.is_log else 0)).any():
        return np.nan
    order = np.argsort(means[seen])
    rows = np.cumsum(np.diff(edges)[seen][order])
    return float(means[seen][order][np.searchsorted(rows, rows[-1] / 2)])


def level(result: Findings, panels: Any) -> Any:
    """Return the baseline of one panel, or of each of an array of them."""
    if result.baseline.level is not None:
        return result.baseline.level
    return np.reshape([_median(result, p) for p in np.ravel(panels)], np.shape(panels))


def log2(ratios: np.ndarray) -> np.ndarray:
    return np.log2(np.maximum(ratios, _LEAST_RATIO))


def log_ratios(result: Findings, values: np.ndarray, panels: Any) -> np.ndarray:
    """Return the values of one panel, or of a panel in each column, as log2 over the baseline."""
    levels = level(result, panels)
    return values - levels if result.baseline.is_log else log2(values / levels)


def neutral(result: Findings, panels: Any, rows: np.ndarray) -> Any:
    """Return the log ratio at these rows that is neither gain nor loss: 0, but on X and Y."""
    karyotype = result.screen.karyotype
    return 0 if karyotype is None else karyotype.neutral[:, panels][karyotype.kinds[rows]]


def departures(result: Findings, means: np.ndarray, panels: Any, rows: np.ndarray) -> np.ndarray:
    """Return how far above neutral the segments lie that start at these rows, in log2."""
    return log_ratios(result, means, panels) - neutral(result, panels, rows)


def signs(sizes: np.ndarray, threshold: float) -> np.ndarray:
    """Return 1 for a departure that is a gain, -1 for a loss, and otherwise 0."""
    checks.scalar(threshold, "threshold", lambda x: x >= 0, "non-negative")
    return (sizes > threshold).astype(np.int8) - (sizes < -threshold)


def words(called: np.ndarray) -> "pl.Series":
    import polars as pl

    return pl.Series(WORDS).gather(called + 1)


def _states(sizes: np.ndarray, threshold: float) -> np.ndarray:
    sign = signs(sizes, threshold)
    return np.array([sign > 0, sign < 0, ~np.isnan(sizes)])


def _shares(edges: np.ndarray, counts: np.ndarray) -> Shares:
    return Shares(edges, *(counts[:2] / np.where(counts[2], counts[2], np.nan)))


def shares(result: Findings, threshold: float) -> Shares:
    """Count over the common segments, or between the places where a panel's own call changes."""
    if result.profiles is None:
        means = result.effects.means
        sizes = departures(result, means, np.arange(means.shape[1]), result.edges[:-1])
        return _shares(result.edges, _states(sizes, threshold).sum(axis=2))
    steps = np.zeros((3, result.n_positions), int)
    for panel, own in enumerate(result.profiles):
        sizes = departures(result, own.means, panel, own.edges[:-1])
        steps[:, own.edges[:-1]] += np.diff(_states(sizes, threshold), prepend=0)
    ends = [0, *result.source.breaks, result.n_positions]
    edges = np.union1d(np.flatnonzero(steps.any(axis=0)), ends)
    return _shares(edges, np.cumsum(steps[:, edges[:-1]], axis=1))
