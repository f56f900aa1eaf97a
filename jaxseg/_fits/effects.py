"""What each panel did between the changes, filled in a block of panels at a time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxseg._core.eager import Array
from jaxseg._core.forms import matmul, namespace
from jaxseg._core.means import squares, zeroed
from jaxseg._core.terms import elapsed
from jaxseg._fits.design import Design
from jaxseg._fits.panel_tests import (
    WALK,
    dependence,
    discoveries_by_direction,
    scores,
    searched_for,
    single_steps,
    two_sided,
)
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


@np.errstate(divide="ignore", invalid="ignore")
def measured(task: Task, block: Array, weights: Array | None, gaps: bool) -> dict[str, Array]:
    """Return a block's part of `Effects` by name, in NumPy or under a trace."""
    xp = namespace(block)
    design = task.design
    block = block.astype(float, copy=False)
    low, high = extremes(block) if xp is np else (xp.nanmin(block, 0), xp.nanmax(block, 0))
    # A power of two, so that no square overflows and the means come back exactly.
    unit = xp.ldexp(0.5, xp.frexp(xp.where(high > low, high - low, 1))[1])
    x = block / unit
    fit = design.fit(x, gaps)
    residuals = zeroed(fit.residuals) if gaps else fit.residuals
    total = squares(residuals)
    measures = {
        "means": design.weighted_means(fit, weights) * unit,
        "coefficients": fit.coefficients * unit,
        "aside": ~(high > low) | (fit.counts.sum(axis=0) < min(3, len(x))),
        "deviations": xp.sqrt(total / xp.maximum((fit.counts - 1).clip(0).sum(0), 1)) * unit,
    }
    counted = (~measures["aside"]).astype(float)
    measures["row sums"] = matmul(residuals, counted * unit)
    measures["row counts"] = matmul((x == x).astype(float), counted) if gaps else counted.sum()
    if fit.slopes is not None:
        measures["estimates"] = fit.slopes * unit
    if task.around:
        mean, correlation = task.around
        about_mean = mean.fit(x, gaps)
        variances = design.means(about_mean.residuals**2)
        measures["estimates"] = xp.sqrt(variances) * unit
        spread = xp.sqrt(design.means(about_mean.residuals**4) / variances - variances) / 2
        gaps = True  # a segment of one value leaves none
        fit = design.levels_only().fit(mean.root_innovations(about_mean, correlation), gaps)
    if task.tests:
        measures["t"], errors, measures["moments"] = scores(fit, gaps)
        if task.around:
            # The test is of other figures than the deviations, which the delta method has.
            each = spread**2 / fit.counts * (1 + correlation**2) / (1 - correlation**2)
            errors = xp.sqrt(each[1:] + each[:-1])
        measures["errors"] = errors * unit
    if task.single_steps:
        measures["step t"], measures["step freedom"] = single_steps(fit, design)
    return measures


class Mean(NamedTuple):
    """The mean over the panels that are not set aside. Common factors stay in its noise."""

    values: np.ndarray  # (n,)
    curve: np.ndarray  # (n,)
    jumps: np.ndarray
    jump_errors: np.ndarray
    level_errors: np.ndarray  # of each segment


