"""Standardized panels as the model takes them: differences between rows."""

import dataclasses
from typing import Self

import numpy as np
from scipy.linalg import lapack

from jaxseg._model.components import centred, levels, squares

_LARGEST_STEP = 1e3  # in typical steps. A larger one tells no more, and would cost the rest digits.
_IMPUTING_FACTORS = 3


def imputed(x: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, float]:
    """Let (panels, n) series follow the common factors through their gaps, not a straight line.

    Also return how much of the line was kept on average, and with it of the step at a gap's end.
    """
    kept = np.ones(len(x))
    count, rows, x = min(_IMPUTING_FACTORS, len(x) // 3), np.arange(x.shape[1]), x.copy()
    basis = np.random.default_rng(0).standard_normal((len(x), count))
    for _ in range(6 if count else 0):
        steps = np.diff(x)
        basis = np.linalg.qr(steps @ (steps.T @ basis)).Q
        factors = basis.T @ x
        for panel in np.flatnonzero(~seen.all(axis=1)):
            common, known = basis[panel] @ factors, seen[panel]
            own = (x[panel] - common)[known]
            memory = max(1 - np.mean(np.diff(own) ** 2) / (2 * own.var() + 1e-300), 0)
            line = np.interp(rows[~known], rows[known], own - own.mean())
            x[panel, ~known], kept[panel] = common[~known] + own.mean() + memory * line, memory
    return x, float(kept[~seen.all(axis=1)].mean()) if not seen.all() else 1.0


@dataclasses.dataclass(frozen=True)
class Observations:
    """The panels themselves, or for wide data a few series with the same Gram matrix."""

    steps: np.ndarray  # (series, n - 1)
    panels: int
    restarts: np.ndarray  # (n - 1,) the share of panels that enters or leaves a long gap
    leaders: np.ndarray | None = None  # of wide data: (any, n) panels with the largest CUSUM
    whole: np.ndarray | None = None  # of long data: whether each panel is free of long gaps

    @classmethod
    def of_gram(
        cls, gram: np.ndarray, panels: int, restarts: np.ndarray, leaders: np.ndarray
    ) -> Self:
        size = np.sqrt(np.maximum(np.diagonal(gram), 1e-300))
        # The sums may have been taken in float32, so what lies below its precision is no rank.
        factor, order, rank, _ = lapack.dpstrf(gram / size / size[:, None], tol=1e-5)
        steps = np.empty((rank, len(gram)))
        steps[:, order - 1] = np.triu(factor[:rank])
        return cls(steps * size, panels, restarts, leaders)

    @property
    def is_wide(self) -> bool:
        return self.leaders is not None

    def at(self, rows: np.ndarray) -> Self:
        """Keep these rows alone. No gap that all panels share counts as one."""
        if len(rows) > self.steps.shape[1]:
            return self
        return dataclasses.replace(
            self,
            steps=np.diff(levels(self.steps)[:, rows]),
            restarts=self.restarts[rows[:-1]] * (self.restarts[rows[:-1]] < 0.9),
            leaders=None if self.leaders is None else self.leaders[:, rows],
        )

    def differenced(self) -> Self:
        """Return the slopes between rows, in which a change of slope is a change of mean."""
        steps = np.diff(self.steps)
        if not self.is_wide:
            steps /= np.maximum(np.sqrt(squares(steps.T) / steps.shape[1]), 1e-4)[:, None]
        restarts = np.maximum(self.restarts[1:], self.restarts[:-1])
        leaders = None if self.leaders is None else np.diff(self.leaders)
        return dataclasses.replace(self, steps=steps, restarts=restarts, leaders=leaders)

    def saturated(self) -> Self:
        sizes = np.sqrt(squares(self.steps))
        moves = sizes[sizes > 1e-12 * sizes.max()]
        if not len(moves) or sizes.max() <= (
            most := _LARGEST_STEP * np.quantile(moves, 0.9, method="lower")
        ):
            return self
        return dataclasses.replace(self, steps=self.steps * (most / np.maximum(sizes, most)))

    def z_scores(self, regressors: np.ndarray, breaks: np.ndarray) -> np.ndarray:
        """Return (series, n) levels, with all panels of one variance and these terms taken out."""
        steps, regressors = self.steps.copy(), regressors.copy()
        steps[:, breaks - 1] = regressors[:, breaks - 1] = 0
        if len(regressors):
            steps -= steps @ np.linalg.pinv(regressors, 1e-8) @ regressors
        x = centred(levels(steps))
        return (
            x
            if self.is_wide
            else x / np.sqrt(np.maximum(squares(x.T), 1e-300) / x.shape[1])[:, None]
        )
