"""What a method finds, before labels and the panels' own results are attached."""

import dataclasses
import statistics
from collections.abc import Callable

import numpy as np

from jaxseg._detect.inference import Kind


@dataclasses.dataclass(frozen=True)
class Noise:
    """The noise that the default method found between the changes.

    Attributes:
        serial: The dependence along positions once factors are removed, such as "AR(1)".
        correlation: The correlation of neighbouring positions under that model.
        n_factors: How many strong common factors the noise has.
        effective_panels: How many independent panels the rest are worth.
    """

    serial: str
    correlation: float
    n_factors: int
    effective_panels: float

    def __str__(self) -> str:
        factors = f"{self.n_factors or 'no'} common factor{'s' * (self.n_factors != 1)}"
        return (
            f"{self.serial} (neighbours correlate {self.correlation:+.2f}), {factors}, "
            f"{self.effective_panels:,.0f} effective panels"
        )


@dataclasses.dataclass(frozen=True)
class Request:
    """What the default method is asked for."""

    count: int | None = None
    alpha: float = 0.05
    min_size: int = 2
    confidence: float = 0.95
    change: Kind = "mean"
    fdr: float = 0.05
    covariates: np.ndarray | None = None  # (p, n)
    periods: tuple[float, ...] | None = None  # None to look for them
    trend: bool = True  # whether to look for one
    times: np.ndarray | None = None  # (n,) in ticks, unless each row is one tick after the last
    tick: float | None = None  # in seconds, if the rows are dated
    at: np.ndarray | None = None  # change points that were named in advance
    is_compiled: bool = False  # whether the network runs on the default device, and not in NumPy
    derived: str | None = None  # what changes, if the panels were made to show it in their means

    @property
    def subject(self) -> str:
        """What changes, as the user put it."""
        return self.derived or self.change

    @property
    def normal_quantile(self) -> float:
        """The standard errors that a two-sided interval reaches."""
        return statistics.NormalDist().inv_cdf((1 + self.confidence) / 2)


@dataclasses.dataclass(frozen=True)
class Estimate:
    change_points: np.ndarray  # without the breaks that were given
    n_panels: int
    statistic: Callable[[], np.ndarray]
    notes: tuple[str, ...] = ()
    penalty: float | None = None
    weights_fell_back: bool = False
    path: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None
    p_value: float | None = None
    drift_p_value: float | None = None
    p_values: np.ndarray | None = None
    confidence_sets: list[np.ndarray] | None = None
    noise: Noise | None = None
    candidate: int | None = None  # the best split, where none is significant
    outlier_rows: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    trend: bool = False
    periods: tuple[float, ...] = ()
    frequencies: tuple[float, ...] = ()
