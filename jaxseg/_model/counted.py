"""The given number of changes that matter most: those that are sure, and that explain much."""

import numpy as np

from jaxseg._model.changes import Change, each_step
from jaxseg._model.components import centred
from jaxseg._model.dominant import explained
from jaxseg._model.evidence import Evidence
from jaxseg._model.merging import squares_saved

PLAIN_TO_SEE = 0.05, 5.0  # a split that explains a + b / n of the variance needs no p-value
SURENESS = 0.5


def _capacity(edges: np.ndarray, min_size: int) -> int:
    return int(np.maximum(np.diff(edges) // min_size - 1, 0).sum())


def _allowed(edges: np.ndarray, min_size: int, more: int) -> np.ndarray:
    """Mark the splits that leave room for themselves and for `more` others."""
    splits, segment = (
        np.arange(1, edges[-1]),
        np.repeat(np.arange(len(edges) - 1), np.diff(edges))[1:],
    )
    left, right = splits - edges[segment], edges[segment + 1] - splits
    wasted = (left + right) // min_size - left // min_size - right // min_size
    return (np.minimum(left, right) >= min_size) & (_capacity(edges, min_size) - wasted > more)


def _least_squares(x: np.ndarray, fixed: np.ndarray, count: int, min_size: int) -> np.ndarray:
    """Split by binary segmentation for as long as a split is plain to see."""
    n, edges = x.shape[1], fixed
    parts = [centred(part) for part in np.split(x, fixed[1:-1], axis=1)]
    worth = np.concatenate([np.append(explained(part), 0) for part in parts])[:-1]
    left = sum(np.vdot(part, part) for part in parts)
    for _ in range(count):
        values = worth * _allowed(edges, min_size, 0)
        if values.max() <= (PLAIN_TO_SEE[0] + PLAIN_TO_SEE[1] / n) * left:
            break
        split, left = values.argmax() + 1, left - values.max()
        place = np.searchsorted(edges, split)
        for start, stop in ((edges[place - 1], split), (split, edges[place])):
            worth[start : stop - 1] = explained(x[:, start:stop])
        edges = np.insert(edges, place, split)
    return np.setdiff1d(edges, fixed)


def most_important(
    fit: Evidence, found: list[Change], x: np.ndarray, count: int, min_size: int, confidence: float
) -> list[Change]:
    """Choose among the changes found and those of least squares on the z-scores `x`.

    If they are too few, the model's best candidates make up the number.
    """
    fixed = fit.data.edges(np.zeros(0, int))
    known = {change.split: change for change in found}
    sums = np.vstack([0 * x[:, 0], np.cumsum(x.T, axis=0)])
    covered = np.zeros(fit.n + 1, bool)
    for change in found:
        covered[max(change.split - min_size, 0) : change.split + min_size + 1] = True
        covered[change.places] = True
    seen = _least_squares(x, fixed, count, min_size)
    splits = np.union1d(list(known), seen[~covered[seen]]).astype(int)
    while True:
        edges = fit.data.edges(splits)
        if len(splits) <= count <= len(splits) + _capacity(edges, min_size):
            break
        worth = squares_saved(np.diff(sums[edges], axis=0), np.diff(edges))
        sureness = [max(-known[u].log_p, 1) if u in known else 1 for u in splits]
        splits = np.delete(
            splits, np.argmin(worth[np.isin(edges[1:-1], splits)] * np.power(sureness, SURENESS))
        )

    def refitted(more: np.ndarray) -> Evidence:
        return Evidence(fit.data, fit.account.but(changes=np.union1d(fit.account.changes, more)))

    while (missing := count - len(splits)) > 0:
        fit = refitted(np.setdiff1d(splits, list(known)).astype(int))
        values, added = fit.added_gain + 1.0, splits
        for _ in range(max(missing // 4, 1)):  # several at once, in different segments
            edges = fit.data.edges(added)
            open_ = values * _allowed(edges, min_size, count - len(added) - 1)
            if not open_.any():
                break
            place = np.searchsorted(edges, split := open_.argmax() + 1)
            values[edges[place - 1] : edges[place] - 1], added = 0, np.union1d(added, split)
        splits = added
    if len(unknown := np.setdiff1d(splits, list(known)).astype(int)):
        fit = refitted(unknown)
        steps = zip(fit.account.changes, each_step(fit, confidence), strict=True)
        known = {u: change._replace(split=int(u)) for u, change in steps} | known
    return [known[u] for u in splits]
