"""What adding, dropping or moving any one change or outlier would do to a fit, all in O(n).

Each is measured as a ratio: its squared generalized least-squares size over what noise gives.
"""

from typing import NamedTuple

import numpy as np

from jaxseg._model.banded import inverse_band
from jaxseg._model.components import Account, Components, squares
from jaxseg._model.likelihood import Fit, Priors


def _of_rows(main: np.ndarray, between: np.ndarray) -> np.ndarray:
    """Turn a quadratic form at single differences into the same at single rows."""
    result = np.zeros((len(main), main.shape[1] + 1))
    result[:, 1:] = main
    result[:, :-1] += main
    result[:, 1:-1] -= 2 * between
    return result


class Profile(NamedTuple):
    """Every place to which each of some changes could move between its neighbours."""

    splits: np.ndarray
    change: np.ndarray  # its number
    room: np.ndarray  # the rows to the nearer neighbour
    ratio: np.ndarray


class Scan(Fit):
    """A fit with its alternatives. Arrays have one row for each component.

    Attributes:
        added_ratio: For a further change at each split.
        added_precision: The inverse of its variance under noise.
        ratio: For each of the account's changes.
        jump_variance: Its variance under noise.
        jumps: Its size in each batch, as (series, components, changes).
        row_ratio: For each row as an outlier, whether or not it is one.
        row_precision: The inverse of its variance under noise.
        outlier_precision: For the account's outliers.
    """

    def __init__(self, data: Components, account: Account, priors: Priors | None = None) -> None:
        super().__init__(data, account, priors)
        at, outliers, scale = account.changes - 1, account.outliers, self.scale[:, None]
        variance, between = inverse_band(self.band, self.factor, self.pole)
        precision, leverage = 1 / variance, variance[:, at]
        self.jump_variance = np.maximum(leverage - self.priors.changes, 1e-12)
        energy, cross = np.empty_like(variance), np.empty_like(between)
        self._scores, self._probes, self.jumps = [], [], []
        for whitened, span in zip(self.whitened, data.spans, strict=True):
            basis, probes, scores = (self._solved(x, span) for x in whitened)
            energy[span] = squares(scores)
            cross[span] = np.einsum("ijk,ijk->jk", scores[..., 1:], scores[..., :-1])
            if len(basis):
                taken, own = squares(basis), precision[span][:, at]
                leverage[span] = 1 / np.maximum(own - taken[:, at], 1e-3 * own)
                self.jump_variance[span] += taken[:, at] / own * leverage[span]
                precision[span] -= taken
                between[span] -= np.einsum("ijk,ijk->jk", basis[..., 1:], basis[..., :-1])
            self.jumps.append(scores[..., at] * leverage[span])
            self._scores.append(scores)
            self._probes.append(probes)

        self._energy = energy / scale
        self.ratio = self._energy[:, at] * leverage**2 / self.jump_variance
        self.added_precision = np.maximum(precision, 1e-7 / data.variance[:, 1:])
        self.added_ratio = self._energy / self.added_precision
        row_precision = np.maximum(_of_rows(precision, between), 1e-9)
        self.row_ratio = np.maximum(_of_rows(energy, cross), 0) / (scale * row_precision)
        kept = np.maximum(1 - self.priors.outliers * row_precision[:, outliers], 1e-9)
        self.row_ratio[:, outliers] /= kept
        self.row_precision = row_precision
        self.outlier_precision = row_precision[:, outliers] / kept

    def _solved(self, whitened: np.ndarray, span: slice) -> np.ndarray:
        x = self.root.solve_transposed(whitened, span)
        if len(x) and self.pole[span].any():
            x[..., :-1] -= self.pole[span] * x[..., 1:]
        return x

    def fitted_priors(self, most: Priors) -> Priors:
        """Return the variance of each term's size that is likeliest if the others stay."""
        fitted = (
            np.maximum(self.ratio - 1, 0) * self.jump_variance,
            np.maximum(self.row_ratio[:, self.account.outliers] - 1, 0) / self.outlier_precision,
            np.maximum(self.term_ratio - 1, 1e-9) / self.term_precision,
        )
        return Priors(*map(np.minimum, fitted, most))

    def profile(self, parity: int) -> Profile:
        """Move the changes of even or of odd number, which have no segment in common."""
        edges = self.data.edges(self.account.changes)
        numbers = np.arange(parity, len(self.account.changes), 2)
        place = np.searchsorted(edges, self.account.changes[numbers])
        starts, stops = edges[place - 1], edges[place + 1]
        counts = stops - starts - 1
        change, start, stop = (np.repeat(x, counts) for x in (numbers, starts, stops))
        at = np.arange(len(change)) + np.repeat(starts + counts - np.cumsum(counts), counts)
        # Dropping a change alters the scores by a multiple of its probe.
        probe = np.concatenate([probes[parity] for probes in self._probes]).take(at, axis=1)
        pieces = list(zip(numbers.tolist(), starts.tolist(), (stops - 1).tolist(), strict=True))
        cross = np.vstack(
            [
                np.concatenate([jumps[:, 0, k] @ x[:, 0, a:b] for k, a, b in pieces])
                if len(x) > 1
                else x[0].take(at, axis=1) * jumps[0].take(change, axis=1)
                for x, jumps in zip(self._scores, self.jumps, strict=True)
            ]
        )
        shift = probe / self.jump_variance.take(change, axis=1)
        energy = self._energy.take(at, axis=1) + 2 * shift * cross / self.scale[:, None]
        energy += shift * probe * self.ratio.take(change, axis=1)
        ratio = energy / (self.added_precision.take(at, axis=1) + shift * probe)
        return Profile(at + 1, change, np.minimum(at + 1 - start, stop - at - 1), ratio)
