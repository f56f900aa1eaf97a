"""The data as independent components, and an account of them: the two arguments of a fit."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

WHITE = np.array([0.0, 1.0, 0.0])  # the shape of noise without serial dependence
NO_ROWS = np.zeros(0, int)
LONG = 1024  # rows, from which the noise can be measured well despite too many changes
_RESOLUTION = 1e-8  # the least noise variance, as a share of a component's squared range


def levels(steps: np.ndarray) -> np.ndarray:
    """Undo differencing along the last axis, starting from zero."""
    result = np.zeros((*steps.shape[:-1], steps.shape[-1] + 1))
    np.cumsum(steps, axis=-1, out=result[..., 1:])
    return result


def block_sums(x: np.ndarray, size: int) -> np.ndarray:
    """Sum (series, n) values over whole blocks of rows."""
    return np.einsum("ijk->ij", x[:, : x.shape[1] // size * size].reshape(len(x), -1, size))


def centred(x: np.ndarray) -> np.ndarray:
    return x - x.mean(axis=-1, keepdims=True)


def squares(x: np.ndarray) -> np.ndarray:
    """Sum the squares over the first axis."""
    return np.einsum("i...,i...->...", x, x)


@dataclasses.dataclass(frozen=True)
class Design:
    """What is known beforehand about the n rows."""

    n: int
    breaks: np.ndarray  # where a new series starts
    covariates: np.ndarray  # (p, n - 1) differences
    frequencies: tuple[float, ...] | None  # of the season, or None to look for them
    alpha: float
    home: np.ndarray = dataclasses.field(default_factory=WHITE.copy)  # the noise that costs nothing
    times: np.ndarray | None = None  # of the rows, if empty ones between them were left out
    present: np.ndarray | None = None  # panels in each row, as a share of the most in any

    def background(self, frequencies: tuple[float, ...]) -> np.ndarray:
        if self.times is None:
            return background(frequencies, self.n)
        return background(frequencies, int(self.times[-1]) + 1)[:, self.times]

    def spread(self, steps: np.ndarray) -> np.ndarray:
        """Put values for the differences at their times, with zeros for the rows left out."""
        if self.times is None:
            return steps
        result = np.zeros((*steps.shape[:-1], self.times[-1]))
        result[..., self.times[1:] - 1] = steps
        return result


@dataclasses.dataclass(frozen=True)
class Component:
    """Series that share one noise model: a factor, a single panel, or a pool of many."""

    steps: np.ndarray  # (series, n - 1) differences between rows
    panels: float  # the most independent panels that they can be worth
    restarts: np.ndarray  # (n - 1,) the share of them that enters or leaves a long gap
    chosen_from: float = 1.0  # how many panels this one was picked from
    home: np.ndarray | None = None
    reluctance: float = 0.0  # the added cost of any other noise than `home`
    floor: float = 0.0  # of its noise variance

    @functools.cached_property
    def levels(self) -> np.ndarray:
        return levels(self.steps)


@dataclasses.dataclass(frozen=True, eq=False)
class Components:
    """Components side by side. Arrays have one row for each."""

    design: Design
    batches: tuple[np.ndarray, ...]  # (series, components, n - 1): each pool, then all the rest
    levels: tuple[np.ndarray, ...]  # each component's series, (series, n)
    panels: np.ndarray
    restarts: np.ndarray
    chosen_from: np.ndarray
    home: np.ndarray
    reluctance: np.ndarray
    floor: np.ndarray  # of the noise variance
    effective: np.ndarray  # independent panels
    variance: np.ndarray  # of each row, relative to the mean
    weight: np.ndarray  # below 1 where a row is quieter than `variance` admits
    kurtosis: np.ndarray  # in excess of the normal distribution's

    @classmethod
    def of(cls, design: Design, parts: Sequence[Component]) -> Self:
        pools = [part for part in parts if len(part.steps) > 1]
        singles = [part for part in parts if len(part.steps) == 1]
        batches = [part.steps[:, None] for part in pools]
        batches += [np.stack([part.steps for part in singles], axis=1)] if singles else []
        parts, count = pools + singles, len(parts)
        ranges = np.array([squares(np.ptp(part.levels, axis=1)) for part in parts])
        panels = np.array([part.panels for part in parts], float)
        return cls(
            design,
            tuple(batches),
            tuple(part.levels for part in parts),
            panels,
            np.array([part.restarts for part in parts]),
            np.array([part.chosen_from for part in parts], float),
            np.array([design.home if part.home is None else part.home for part in parts]),
            np.array([part.reluctance for part in parts]),
            np.maximum(_RESOLUTION * ranges, [max(part.floor, 1e-20) for part in parts]),
            panels,
            np.ones((count, design.n)),
            np.ones((count, design.n)),
            np.zeros(count),
        )

    def __len__(self) -> int:
        return len(self.panels)

    @functools.cached_property
    def spans(self) -> list[slice]:
        """The components of each batch."""
        stops = np.cumsum([batch.shape[1] for batch in self.batches])
        return [slice(stop - b.shape[1], stop) for stop, b in zip(stops, self.batches, strict=True)]

    @functools.cached_property
    def members(self) -> np.ndarray:
        """The component of each series."""
        return np.repeat(np.arange(len(self)), list(map(len, self.levels)))

    def steps(self, at: np.ndarray | slice) -> np.ndarray:
        """Return some differences of every series."""
        picked = (batch[..., at] for batch in self.batches)
        return np.concatenate([x.reshape(len(x) * x.shape[1], *x.shape[2:]) for x in picked])

    @functools.cached_property
    def selection(self) -> np.ndarray:
        """What each component pays for having been picked: (components, 1)."""
        return np.log(self.chosen_from)[:, None]

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def edges(self, changes: np.ndarray) -> np.ndarray:
        return np.sort(np.concatenate([[0, self.design.n], self.design.breaks, changes])).astype(
            int
        )

    def account(self, changes: np.ndarray = NO_ROWS, outliers: np.ndarray = NO_ROWS) -> "Account":
        """Return the plainest account with these changes."""
        frequencies = self.design.frequencies or ()
        terms = np.ones((len(self), 1 + len(frequencies)), bool)
        terms[:, 0] = False
        return Account(self.home, changes, outliers, frequencies, terms)


@dataclasses.dataclass(frozen=True, eq=False)
class Account:
    """One explanation of the data. The sizes of its terms are integrated out."""

    shapes: np.ndarray  # of each component's noise
    changes: np.ndarray
    outliers: np.ndarray
    frequencies: tuple[float, ...]
    terms: np.ndarray  # whether each component has the trend, and each frequency

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def without_trend(self) -> Self:
        return self.but(terms=self.terms & (np.arange(self.terms.shape[1]) > 0))


@functools.lru_cache(4)
def background(frequencies: tuple[float, ...], n: int) -> np.ndarray:
    """Return a line, then a cosine and a sine for each frequency: (terms, n)."""
    rows = np.arange(n)
    waves = (wave(2 * np.pi * f * rows) for f in frequencies for wave in (np.cos, np.sin))
    return np.array([rows / n, *waves])
