"""The few questions that the method asks of standardized panels.

`Panels` answers each in O(d) for long data, and `Distances` in O(1) for wide data.
"""

from collections.abc import Callable, Hashable
from typing import Protocol

import numpy as np

from jaxseg._analysis.auto.variogram import Variogram
from jaxseg._analysis.auto.windows import Windows

Fit = Callable[["View"], tuple[Variogram, float]]
"""Returns a view's noise and its effective number of panels."""


class View(Hashable, Protocol):
    n: int
    panels: int
    exact_across_changes: bool  # whether `products` of windows in different segments are clean

    def lagged(self, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Half the squared distance from each row to later ones, and the share of panels in it.

        The lags are the first `count` of `lags_for(n)`. A panel counts if it is seen at both rows.
        """

    def energy(self, windows: Windows, noise: Variogram) -> np.ndarray:
        """The squared contrasts, summed over panels. What is missing adds its expectation."""

    def imbalance(self, windows: Windows, noise: Variogram) -> np.ndarray | float:
        """The mean square of what a panel's contrast weights sum to, where it starts or ends."""

    def products(self, windows: Windows, noise: Variogram) -> np.ndarray:
        """The inner products of the windows' contrasts with each other."""

    def separate(self, edges: np.ndarray, rho: float, fit: Fit | None) -> tuple["View", np.ndarray]:
        """The panels without their strong factors, and those factors as columns.

        They are sought in residuals filtered by 1 - rho L and, given `fit`, along the jumps.
        """


def running(x: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(x) + 1, *x.shape[1:]), x.dtype)
    np.cumsum(x, axis=0, out=sums[1:])
    return sums


def row_norms(x: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", x, x)
