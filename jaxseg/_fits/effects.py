"""What each panel did between the changes, filled in a block of panels at a time."""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import numpy as np

from jaxseg._core.eager import Array
from jaxseg._core.forms import namespace
from jaxseg._core.terms import elapsed
from jaxseg._fits.design import Design
from jaxseg._fits.means import squares, zeroed
from jaxseg._fits.panel_tests import discoveries, scores, single_steps, to_p_values, two_sided
from jaxseg._fits.panels import Structure
from jaxseg._runtime.blocks import extremes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """What is to be measured of each panel."""

    design: Design
    around: tuple[Design, float] | None  # for variances: the mean, and the noise's correlation
    tests: bool = dataclasses.field(metadata={"static": True})
    single_steps: bool = dataclasses.field(metadata={"static": True})


def measured(task: Task, block: Array, weights: Array | None, gaps: bool) -> dict[str, Array]:
    """Return a block's part of `Effects` by name, in NumPy or under a trace."""
    xp, design = namespace(block), task.design
    block = block.astype(float, copy=False)
    low, high = extremes(block) if xp is np else (xp.nanmin(block, 0), xp.nanmax(block, 0))
    # A power of two, so that no square overflows and the means come back exactly.
    unit = xp.ldexp(0.5, xp.frexp(xp.where(high > low, high - low, 1))[1])
    x = block / unit
    fit = design.fit(x, gaps)
    total = squares(zeroed(fit.residuals) if gaps else fit.residuals)
    found = {
        "means": design.weighted_means(fit, weights) * unit,
        "coefficients": fit.coefficients * unit,
        "aside": ~(high > low) | (fit.counts.sum(axis=0) < min(3, len(x))),
        "deviations": xp.sqrt(total / xp.maximum((fit.counts - 1).clip(0).sum(0), 1)) * unit,
    }
    if fit.slopes is not None:
        found["estimates"] = fit.slopes * unit
    if task.around:
        mean, correlation = task.around
        about_mean = mean.fit(x, gaps)
        found["estimates"] = xp.sqrt(design.means(about_mean.residuals**2)) * unit
        gaps = True  # a segment of one value leaves none
        fit = design.levels_only().fit(mean.root_innovations(about_mean, correlation), gaps)
    if task.tests:
        found["t"], found["moments"] = scores(fit, gaps)
    if task.single_steps:
        across, found["step t"], found["step freedom"] = single_steps(fit, design)
        found["across"] = across * unit
    return found


@dataclasses.dataclass
class Effects:
    """Arrays have a column for each panel, and may be mapped from files."""

    structure: Structure
    around: tuple[Structure, float] | None  # for variances: the mean, and the noise's correlation
    rate: float | None  # of false discoveries, or None for no tests
    means: np.ndarray
    estimates: np.ndarray  # what changes: the means themselves, slopes or standard deviations
    coefficients: np.ndarray
    deviations: np.ndarray  # of the residuals
    aside: np.ndarray
    t: np.ndarray
    moments: np.ndarray
    steps: np.ndarray | None  # for persistent noise, the single steps and their p-values

    @property
    def task(self) -> Task:
        tests = bool(self.rate and len(self.t))
        around = self.around and (self.around[0].design, self.around[1])
        return Task(self.structure.design, around, tests, tests and self.steps is not None)

    def fill(self, columns: slice, found: Mapping[str, np.ndarray]) -> None:
        """Store what `measured` found for some panels."""
        for name in found.keys() - {"across", "step t", "step freedom"}:
            getattr(self, name)[..., columns] = found[name]
        if self.steps is not None and "across" in found:
            self.steps[0, :, columns] = found["across"]
            self.steps[1, :, columns] = two_sided(found["step t"], found["step freedom"])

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
