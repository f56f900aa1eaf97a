"""The Gaussian likelihood of an account, in O(n) by one banded Cholesky factorization.

Differences filtered by (1 - pole B) have a covariance with five diagonals. A change is a
difference with a huge variance, and an outlier a row with one, so they leave the band as it is.
The trend, the season and the covariates are few, and enter by Woodbury's identity.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import fft

from jaxseg._model import banded, spectrum
from jaxseg._model.components import Account, Components, squares

FLAT = 1e8  # a variance, in units of the noise's, that stands for "any size"
FLAT_ROW = 1e4  # the same for an outlier, whose two differences cancel and so cost digits


class Priors(NamedTuple):
    """The variance of each term's size in each component."""

    changes: np.ndarray
    outliers: np.ndarray
    regressors: np.ndarray


class Whitened(NamedTuple):
    """A batch after whitening. Each array is (vectors, components, n - 1)."""

    basis: np.ndarray  # of the regressors in use
    probes: np.ndarray  # the changes of even and of odd number
    innovations: np.ndarray


def power(x: np.ndarray, total: np.ndarray, size: int) -> np.ndarray:
    """Return the periodogram of (series, components, any) values, over each component's total."""
    single = np.zeros((*x.shape[:2], size), np.float32)  # which halves the FFT's time
    np.multiply(x, total[:, None] ** -0.5, out=single[..., : x.shape[-1]])
    parts = squares(fft.rfft(single).view(np.float32))
    return np.add(parts[:, ::2], parts[:, 1::2], dtype=float)


def _covariance(data: Components, account: Account, priors: Priors) -> np.ndarray:
    pole, slow, fast = account.shapes.T[..., None]
    first, second = -(slow + fast), slow * fast
    variance = np.concatenate([data.variance[:, :1], data.variance], axis=1)
    now, last, earlier = variance[:, 2:], variance[:, 1:-1], variance[:, :-2]
    main, next_, far = band = np.empty((3, *now.shape))
    np.add(now, first**2 * last + second**2 * earlier, out=main)
    np.multiply(first, now + second * last, out=next_)
    np.multiply(second, now, out=far)
    # The first difference is not filtered, so it has the stationary variance.
    lead = pole + first
    past = lead**2 + (pole * lead + second) ** 2 / (1 - pole**2)
    main[:, :1] = now[:, :1] + past * last[:, :1]
    next_[:, :1] += pole * second * last[:, :1]

    jumps = 2 * data.restarts * np.maximum(now, last) + 1e-10
    jumps[:, data.design.breaks - 1] += FLAT
    jumps[:, account.changes - 1] += priors.changes
    # An outlier is a jump and its opposite, which the filter spreads over three differences.
    inner = account.outliers > 0
    jumps[:, 0] += priors.outliers[:, ~inner].sum(axis=1)
    spread = 1, -1 - pole, pole
    for lag, offset in itertools.combinations_with_replacement(range(3), 2) if inner.any() else ():
        kept = inner & (account.outliers + lag < data.design.n)
        term = spread[lag] * spread[offset] * priors.outliers[:, kept]
        band[offset - lag][:, account.outliers[kept] - 1 + lag] += term
    main += jumps
    if pole.any():
        jumps *= pole
        main[:, 1:] += pole * jumps[:, :-1]
        next_ -= jumps
    next_[:, -1] = far[:, -2:] = 0
    return band


