"""What each panel did between the changes, filled in a block of panels at a time."""

import dataclasses
import functools

import numpy as np

from jaxseg._core.terms import elapsed
from jaxseg._fits.means import segment_means, squares
from jaxseg._fits.panel_tests import discoveries, scores, single_steps, to_p_values
from jaxseg._fits.panels import Structure, root_innovations
from jaxseg._runtime.blocks import extremes


@dataclasses.dataclass
class Effects:
    """Arrays have a column for each panel, and may be mapped from files."""

    structure: Structure
    around: tuple[Structure, float] | None  # for variances, the arguments of `root_innovations`
    rate: float | None  # of false discoveries, or None for no tests
    means: np.ndarray
    estimates: np.ndarray  # what changes: the means themselves, slopes or standard deviations
    coefficients: np.ndarray
    deviations: np.ndarray  # of the residuals
    aside: np.ndarray
    t: np.ndarray
    moments: np.ndarray
    steps: np.ndarray | None  # for persistent noise, the single steps and their p-values

    def fill(self, columns: slice, block: np.ndarray, weights: np.ndarray | None) -> None:
        spread = np.diff(extremes(block), axis=0)[0]
        # A power of two, so that no square overflows and the means come back exactly.
        unit = np.exp2(np.floor(np.log2(np.where(spread > 0, spread, 1))))
        x, lengths = block / unit, self.structure.lengths
        fit = self.structure.fit(x)
        self.means[:, columns] = self.structure.weighted_means(fit, weights) * unit
        self.coefficients[:, columns] = fit.coefficients * unit
        self.aside[columns] = ~(spread > 0) | (fit.counts.sum(axis=0) < min(3, len(x)))
        gapped = fit.counts.sum(axis=0).min() < len(x)
        total = squares(np.nan_to_num(fit.residuals) if gapped else fit.residuals)
        self.deviations[columns] = (
            np.sqrt(total / np.maximum((fit.counts - 1).clip(0).sum(0), 1)) * unit
        )
        if fit.slopes is not None:
            self.estimates[:, columns] = fit.slopes * unit
        if self.around:
            residuals = self.around[0].fit(x).residuals
            self.estimates[:, columns] = np.sqrt(segment_means(residuals**2, lengths)) * unit
            fit = Structure(self.structure.edges).fit(root_innovations(x, *self.around))
        if self.rate and len(self.t):
            self.t[:, columns], self.moments[:, columns] = scores(fit)
            if self.steps is not None:
                self.steps[..., columns] = single_steps(fit, self.structure.edges)
                self.steps[0, :, columns] *= unit

    def curves(self, panels: np.ndarray | slice) -> np.ndarray:
        """Return the fitted value of some panels at each row."""
        slopes = self.estimates[:, panels] if self.structure.sloped else None
        return self.structure.curves(self.means[:, panels], slopes, self.coefficients[:, panels])

    @functools.cached_property
    def p_values(self) -> np.ndarray:
        if self.rate and len(self.t):
            to_p_values(self.t, self.moments, self.structure.lengths)
            if self.steps is not None:
                self.steps[0, ~(self.steps[1] < self.t)] = np.nan
                np.minimum(2 * np.fmin(self.t, self.steps[1]), 1, out=self.t)
        self.t[:, self.aside] = np.nan
        return self.t

    @property
    def jumps(self) -> np.ndarray:
        """What was tested. In a random walk the segments' means may differ the other way."""
        jumps = np.diff(self.estimates, axis=0)
        if self.steps is None or not self.p_values.size:
            return jumps
        return np.where(np.isnan(self.steps[0]), jumps, self.steps[0])

    def standardized(self, jumps: np.ndarray, change: int) -> np.ndarray:
        """Return a change's jumps in deviations. A slope's is its sum over the shorter segment."""
        if self.structure.sloped:
            times = elapsed(self.structure.times, self.structure.edges[-1])
            jumps = (
                jumps
                * np.diff(times.take(self.structure.edges[change : change + 3], mode="clip")).min()
            )
        floor = 1e-6 * np.abs(jumps) + 1e-300  # for data without noise
        return np.nan_to_num(jumps / np.maximum(self.deviations, floor))

    @functools.cached_property
    def changed(self) -> np.ndarray:
        found = [discoveries(p, self.rate or 0) for p in self.p_values]
        return np.array(found, bool).reshape(self.t.shape)
