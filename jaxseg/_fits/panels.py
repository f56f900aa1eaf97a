"""Each panel's own fit between the common changes, by least squares over its observed values."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np

from jaxseg._core.terms import background, centred, elapsed
from jaxseg._fits.estimate import Estimate, Request
from jaxseg._fits.means import segment_counts, segment_means


class PanelFit(NamedTuple):
    means: np.ndarray  # (segments, panels), with every other term at its average
    slopes: np.ndarray | None
    coefficients: np.ndarray  # (terms, panels)
    residuals: np.ndarray  # (n, panels), NaN where a value is missing
    counts: np.ndarray  # of observed values in each segment
    errors: np.ndarray  # the variance of each jump in mean or slope, under unit white noise


@dataclasses.dataclass(frozen=True)
class Structure:
    """The terms that every panel has, each with its own coefficients."""

    edges: np.ndarray
    covariates: np.ndarray | None = None  # (p, n)
    trend: bool = False
    frequencies: tuple[float, ...] = ()
    persistent: bool = False  # whether the noise is so slow that one step may tell more than means
    sloped: bool = False  # whether each segment has a line rather than a level
    times: np.ndarray | None = None  # (n,), if they are uneven

    @classmethod
    def of(cls, estimate: Estimate, n: int, breaks: np.ndarray, request: Request) -> Self:
        edges = np.union1d(estimate.change_points, [0, *breaks, n]).astype(int)
        sloped = request.change == "slope"
        slow = request.change == "mean" and bool(
            estimate.noise and estimate.noise.correlation > 0.5
        )
        terms = request.covariates, estimate.trend, estimate.frequencies
        return cls(edges, *terms, slow, sloped, request.times)

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.edges)

    @functools.cached_property
    def terms(self) -> np.ndarray:
        """The covariates, the trend and the season, centred: (terms, n)."""
        n = int(self.edges[-1])
        given = np.zeros((0, n)) if self.covariates is None else self.covariates
        if not self.trend and not self.frequencies:
            return centred(given)
        line, *waves = background(self.frequencies, elapsed(self.times, n))
        return centred(
            np.vstack([given, *[line * line if self.sloped else line] * self.trend, *waves])
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self.lengths, axis=0)

    def _offsets(self) -> np.ndarray:
        """Each row's distance from the middle of its segment."""
        times = elapsed(self.times, self.edges[-1])[:, None].astype(float)
        return times - self.spread(segment_means(times, self.lengths))

    def curves(
        self, means: np.ndarray, slopes: np.ndarray | None, coefficients: np.ndarray
    ) -> np.ndarray:
        """Return the fitted value of each row."""
        fitted = self.spread(means)
        if slopes is not None:
            fitted += self.spread(np.nan_to_num(slopes)) * self._offsets()
        return fitted + self.terms.T @ coefficients if len(self.terms) else fitted

    def _within(
        self, x: np.ndarray, rows: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the segments' levels, what changes between them, and the residuals."""
        means = segment_means(x, self.lengths)
        residuals = x - self.spread(means)
        if rows is None:
            return means, means, residuals
        middle = segment_means(rows, self.lengths)
        rows = rows - self.spread(middle)
        slopes = segment_means(rows * residuals, self.lengths) / segment_means(
            rows**2, self.lengths
        )
        flat = np.nan_to_num(slopes)
        return means - flat * middle, slopes, residuals - self.spread(flat) * rows

    def fit(self, x: np.ndarray) -> PanelFit:
        counts = segment_counts(x, self.edges)
        mask = np.zeros((len(x), 1)) if counts.shape[1] == 1 and counts.sum() == len(x) else 0 * x
        rows = self._offsets() + mask if self.sloped else None
        with np.errstate(divide="ignore", invalid="ignore"):
            means, sizes, residuals = self._within(x, rows)
            errors = 1 / counts
            if rows is not None:
                errors = errors / segment_means(self._within(rows, None)[2] ** 2, self.lengths)
            errors, coefficients = errors[1:] + errors[:-1], np.zeros((0, x.shape[1]))
            if len(self.terms):
                each = (self._within(term[:, None] + mask, rows) for term in self.terms)
                levels, changes, left = (
                    np.nan_to_num(np.array(part)) for part in zip(*each, strict=True)
                )
                # A term that the segments explain, or other terms do, gets no coefficient.
                units = np.maximum(np.linalg.norm(self.terms, axis=1), 1e-6)[:, None, None]
                left = left.transpose(2, 0, 1) / units[:, 0]
                values, vectors = np.linalg.eigh(left @ left.mT)
                inverse = vectors * np.where(values > 1e-10, 1 / values, 0)[:, None] @ vectors.mT
                # Without gaps the panels are one group, and else each is its own.
                groups = np.where(np.isnan(residuals), 0, residuals).reshape(len(x), len(left), -1)
                solved = inverse @ (left @ groups.swapaxes(0, 1))
                residuals = residuals - np.einsum(
                    "gki,gkj->igj", left, solved, optimize=True
                ).reshape(x.shape)
                coefficients = solved.swapaxes(0, 1).reshape(len(units), -1) / units[:, 0]
                sizes = sizes - (changes * coefficients[:, None]).sum(axis=0)
                means = means - (levels * coefficients[:, None]).sum(axis=0)
                leaks = np.diff(changes / units, axis=1).transpose(2, 1, 0)
                errors = errors + (leaks @ inverse * leaks).sum(axis=2).T
        return PanelFit(
            means, sizes if self.sloped else None, coefficients, residuals, counts, errors
        )

    def terms_within(self, seen: np.ndarray) -> np.ndarray:
        """Return what the segments' own fits leave of the terms, in the rows that are seen."""
        plain = dataclasses.replace(self, covariates=None, trend=False, frequencies=())
        return plain.fit(np.where(seen, self.terms, np.nan).T).residuals[seen]

    def weighted_means(self, fit: PanelFit, weights: np.ndarray | None) -> np.ndarray:
        """Return the means with each value counted by its precision, where a segment has any."""
        if weights is None or self.sloped:
            return fit.means
        weights = np.where(np.isnan(fit.residuals), 0, weights)
        total = segment_means(np.nan_to_num(fit.residuals) * weights, self.lengths)
        mass = segment_means(weights, self.lengths)
        return fit.means + total / np.where(mass > 0, mass, 1)


def root_innovations(x: np.ndarray, mean: Structure, correlation: float) -> np.ndarray:
    """Return root absolute innovations, in which a change of variance is a change of mean."""
    fit = mean.fit(x.astype(np.float64))
    kept = np.where(fit.counts > 1, 1 - 1 / np.maximum(fit.counts, 1), np.nan)  # of the variance
    residuals = fit.residuals / mean.spread(np.sqrt(kept))
    residuals[1:] -= correlation * np.nan_to_num(residuals[:-1])
    residuals[0] *= np.sqrt(1 - correlation**2)
    return np.sqrt(np.abs(residuals))
