"""Pulling outlying values in towards a running median."""

import numpy as np

_WINDOW = 15
_MAD_TO_DEVIATION = 1.4826


def winsorized(block: np.ndarray, limit: float, breaks: np.ndarray) -> np.ndarray:
    """Keep each panel within `limit` robust deviations of its running median between the breaks."""
    from scipy.ndimage import median_filter

    result = block.astype(np.float64)
    for panel in result.T:
        rows = np.flatnonzero(np.isfinite(panel))
        if len(rows):
            pieces = np.split(panel[rows], np.searchsorted(rows, breaks))
            middle = np.concatenate(
                [
                    median_filter(x, min(_WINDOW, len(x) | 1), mode="mirror")
                    for x in pieces
                    if len(x)
                ]
            )
            reach = limit * _MAD_TO_DEVIATION * np.median(np.abs(panel[rows] - middle))
            panel[rows] = np.clip(panel[rows], middle - reach, middle + reach)
    return result
