"""A result made of segments that were read, and not found: for calls, regions and genes."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxseg._fits.estimate import Estimate, Request
from jaxseg._genomics import baseline
from jaxseg._genomics.profiles import Profile
from jaxseg._input import sources
from jaxseg._input.options import ReadOptions
from jaxseg._output.findings import Findings
from jaxseg._segment import cohort, measure

if TYPE_CHECKING:
    import polars as pl


def _profile(segments: "pl.DataFrame", breaks: np.ndarray, n: int) -> Profile:
    """What lies between a sample's segments is a segment without values."""
    first, stop, counts, means = segments.select("first", "stop", "count", "mean").to_numpy().T
    stop = np.minimum(stop, np.append(first[1:], n))
    edges = np.unique([0, *first, *stop, *breaks, n]).astype(int)
    given = np.searchsorted(first, edges[:-1], "right") - 1
    is_given = (given >= 0) & (edges[:-1] < stop[given]) & ~np.isnan(means[given])
    rows = np.diff(edges)
    counts = np.nan_to_num(counts[given] * rows / np.maximum(stop - first, 1)[given], nan=-1)
    counts = np.where(counts < 0, rows, np.ceil(counts).clip(1)).astype(int) * is_given
    unknown = np.full(len(rows), np.nan)
    return Profile(
        edges, np.where(is_given, means[given], np.nan), counts, rows[:0], unknown, np.nan
    )


def _blocks(profiles: Sequence[Profile], width: int) -> Iterator[np.ndarray]:
    for first in range(0, len(profiles), width):
        each = profiles[first : first + width]
        yield np.column_stack(
            [np.repeat(profile.means, np.diff(profile.edges)) for profile in each]
        )


def source_of(
    paths: Sequence[Path], options: dict[str, Any]
) -> tuple[sources.Source, list[Profile]]:
    from jaxseg._input.formats import segments  # Polars is slow to import

    panel, each = segments.read(paths, ReadOptions.of(options))
    if panel.genome is None:
        raise ValueError("segments lie on chromosomes; leave out chromosomes=False")
    n = len(panel.values)
    profiles = [_profile(sample, panel.genome.breaks, n) for sample in each]
    source = sources.Source(n, len(each), np.dtype(float), functools.partial(_blocks, profiles))
    notes = ("the segments are as they were given, and have no standard errors",)
    source = dataclasses.replace(sources.labelled(source, panel), notes=notes, paths=tuple(paths))
    return source, profiles


def findings(
    paths: Sequence[Path], options: dict[str, Any], given: cohort.Given, request: Request
) -> Findings:
    source, profiles = source_of(paths, options)
    normals = cohort.normals_of(given.normals, source)
    # The values of a list of events alone do not show their scale.
    covered = np.mean([np.diff(x.edges) @ (x.counts > 0) / source.n for x in profiles])
    has_neutral = covered > 0.8 and len(source.breaks) >= 9
    scale: Any = "log_ratio" if given.baseline is None and not has_neutral else given.baseline
    screen = cohort.screen(source, baseline.of(source, scale), given, normals)
    source = dataclasses.replace(source, paths=source.paths + given.files)
    estimate = Estimate(np.zeros(0, int), len(profiles), np.zeros(source.n - 1).copy)
    second_pass = functools.partial(measure.measure, around=None, folder=None)
    return Findings("given", request, estimate, source, second_pass, profiles, screen)
