"""Meeting a given number of changes or a least segment length, and each change's set of places."""

import numpy as np

from jaxseg._core.means import squares
from jaxseg._detect import decision

_ONE_CHANGE = 1.5  # of probability: what lies further off is nearer to being a second
_BEYOND_DOUBT = 0.005  # a p-value, below which they are extrapolated
_LOWER_MASSES = (0.25, 0.1, 0.03, 0.01)  # at which further candidates are looked for


def _by_least_squares(x: np.ndarray, points: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Order changes from the first that backward elimination drops to the last."""
    sums = np.cumsum(np.vstack([0 * x[0], x]), axis=0)
    edges = np.union1d(points, [0, *breaks, len(x)])

    def gain(i: np.ndarray) -> np.ndarray:
        a = edges[i - 1]
        u = edges[i]
        b = edges[i + 1]
        jump = (sums[b] - sums[u]).T / (b - u) - (sums[u] - sums[a]).T / (u - a)
        return np.where(np.isin(u, points), squares(jump) * (u - a) * (b - u) / (b - a), np.inf)

    order = []
    gains = np.pad(gain(np.arange(1, len(edges) - 1)), 1, constant_values=np.inf)
    for _ in points:
        i = int(gains.argmin())
        order.append(edges[i])
        edges = np.delete(edges, i)
        gains = np.delete(gains, i)
        near = np.arange(max(i - 1, 1), min(i + 1, len(edges) - 1))
        gains[near] = gain(near)
    return np.array(order, int)


def _unexplained(mass: np.ndarray, is_taken: np.ndarray) -> np.ndarray:
    """Take from around each change its own probability, which is at most one, nearest first."""
    nearest = decision.cells(is_taken)
    order = np.lexsort([np.abs(np.arange(len(mass)) - nearest), nearest])
    totals = np.cumsum(mass[order])
    first = np.searchsorted(nearest[order], nearest[order])
    within = totals - (totals - mass[order])[first]
    rest = np.empty_like(mass)
    rest[order] = np.clip(within - 1, 0, mass[order])
    return rest if is_taken.any() else mass


def priorities(
    mass: np.ndarray, points: np.ndarray, p_values: np.ndarray, x: np.ndarray, breaks: np.ndarray
) -> np.ndarray:
    """Score each split: changes, then candidates, then all the rest.

    The changes go by how sure they are, and those beyond doubt by what they explain in `x`.
    """
    scores = mass / 2
    taken = np.isin(np.arange(len(mass)), points)
    for tier, least in zip(range(len(_LOWER_MASSES), 0, -1), _LOWER_MASSES, strict=True):
        rest = _unexplained(mass, taken)
        is_new = decision.change_points(rest, np.array(len(mass)), least, taken & False) & ~taken
        taken = taken | is_new
        weights = np.bincount(decision.cells(taken), rest, len(mass))
        scores[is_new] = tier + (weights / (1 + weights))[is_new]
    explaining = np.argsort(_by_least_squares(x, points, breaks))
    order = np.lexsort([explaining, -np.maximum(p_values, _BEYOND_DOUBT)])
    scores[points[order]] = 10 + np.arange(len(points))
    return scores


def best_apart(
    scores: np.ndarray, breaks: np.ndarray, min_size: int, count: int | None
) -> np.ndarray:
    """Take splits from the best down while they leave `min_size` rows, and room for `count`."""
    edges = np.array([0, *breaks, len(scores)])
    spare = np.maximum(np.diff(edges) // min_size - 1, 0).sum() - (count or 0)
    order = np.argsort(-scores, kind="stable")[: None if count is not None else np.sum(scores > 0)]
    for u in np.tile(order, 1 if count is None else 2):
        if len(edges) - len(breaks) - 2 == count:
            break
        i = np.searchsorted(edges, u, "right")
        before = (u - edges[i - 1]) // min_size
        after = (edges[i] - u) // min_size
        lost = (edges[i] - edges[i - 1]) // min_size - before - after
        if min(before, after) > 0 and (count is None or lost <= spare):
            edges = np.insert(edges, i, u)
            spare = spare - lost
    return np.setdiff1d(edges[1:-1], breaks)


def location_set(mass: np.ndarray, splits: np.ndarray, point: int, confidence: float) -> np.ndarray:
    """Return the likeliest splits near a change, up to `confidence` of its probability.

    The mass adds up to the expected number of changes. What exceeds one is that of others, and is
    taken to lie evenly over the splits.
    """
    splits = splits[np.argsort(np.abs(splits - point), kind="stable")]
    others = max(mass[splits].sum() - 1, 0) / len(splits)
    of_change = np.maximum(mass[splits] - others, 0)
    of_change = of_change[: np.searchsorted(np.cumsum(of_change), _ONE_CHANGE) + 1]
    descending = np.sort(of_change)[::-1]
    totals = np.cumsum(descending)
    # The likeliest split holds a change with its own probability, and the rest share what is left.
    first = totals[0] / np.clip(totals[-1], 1e-30, 1)
    share = max(confidence - first, 0) / max(1 - first, 1e-30)
    least = descending[np.searchsorted(totals - totals[0], share * (totals[-1] - totals[0]))]
    return np.union1d(splits[: len(of_change)][of_change >= max(least, 1e-30)], [point])
