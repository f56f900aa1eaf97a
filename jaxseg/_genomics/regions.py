"""Recurrent gains or losses: peaks of the summed amplitude, tested by cyclic shifts of each genome.

The test and the peeling of each peak are those of Walter, Nobel and Wright (2011).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxseg._runtime.route import Route

SHIFTS = 2000
LARGEST = 2.0  # log2 ratio that one sample can add
_GRID = 8192  # places to which a longer genome is rounded for its shifts
_FEWEST_FOCAL = 3  # carriers of a peak on an arm
_BROAD = 0.25  # of a chromosome: a run this long is an event of the arm


class Segments(NamedTuple):
    """The called segments of all samples, sample after sample."""

    sample: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    size: np.ndarray  # positive


class Region(NamedTuple):
    first: int
    stop: int
    carriers: np.ndarray
    p_value: float  # of so high a peak anywhere


@functools.partial(jax.jit, static_argnames="n")
def _highest(segments: Segments, shifts: Array, n: int) -> Float[Array, " shifts"]:
    def one(shift: Array) -> Array:
        first = (segments.first + shift[segments.sample]) % n
        steps = jnp.zeros(2 * n, np.float32).at[first].add(segments.size)
        totals = steps.at[first + segments.stop - segments.first].add(-segments.size).cumsum()
        return (totals[:n] + totals[n:]).max()

    return jax.lax.map(one, shifts, batch_size=max(min(2**20 // n, 50), 1))


def _null(segments: Segments, n: int) -> np.ndarray:
    """Return the highest sum of amplitudes under each shift."""
    present, sample = np.unique(segments.sample, return_inverse=True)
    more, count = ((1 << max(len(x), 64).bit_length()) - len(x) for x in (sample, present))
    first, stop = (x * min(n, _GRID) // n for x in segments[1:3])
    columns = zip((sample, first, np.maximum(stop, first + 1), segments.size), "iiif", strict=True)
    n = min(n, _GRID)
    padded = Segments(*(np.pad(x, (0, more)).astype(kind) for x, kind in columns))
    shifts = np.random.default_rng(0).integers(n, size=(SHIFTS, len(present) + count), dtype="i")
    with Route().entered():  # it is small, and a CPU adds in the same order on every run
        return np.asarray(_highest(padded, shifts, n))


def _totals(segments: Segments, n: int) -> np.ndarray:
    return np.cumsum(
        np.bincount(segments.first, segments.size, n + 1)
        - np.bincount(segments.stop, segments.size, n + 1)
    )[:n]


def _runs(segments: Segments, joined: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Number the runs of `joined` segments that touch, within a sample and a chromosome."""
    touch = (np.diff(segments.sample) == 0) & (segments.first[1:] == segments.stop[:-1])
    touch &= joined[1:] & joined[:-1] & ~np.isin(segments.first[1:], edges)
    return np.cumsum(np.append(False, ~touch))


def _events(segments: Segments, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the runs of called segments, and give each segment its run's geometric mean size."""
    runs = _runs(segments, segments.size > 0, edges)
    rows = segments.stop - segments.first
    return runs, np.exp(np.bincount(runs, rows * np.log(segments.size)) / np.bincount(runs, rows))[
        runs
    ]


def _peaks(segments: Segments, edges: np.ndarray, level: float) -> list[Region]:
    """Take the highest peak, remove its carriers' events, and go on while peaks are significant."""
    n = edges[-1]
    regions = list[Region]()
    null = None
    p_value = 0.0
    while len(np.unique(segments.sample)) > 1:
        totals = _totals(segments, n)
        peak = int(totals.argmax())
        fresh = null is None
        null = _null(segments, n) if null is None else null
        tail = (1 + np.sum(null >= totals[peak] * (1 - 1e-4))) / (SHIFTS + 1)
        if tail > level:
            if fresh:
                break
            null = None  # it may be lower without the events that were removed
            continue
        at = (segments.first <= peak) & (segments.stop > peak)
        # The region is where the sum stays within one carrier's part of the peak.
        lower = np.flatnonzero(totals < totals[peak] - 1.001 * segments.size[at].max())
        starts = np.union1d(lower + 1, edges)
        stops = np.union1d(lower, edges)
        span = int(starts[starts <= peak][-1]), int(stops[stops > peak][0])
        p_value = max(tail, p_value)
        regions.append(Region(*span, segments.sample[at], p_value))
        # The carriers' events go, but for another focal one that stands out of them.
        runs, typical = _events(segments, edges)
        high = segments.size > 2 * typical
        focal = _runs(segments, high, edges)
        kept = ~np.isin(runs, runs[at]) | (high & ~np.isin(focal, focal[at]))
        segments = Segments(*(x[kept] for x in segments))
    return regions


def _is_bump(peak: Region, arm: Region, focal: Segments) -> bool:
    """Say whether a peak stands out of an arm only by an event or two, which chance puts there."""
    is_on_arm = peak.first < arm.stop and peak.stop > arm.first
    totals = _totals(focal._replace(size=np.ones(len(focal.size))), max(peak.stop, *focal.stop, 1))
    return is_on_arm and totals[peak.first : peak.stop].max() < _FEWEST_FOCAL


def recurrent(segments: Segments, edges: np.ndarray, level: float) -> list[Region]:
    """Return the regions with a p-value up to `level`. `edges` are the chromosomes', from 0 to n.

    A focal peak on a recurrent arm would hide the arm, so broad events are then tested alone.
    """
    segments = segments._replace(size=np.minimum(segments.size, LARGEST))
    regions = _peaks(segments, edges, level)
    if not regions:
        return []
    runs, typical = _events(segments, edges)
    room = np.diff(edges)[np.searchsorted(edges, segments.first, "right") - 1]
    broad = np.bincount(runs, segments.stop - segments.first)[runs] >= _BROAD * room
    focal = Segments(*(x[~broad | (segments.size > 2 * typical)] for x in segments))
    for arm in _peaks(Segments(*(x[broad] for x in (*segments[:3], typical))), edges, level):
        on_it = [x for x in regions if x.first < arm.stop and x.stop > arm.first]
        narrower = all(2 * (x.stop - x.first) < arm.stop - arm.first for x in on_it)
        # A few long events among many short ones are only the longest of them.
        if narrower and any(2 * len(arm.carriers) > len(x.carriers) for x in on_it):
            regions = [x for x in regions if not _is_bump(x, arm, focal)] + [arm]
    return regions
