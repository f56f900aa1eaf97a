"""Pulling lone wild values in towards a running median."""

import numpy as np

_WIDE = 15  # rows of the median that measures the noise
_NARROW = 5  # rows of the median that follows any segment of three rows or more
_MAD_TO_DEVIATION = 1.4826


def _running_median(pieces: list[np.ndarray], window: int) -> np.ndarray:
    from scipy.ndimage import median_filter

    return np.concatenate(
        [median_filter(x, min(window, len(x) | 1), mode="mirror") for x in pieces if len(x)]
    )


def winsorized(block: np.ndarray, limit: float, breaks: np.ndarray) -> np.ndarray:
    """Keep each value within `limit` robust deviations of a running median between the breaks."""
    result = block.astype(np.float64)
    for panel in result.T:
        rows = np.flatnonzero(np.isfinite(panel))
        if len(rows):
            pieces = np.split(panel[rows], np.searchsorted(rows, breaks))
            wide = _running_median(pieces, _WIDE)
            narrow = _running_median(pieces, _NARROW)
            reach = limit * _MAD_TO_DEVIATION * np.median(np.abs(panel[rows] - wide))
            panel[rows] = np.clip(
                panel[rows], np.minimum(wide, narrow) - reach, np.maximum(wide, narrow) + reach
            )
    return result
