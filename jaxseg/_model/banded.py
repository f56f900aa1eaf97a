"""Symmetric matrices with five diagonals, one for each component, through LAPACK.

A band is (3, components, n): the main diagonal, and the two below it padded with zeros.
"""

import numpy as np
from scipy.linalg import lapack


def _checked(*result: np.ndarray) -> tuple[np.ndarray, ...]:
    if result[-1]:
        raise FloatingPointError("the noise model lost its precision; please report this data")
    return result[:-1]


def factorize(band: np.ndarray) -> np.ndarray:
    """Return L D L' as a band that holds D where L has its ones."""
    factor, n = np.zeros(band.shape), band.shape[-1]
    five = band[2].any(axis=1)
    if not five.all():  # the routine for three diagonals is five times quicker
        three = ~five if five.any() else slice(None)
        main, next_ = band[0, three].ravel(), band[1, three].ravel()
        pivots, next_ = _checked(*lapack.dpttrf(main, next_[:-1]))
        factor[0, three] = pivots.reshape(-1, n)
        factor[1, three] = np.append(next_, 0).reshape(-1, n)
    if five.any():
        rows = np.stack([diagonal[five].ravel() for diagonal in band], axis=1)
        (lower,) = _checked(*lapack.dpbtrf(rows.T, lower=1, overwrite_ab=1))
        root, next_, far = lower.reshape(3, -1, n)
        factor[0, five], factor[1, five], factor[2, five] = root * root, next_ / root, far / root
    return factor


class Root:
    """The square root L sqrt(D) of a factorized band."""

    def __init__(self, factor: np.ndarray) -> None:
        self._lower, self._scale = np.stack(list(factor), axis=-1), 1 / np.sqrt(factor[0])

    def _solve(self, x: np.ndarray, span: slice, trans: str) -> np.ndarray:
        # With no division in its recurrence, the solve takes half the time.
        lower, sides = self._lower[span].reshape(-1, 3).T, x.reshape(len(x), -1).T
        solved = lapack.dtbtrs(lower, sides, uplo="L", trans=trans, diag="U", overwrite_b=1)[0]
        return solved.T.reshape(x.shape)

    def solve(self, x: np.ndarray, span: slice) -> np.ndarray:
        """Solve for (vectors, components, n) right-hand sides, which are overwritten."""
        x = self._solve(x, span, "N")
        x *= self._scale[span]
        return x

    def solve_transposed(self, x: np.ndarray, span: slice) -> np.ndarray:
        return self._solve(x * self._scale[span], span, "T") if len(x) else x


def inverse_band(
    band: np.ndarray, factor: np.ndarray, pole: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's variance given all others, and the precision between neighbours.

    The band is the covariance of those values after the filter (1 - pole B). Two rows separate a
    five-diagonal matrix, so factoring it from both ends gives each 2 x 2 block of its inverse with
    no recursion.
    """
    count, n = band.shape[1:]
    flipped = np.zeros(band.shape)
    for k in range(3):
        flipped[k, :, : n - k] = band[k, :, ::-1][:, k:]
    down, down_next, down_far = factor
    up, up_next = factorize(flipped)[:2, :, ::-1]
    both, below, above = down + up - band[0], down * down_next, up * up_next
    first = both[:, :-1] + (above * up_next)[:, 1:]
    second = both[:, 1:] + (below * down_next)[:, :-1]
    cross = (below - band[1])[:, :-1] + above[:, 1:]
    # Undoing the filter first keeps a change's huge variance in one coordinate.
    mixed = cross + pole * first
    other = second + pole * (cross + mixed)
    variance = np.maximum(np.hstack([first - mixed**2 / other, down[:, -1:]]), 1e-12)
    inverse = 1 / (variance[:, :-1] * other)
    if not pole.any():
        return variance, -cross * inverse
    main, next_ = np.zeros((count, n + 2)), np.zeros((count, n + 1))
    main[:, : n - 1], main[:, n - 1] = second * inverse, 1 / variance[:, -1]
    next_[:, : n - 1] = -cross * inverse
    far = down_next * next_[:, 1:] + down_far * main[:, 2:]
    between = next_[:, :-1] + pole * (far - main[:, 1:-1] + pole * next_[:, 1:])
    return variance, between[:, :-1]