def _mean(x: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Return the mean of the known values in the counted columns, as one column."""
    used = counted & (x == x)
    with np.errstate(invalid="ignore"):
        return np.sum(x, axis=1, where=used, keepdims=True) / used.sum(axis=1, keepdims=True)


class Effects:
    """Arrays have a column for each panel. The large ones come from `table`, and may be files."""

    def __init__(
        self,
        structure: Structure,
        d: int,
        rate: float | None,
        around: tuple[Structure, float] | None = None,
        table: Callable[[str, tuple[int, int]], np.ndarray] | None = None,
    ) -> None:
        table = table or (lambda _, shape: np.empty(shape))
        self.structure = structure
        self.rate = rate  # of false discoveries, or None for no tests
        self.around = around  # for variances: the mean, and the noise's correlation
        segments = len(structure.lengths)
        self.means = table("means", (segments, d))
        # What changes: the means themselves, slopes or standard deviations.
        self.estimates = np.empty((segments, d)) if around or structure.sloped else self.means
        self.coefficients = np.empty((len(structure.terms), d))
        self.deviations = np.empty(d)  # of the residuals
        self.aside = np.empty(d, bool)
        self.moments = np.empty((3, d), np.float32)
        # These two are for white noise, until `p_values` turns them into the final figures.
        self.t = table("p_values", (segments - 1, d))
        self.errors = table("jump_errors", (segments - 1, d))
        self.t[:] = self.errors[:] = np.nan
        self._step_p_values = np.empty(self.t.shape) if self.task.single_steps else None
        self._row_sums = np.zeros(structure.edges[-1])  # of the residuals
        self._row_counts = np.zeros(structure.edges[-1])

    @property
    def task(self) -> Task:
        tests = bool(self.rate and len(self.structure.lengths) > 1)
        around = self.around and (self.around[0].design, self.around[1])
        return Task(self.structure.design, around, tests, tests and self.structure.persistent)

    def fill(self, columns: slice, measures: Mapping[str, np.ndarray]) -> None:
        """Store what `measured` found for some panels. It may have more, which are padding."""
        count = columns.stop - columns.start
        for name in measures.keys() & vars(self).keys():
            getattr(self, name)[..., columns] = measures[name][..., :count]
        self._row_sums += measures["row sums"]
        self._row_counts += measures["row counts"]
        if self._step_p_values is not None:
            p = two_sided(measures["step t"], measures["step freedom"])
            self._step_p_values[:, columns] = p[:, :count]

    def curves(self, panels: np.ndarray | slice) -> np.ndarray:
        """Return the fitted value of some panels at each row."""
        slopes = self.estimates[:, panels] if self.structure.sloped else None
        return self.structure.curves(self.means[:, panels], slopes, self.coefficients[:, panels])

    @functools.cached_property
    def p_values(self) -> np.ndarray:
        """Allow for dependent noise, and for a doubtful change lying where the noise put it."""
        structure = self.structure
        if self.task.tests:
            noise = dependence(self.moments, structure.lengths)
            widening = noise.widening
            is_walk = self.task.single_steps and np.median(noise.first) > WALK
            for change, (a, b) in enumerate(itertools.pairwise(structure.lengths)):
                inflation = noise.of_jump(a, b)
                self.errors[change] *= inflation * widening
                p = two_sided(self.t[change] / inflation, noise.degrees)
                if self._step_p_values is not None:
                    # The better of two tests, but a random walk has no mean to be tested.
                    step = self._step_p_values[change]
                    p = step if is_walk else np.minimum(2 * np.fmin(p, step), 1)
                if structure.edges[change + 1] in structure.doubtful:
                    p = searched_for(p, a + b)
                self.t[change] = p
        self.t[:, self.aside] = self.errors[:, self.aside] = np.nan
        return self.t

    @property
    def jumps(self) -> np.ndarray:
        return np.diff(self.estimates, axis=0)

    @property
    def jump_errors(self) -> np.ndarray:
        self.p_values  # noqa: B018
        return self.errors

    @functools.cached_property
    def mean(self) -> Mean:
        structure = self.structure
        counted = ~self.aside
        slopes = _mean(self.estimates, counted) if structure.sloped else None
        curve = structure.curves(
            _mean(self.means, counted), slopes, _mean(self.coefficients, counted)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            residuals = (self._row_sums / self._row_counts)[:, None]
            fit = structure.fit(residuals)
            _, errors, moments = scores(fit, gaps=True)
            noise = dependence(moments, structure.lengths)
            lengths = structure.lengths
            widening = noise.widening
            errors = errors[:, 0] * noise.of_jump(lengths[:-1], lengths[1:]) * widening
            variance = squares(zeroed(fit.residuals)) / moments[2]
            levels = np.sqrt(variance / fit.counts[:, 0]) * noise.of_mean(lengths) * widening
        errors = np.full_like(errors, np.nan) if self.around else errors
        jumps = _mean(self.jumps, counted)[:, 0]
        return Mean((curve + residuals)[:, 0], curve[:, 0], jumps, errors, levels)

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
        each = zip(self.p_values, self.estimates[:-1], self.estimates[1:], strict=True)
        discoveries = [discoveries_by_direction(p, b > a, self.rate or 0) for p, a, b in each]
        return np.array(discoveries, bool).reshape(self.t.shape)
