"""The scale that copy numbers are written on, and so the level that is neither gain nor loss."""

import math
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from jaxseg._input import floors
from jaxseg._input.options import option
from jaxseg._input.sources import Source

Scale = Literal["log_ratio", "ratio", "copies", "counts", "median"]
_LEVELS = {"log_ratio": 0.0, "ratio": 1.0, "copies": 2.0, "counts": None, "median": None}
_WORDS = {
    "log_ratio": "log ratios",
    "ratio": "ratios",
    "copies": "copy numbers",
    "counts": "counts",
    "fractions": "fractions, as of methylation, and no copy numbers",
}
_SAMPLE = 2**20  # values that are looked at
_UNCENTRED = 0.2  # the median log ratio from which half of a genome is called
_NEAR = 1.33  # the factor by which a typical value may miss the 1 of ratios or the 2 of copies
_MOST_COPIES = 6  # that a whole genome has
_SPARSE = 0.2  # the share of zeros, from which no transform evens the noise
_LEAST_RATIO = 2.0**-10  # stands for no signal at all, which has no logarithm

Noise = Literal["log", "ratio", "counts", "sparse", "plain"]  # which transform makes it even


class Baseline(NamedTuple):
    """A level of None means each sample's own median, as depths differ."""

    level: float | None = 0.0
    is_log: bool = True  # whether a change adds to the values, and does not multiply them
    notes: tuple[str, ...] = ()
    scale: str = "log_ratio"
    noise: Noise = "plain"
    unit: float = 1.0  # of a difference, which for percentages is 100

    def __str__(self) -> str:
        return "each sample's median" if self.level is None else f"{self.level:g}"

    @property
    def has_copies(self) -> bool:
        return self.scale != "fractions"

    def level_of(self, edges: np.ndarray, means: np.ndarray) -> float:
        """A sample's median is that of its segments' means. That of small counts is too coarse."""
        if self.level is not None:
            return self.level
        is_seen = means > (-np.inf if self.is_log else 0)
        if not is_seen.any():
            return np.nan
        order = np.argsort(means[is_seen])
        rows = np.cumsum(np.diff(edges)[is_seen][order])
        return float(means[is_seen][order][np.searchsorted(rows, rows[-1] / 2)])

    def log_ratios(self, values: np.ndarray, level: Any) -> np.ndarray:
        if self.is_log:
            return (values - level) / self.unit
        return np.log2(np.maximum(values / level, _LEAST_RATIO))

    def values(self, log_ratios: np.ndarray, level: Any) -> np.ndarray:
        return level + self.unit * log_ratios if self.is_log else level * np.exp2(log_ratios)


def check(given: object) -> None:
    if isinstance(given, Real) and not isinstance(given, bool) and 0 <= float(given) < math.inf:
        return
    if given is not None and not (isinstance(given, str) and given in _LEVELS):
        raise ValueError(
            f"baseline must be one of {', '.join(get_args(Scale))}, or the positive level that is "
            f"neither gain nor loss, got {given!r}"
        )


def _recognised(values: np.ndarray, medians: np.ndarray) -> str:
    if not len(values) or np.mean(values < 0) > 0.01:
        return "log_ratio"
    typical = np.median(medians)
    is_whole = np.mean(values == np.round(values)) > 0.8
    # Called copies come in long runs, and so do sparse counts, but only at zero.
    is_repeated = (np.diff(values) == 0)[values[1:] != 0]
    is_in_runs = not len(is_repeated) or is_repeated.mean() > 0.85
    if not is_in_runs and floors.fraction_unit(values):
        return "fractions"
    if is_whole and not is_in_runs:
        return "counts"
    if 1 / _NEAR < typical < _NEAR:
        return "ratio"
    if 2 / _NEAR < typical < 2 * _NEAR or (is_whole and 2 < typical <= _MOST_COPIES):
        return "copies"
    is_positive = values.min() >= 0 and (typical > 0 or not is_in_runs)
    return "counts" if typical > 1 or is_positive else "log_ratio"


def _noise(values: np.ndarray, is_log: bool) -> Noise:
    if is_log or not len(values):
        return "log"
    if np.mean(values == 0) > _SPARSE:
        return "sparse"
    return "counts" if values.min() >= 0 and np.all(values == np.round(values)) else "ratio"


def of(source: Source, given: Scale | float | None) -> Baseline:
    """Return the baseline that was given, or else the one that a genome's values show."""
    baseline = Baseline()
    if given is not None:
        level = _LEVELS[given] if isinstance(given, str) else float(given)
        scale: str = (
            given if isinstance(given, str) else "copies" if 2 <= given <= _MOST_COPIES else "ratio"
        )
        baseline = Baseline(level, level == 0 or given == "median", scale=scale)
        baseline = baseline._replace(notes=(f"gains and losses are judged against {baseline}",))
    if source.genome is None or not source.repeatable:
        return baseline
    columns = next(source.read(max(_SAMPLE // source.n, 1))).T
    samples = [x for x in (column[np.isfinite(column)] for column in columns) if len(x) > 1]
    values = np.concatenate([[], *samples])
    if given is not None:
        return baseline._replace(noise=_noise(values, baseline.is_log))

    medians = np.array([np.median(x) for x in samples])
    scale = _recognised(values, medians)
    if scale == "fractions":
        baseline = Baseline(None, scale=scale, unit=floors.fraction_unit(values))
    else:
        is_log = scale == "log_ratio"
        are_called = scale == "copies" and np.all(medians % 1 == 0)
        level = float(np.median(medians).round()) if are_called else _LEVELS[scale]
        baseline = Baseline(level, is_log, scale=scale, noise=_noise(values, is_log))
    notes = [
        f"the values look like {_WORDS[scale]}, so gains and losses are judged against "
        f"{baseline}; baseline (--baseline) sets another"
    ]
    off = medians[np.abs(medians) > _UNCENTRED]
    if scale == "log_ratio" and len(off):
        notes.append(
            f"the log ratios of {len(off):,} of {len(medians):,} samples do not seem centred, with "
            f"medians as far as {off[np.abs(off).argmax()]:+.2f}, so most of their genome is "
            f"called; {option('baseline', 'median')} judges each against its own median"
        )
    return baseline._replace(notes=tuple(notes))
