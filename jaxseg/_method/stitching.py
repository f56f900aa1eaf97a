"""Cutting data that is too large for one fit into stretches of rows, and joining their results."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from jaxseg._fits.estimate import Estimate

MOST_VALUES = 2**23  # in one fit
MOST_ROWS = 2**17
WIDE_ROWS = 2**11  # wide data is as large as its Gram matrix, however many panels it has
_OVERLAP = 1 / 8


def stretches(
    n: int, d: int, breaks: np.ndarray, overlap: float = _OVERLAP
) -> list[tuple[int, int]]:
    """Return the rows of each fit. They meet at breaks if they can, and overlap if not."""
    most = min(max(MOST_VALUES // d, WIDE_ROWS), MOST_ROWS)
    spans = []
    start = 0
    while n - start > most:
        ends = breaks[
            (breaks > start + most // 4) & (breaks <= start + most) & (breaks < n - most // 8)
        ]
        stop = int(ends[-1]) if len(ends) else start + most
        spans.append((start, stop))
        start = stop if len(ends) else stop - int(overlap * most)
    return [*spans, (start, n)]


def _seam(start: int, stop: int, changes: np.ndarray) -> int:
    """Return the row in the middle half of an overlap that is furthest from any change."""
    low = start + (stop - start) // 4
    high = stop - (stop - start) // 4
    points = np.union1d([low, high], changes[(changes > low) & (changes < high)])
    widest = np.diff(points, append=high).argmax()
    return int(points[widest : widest + 2].mean())


def seams(spans: Sequence[tuple[int, int]], changes: Sequence[np.ndarray]) -> list[int]:
    """Return the rows at which each stretch's changes give way to the next one's."""
    pairs = zip(itertools.pairwise(spans), itertools.pairwise(changes), strict=True)
    return [0, *(_seam(b[0], a[1], np.concatenate(near)) for (a, b), near in pairs), spans[-1][1]]


def joined(
    parts: Sequence[Estimate], spans: Sequence[tuple[int, int]], count: int | None
) -> Estimate:
    """Join estimates that were each made at alpha / len(parts). Keep `count` changes, if given."""
    points = [part.change_points + start for part, (start, _) in zip(parts, spans, strict=True)]
    cuts = seams(spans, points)
    statistic = np.zeros(cuts[-1] - 1)
    changes = []
    outliers = []
    for part, (start, _), (low, high) in zip(parts, spans, itertools.pairwise(cuts), strict=True):
        values = part.statistic()[low - start : high - start]
        statistic[low : low + len(values)] = values
        each = zip(
            part.change_points + start,
            np.asarray(part.p_values),
            part.confidence_sets or (),
            strict=True,
        )
        changes += [(u, p, places + start) for u, p, places in each if low < u <= high]
        outliers += [row for row in part.outlier_rows + start if low <= row < high]
    if count is not None:
        changes.sort(key=lambda change: (change[1], -statistic[change[0] - 1]))
        changes = sorted(changes[:count], key=lambda change: change[0])
    first = int(np.argmin([part.p_value or 0 for part in parts]))
    best = parts[first]
    middle = sorted(parts, key=lambda p: p.noise.correlation if p.noise else -2)
    return dataclasses.replace(
        best,
        change_points=np.array([change[0] for change in changes], int),
        statistic=statistic.copy,
        notes=(f"the rows were fitted in {len(parts)} stretches, each with its own noise",),
        p_value=min(len(parts) * (best.p_value or 0), 1),
        drift_p_value=min(len(parts) * min(part.drift_p_value or 0 for part in parts), 1),
        p_values=np.minimum([len(parts) * change[1] for change in changes], 1),
        confidence_sets=[change[2] for change in changes],
        noise=middle[len(parts) // 2].noise,
        candidate=None if changes or best.candidate is None else best.candidate + spans[first][0],
        outlier_rows=np.array(outliers, int),
        trend=all(part.trend for part in parts),
    )
