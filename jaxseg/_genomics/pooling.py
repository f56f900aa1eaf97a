"""Sparse counts are too skewed to segment bin by bin, so neighbouring bins are pooled first."""

import dataclasses
import itertools

import numpy as np
from numpy.typing import ArrayLike

from jaxseg._core.means import weighted_means
from jaxseg._genomics.cleaning import Artefacts, Cohort

_EXPECTED = 5.0  # counts in a pool
_FEWEST_POOLS = 50


def firsts(cohort: Cohort) -> np.ndarray:
    """Return the first row of each pool. All have about the same weight, and none spans a break."""
    n = len(cohort.values)
    zeros = np.sum(cohort.values == 0) / max(np.sum(cohort.values >= 0), 1)
    size = np.clip(_EXPECTED / -np.log(np.clip(zeros, 1e-9, 0.999)), 1, max(n / _FEWEST_POOLS, 1))
    weights = np.ones(n) if cohort.weights is None else np.nan_to_num(cohort.weights).mean(axis=1)
    totals = np.append(0, np.cumsum(weights / weights.mean()))
    starts: list[ArrayLike] = []
    for start, stop in itertools.pairwise(np.union1d(cohort.centromeres, [0, *cohort.breaks, n])):
        count = max(int((totals[stop] - totals[start]) / size), 1)
        targets = np.linspace(totals[start], totals[stop], count, endpoint=False)
        starts += [[start], np.searchsorted(totals, targets[1:]).clip(start, stop - 1)]
    return np.unique(np.concatenate(starts)).astype(int)


def pooled(cohort: Cohort, firsts: np.ndarray) -> Cohort:
    def means(x: np.ndarray, weights: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        mean, mass = weighted_means(np.nan_to_num(x), (x == x) * weights, firsts)
        return np.where(mass > 0, mean, np.nan), mass

    values, weights = means(cohort.values, 1.0 if cohort.weights is None else cohort.weights)
    return dataclasses.replace(
        cohort,
        values=values,
        breaks=np.searchsorted(firsts, cohort.breaks),
        terms=cohort.terms[:, firsts],
        noise="ratio",
        weights=weights,
        alleles=None if cohort.alleles is None else means(cohort.alleles, 1.0)[0],
        centromeres=np.searchsorted(firsts, cohort.centromeres),
    )


def spread(artefacts: Artefacts, firsts: np.ndarray, n: int) -> Artefacts:
    """Return those of the pools for each of their bins."""
    lengths = np.diff(firsts, append=n)
    return artefacts._replace(
        waves=np.repeat(artefacts.waves, lengths, axis=1),
        is_wild=np.repeat(artefacts.is_wild, lengths, axis=1),
    )
