"""One part of the panels, a factor or all the rest, with the noise against which it is judged."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from jaxseg._analysis.auto.steps import Steps
from jaxseg._analysis.auto.variogram import Variogram
from jaxseg._analysis.auto.views import View
from jaxseg._analysis.auto.windows import Windows, half_widths, response, scale_of

CAUTION = 2.0
"""Standard errors added to the noise's estimated variance before a jump is compared with it."""

_PRIOR_STEPS = 100  # the weight of the overall noise level against the level within a window


@dataclasses.dataclass(frozen=True, eq=False)
class Component:
    view: View
    noise: Variogram
    effective: np.ndarray  # the effective number of independent panels, by scale
    steps: Steps
    unevenness: float = 0.0  # the relative variance of a step's energy beyond the Gaussian one
    whole: View | None = None  # the panels that this is a part of
    mismatch: float = 0.0  # how far the variance of those that start or end may be from the others'
    residue: float = 0.0  # the variance that taming wild values of the factors may leave in this

    @functools.cached_property
    def _widths(self) -> np.ndarray:
        return np.minimum(half_widths(self.view.n), self.view.n // 2)

    def _levels(self, noise: Variogram) -> np.ndarray:
        """Return the variance per unit of response: of a single step, then at each scale."""
        widths = np.concatenate([[1], self._widths])
        return noise.variance(widths, widths) / response(widths, widths, noise.blend)

    @functools.cached_property
    def _allowance(self) -> np.ndarray:
        """What takes the variance, for each unit of response, to its upper confidence limit."""
        # Under positive dependence the error is a factor, not a term.
        noise = self.noise.for_tests
        levels = self._levels(noise)
        base = np.maximum(levels[1:], levels[0])
        sides = self._widths, self._widths
        error = noise.standard_error(*sides) / response(*sides, noise.blend)
        return base * np.expm1(np.minimum(CAUTION * error / base, 5))

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """How the level is shared among scales: less goes where the noise is poorly known."""
        levels = self._levels(self.noise.for_tests)
        known = 1 / (1 + self._allowance / np.maximum(levels[1:], levels[0]))
        return known / known.sum()

    def _loudness(self, windows: Windows) -> np.ndarray:
        """Return how much noisier than usual each window is, one at the least."""
        (start, split, stop), (left, right) = windows, windows.sides
        total = self.steps.swell
        # The shorter side weighs more in the contrast.
        level = (total[split] - total[start]) * (right / left) + (total[stop] - total[split]) * (
            left / right
        )
        rows = left + right
        return np.maximum(1 + (level - rows) / (rows + _PRIOR_STEPS / self.effective[0]), 1)

    def _freedom(self, windows: Windows, variance: np.ndarray) -> np.ndarray:
        """Return degrees of freedom. Heavy tails lower them where a contrast rests on few rows."""
        (left, right), blend = (
            (side.astype(float) for side in windows.sides),
            self.noise.for_tests.blend,
        )
        few_rows = 2 * (1 / left + 1 / right - 3 / (left + right))
        at_split = 2 * self.noise.values[1] * (1 - blend / 2) ** 2 / variance
        extra = self.unevenness * np.minimum(few_rows + at_split**2, 1 + blend) / 2
        # Where panels start or end, the noise in their own variance no longer cancels.
        level = self.noise.values[left.astype(int) + right.astype(int)] / variance
        lopsided = (
            4
            * self.view.imbalance(windows, self.noise.for_tests)
            * level
            * np.maximum(level * response(left, right, blend), 1)
        )
        return np.maximum(1 / ((1 + lopsided) / self.effective[windows.scale] + extra), 0.5)

    def z_scores(self, windows: Windows) -> np.ndarray:
        """Compare each window's energy with a scaled chi-square. Scores below one are rough."""
        sides, noise = windows.sides, self.noise.for_tests
        allowance = self._allowance[windows.scale] * response(*sides, noise.blend)
        least = max(1e-2 * noise.values[1], self.steps.grain, self.residue)
        variance = np.maximum(noise.variance(*sides), least) + allowance
        energy = self.view.energy(windows, noise)
        z = _normal_score(energy / variance, self.effective[windows.scale])
        if len(high := np.flatnonzero(z > 1)):
            z[high] = self._careful_scores(windows.take(high), energy[high], variance[high])
        return z

    def _careful_scores(
        self, windows: Windows, energy: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        noise = self.noise.for_tests
        # Dividing a panel by its own scale bends variances by O(1/n), most for a single row.
        bias = (0.5 - min(noise.correlation, 0)) * np.where(np.minimum(*windows.sides) == 1, 3, 1)
        variance = variance * self._loudness(windows) * (1 + bias / self.view.n)
        if self.whole:
            variance += self.mismatch * self.whole.imbalance(windows, noise)
        ratio, freedom = energy / variance, self._freedom(windows, variance)
        z = _normal_score(ratio, freedom)
        close = np.flatnonzero((z > 2.5) & (z < 6))  # where the verdict turns on it, be exact
        z[close] = -special.ndtri(special.chdtrc(freedom[close], (freedom * ratio)[close]))
        return z

    def returns(self, before: Windows, after: Windows) -> np.ndarray:
        """Compare the rows on the two sides of a stretch, given the windows at its two ends.

        Return the squared difference of their means, the smaller of their squared differences
        from the stretch's mean, and the first as a normal score.
        """
        noise, over = self.noise.blended(1), Windows(before.start, before.split, after.stop)
        share = after.sides[1] / (after.stop - after.start)

        def skipping(measure: Callable[[Windows], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            one, other, joint = (
                measure(x) / response(*x.sides, 1) ** 2 for x in (before, after, over)
            )
            return one + (joint - one) / share + (1 - share) * other, np.minimum(one, other)

        energy, smaller = skipping(lambda x: self.view.energy(x, noise))
        variance = skipping(lambda x: noise.variance(*x.sides))[0]
        ratio = energy / np.maximum(variance, 1e-300)
        return np.array([energy, smaller, _normal_score(ratio, self.effective[over.scale])])

    @functools.cached_property
    def _unit(self) -> np.ndarray:
        """The noise variance along one direction across panels, by scale."""
        levels = np.maximum.accumulate(self._levels(self.noise))[1:]
        return np.maximum(levels, self.residue) / self.effective

    def size(self, windows: Windows) -> np.ndarray:
        """Return the plain sum of squares that a split explains."""
        return self.view.energy(windows, self.noise.blended(1)) / response(*windows.sides, 1)

    def gain(self, windows: Windows) -> np.ndarray:
        """Return twice the log likelihood that a split adds beyond the noise's, and the noise's."""
        sides, scale = windows.sides, scale_of(windows.stop - windows.start - 1)
        unit = self._unit[scale] * response(*sides, self.noise.blend)
        expected = self.noise.variance(*sides)
        excess = self.view.energy(windows, self.noise) - expected
        return np.array([excess, np.maximum(expected, 0)]) / unit


def _normal_score(ratio: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Return Wilson and Hilferty's cube-root approximation for a chi-square over its mean."""
    spread = 2 / (9 * freedom)
    return (np.cbrt(ratio) - 1 + spread) / np.sqrt(spread)
