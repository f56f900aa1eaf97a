"""The view of wide data: the distances between its rows."""

import functools

import numpy as np

from jaxseg._analysis.auto import factors
from jaxseg._analysis.auto.variogram import Variogram, lags_for
from jaxseg._analysis.auto.views import Fit, View, row_norms, running
from jaxseg._analysis.auto.windows import Windows, covariances


class Distances:
    """Wide data as n x n means over panels: half the squared distance between each two rows.

    `share` is the share of panels behind each entry, or None when nothing is missing. An entry's
    excess over the noise is weighted by its root, so that all are equally noisy.
    """

    def __init__(self, half: np.ndarray, share: np.ndarray | None, panels: int) -> None:
        self.half, self.share, self.n, self.panels = half, share, len(half), panels
        self.exact_across_changes = share is None
        self._cached: tuple[np.ndarray | None, np.ndarray] | None = None

    def lagged(self, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        row = np.arange(self.n)
        later = row + lags_for(self.n)[:count, None]
        share, later = (later < self.n).astype(float), np.minimum(later, self.n - 1)
        if self.share is not None:
            share *= self.share[row, later]
        return self.half[row, later] * share, share

    def _expected(self, values: np.ndarray) -> np.ndarray:
        both_ways = np.concatenate([values[self.n - 1 : 0 : -1], values[: self.n]])
        return np.lib.stride_tricks.sliding_window_view(both_ways, self.n)[::-1]

    def _forms(self, one: Windows, other: Windows, noise: Variogram) -> np.ndarray:
        key = None if self.share is None else noise.values
        if self._cached is None or self._cached[0] is not key:
            half = self.half
            if self.share is not None:
                expected = self._expected(noise.values)
                half = expected + np.sqrt(self.share) * (half - expected)
            self._cached = key, running(running(half.mean() - half).T)
        table = self._cached[1]
        return covariances(lambda p, q: table[p, q], one, other, noise.blend)

    def energy(self, windows: Windows, noise: Variogram) -> np.ndarray:
        return self._forms(windows, windows, noise)

    @functools.cached_property
    def _coverage(self) -> np.ndarray | None:
        if self.share is None:
            return None
        share, beside = self.share.copy(), np.pad(np.diagonal(self.share, 1), 1)
        np.fill_diagonal(share, np.maximum(beside[1:], beside[:-1]))  # scattered gaps drop out
        return running(running(share).T)

    def imbalance(self, windows: Windows, noise: Variogram) -> np.ndarray | float:
        if (table := self._coverage) is None:
            return 0.0
        return np.maximum(covariances(lambda p, q: table[p, q], windows, windows, noise.blend), 0)

    def products(self, windows: Windows, noise: Variogram) -> np.ndarray:
        return self._forms(Windows(*(x[:, None] for x in windows)), windows, noise)

    def _steadied(self, edges: np.ndarray) -> np.ndarray:
        """Pull entries that few panels cover towards their like, lest they pass for a factor."""
        if self.share is None:
            return self.half
        segment = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        across = self.n + segment[:, None] * len(edges) + segment
        like = np.where(segment[:, None] == segment, self._expected(np.arange(self.n)), across)
        total, weight = (
            np.bincount(like.ravel(), x.ravel()) for x in (self.half * self.share, self.share)
        )
        typical = (total / np.maximum(weight, 1e-9))[like]
        return typical + np.minimum(np.sqrt(8 * self.share), 1) * (self.half - typical)

    def separate(self, edges: np.ndarray, rho: float, fit: Fit | None) -> tuple[View, np.ndarray]:
        half, lengths = self._steadied(edges), np.diff(edges)

        def whiten(x: np.ndarray) -> np.ndarray:
            return factors.prewhiten(x, edges, rho)

        gram = _gram(half)
        once = np.ascontiguousarray(whiten(gram).T)
        scatter = whiten(once)
        start = factors.probes(len(scatter)) if factors.needs_probes(len(scatter)) else None
        courses = factors.leading(
            scatter, len(scatter) - int(np.sum(lengths > 1)), self.panels, start
        )

        def follow(whitened: np.ndarray) -> np.ndarray:
            cross = whitened @ courses
            return _unit_loadings(cross, courses.T @ whiten(cross))

        scores = follow(once)
        if not fit:
            return self._without(scores, half), scores
        # Unless the noise is set aside, a factor takes the noise along its own course with it.
        noise, effective = fit(self._without(scores, half))
        excess = gram - _gram(self._expected(noise.values))
        projected, scores = scores, follow(whiten(excess).T) if courses.size else scores
        if len(lengths) > 1 and len(scatter):
            explained = scores @ scores.T if scores.size else 0
            excess -= explained
            steps = np.repeat(np.diag(lengths**-0.5), lengths, axis=0)
            cross = excess @ steps
            jumps = _unit_loadings(cross, steps.T @ (gram - explained) @ steps)
            jumps = jumps[:, : factors.JUMP_DIRECTIONS]
            coarse = factors.blocks(factors.blocks(scatter, len(lengths)).T, len(lengths))
            taken, along = (factors.blocks(whiten(x), len(lengths)) for x in (scores, jumps))
            typical = (np.trace(coarse) - np.sum(taken**2)) / effective
            # Across a jump, entries that cover different panels differ by a share of its square.
            blur = 0 if self.share is None else (0.3 * (1 - self.share.mean())) ** 2
            moved = np.sum(along**2, 0) - blur * np.sum(jumps**2) * self.n / len(along)
            slow = jumps[:, factors.restless(moved, typical, len(along), effective)]
            scores = np.hstack([scores, _unit_loadings(excess @ slow, slow.T @ excess @ slow)])
        rest = self._without(scores, half)
        if scores.size and rest.lagged()[0].min() < 0:  # the noise model claims more than there is
            return self._without(projected, half), projected
        return rest, scores

    def _without(self, scores: np.ndarray, half: np.ndarray) -> View:
        if not scores.size:
            return self
        norms = row_norms(scores) / 2
        rest = half - (norms[:, None] + norms - scores @ scores.T)
        return Distances(rest, self.share, max(self.panels - scores.shape[1], 1))


def _gram(half: np.ndarray) -> np.ndarray:
    means = half.mean(axis=1)
    return means[:, None] + (means - means.mean()) - half


def _unit_loadings(cross: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Return the scores on an orthonormal basis of some loadings, the largest first.

    `cross` holds the rows' products with the loadings, and `inner` theirs with each other.
    """
    size, turn = np.linalg.eigh(inner)
    kept = np.flatnonzero(size > 1e-9 * np.abs(size).max(initial=0))[::-1]
    return cross @ turn[:, kept] / np.sqrt(size[kept])
