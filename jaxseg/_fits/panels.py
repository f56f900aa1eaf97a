"""What each panel is fitted with between the common changes."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np

from jaxseg._core.means import segment_means
from jaxseg._core.terms import background, centred, elapsed
from jaxseg._fits.design import Design, PanelFit
from jaxseg._fits.estimate import Estimate, Request


class OwnTerms(NamedTuple):
    """Covariates of each panel's own."""

    values: np.ndarray  # (n, d, p), centred
    coefficients: np.ndarray  # (p, d)

    def fitted(self) -> np.ndarray:
        return np.einsum("ijk,kj->ij", self.values, self.coefficients)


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
    doubtful: tuple[int, ...] = ()  # change points that are not significant

    @classmethod
    def of(cls, estimate: Estimate, n: int, breaks: np.ndarray, request: Request) -> Self:
        edges = np.union1d(estimate.change_points, [0, *breaks, n]).astype(int)
        sloped = request.change == "slope"
        slow = request.change == "mean" and bool(
            estimate.noise and estimate.noise.correlation > 0.5
        )
        p_values = () if estimate.p_values is None else estimate.p_values
        doubtful = (
            u for u, p in zip(estimate.change_points, p_values, strict=False) if p > request.alpha
        )
        terms = request.covariates, estimate.trend, estimate.frequencies
        return cls(edges, *terms, slow, sloped, request.times, tuple(doubtful))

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

    @functools.cached_property
    def design(self) -> Design:
        labels = self.spread(np.arange(len(self.lengths)))
        offsets = None
        if self.sloped:
            times = elapsed(self.times, self.edges[-1])[:, None].astype(float)
            offsets = times - self.spread(segment_means(times, self.lengths))
        return Design(self.edges, labels, self.terms, offsets)

    def curves(
        self, means: np.ndarray, slopes: np.ndarray | None, coefficients: np.ndarray
    ) -> np.ndarray:
        """Return the fitted value of each row."""
        fitted = self.spread(means)
        if slopes is not None:
            fitted += self.spread(np.nan_to_num(slopes)) * self.design.offsets
        return fitted + self.terms.T @ coefficients if len(self.terms) else fitted

    def fit(self, x: np.ndarray) -> PanelFit:
        return self.design.fit(x, bool(np.isnan(x).any()))

    def terms_within(self, seen: np.ndarray) -> np.ndarray:
        """Return what the segments' own fits leave of the terms, in the rows that are seen."""
        plain = dataclasses.replace(self, covariates=None, trend=False, frequencies=())
        return plain.fit(np.where(seen, self.terms, np.nan).T).residuals[seen]
