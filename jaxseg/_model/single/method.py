"""From panels to their own changes, alternating between each panel and the cohort."""

import numpy as np

from jaxseg._model.single import events, sharing
from jaxseg._model.single.profiles import Cleaner, Profiles

ROUNDS = 2  # the first finds what each panel shows alone, and the second uses the cohort
_FEW = 20  # panels; fewer are held to the same standard each as this many
_MANY = 200
SMALLEST = 0.3  # deviations: a change of copy number is larger, and a wave's step need not be
SEED_SHARE = 0.1  # of the panels, which a common change is first taken to have


def _fitted(
    x: np.ndarray, weights: np.ndarray, changes: sharing.Changes, breaks: np.ndarray
) -> np.ndarray:
    d, n = x.shape
    given = (n * np.arange(d)[:, None] + np.append(0, breaks)).ravel()
    starts = np.union1d(given, n * changes.panel + changes.split)
    total, mass = (np.add.reduceat(a.ravel(), starts) for a in (x * weights, weights))
    return np.repeat(total / np.maximum(mass, 1e-9), np.diff(starts, append=x.size)).reshape(d, n)


def own_changes(
    y: np.ndarray,
    weights: np.ndarray | None,
    terms: np.ndarray,
    breaks: np.ndarray,
    common: np.ndarray,
    genomic: bool,
    prior: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the panel and the split of each change, in order.

    Args:
        y: The (n, d) values.
        weights: Their relative precisions, if known.
        terms: The (p, n) covariates, trend and season.
        breaks: Where a new series starts.
        common: The common changes.
        genomic: Whether the values are copy numbers.
        prior: The odds on any event, against the default's.
    """
    (n, d), cleaner = y.shape, Cleaner(y, weights, terms, genomic)
    profiles, (carriers, seeds, signs) = cleaner.profiles(None), np.zeros((3, n + 1))
    seeds[common] = SEED_SHARE * d * (d > 1)
    own = events.candidates(profiles, breaks)
    for turn in range(ROUNDS):
        background = sharing.background_rate(carriers)
        shared = np.maximum(sharing.recurring(carriers, background), seeds) * (d > 1)
        peaks = (
            (shared > 0.1)
            & (shared >= np.roll(shared, 1) / 2)
            & (shared >= np.roll(shared, -1) / 2)
        )
        # One carrier among few panels says no more than one among many.
        chance = shared / np.where(shared > 1.5, d, max(d, _MANY))
        rate = np.minimum(background * prior / max(d, _FEW) + chance, 0.5)
        found = events.best_events(
            profiles, own | peaks, breaks, rate, background / (background + shared), signs
        )
        changes = sharing.placed(profiles, found, breaks, seeds)
        carriers, own[changes.panel, changes.split] = changes.carriers, True
        if turn == 0:
            profiles = cleaner.profiles(
                _fitted(cleaner.corrected, cleaner.weights, changes, breaks)
            )
            residuals = profiles.values - _fitted(
                profiles.values, profiles.weights, changes, breaks
            )
            seeds, signs = sharing.weak_events(
                Profiles(residuals, profiles.weights, profiles.excess), breaks
            )
    fitted = _fitted(profiles.values, profiles.weights, changes, breaks)
    panel, split = changes.panel, changes.split
    real = np.abs(fitted[panel, split] - fitted[panel, split - 1]) > SMALLEST * genomic
    return panel[real], split[real]
