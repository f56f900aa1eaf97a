"""Each sample's own changes: at its own rate first, and then at the cohort's."""

import numpy as np

from jaxseg._genomics import pooling, sharing, tracks
from jaxseg._genomics.cleaning import SMALLEST, Artefacts, Cohort, cleaned
from jaxseg._genomics.inheritance import inherited

_CONSENSUS_RATE = 0.01
_CENTROMERE_RATE = 0.05  # whole arms are often gained or lost


def own_changes(cohort: Cohort, alpha: float = 0.05) -> tuple[np.ndarray, np.ndarray, Artefacts]:
    """Return the sample and the split of each change, in order, and what was no change.

    The prior odds on an event, which has two ends, are in proportion to `alpha`.
    """
    n = len(cohort.values)
    if cohort.noise == "sparse":
        firsts = pooling.firsts(cohort)
        sample, split, artefacts = own_changes(pooling.pooled(cohort, firsts), alpha)
        return sample, firsts[split], pooling.spread(artefacts, firsts, n)

    data, starts, artefacts = cleaned(cohort)
    odds = (alpha / 0.05) ** 0.5
    least = 1e-3 if cohort.noise == "plain" else SMALLEST
    none = np.zeros(n)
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
    rates[:, cohort.centromeres] = np.maximum(rates[:, cohort.centromeres], _CENTROMERE_RATE)
    if len(alike):
        theirs = tracks.partition(others, _CONSENSUS_RATE, 2 * SMALLEST)
        rates[alike] = np.maximum(rates[alike], 1.5 * sharing.placed(others, theirs, seeds).chances)
    starts = sharing.placed(data, tracks.partition(data, odds * rates, least), seeds).starts
    if cohort.noise != "plain":
        starts = inherited(data, starts, artefacts.units)
    return *np.divmod(starts[~np.isin(starts % n, data.breaks)], n), artefacts
