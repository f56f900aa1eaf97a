"""The view of long data: the panels' running sums."""

import functools

import numpy as np

from jaxseg._analysis.auto import factors
from jaxseg._analysis.auto.variogram import Variogram, lags_for
from jaxseg._analysis.auto.views import Fit, View, row_norms, running
from jaxseg._analysis.auto.windows import Windows, stationary_variance
from jaxseg._analysis.means import segment_means

_CHUNK = 2**15  # numbers at a time, so that temporaries stay in cache


def _chunks(rows: int, width: int) -> list[slice]:
    step = max(_CHUNK // width, 1)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


class Panels:
    """Complete panels."""

    exact_across_changes = True

    def __init__(self, x: np.ndarray, removed: int = 0) -> None:
        self.x, self.n, self.panels = x, len(x), x.shape[1] - removed
        self._lagged: dict[int | None, tuple[np.ndarray, np.ndarray]] = {}

    @functools.cached_property
    def sums(self) -> np.ndarray:
        return running(self.x - self.x.mean(axis=0))

    def _distances(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        return row_norms(steps) / 2, 1.0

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
            return row_norms(contrast) + (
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
            means = _carry_over_gaps(segment_means(self.x, lengths))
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
        return running(np.nan_to_num(self.x - np.nanmean(self.x, axis=0)))

    @functools.cached_property
    def _observed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Running counts; the step across each split and its span; how often a run breaks off."""
        seen, row = ~np.isnan(self.x), np.arange(self.n)[:, None]
        before = np.maximum.accumulate(np.where(seen, row, 0))[:-1]
        after = np.minimum.accumulate(np.where(seen, row, self.n - 1)[::-1])[::-1][1:]
        step = np.take_along_axis(self.x, after, 0) - np.take_along_axis(self.x, before, 0)
        unbroken = np.sum(seen[1:] & seen[:-1], axis=0) / (seen.sum(axis=0) - 1)
        return running(seen.astype(np.int32)), np.nan_to_num(step), after - before, 1 - unbroken

    def _distances(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        absent = np.isnan(steps)
        return row_norms(np.where(absent, 0, steps)) / 2, 1 - absent.mean(axis=1)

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
            levels = _carry_over_gaps(segment_means(rest, lengths))
            levels = np.repeat(levels, lengths, axis=0)
            scores += np.nan_to_num(rest - levels) @ loadings / weight
        return scores + levels @ loadings


def _carry_over_gaps(means: np.ndarray) -> np.ndarray:
    """Give a panel, in segments where it is never seen, the mean of a segment where it is."""
    seen, row = ~np.isnan(means), np.arange(len(means))[:, None]
    source = np.maximum.accumulate(np.where(seen, row, np.argmax(seen, axis=0)))
    return np.take_along_axis(means, np.where(seen, row, source), 0)
