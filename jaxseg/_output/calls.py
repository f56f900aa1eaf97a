"""Gains and losses: means against the baseline, and how many panels have each."""

from typing import NamedTuple

import numpy as np

from jaxseg._output.findings import Findings
from jaxseg._runtime import checks

_LEAST_RATIO = 2.0**-10  # stands for no signal at all, which has no logarithm


class Shares(NamedTuple):
    """Between consecutive edges, the shares of the observed panels; NaN if there are none."""

    edges: np.ndarray
    gained: np.ndarray
    lost: np.ndarray


def level(result: Findings, panel: int) -> float:
    """Return the value that is neither gain nor loss in a panel."""
    if result.baseline.level is not None:
        return result.baseline.level
    edges, means = result.segments_of(panel)
    if not (seen := means > 0).any():
        return np.nan
    # The median of the segments' means, since that of small counts is a coarse whole number.
    order = np.argsort(means[seen])
    rows = np.cumsum(np.diff(edges)[seen][order])
    return float(means[seen][order][np.searchsorted(rows, rows[-1] / 2)])


def log_ratios(result: Findings, values: np.ndarray, panels: np.ndarray | int) -> np.ndarray:
    """Return the values of one panel, or of a panel in each column, as log2 over the baseline."""
    if result.baseline.level == 0:
        return values
    levels = result.baseline.level or np.array([level(result, p) for p in np.atleast_1d(panels)])
    return np.log2(np.maximum(values / levels, _LEAST_RATIO))


def signs(
    result: Findings, means: np.ndarray, panels: np.ndarray | int, threshold: float
) -> np.ndarray:
    """Return 1 for a gain, -1 for a loss, and otherwise 0."""
    checks.scalar(threshold, "threshold", lambda x: x >= 0, "non-negative")
    ratios = log_ratios(result, means, panels)
    return (ratios > threshold).astype(np.int8) - (ratios < -threshold)


def _states(
    result: Findings, means: np.ndarray, panels: np.ndarray | int, threshold: float
) -> np.ndarray:
    sign = signs(result, means, panels, threshold)
    return np.array([sign > 0, sign < 0, ~np.isnan(means)])


def _shares(edges: np.ndarray, counts: np.ndarray) -> Shares:
    return Shares(edges, *(counts[:2] / np.where(counts[2], counts[2], np.nan)))


def shares(result: Findings, threshold: float) -> Shares:
    """Count over the common segments, or between the places where a panel's own call changes."""
    if result.profiles is None:
        means = result.effects.means
        states = _states(result, means, np.arange(means.shape[1]), threshold)
        return _shares(result.edges, states.sum(axis=2))
    steps = np.zeros((3, result.n_positions), int)
    for panel, own in enumerate(result.profiles):
        steps[:, own.edges[:-1]] += np.diff(_states(result, own.means, panel, threshold), prepend=0)
    ends = [0, *result.source.breaks, result.n_positions]
    edges = np.union1d(np.flatnonzero(steps.any(axis=0)), ends)
    return _shares(edges, np.cumsum(steps[:, edges[:-1]], axis=1))