class Fit:
    """An account, fitted to the data.

    Attributes:
        scale: Each component's noise variance.
        freedom: Its residual degrees of freedom in one series.
        term_ratio: For each regressor, in use or not, its squared size over what noise gives.
        term_precision: The inverse of its variance under noise.
    """

    def __init__(self, data: Components, account: Account, priors: Priors | None = None) -> None:
        self.data, self.account, self.n = data, account, data.design.n
        count, covariates = len(data), data.design.covariates
        background = np.diff(data.design.background(account.frequencies))
        self.regressors = np.vstack([covariates, background])
        given, terms = np.ones((count, len(covariates)), bool), account.terms
        self.in_use = np.hstack([given, terms[:, :1], np.repeat(terms[:, 1:], 2, axis=1)])
        self.priors = priors or Priors(
            np.full((count, len(account.changes)), FLAT),
            FLAT_ROW * data.variance[:, account.outliers],
            FLAT * self.in_use,
        )
        self.pole = account.shapes[:, :1]
        self.band = _covariance(data, account, self.priors)
        self.factor = banded.factorize(self.band)
        self.root = banded.Root(self.factor)
        self.log_determinant = np.log(self.factor[0]).sum(axis=1)
        self.residual = np.empty(count)
        self.term_ratio, self.term_precision = np.empty((2, *self.in_use.shape))
        self.whitened = list(map(self._whiten, data.batches, data.spans))

        self.rows = np.maximum(data.weight[:, 1:].sum(axis=1) - len(data.design.breaks), 2)
        spent = len(account.changes) + len(account.outliers) + self.in_use.sum(axis=1)
        self.freedom = np.maximum(self.rows * (1 - (priors is None) * spent / (self.n - 1)), 1)
        self.scale = np.maximum(self.residual / self.freedom, data.floor)
        self.term_ratio /= self.scale[:, None]

    def _whiten(self, batch: np.ndarray, span: slice) -> Whitened:
        changes, p = self.account.changes, len(self.regressors)
        probes = min(len(changes), 2)
        x = np.empty((p + probes + len(batch), *batch.shape[1:]))
        x[:p], x[p : p + probes] = self.regressors[:, None], 0
        x[p + np.arange(len(changes)) % 2, :, changes - 1] = FLAT
        if (pole := self.pole[span]).any():
            known, series = x[: p + probes], x[p + probes :]
            known[..., 1:] -= pole * known[..., :-1]
            series[..., 0] = 0
            np.multiply(batch[..., :-1], -pole, out=series[..., 1:])
            series += batch
        else:
            x[p + probes :] = batch
        x = self.root.solve(x, span)

        terms, rest = x[:p].swapaxes(0, 1), x[p:].swapaxes(0, 1)
        gram, cross = terms @ terms.mT, terms @ rest.mT
        prior, precision = self.priors.regressors[span], np.diagonal(gram, axis1=1, axis2=2)
        basis, scores, shrinkage = x[:0], cross, 0.0
        if (used := prior > 0).any():
            root = np.sqrt(prior)[:, None]
            ridge = np.eye(p) * (1 + 1e-13 * prior * precision)[:, None]
            lower = np.linalg.cholesky(root.mT * gram * root + ridge)
            self.log_determinant[span] += 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(1)
            half = np.linalg.solve(lower, np.eye(p) * root)
            basis, coordinates = (half @ terms).swapaxes(0, 1), half @ cross
            rest -= coordinates.mT @ basis.swapaxes(0, 1)
            sizes, prior = half.mT @ coordinates, np.where(used, prior, 1)
            posterior = np.where(used, (half**2).sum(axis=1), 1)
            unused = precision - ((half @ gram) ** 2).sum(axis=1)
            precision = np.where(used, 1 / posterior - 1 / prior, unused)
            scores = np.where(used[..., None], sizes / posterior[..., None], cross - gram @ sizes)
            shrinkage = (sizes[..., probes:] ** 2 / prior[..., None]).sum(axis=(1, 2))
        self.term_precision[span] = precision = np.maximum(precision, 1e-12)
        self.term_ratio[span] = (scores[..., probes:] ** 2).sum(axis=-1) / precision
        innovations = x[p + probes :]
        self.residual[span] = np.einsum("ijk,ijk->j", innovations, innovations) + shrinkage
        return Whitened(basis, x[p : p + probes], innovations)

    def log_likelihood(self) -> np.ndarray:
        deviance = self.rows * np.log(self.scale) + self.residual / self.scale
        return -self.data.effective / 2 * (deviance + self.log_determinant)

    @functools.cached_property
    def periodogram(self) -> tuple[np.ndarray, np.ndarray]:
        """That of the innovations, and what the regressors leave of its expectation of 1."""
        size = spectrum.bands(self.n - 1).size
        found, left = np.ones((2, len(self.data), size // 2 + 1))
        for (basis, _, innovations), span in zip(self.whitened, self.data.spans, strict=True):
            found[span] = power(innovations, (self.scale * self.freedom)[span], size)
            if len(basis):
                left[span] = np.maximum(1 - power(basis, np.array([self.n - 1.0]), size), 0)
        return found, left

    def better_shapes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the best noise for these residuals, and what each component gains by it."""
        data, account = self.data, self.account
        values = data.effective * self.freedom**2 / self.rows
        lengths = np.diff(data.edges(account.changes))
        return spectrum.refit(account.shapes, self.periodogram, values, lengths, data)
