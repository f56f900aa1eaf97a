"""Two ways to hold standardized panels: their running sums, or the distances between their rows.

The method asks the same few questions of both. `Panels` answers in O(d) for long data, and
`Distances` in O(1) for wide data.
"""

import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np

from jaxseg._analysis.auto import factors
from jaxseg._analysis.auto.variogram import Variogram, lags_for
from jaxseg._analysis.auto.windows import Windows, covariances, stationary_variance

_CHUNK = 2**15  # numbers at a time, so that temporaries stay in cache

Fit = Callable[["View"], tuple[Variogram, float]]
"""Returns a view's noise and its effective number of panels."""


class View(Protocol):
    n: int
    panels: int
    exact_across_changes: bool  # whether `products` of windows in different segments are clean

    def lagged(self, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Half the squared distance from each row to the row at the first `count` of `lags_for(n)`, summed
        over the panels seen at both, and the share of panels that those are."""

    def energy(self, windows: Windows, noise: Variogram) -> np.ndarray:
        """The squared contrasts, summed over panels. What is missing adds its expectation."""

    def imbalance(self, windows: Windows, noise: Variogram) -> np.ndarray | float:
        """The mean square of what a panel's contrast weights sum to, where it starts or ends."""

    def products(self, windows: Windows, noise: Variogram) -> np.ndarray:
        """The inner products of the windows' contrasts with each other."""

    def separate(self, edges: np.ndarray, rho: float, fit: Fit | None) -> tuple["View", np.ndarray]:
        """The panels without their strong factors, and those factors as columns.

        They are sought in residuals filtered by 1 - rho L and, given `fit`, along the jumps.
        """


def _running(x: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(x) + 1, *x.shape[1:]), x.dtype)
    np.cumsum(x, axis=0, out=sums[1:])
    return sums


