"""Other tools at their best defaults, as functions from data to change points."""

import numpy as np


def prepared(y):
    """Give a peer what it would not do itself: gaps filled, and panels on a common scale."""
    if np.isnan(y).any():
        y = np.where(np.isnan(y), np.nanmean(y, axis=0), y)
    return (y - y.mean(axis=0)) / (1.048 * np.median(np.abs(np.diff(y, axis=0)), axis=0))


def skchange(y):
    from skchange.detectors import SeededBinarySegmentation
    from skchange.interval_scorers import ESACScore

    return SeededBinarySegmentation(ESACScore()).fit_predict(y)


def ruptures(y, count):
    import ruptures

    return ruptures.KernelCPD("linear", min_size=1).fit(y).predict(count)[:-1]


def fastcpd(y):
    import fastcpd

    return fastcpd.detect_mean(y).cp_set
