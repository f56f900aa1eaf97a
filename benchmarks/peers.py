"""Other tools at their best defaults, as functions from data to change points."""

import numpy as np


def _centred(y):
    return np.nan_to_num(y - np.nanmean(y, axis=0))


def prepared(y):
    """Fill gaps and scale by the noise, which suits a peer best on simulated steps."""
    y = _centred(y)
    return y / (1.048 * np.median(np.abs(np.diff(y, axis=0)), axis=0))


def z_scores(y):
    """Fill gaps and scale by the whole variance, which suits a peer best on real series."""
    y = _centred(y)
    return y / np.maximum(y.std(axis=0), 1e-300)


def pelt(y):
    from skchange.detectors import PELT

    return PELT().fit_predict(y)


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