def _chunks(rows: int, width: int) -> list[slice]:
    step = max(_CHUNK // width, 1)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def _row_norms(x: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", x, x)


class Panels:
    """Complete panels."""

    exact_across_changes = True

    def __init__(self, x: np.ndarray, removed: int = 0) -> None:
        self.x, self.n, self.panels = x, len(x), x.shape[1] - removed
        self._lagged: dict[int | None, tuple[np.ndarray, np.ndarray]] = {}

    @functools.cached_property
    def sums(self) -> np.ndarray:
        return _running(self.x - self.x.mean(axis=0))

    def _distances(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        return _row_norms(steps) / 2, 1.0

    def lagged(self, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        if count not in self._lagged:
            self._lagged[count] = self._at_lags(lags_for(self.n)[:count])
        return self._lagged[count]

    def _at_lags(self, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distance, share = np.zeros((2, len(lags), self.n))
        for chunk in _chunks(*self.x.shape):
            for i, lag in enumerate(lags):
                later = self.x[chunk.start + lag : chunk.stop + lag]
                rows = slice(chunk.start, chunk.start + len(later))
                distance[i, rows], share[i, rows] = self._distances(later - self.x[rows])
        return distance, share

    def _contrasts(
        self, windows: Windows, noise: Variogram
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """Return each panel's contrast, and the share of panels that have none."""
        (start, split, stop), blend = windows, noise.blend
        first = self.sums.take(start, axis=0)
        contrast = self.sums.take(stop, axis=0)
        contrast -= first
        contrast *= ((split - start) / (stop - start))[:, None]
        contrast += first
        contrast -= self.sums.take(split, axis=0)
        if blend < 1:
            contrast *= blend
            contrast += (1 - blend) * (self.x.take(split, axis=0) - self.x.take(split - 1, axis=0))
        return contrast, 0.0

    def energy(self, windows: Windows, noise: Variogram) -> np.ndarray:
        def measure(piece: Windows) -> np.ndarray:
            contrast, absent = self._contrasts(piece, noise)
            return _row_norms(contrast) + (
                absent * noise.variance(*piece.sides) if np.any(absent) else 0
            )

        return windows.in_pieces(measure, max(_CHUNK // self.x.shape[1], 16))

    def imbalance(self, windows: Windows, noise: Variogram) -> np.ndarray | float:
        return 0.0

    def products(self, windows: Windows, noise: Variogram) -> np.ndarray:
        contrast = self._contrasts(windows, noise)[0]
        return contrast @ contrast.T

    def _scores(self, loadings: np.ndarray, edges: np.ndarray) -> np.ndarray:
        return self.x @ loadings

    def separate(self, edges: np.ndarray, rho: float, fit: Fit | None) -> tuple[View, np.ndarray]:
        rows = factors.prewhiten(self.x, edges, rho)
        scatter, lengths = rows.T @ rows, np.diff(edges)
        start = rows.T @ factors.probes(len(rows)) if factors.needs_probes(self.panels) else None
        loadings = factors.leading(scatter, len(rows) - len(edges) + 1, self.panels, start)
        if fit and len(lengths) > 1 and len(rows) and loadings.shape[1] < self.panels - 1:
            means = _carry_over_gaps(factors.segment_means(self.x, lengths))
            means = (means - lengths @ means / self.n) * np.sqrt(lengths)[:, None]
            jumps = np.linalg.svd(means - means @ loadings @ loadings.T, full_matrices=False)
            jumps = jumps.Vh[1e-6 * jumps.S[0] < jumps.S][: factors.JUMP_DIRECTIONS].T
            rows = factors.blocks(rows, len(lengths))
            rest = scatter - loadings @ (loadings.T @ scatter)
            effective = np.trace(rest) ** 2 / max(np.sum(rest**2), 1e-300)
            effective = np.clip(1 / max(1 / max(effective, 1) - 1 / self.n, 1e-9), 1, self.panels)
            typical = (np.sum(rows**2) - np.sum((rows @ loadings) ** 2)) / effective
            slow = factors.restless(np.sum((rows @ jumps) ** 2, 0), typical, len(rows), effective)
            loadings = np.hstack([loadings, jumps[:, slow]])[:, : self.panels - 1]
        if not loadings.size:
            return self, self.x[:, :0]
        scores = self._scores(loadings, edges)
        return type(self)(self.x - scores @ loadings.T, scores.shape[1]), scores


class GappedPanels(Panels):
    """Panels with missing values. Each contrast runs over a panel's observed values alone."""

    @functools.cached_property
    def sums(self) -> np.ndarray:
        return _running(np.nan_to_num(self.x - np.nanmean(self.x, axis=0)))

    @functools.cached_property
    def _observed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Running counts; the step across each split and its span; how often a run breaks off."""
        seen, row = ~np.isnan(self.x), np.arange(self.n)[:, None]
        before = np.maximum.accumulate(np.where(seen, row, 0))[:-1]
        after = np.minimum.accumulate(np.where(seen, row, self.n - 1)[::-1])[::-1][1:]
        step = np.take_along_axis(self.x, after, 0) - np.take_along_axis(self.x, before, 0)
        unbroken = np.sum(seen[1:] & seen[:-1], axis=0) / (seen.sum(axis=0) - 1)
        return _running(seen.astype(np.int32)), np.nan_to_num(step), after - before, 1 - unbroken

    def _distances(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        absent = np.isnan(steps)
        return _row_norms(np.where(absent, 0, steps)) / 2, 1 - absent.mean(axis=1)

    def _contrasts(
        self, windows: Windows, noise: Variogram
    ) -> tuple[np.ndarray, np.ndarray | float]:
        (start, split, stop), blend, gamma = windows, noise.blend, noise.values
        count, step, span, broken = self._observed
        left, right = count[split] - count[start], count[stop] - count[split]
        present, share = (left > 0) & (right > 0), left / np.maximum(left + right, 1)
        first = self.sums[start]
        contrast = blend * (first + share * (self.sums[stop] - first) - self.sums[split])
        # A step across a gap is damped to the size of an ordinary one.
        contrast += (1 - blend) * step[split - 1] * np.sqrt(gamma[1] / gamma[span[split - 1]])
        variance = stationary_variance(noise.table, left, right, blend, 1 - blend)
        # Gaps undo the cancelling of negatively correlated neighbours.
        undone = 2 * broken * max(gamma[1] - gamma[2], 0)
        variance = variance + blend**2 * undone * share * right
        least = 1e-2 * gamma[1]
        wanted = np.maximum(noise.variance(*windows.sides), least)[:, None]
        contrast *= np.sqrt(wanted / np.maximum(variance, least)) * present
        return contrast, 1 - present.mean(axis=1)

    def _scores(self, loadings: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Alternate between the panels' segment means and a regression on the loadings."""
        lengths, seen = np.diff(edges), ~np.isnan(self.x)
        weight = np.maximum(seen @ loadings**2, 0.05)
        scores = np.zeros((self.n, loadings.shape[1]))
        for _ in range(8):
            rest = self.x - scores @ loadings.T
            levels = _carry_over_gaps(factors.segment_means(rest, lengths))
            levels = np.repeat(levels, lengths, axis=0)
            scores += np.nan_to_num(rest - levels) @ loadings / weight
        return scores + levels @ loadings


def _carry_over_gaps(means: np.ndarray) -> np.ndarray:
    """Give a panel, in segments where it is never seen, the mean of a segment where it is."""
    seen, row = ~np.isnan(means), np.arange(len(means))[:, None]
    source = np.maximum.accumulate(np.where(seen, row, np.argmax(seen, axis=0)))
    return np.take_along_axis(means, np.where(seen, row, source), 0)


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
            self._cached = key, _running(_running(half.mean() - half).T)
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
        return _running(_running(share).T)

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
        scatter = whiten(whiten(gram).T)
        start = factors.probes(len(scatter)) if factors.needs_probes(len(scatter)) else None
        courses = factors.leading(
            scatter, len(scatter) - int(np.sum(lengths > 1)), self.panels, start
        )

        def follow(gram: np.ndarray) -> np.ndarray:
            cross = whiten(gram).T @ courses
            return _unit_loadings(cross, courses.T @ whiten(cross))

        scores = follow(gram)
        if not fit:
            return self._without(scores, half), scores
        # Unless the noise is set aside, a factor takes the noise along its own course with it.
        noise, effective = fit(self._without(scores, half))
        excess = gram - _gram(self._expected(noise.values))
        projected, scores = scores, follow(excess)
        if len(lengths) > 1 and len(scatter):
            excess = excess - scores @ scores.T
            steps = np.repeat(np.diag(lengths**-0.5), lengths, axis=0)
            cross = excess @ steps
            jumps = _unit_loadings(cross, steps.T @ (gram - scores @ scores.T) @ steps)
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
        norms = _row_norms(scores) / 2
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
