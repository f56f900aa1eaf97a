"""Where the search starts: an account with too many changes, found by merging rows."""

import numpy as np

from jaxseg._model.components import LONG, Account, Components, block_sums, squares
from jaxseg._model.evidence import gain
from jaxseg._model.merging import merged

START_GAIN = 4.0  # a split of the first segmentation needs only this; the test comes later
START_ROWS = 6  # its segments are this long on average at least, so that noise is left to fit
_GRID = 4  # rows of long data that start out merged, which saves the costliest rounds


def many_changes(data: Components) -> Account:
    """Return an account with every change that would count if the noise were white."""
    variance, n, count = data.variance, data.design.n, len(data)
    energy = np.concatenate([squares(batch) for batch in data.batches])
    energy /= variance[:, 1:] + variance[:, :-1]
    median = (1 - 2 / 9 / data.effective) ** 3  # of a chi-square over its mean
    typical = np.median(energy, axis=1) / median
    noise = np.maximum(np.maximum(typical, energy.mean(axis=1) / 20), data.floor)
    if n >= LONG:  # or else slow noise would start a long series with thousands of changes
        moves = np.array([squares(np.diff(block_sums(x, 8))) for x in data.levels])
        noise = np.maximum(noise, np.median(moves, axis=1) / 16 / median)
    members = np.vstack([np.zeros((count, count)), np.diag(1 / noise)[data.members]])

    def worth(sums: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        inverse = 1 / lengths[:, None]
        sums *= inverse
        jumps, errors = np.diff(sums, axis=0), sums[:, :count] * inverse  # the variances come first
        ratio = np.square(jumps, out=jumps) @ members / (errors[1:] + errors[:-1])
        return (gain(ratio, data.effective) + 1e-6 * ratio) @ np.ones(count)

    breaks, least = data.design.breaks, START_GAIN + count / 4 + max(np.log(n / 256), 0) * 1.5
    cuts = np.ones(n + 1, bool)
    if n >= LONG:  # rows start out merged, except across a step that stands out alone
        cuts[1:-1] = gain(energy / noise[:, None], data.effective[:, None]).sum(0) > least / 2
        cuts[::_GRID] = cuts[breaks] = True
    starts = np.flatnonzero(cuts)
    sums = np.vstack([np.add.reduceat(x, starts[:-1], axis=1) for x in (variance, *data.levels)])
    splits = merged(sums.T, worth, breaks, least, max(n // START_ROWS, 2), edges=starts)
    edges = data.edges(splits)
    lone = edges[:-1][np.diff(edges) == 1]
    last = lone[np.isin(lone + 1, [*breaks, n])]
    return data.account(np.setdiff1d(splits, np.concatenate([lone + 1, last])), lone)
