"""Each panel's least-squares fit over its observed values, in NumPy or under a trace."""

from typing import NamedTuple

import numpy as np

from jaxseg._core.eager import Array, grouped
from jaxseg._core.forms import matmul, namespace
from jaxseg._core.means import segment_counts, segment_means, zeroed


def pseudo_inverse(grams: Array) -> Array:
    """Invert Gram matrices of what is left of unit regressors, less any direction that is gone."""
    xp = namespace(grams)
    values, vectors = xp.linalg.eigh(grams)
    reciprocals = xp.where(values > 1e-10, 1 / xp.maximum(values, 1e-10), 0)
    return matmul(vectors * reciprocals[:, None], vectors.mT)


class PanelFit(NamedTuple):
    means: Array  # (segments, panels), with every other term at its average
    slopes: Array | None
    coefficients: Array  # (terms, panels)
    residuals: Array  # (n, panels), NaN where a value is missing
    counts: Array  # of observed values in each segment: one column, if none is missing
    errors: Array  # the variance of each jump in mean or slope, under unit white noise


class Design(NamedTuple):
    """The regressors that all panels share, as arrays."""

    edges: Array  # (segments + 1,)
    labels: Array  # (n,), each row's segment
    terms: Array  # (terms, n), centred
    offsets: Array | None  # (n, 1) from the middle of each segment, if segments have slopes

    def means(self, x: Array) -> Array:
        """Return the mean of each segment's observed values, or NaN if it has none."""
        if namespace(x) is np:
            return segment_means(x, np.diff(self.edges))
        return grouped("add", zeroed(x), self.labels, len(self.edges) - 1) / self._counts(x, True)

    def _counts(self, x: Array, gaps: bool) -> Array:
        xp = namespace(x)
        if not gaps:
            return xp.diff(self.edges)[:, None]
        if xp is np:
            return segment_counts(x, self.edges)
        return grouped("add", (x == x).astype(x.dtype), self.labels, len(self.edges) - 1)

    def _within(self, x: Array, rows: Array | None) -> tuple[Array, Array, Array]:
        """Return the segments' levels, what changes between them, and the residuals."""
        means = self.means(x)
        residuals = x - means[self.labels]
        if rows is None:
            return means, means, residuals
        middle = self.means(rows)
        rows = rows - middle[self.labels]
        slopes = self.means(rows * residuals) / self.means(rows**2)
        flat = namespace(x).nan_to_num(slopes)
        return means - flat * middle, slopes, residuals - flat[self.labels] * rows

    @np.errstate(divide="ignore", invalid="ignore")
    def fit(self, x: Array, gaps: bool) -> PanelFit:
        """Fit the segments, and then the terms to what they leave (Frisch, Waugh and Lovell)."""
        xp = namespace(x)
        counts = self._counts(x, gaps)
        mask = 0 * x if gaps else xp.zeros((len(x), 1))
        rows = None if self.offsets is None else self.offsets + mask
        means, sizes, residuals = self._within(x, rows)
        errors = 1 / counts
        if rows is not None:
            errors = errors / self.means(self._within(rows, None)[2] ** 2)
        errors = errors[1:] + errors[:-1]
        coefficients = xp.zeros((0, x.shape[1]))
        if len(self.terms):
            each = (self._within(term[:, None] + mask, rows) for term in self.terms)
            levels, changes, left = (xp.nan_to_num(xp.stack(x)) for x in zip(*each, strict=True))
            # A term that the segments explain, or other terms do, gets no coefficient.
            units = xp.maximum(xp.linalg.norm(self.terms, axis=1), 1e-6)[:, None, None]
            left = left.transpose(2, 0, 1) / units[:, 0]
            inverse = pseudo_inverse(matmul(left, left.mT))
            # Without gaps the panels are one group, and else each is its own.
            groups = zeroed(residuals).reshape(len(x), len(left), -1)
            solved = matmul(inverse, matmul(left, groups.swapaxes(0, 1)))
            residuals = residuals - matmul(left.mT, solved).swapaxes(0, 1).reshape(x.shape)
            coefficients = solved.swapaxes(0, 1).reshape(len(units), -1) / units[:, 0]
            sizes = sizes - (changes * coefficients[:, None]).sum(axis=0)
            means = means - (levels * coefficients[:, None]).sum(axis=0)
            leaks = xp.diff(changes / units, axis=1).transpose(2, 1, 0)
            errors = errors + (matmul(leaks, inverse) * leaks).sum(axis=2).T
        slopes = None if rows is None else sizes
        return PanelFit(means, slopes, coefficients, residuals, counts, errors)

    def weighted_means(self, fit: PanelFit, weights: Array | None) -> Array:
        """Return the means with each value counted by its precision, where a segment has any."""
        if weights is None or self.offsets is not None:
            return fit.means
        xp = namespace(fit.residuals)
        weights = xp.where(xp.isnan(fit.residuals), 0, weights)
        mass = self.means(weights)
        return fit.means + self.means(zeroed(fit.residuals) * weights) / xp.where(mass > 0, mass, 1)

    def levels_only(self) -> "Design":
        return self._replace(terms=self.terms[:0], offsets=None)

    def root_innovations(self, fit: PanelFit, correlation: float) -> Array:
        """Return root absolute innovations, in which a change of variance is a change of mean."""
        xp = namespace(fit.residuals)
        kept = xp.where(fit.counts > 1, 1 - 1 / xp.maximum(fit.counts, 1), np.nan)  # of variance
        x = fit.residuals / xp.sqrt(kept)[self.labels]
        first = x[:1] * xp.sqrt(1 - correlation**2)
        return xp.sqrt(abs(xp.vstack([first, x[1:] - correlation * zeroed(x[:-1])])))
