"""An account's changes as they are reported: with p-values and sets, and gradual ones as one."""

from typing import NamedTuple

import numpy as np

from jaxseg._model.components import squares
from jaxseg._model.evidence import Evidence, gain

CLOSE = 4  # rows, within which two steps the same way are one change
FAR = 1 / 8  # of the series, within which they are one if the rows between them slope that way
ALIKE = 0.7  # the cosine of two steps the same way; taming alone brings unrelated ones to 0.6
_SHOWN = 2.0  # the gain at which a component has half of its full say in a direction
_SLOPE = 0.4  # of a step, which those rows must climb


class Change(NamedTuple):
    split: int
    log_p: float
    places: np.ndarray  # the confidence set


def reach(confidence: float) -> float:
    """Return how far below its peak a change's log likelihood may be at its true place.

    Each side of the peak is a Brownian motion with drift, whose maximum is exponential.
    """
    return float(-np.log1p(-np.sqrt(confidence)))


def gains(fit: Evidence) -> np.ndarray:
    """Return what a change at each split gains, in place of a neighbouring one or besides it."""
    result = fit.added_gain.copy()
    for profile, values in fit.moves:
        at = profile.splits - 1
        result[at] = np.maximum(result[at], values)
    return result


def _jumps(fit: Evidence) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the jumps of all series, the weight that each deserves, and the noise left in them.

    None counts as more precise than under white noise, or one whose noise cancels would set the
    direction of every jump alone.
    """
    data = fit.data
    shown = gain(fit.ratio, data.effective[:, None])
    worth = data.effective[:, None] * shown / (shown + _SHOWN)
    worth /= np.maximum(fit.jump_variance, (1 / fit.sides).sum(axis=0))
    jumps = np.vstack([x.reshape(-1, x.shape[-1]) for x in fit.jumps])
    return jumps, (worth / fit.scale[:, None])[data.members], worth * fit.jump_variance


def each_step(fit: Evidence, confidence: float) -> list[Change]:
    """Return the account's changes. One beside an outlier goes to the side that it is nearer."""
    splits, found = fit.account.changes, {}
    for parity, (profile, moved) in enumerate(fit.moves):
        cuts = np.flatnonzero(np.diff(profile.change)) + 1
        pieces = np.split(profile.splits, cuts), np.split(moved, cuts)
        for number, places, values in zip(range(parity, len(splits), 2), *pieces, strict=True):
            likely = (values >= values.max() - reach(confidence)) | (places == splits[number])
            found[number] = Change(int(splits[number]), float(fit.log_p[number]), places[likely])
    beside = np.isin(splits, fit.account.outliers) * 1 - np.isin(splits - 1, fit.account.outliers)
    taken = np.isin(splits + beside, fit.data.edges(splits))
    if len(numbers := np.flatnonzero(~taken)):
        pairs = np.array([splits, splits + beside])[:, numbers]
        along = np.multiply(*_jumps(fit)[:2])[:, numbers]
        nearer = np.einsum("ij,ikj->kj", along, fit.data.steps(pairs - 1)).argmax(axis=0)
        for i, pair, side in zip(numbers.tolist(), pairs.T, nearer, strict=True):
            found[i] = Change(int(pair[side]), found[i].log_p, np.union1d(found[i].places, pair))
    return [found[number] for number in range(len(splits))]


def gradual_as_one(fit: Evidence, changes: list[Change]) -> list[Change]:
    """Report a staircase that traces one transition at its middle, with all of it as the set."""
    splits = fit.account.changes
    gaps = np.diff(splits)
    if not (gaps <= max(CLOSE, FAR * fit.n)).any():
        return changes
    jumps, weights, noise = _jumps(fit)
    scaled = jumps * np.sqrt(weights)
    # The noise in two jumps is correlated through the segment between them.
    errors = np.sqrt(noise / (1 / fit.sides).sum(axis=0))
    cross = (scaled[:, 1:] * scaled[:, :-1]).sum(axis=0) + (errors[:, 1:] * errors[:, :-1]).sum(
        axis=0
    ) / gaps
    sizes = np.sqrt(np.maximum(squares(scaled) - noise.sum(axis=0), 1e-300))
    linked = cross > ALIKE * sizes[1:] * sizes[:-1]
    linked &= (gaps <= max(CLOSE, FAR * fit.n)) & ~np.diff(
        np.searchsorted(fit.data.design.breaks, splits)
    ).astype(bool)
    for i in np.flatnonzero(linked & (gaps > CLOSE)):
        mean = jumps[:, i : i + 2].mean(axis=1)
        along = mean * weights[:, i : i + 2].min(axis=1)
        path = np.append(0, np.cumsum(along @ fit.data.steps(slice(splits[i], splits[i + 1] - 1))))
        rows = np.arange(gaps[i]) - (gaps[i] - 1) / 2
        linked[i] = rows @ path / (rows @ rows) * gaps[i] > _SLOPE * along @ mean

    def joined(run: np.ndarray) -> Change:
        if len(run) == 1:
            return changes[run[0]]
        climbed, (first, last) = np.cumsum(sizes[run]), (changes[i] for i in run[[0, -1]])
        centre = np.interp(climbed[-1] / 2, climbed - sizes[run] / 2, splits[run])
        steepest = sizes[run].argmax()
        split = (
            changes[run[steepest]].split
            if sizes[run[steepest]] > 0.6 * climbed[-1]
            else round(centre)
        )
        places = np.arange(min(first.places[0], split), max(last.places[-1], split) + 1)
        return Change(split, min(changes[i].log_p for i in run), places)

    return list(map(joined, np.split(np.arange(len(splits)), np.flatnonzero(~linked) + 1)))


def apart(changes: list[Change], fixed: np.ndarray, min_size: int) -> list[Change]:
    """Keep the strongest changes that leave `min_size` rows to each other and to fixed edges."""
    blocked = np.zeros(fixed[-1] + 1, bool)
    kept = []
    for edge in fixed:
        blocked[max(edge - min_size + 1, 0) : edge + min_size] = True
    for change in sorted(changes, key=lambda change: change.log_p):
        if not blocked[change.split]:
            blocked[max(change.split - min_size + 1, 0) : change.split + min_size] = True
            kept.append(change)
    return sorted(kept, key=lambda change: change.split)
