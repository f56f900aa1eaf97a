"""Finding the common factors that are strong enough to need a test of their own."""

import numpy as np

from jaxseg._analysis.means import segment_means

_MOST = 20
_STANDS_OUT = 4.0  # standard deviations of the smaller eigenvalues; noise alone reaches 2 to 3
_MATTERS = 0.5  # its variance, in panels, over the root of their number
JUMP_DIRECTIONS = 3
_EXACT_UP_TO = 256


def prewhiten(x: np.ndarray, edges: np.ndarray, rho: float) -> np.ndarray:
    """Filter rows by 1 - rho L within segments and centre them there, keeping NaN as zero."""
    inside = np.ones(len(x) - 1, bool)
    inside[edges[1:-1] - 1] = False
    if rho > 0:
        filtered = np.multiply(x[:-1], -rho)
        filtered += x[1:]
        filtered = filtered if inside.all() else filtered[inside]
    else:
        filtered = x[1:][inside]
    lengths = np.diff(edges) - 1
    lengths = lengths[lengths > 0]
    means = segment_means(filtered, lengths)
    filtered -= means if len(means) == 1 else np.repeat(means, lengths, axis=0)
    return np.nan_to_num(filtered, copy=False) if np.isnan(filtered.sum()) else filtered


def probes(rows: int) -> np.ndarray:
    """Return fixed directions in time. Starting from time keeps the panels' order irrelevant."""
    return np.random.default_rng(0).standard_normal((rows, _MOST + 12))


def needs_probes(size: int) -> bool:
    return size > _EXACT_UP_TO


def blocks(rows: np.ndarray, segments: int) -> np.ndarray:
    """Sum rows in runs of an eighth of a typical segment, which brings out slow movement."""
    return np.add.reduceat(rows, np.arange(0, len(rows), max(len(rows) // (8 * segments), 1)))


def restless(variance: np.ndarray, typical: float, rows: int, panels: float) -> np.ndarray:
    """Say along which directions of the jumps the panels also move within segments.

    A slow factor looks like a few changes, and once they are fitted too little is left of it to
    stand out among all directions. Along the jumps themselves it still does.
    """
    return variance > typical * (1 + 2.5 * np.sqrt(2 / rows) + 0.01 * np.sqrt(panels))


def leading(scatter: np.ndarray, rank: int, panels: float, start: np.ndarray | None) -> np.ndarray:
    """Return the eigenvectors of a scatter matrix whose eigenvalues stand clear of the rest."""
    rank = min(rank, len(scatter))
    most = min(_MOST, max(rank // 6, 1), rank - 1)
    if most < 1:
        return scatter[:, :0]
    if start is None:
        values, vectors = np.linalg.eigh(scatter)
    else:
        for _ in range(5):
            start = np.linalg.qr(scatter @ start)[0]
        values, vectors = np.linalg.eigh(start.T @ scatter @ start)
        vectors = start @ vectors
    artefact = (
        -1.5 * values[0]
    )  # only missing values make eigenvalues negative, and both ways alike
    values, vectors = values[::-1][:most], vectors[:, ::-1]
    left = rank - np.arange(1, most + 1)
    mean = (np.trace(scatter) - np.cumsum(values)) / left
    spread = np.sqrt(
        np.maximum((np.vdot(scatter, scatter) - np.cumsum(values**2)) / left - mean**2, 0)
    )
    least = np.maximum(
        _STANDS_OUT * spread, mean * max(_MATTERS * rank / np.sqrt(panels), 4 / rank)
    )
    strong = np.flatnonzero((values - mean > least) & (values > max(artefact, 1e-9 * values[0])))
    return vectors[:, : strong[-1] + 1 if len(strong) else 0]
