"""One part of the panels, a factor or all the rest, with the noise against which it is judged."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from jaxseg._analysis.auto import variogram
from jaxseg._analysis.auto.variogram import Variogram
from jaxseg._analysis.auto.views import Panels, View
from jaxseg._analysis.auto.windows import Windows, half_widths, response, scale_of

CAUTION = 2.0
"""Standard errors added to the noise's estimated variance before a jump is compared with it."""

_PRIOR_STEPS = 100  # the weight of the overall noise level against the level within a window
_SAMPLE = 40  # windows of each scale whose inner products give the effective number of panels
_MISMATCH = 0.15
_NEARBY = 7
_MIN_PAIRS = 20
_PLAIN_JUMP = 4.5  # robust standard deviations of the cube roots of the steps' energies


@dataclasses.dataclass(frozen=True, eq=False)
class Component:
    view: View
    noise: Variogram
    effective: np.ndarray  # the effective number of independent panels, by scale
    steps: "_Steps"
    unevenness: float = 0.0  # the relative variance of a step's energy beyond the Gaussian one
    whole: View | None = None  # the panels that this is a part of
    mismatch: float = 0.0  # how far the variance of those that start or end may be from the others'

    @functools.cached_property
    def _widths(self) -> np.ndarray:
        return np.minimum(half_widths(self.view.n), self.view.n // 2)

    def _levels(self, noise: Variogram) -> np.ndarray:
        """Return the variance for each unit of response, of a single step and then at each scale."""
        widths = np.concatenate([[1], self._widths])
        return noise.variance(widths, widths) / response(widths, widths, noise.blend)

    @functools.cached_property
    def _allowance(self) -> np.ndarray:
        """What takes the variance, for each unit of response, to its upper confidence limit."""
        # Under positive dependence the error is a factor, not a term.
        noise = self.noise.for_tests
        levels = self._levels(noise)
        base = np.maximum(levels[1:], levels[0])
        return base * np.expm1(np.minimum(CAUTION * noise.standard_error(self._widths) / base, 5))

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
        variance = np.maximum(noise.variance(*sides), 1e-2 * noise.values[1]) + allowance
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

    @functools.cached_property
    def _unit(self) -> np.ndarray:
        """The noise variance along one direction across panels, by scale."""
        return np.maximum.accumulate(self._levels(self.noise))[1:] / self.effective

    def size(self, windows: Windows) -> np.ndarray:
        """Return the plain sum of squares that a split explains."""
        return self.view.energy(windows, self.noise.blended(1)) / response(*windows.sides, 1)

    def gain(self, windows: Windows) -> np.ndarray:
        """Return twice the log likelihood that a split adds beyond the noise's part, and that part."""
        sides, scale = windows.sides, scale_of(windows.stop - windows.start - 1)
        unit = self._unit[scale] * response(*sides, self.noise.blend)
        expected = self.noise.variance(*sides)
        excess = self.view.energy(windows, self.noise) - expected
        return np.array([excess, np.maximum(expected, 0)]) / unit


def _normal_score(ratio: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Return Wilson and Hilferty's cube-root approximation for a chi-square over its mean."""
    spread = 2 / (9 * freedom)
    return (np.cbrt(ratio) - 1 + spread) / np.sqrt(spread)


def _floor(view: View) -> float:
    """Return a noise level that stands in for none, safely above rounding."""
    return max(1e-9 * float(view.lagged(2)[0][0].max()), 1e-12)


def provisional(view: View) -> Component:
    """Take the noise for white and independent, at a level that changes cannot raise."""
    steps = _steps(view)
    median_of_chi_square = (1 - 2 / (9 * view.panels)) ** 3
    noise = Variogram.white(max(steps.typical / median_of_chi_square, _floor(view)), view.n)
    return Component(view, noise, np.full(len(half_widths(view.n)), float(view.panels)), steps)


class _Steps(NamedTuple):
    """What the distances between neighbouring rows show, whatever the changes."""

    typical: float
    swell: np.ndarray  # running sums, by row, of the local noise level over the overall one
    jumps: np.ndarray  # plain jumps, which do not count as noise even before they are found
    freedom: float  # the degrees of freedom of the other steps


def _steps(view: View) -> _Steps:
    distances, shares = view.lagged(2)
    distance, share = distances[0, :-1], shares[0, :-1]
    typical = np.median(distance[share > 0] / share[share > 0]) if share.any() else 0.0
    steps = typical + (distance - typical * share) / np.sqrt(np.maximum(share * share.max(), 1e-9))
    if len(steps) < _NEARBY or typical <= 0:
        return _Steps(typical, np.arange(view.n + 1.0), np.zeros(0, int), np.inf)
    nearby = ndimage.median_filter(steps, _NEARBY, mode="mirror")
    # Second differences, because a steady climb is not noise.
    both = np.minimum(shares[1, :-2], 1)
    across = distances[1, :-2] / np.maximum(both, 1e-9)
    bends = np.maximum(2 * (steps[1:] + steps[:-1]) - across, 0)
    bends = np.where(both > 0.5 * share.max(), bends, np.median(bends))
    bends = ndimage.median_filter(bends, _NEARBY + 2, mode="mirror")
    swell = np.pad((bends + 1e-9 * typical) / (bends.mean() + 1e-9 * typical), 1, "edge")
    excess = np.cbrt(steps) - np.cbrt(typical)
    spread = max(
        1.48 * np.median(np.abs(excess)), np.cbrt(typical) * np.sqrt(2 / 9 / view.panels) / 2
    )
    # A run of large steps is a noisy stretch, not a run of jumps.
    plain = (excess > _PLAIN_JUMP * spread) & (steps - typical > 5 * (nearby - typical))
    # Steps two apart share no row, and a slow swell of the noise hardly separates them.
    scatter = 1.05 * np.median(np.abs(excess[2:] - excess[:-2])) / (1 + 1 / np.sqrt(len(steps)))
    freedom = 2 / 9 * (np.cbrt(typical) / scatter) ** 2 + 4 / 9 if scatter > 0 else np.inf
    return _Steps(typical, np.pad(np.cumsum(swell), (1, 0)), np.flatnonzero(plain) + 1, freedom)


def _empirical(view: View, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the distances at each lag within segments, and the pairs behind it."""
    room = np.repeat(edges[1:], np.diff(edges)) - np.arange(view.n)
    inside = variogram.lags_for(view.n)[:, None] < room
    total, pairs = (np.sum(x, axis=1, where=inside) for x in view.lagged())
    return total / np.maximum(pairs, 1e-9), pairs


def _sample(edges: np.ndarray, width: int) -> Windows:
    """Return up to `_SAMPLE` evenly spread windows of a half-width that hold no change."""
    room = np.maximum(np.diff(edges) - 2 * width + 1, 0)
    ends = np.cumsum(room)
    index = np.unique(np.linspace(0, ends[-1] - 1, min(_SAMPLE, 4 * ends[-1] // width)).astype(int))
    segment = np.searchsorted(ends, index, side="right")
    start = edges[segment] + index - (ends - room)[segment]
    return Windows(start, start + width, start + 2 * width)


def _effective_panels(view: View, edges: np.ndarray, noise: Variogram) -> np.ndarray:
    """Return tr(C)^2 / tr(C^2) by scale, for the covariance C of contrasts across panels.

    Its inverse is the mean squared correlation between the contrasts of disjoint windows.
    """
    widths = half_widths(view.n)
    effective = np.full(len(widths), float(view.panels))
    for scale, width in enumerate([1, *widths] if view.panels > 1 else []):
        windows = _sample(edges, width)
        disjoint = windows.stop[:, None] <= windows.start
        if not view.exact_across_changes:
            segment = np.searchsorted(edges, windows.split)
            disjoint &= segment[:, None] == segment
        if disjoint.sum() < (_MIN_PAIRS if scale else 1):
            break
        products = view.products(windows, noise)
        expected = noise.covariances(Windows(*(x[:, None] for x in windows)), windows)
        sizes = np.abs(np.diagonal(products))
        spread = np.sum((products - expected)[disjoint] ** 2)
        if spread > 0:
            effective[max(scale - 1, 0)] = min(
                np.sum(np.outer(sizes, sizes)[disjoint]) / spread, effective[max(scale - 1, 0)]
            )
    return np.clip(np.minimum.accumulate(effective), 1, view.panels)


def fitted(view: View, edges: np.ndarray, earlier: Component | None = None) -> Component:
    steps = earlier.steps if earlier else _steps(view)
    edges = np.union1d(edges, steps.jumps)
    observed, pairs = _empirical(view, edges)
    effective = np.full(len(half_widths(view.n)), float(view.panels))
    if pairs[0] < 1e-6:
        return provisional(view)
    if observed[0] <= _floor(view):
        return Component(view, Variogram.white(_floor(view), view.n), effective, steps)
    # Changes fitted to a few panels take up their slow noise, so long lags would understate it.
    pairs[variogram.lags_for(view.n) > max(4, view.panels * view.n / (len(edges) - 1) / 6)] = 0
    noise = variogram.fit(observed, pairs, view.n, float(np.clip(steps.freedom, 1, view.panels)))
    effective = earlier.effective if earlier else _effective_panels(view, edges, noise.for_tests)
    unevenness = max(2 / steps.freedom - 2 / effective[0], 0)
    return Component(view, noise, effective, steps, unevenness)


def _factor_views(scores: np.ndarray, edges: np.ndarray) -> list[View]:
    """Return the leading factor on its own, and the others together on a common scale."""
    steps = np.delete(np.abs(np.diff(scores, axis=0)), edges[1:-1] - 1, axis=0)
    others = (
        scores[:, 1:] / np.maximum(steps[:, 1:].mean(axis=0), 1e-9) if len(steps) else scores[:, 1:]
    )
    if others.size:
        others *= np.sqrt(np.sum(np.var(scores[:, 1:], axis=0)) / np.sum(np.var(others, axis=0)))
    return [Panels(x) for x in (scores[:, :1], others) if x.size]


def refit(parts: list[Component], edges: np.ndarray) -> list[Component]:
    """Fit the serial dependence again, and keep what is known across panels."""
    return [
        dataclasses.replace(
            fitted(part.view, edges, part), whole=part.whole, mismatch=part.mismatch
        )
        for part in parts
    ]


def first_guess(view: View, edges: np.ndarray) -> list[Component]:
    """Find factors in the differences, where a change is a single row, and assume white noise."""
    rest, scores = view.separate(edges, 1, None)
    return [provisional(part) for part in (rest, *_factor_views(scores, edges))]


def decompose(view: View, edges: np.ndarray, earlier: list[Component]) -> list[Component]:
    """Return the rest, then each factor, with noise fitted between the given edges."""
    fit = functools.cache(lambda part: fitted(part, edges))
    pilot = earlier[0]
    if not pilot.whole:  # the first guess assumed white noise
        pilot = fit(view) if pilot.view is view else fitted(pilot.view, edges, pilot)
    rho = pilot.noise.correlation
    rest, scores = view.separate(edges, rho, lambda part: (fit(part).noise, fit(part).effective[0]))
    parts = [fit(rest), *map(fit, _factor_views(scores, edges))]
    # Removing factors carries a mismatch across a jump into the segments on both sides of it.
    level = parts[0].noise.values[parts[0].noise.reach] + np.sum(np.var(scores, axis=0))
    return [dataclasses.replace(part, whole=view, mismatch=_MISMATCH * level) for part in parts]
