"""Each sample's own changes: at its own rate first, and then at the cohort's."""

import numpy as np

from jaxseg._genomics import sharing, tracks
from jaxseg._genomics.cleaning import SMALLEST, Cohort, cleaned

_CONSENSUS_RATE = 0.01


def own_changes(cohort: Cohort, alpha: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
    """Return the sample and the split of each change, in order.

    The prior odds on an event, which has two ends, are in proportion to `alpha`.
    """
    (data, starts), n, odds = cleaned(cohort), len(cohort.values), (alpha / 0.05) ** 0.5
    least, none = SMALLEST if cohort.scale else 1e-3, np.zeros(n)
    alike, others = sharing.consensus(data)
    if len(alike):  # what a sample shares with those like it is no wave
        apart = data.values[0, alike] - others.values[0]
        wave = tracks.white_and_wave(apart, data.weights[0, alike])[1]
        data.wave[0, alike] = np.minimum(data.wave[0, alike], wave)
        others.wave[0] = data.wave[0, alike] / 12

    rates = sharing.private_rates(sharing.placed(data, starts, none).chances)
    starts, chances = sharing.placed(data, tracks.partition(data, odds * rates, least), none)
    seeds = sharing.faint_events(data, starts)
    rates = sharing.private_rates(chances) + sharing.shared_rates(chances, seeds)
    if len(alike):
        theirs = tracks.partition(others, _CONSENSUS_RATE, 2 * SMALLEST)
        rates[alike] = np.maximum(rates[alike], 1.5 * sharing.placed(others, theirs, seeds).chances)
    starts = sharing.placed(data, tracks.partition(data, odds * rates, least), seeds).starts
    return np.divmod(starts[~np.isin(starts % n, data.breaks)], n)
