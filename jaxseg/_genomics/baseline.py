"""The scale that copy numbers are written on, and so the level that is neither gain nor loss."""

import math
from numbers import Real
from typing import Literal, NamedTuple, get_args

import numpy as np

from jaxseg._input.options import option
from jaxseg._input.sources import Source

Scale = Literal["log_ratio", "ratio", "copies", "counts", "median"]
_LEVELS = {"log_ratio": 0.0, "ratio": 1.0, "copies": 2.0, "counts": None, "median": None}
_WORDS = {
    "log_ratio": "log ratios",
    "ratio": "ratios",
    "copies": "copy numbers",
    "counts": "counts",
}
_SAMPLE = 2**20  # values that are looked at
_UNCENTRED = 0.2  # the median log ratio from which half of a genome is called
_NEAR = 1.33  # the factor by which a typical value may miss the 1 of ratios or the 2 of copies


class Baseline(NamedTuple):
    """A level of None means each sample's own median, as depths differ."""

    level: float | None = 0.0
    is_log: bool = True
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "each sample's median" if self.level is None else f"{self.level:g}"


def check(given: object) -> None:
    if isinstance(given, Real) and not isinstance(given, bool) and 0 <= float(given) < math.inf:
        return
    if given is not None and not (isinstance(given, str) and given in _LEVELS):
        raise ValueError(
            f"baseline must be one of {', '.join(get_args(Scale))}, or the positive level that is "
            f"neither gain nor loss, got {given!r}"
        )


def _recognised(samples: list[np.ndarray]) -> Scale:
    if not samples or np.mean((values := np.concatenate(samples)) < 0) > 0.01:
        return "log_ratio"
    typical = np.median([np.median(x) for x in samples])
    is_whole = np.mean(values == np.round(values)) > 0.8
    if is_whole and np.mean(np.diff(values) == 0) < 0.85:  # called copies come in long runs
        return "counts"
    if 1 / _NEAR < typical < _NEAR:
        return "ratio"
    if 2 / _NEAR < typical < 2 * _NEAR:
        return "copies"
    return "counts" if typical > 0 and (typical > 1 or values.min() >= 0) else "log_ratio"


def of(source: Source, given: Scale | float | None) -> Baseline:
    """Return the baseline that was given, or else the one that a genome's values show."""
    if given is not None:
        level = _LEVELS[given] if isinstance(given, str) else float(given)
        baseline = Baseline(level, level == 0 or given == "median")
        return baseline._replace(notes=(f"gains and losses are judged against {baseline}",))
    if source.genome is None or not source.repeatable:
        return Baseline()
    columns = next(source.read(max(_SAMPLE // source.n, 1))).T
    samples = [x for x in (column[np.isfinite(column)] for column in columns) if len(x) > 1]
    scale, medians = _recognised(samples), np.array([np.median(x) for x in samples])
    baseline = Baseline(_LEVELS[scale], scale == "log_ratio")
    notes = [
        f"the values look like {_WORDS[scale]}, so gains and losses are judged against "
        f"{baseline}; baseline (--baseline) sets another"
    ]
    if baseline.is_log and len(off := medians[np.abs(medians) > _UNCENTRED]):
        notes.append(
            f"the log ratios of {len(off):,} of {len(medians):,} samples do not seem centred, with "
            f"medians as far as {off[np.abs(off).argmax()]:+.2f}, so most of their genome is "
            f"called; {option('baseline', 'median')} judges each against its own median"
        )
    return baseline._replace(notes=tuple(notes))
