"""Which segments every output shows as gained or lost, and how many panels have each."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxseg._genomics.calls import THRESHOLD
from jaxseg._output.findings import Findings
from jaxseg._runtime import checks

if TYPE_CHECKING:
    import polars as pl

WORDS = ("loss", "neutral", "gain")


class Shares(NamedTuple):
    """Between consecutive edges, the shares of the observed panels; NaN if there are none."""

    edges: np.ndarray
    gained: np.ndarray
    lost: np.ndarray


def level(result: Findings, panels: Any) -> Any:
    """Return the baseline of one panel, or of each of an array of them."""
    if result.baseline.level is not None:
        return result.baseline.level
    each = [result.baseline.level_of(*result.segments_of(panel)) for panel in np.ravel(panels)]
    return np.reshape(each, np.shape(panels))


def log_ratios(result: Findings, values: np.ndarray, panels: Any) -> np.ndarray:
    """Return the values of one panel, or of a panel in each column, as log2 over the baseline."""
    return result.baseline.log_ratios(values, level(result, panels))


def beyond(sizes: np.ndarray, threshold: float | None) -> np.ndarray:
    """Return 1 for a departure that is a gain, -1 for a loss, and otherwise 0."""
    threshold = THRESHOLD if threshold is None else threshold
    checks.scalar(threshold, "threshold", lambda x: x >= 0, "non-negative")
    return (sizes > threshold).astype(np.int8) - (sizes < -threshold)


def of(result: Findings, panel: int, threshold: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the amplitudes of a panel's segments in log2, or NaN, and their calls' signs."""
    if threshold is None and result.calls:
        return result.calls[panel].amplitudes, result.calls[panel].signs
    sizes = result.screen.departures(panel, *result.segments_of(panel))
    return abs(sizes), beyond(sizes, threshold)


def words(called: np.ndarray) -> "pl.Series":
    import polars as pl

    return pl.Series(WORDS).gather(called + 1)


def _states(sizes: np.ndarray, signs: np.ndarray) -> np.ndarray:
    return np.array([signs > 0, signs < 0, ~np.isnan(sizes)])


def _shares(edges: np.ndarray, counts: np.ndarray) -> Shares:
    return Shares(edges, *(counts[:2] / np.where(counts[2], counts[2], np.nan)))


def shares(result: Findings, threshold: float | None) -> Shares:
    """Count over the common segments, or between the places where a tumour's own call changes."""
    if result.profiles is None:
        means = result.effects.means
        panels = np.arange(means.shape[1])
        sizes = log_ratios(result, means, panels) - result.screen.neutral(panels, result.edges)
        return _shares(result.edges, _states(sizes, beyond(sizes, threshold)).sum(axis=2))
    steps = np.zeros((3, result.n_positions), int)
    for panel in result.tumours:
        states = _states(*of(result, panel, threshold))
        steps[:, result.profiles[panel].edges[:-1]] += np.diff(states, prepend=0)
    ends = [0, *result.source.breaks, result.n_positions]
    edges = np.union1d(np.flatnonzero(steps.any(axis=0)), ends)
    return _shares(edges, np.cumsum(steps[:, edges[:-1]], axis=1))
