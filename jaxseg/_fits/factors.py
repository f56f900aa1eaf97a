"""Common factors: principal components past the Marchenko-Pastur edge."""

import numpy as np

from jaxseg._core.subspace import leading_subspace

MOST_FACTORS = 8
EDGE = 1.15  # how far past Marchenko and Pastur's edge an eigenvalue must lie to be a factor
_EVEN = 0.12  # a spread of eigenvalues that means nothing, however well it is measured
_EXACT_EIGENVALUES = 128  # series, past which only the leading ones are computed


def _leading(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest eigenvalues of a Gram matrix and their vectors, largest first."""
    basis = None
    if len(gram) > _EXACT_EIGENVALUES:
        start = np.random.default_rng(0).standard_normal((len(gram), 2 * count + 8))
        basis = leading_subspace(lambda v: gram @ (gram @ v), start, 4)
        gram = basis.T @ gram @ basis
    values, vectors = np.linalg.eigh(gram)
    values = values[: -count - 1 : -1]
    vectors = vectors[:, : -count - 1 : -1]
    return values, vectors if basis is None else basis @ vectors


def factors(gram: np.ndarray, n: int, panels: float, most: int | None = None) -> np.ndarray:
    """Return the factors' loadings, from the products of whitened series with n values each."""
    size = len(gram)
    values, vectors = _leading(gram, min(most or min(MOST_FACTORS, max((n + 1) // 6, 1)), size - 1))
    if not len(values):
        return vectors
    left = size - np.arange(1, len(values) + 1)
    mean = np.maximum(np.trace(gram) - np.cumsum(values), 1e-12 * values[0] + 1e-300) / left
    spread = np.maximum(np.vdot(gram, gram) - np.cumsum(values**2), 0) / left - mean**2
    spread = np.sqrt(np.maximum(spread, 0)) / mean
    spread = np.maximum(
        np.where(mean > 1e-7 * values[0], spread, 0),
        max(np.sqrt(min(panels, n) / max(panels, n)), _EVEN),
    )
    strong = np.flatnonzero(
        (values > mean * (1 + EDGE * spread) ** 2) & (values > 1e-9 * values[0])
    )
    return vectors[:, : strong[-1] + 1 if len(strong) else 0]


def components(x: np.ndarray, most: int) -> np.ndarray:
    """Return the loadings of the columns' factors, from the smaller of the two Gram matrices."""
    wide = x.shape[1] > len(x)
    gram = (x @ x.T if wide else x.T @ x).astype(float)
    loadings = factors(gram, max(x.shape), len(gram), most)
    return np.linalg.qr(x.T @ loadings).Q if wide else loadings
