"""Segmenting each panel of a source, a stretch of rows at a time."""

import itertools

import numpy as np

from jaxseg._input.sources import Source
from jaxseg._model import stitching
from jaxseg._model.estimate import Estimate
from jaxseg._model.panels import Structure
from jaxseg._model.single.method import own_changes
from jaxseg._runtime import limits
from jaxseg._runtime.progress import bar
from jaxseg._segment.measure import require_second_pass

_COPIES = 20  # of a stretch, in float64
_SAMPLE = 2**14  # values that are searched for the note
_TRACE = 0.03  # the least correlation that changes of single panels would leave
_DEPENDENT = 0.6  # a correlation too high to be their trace, which is seldom a pure AR(1)
_NEAR = 10  # rows, within which a panel's change may be a common one


def _between(splits: np.ndarray, start: int, stop: int) -> np.ndarray:
    return splits[(splits > start) & (splits < stop)] - start


def _apart(splits: np.ndarray, breaks: np.ndarray, n: int, min_size: int) -> np.ndarray:
    """Drop each change that leaves too few rows to the one before it, or to a break."""
    edges, kept = np.concatenate([[0], breaks, [n]]), [0]
    for split in np.unique(splits).tolist():
        if np.abs(edges - split).min() >= min_size and split - kept[-1] >= min_size:
            kept.append(split)
    return np.union1d(kept[1:], breaks).astype(int)


def changes(source: Source, structure: Structure, min_size: int) -> list[np.ndarray]:
    """Return each panel's changes, with the breaks among them."""
    require_second_pass(source, "changes of single panels")
    n, d, breaks = source.n, source.d, source.breaks
    if d is None:
        raise ValueError("per_panel needs an array or a file, not a stream this long")
    spans = stitching.stretches(n, d, breaks)
    size = 8 * _COPIES * d * max(stop - start for start, stop in spans)
    limits.require_memory(size, f"per_panel on {d} panels", "segment fewer panels at a time")
    common, parts = np.setdiff1d(structure.edges, breaks), []
    with bar("segmenting panels", len(spans), source.shows_progress) as shown:
        for start, stop in spans:
            panel, split = own_changes(
                source.rows(start, stop),
                None if source.weights is None else source.weights[start:stop],
                structure.terms[:, start:stop],
                _between(breaks, start, stop),
                _between(common, start, stop),
                source.genome is not None,
                1 / len(spans),
            )
            parts.append(np.array([panel, split + start]))
            shown.update(1)
    seams = itertools.pairwise(stitching.seams(spans, [part[1] for part in parts]))
    kept = [
        p[:, (p[1] > low) & (p[1] <= high)] for p, (low, high) in zip(parts, seams, strict=True)
    ]
    panel, split = np.concatenate(kept, axis=1)
    each = np.split(split[np.argsort(panel)], np.cumsum(np.bincount(panel, minlength=d))[:-1])
    return [_apart(splits, breaks, n, min_size) for splits in each]


def note(source: Source, structure: Structure, estimate: Estimate) -> tuple[str, ...]:
    """Search a few panels for clear changes of their own, if the noise shows a trace of any."""
    n, d, noise = source.n, source.d or 0, estimate.noise
    if not (noise and noise.correlation > _TRACE and d > 1 and n >= 100):
        return ()
    if noise.correlation > (_DEPENDENT / 2 if noise.serial == "AR(1)" else _DEPENDENT):
        return ()
    if not source.in_memory or source.on_device is not None:
        return ()
    stop = min(n, _SAMPLE // min(d, 16))
    y = source.rows(0, stop)[:, :: -(-d * stop // _SAMPLE)]
    common, breaks = _between(structure.edges, 0, stop), _between(source.breaks, 0, stop)
    terms, genomic = structure.terms[:, :stop], source.genome is not None
    panel, split = own_changes(y, None, terms, breaks, np.setdiff1d(common, breaks), genomic, 1e-4)
    own = np.abs(split[:, None] - structure.edges).min(axis=1, initial=n) > _NEAR
    text = "single panels have clear changes of their own; per_panel=True (--per-panel) finds them"
    return (text,) * (len(np.unique(panel[own])) > 1)
