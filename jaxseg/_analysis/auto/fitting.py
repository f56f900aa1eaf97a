"""Splitting the panels into components, and fitting each one's noise between given changes."""

import dataclasses
import functools

import numpy as np

from jaxseg._analysis.auto import variogram
from jaxseg._analysis.auto.component import Component
from jaxseg._analysis.auto.panels import Panels
from jaxseg._analysis.auto.steps import survey
from jaxseg._analysis.auto.variogram import Variogram
from jaxseg._analysis.auto.views import View
from jaxseg._analysis.auto.windows import Windows, half_widths

_SAMPLE = 40  # windows of each scale whose inner products give the effective number of panels
_MISMATCH = 0.15
_MIN_PAIRS = 20
_RESIDUE = 0.05  # of the factors' variance


def _floor(view: View) -> float:
    """Return a noise level that stands in for none, safely above rounding."""
    return max(1e-9 * float(view.lagged(2)[0][0].max()), 1e-12)


def provisional(view: View) -> Component:
    """Take the noise for white and independent, at a level that changes cannot raise."""
    steps = survey(view)
    median_of_chi_square = (1 - 2 / (9 * view.panels)) ** 3
    noise = Variogram.white(max(steps.typical / median_of_chi_square, _floor(view)), view.n)
    return Component(view, noise, np.full(len(half_widths(view.n)), float(view.panels)), steps)


def _empirical(view: View, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the distances at each lag within segments, and the pairs behind it."""
    room = np.repeat(edges[1:], np.diff(edges)) - np.arange(view.n)
    lags = variogram.lags_for(view.n)[:, None]
    inside = lags < room
    total, pairs = (np.sum(x, axis=1, where=inside) for x in view.lagged())
    # Long lags come from long segments. Were those the noisier, it would look like dependence.
    steps, counts = (np.add.reduceat(x[0] * inside[0], edges[:-1]) for x in view.lagged())
    weights = np.maximum(np.diff(edges) - lags, 0) * (counts > 0)
    level = weights @ (steps / np.maximum(counts, 1e-9)) / np.maximum(weights.sum(axis=1), 1)
    louder = np.clip(level / level[0], 0.5, 2) if level[0] > 0 else 1
    return total / np.maximum(pairs, 1e-9) / louder, pairs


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
    steps = earlier.steps if earlier else survey(view)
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
    others = scores[:, 1:].copy()
    if others.size and len(steps):
        sizes = steps.mean(axis=0)
        others /= np.maximum(sizes[1:], max(_RESIDUE**0.5 * sizes[0], 1e-9))
        others *= np.sqrt(np.sum(np.var(scores[:, 1:], axis=0)) / np.sum(np.var(others, axis=0)))
    return [Panels(x) for x in (scores[:, :1], others) if x.size]


def _beside(rest: Component, scores: np.ndarray) -> Component:
    """Allow for the factors. Of near copies of one series, the rest is not noise but artefact."""
    variance = np.sum(np.median(np.diff(scores, axis=0) ** 2, axis=0))
    return dataclasses.replace(rest, residue=_RESIDUE * variance)


def refit(parts: list[Component], edges: np.ndarray) -> list[Component]:
    """Fit the serial dependence again, and keep what is known across panels."""
    return [
        dataclasses.replace(
            fitted(part.view, edges, part),
            whole=part.whole,
            mismatch=part.mismatch,
            residue=part.residue,
        )
        for part in parts
    ]


def first_guess(view: View, edges: np.ndarray) -> list[Component]:
    """Find factors in the differences, where a change is a single row, and assume white noise."""
    rest, scores = view.separate(edges, 1, None)
    return [_beside(provisional(rest), scores), *map(provisional, _factor_views(scores, edges))]


def decompose(view: View, edges: np.ndarray, earlier: list[Component]) -> list[Component]:
    """Return the rest, then each factor, with noise fitted between the given edges."""
    fit = functools.cache(lambda part: fitted(part, edges))
    pilot = earlier[0]
    if not pilot.whole:  # the first guess assumed white noise
        pilot = fit(view) if pilot.view is view else fitted(pilot.view, edges, pilot)
    rho = pilot.noise.correlation
    rest, scores = view.separate(edges, rho, lambda part: (fit(part).noise, fit(part).effective[0]))
    parts = [_beside(fit(rest), scores), *map(fit, _factor_views(scores, edges))]
    # Removing factors carries a mismatch across a jump into the segments on both sides of it.
    level = parts[0].noise.values[parts[0].noise.reach] + np.sum(np.var(scores, axis=0))
    return [dataclasses.replace(part, whole=view, mismatch=_MISMATCH * level) for part in parts]
