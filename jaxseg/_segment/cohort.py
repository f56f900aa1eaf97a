"""Reading what a user gives beside a cohort's values: normals, alleles, genes, sex and masks."""

import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxseg._genomics import bins, correction, genes, sex
from jaxseg._genomics.baseline import Baseline
from jaxseg._genomics.correction import Normals
from jaxseg._genomics.screen import Screen
from jaxseg._input.inputs import open_source
from jaxseg._input.panel import bare, listing
from jaxseg._input.sources import Source
from jaxseg._method import stitching
from jaxseg._output import region
from jaxseg._runtime import checks

_BAF = r"(?i)[\W_]+(baf|b[\W_]?allele[\W_]?freq\w*)$|^baf[\W_]+"


class Given(NamedTuple):
    """The arguments of `segment` that are about copy numbers."""

    baseline: Any = None
    baf: Any = None
    normals: Any = None
    sex: Any = None
    genes: Any = None
    exclude: Any = None
    per_panel: bool = False
    waves: bool = True

    @property
    def files(self) -> tuple[Path, ...]:
        return files_in(self.baf, self.normals, self.genes, self.exclude)


def _listed(given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        return list(given.values())
    return list(given) if isinstance(given, list | tuple | range) else [given]


def files_in(*given: Any) -> tuple[Path, ...]:
    """Return the files among these arguments, which no output may replace."""
    each = (x for item in given for x in _listed(item))
    return tuple(Path(x) for x in each if isinstance(x, str | os.PathLike) and os.path.exists(x))


def _alongside(data: Any, source: Source, name: str) -> tuple[np.ndarray, list[str] | None]:
    """Read other values on the same rows, and return them in the source's order, with any names."""
    other = open_source(data, {})
    values = other.load(2, name)
    ours = source.genome
    theirs = other.genome
    if ours and theirs and ours.start is not None and theirs.start is not None:
        sites = [list(zip(map(bare, x.chromosome), x.start, strict=True)) for x in (ours, theirs)]  # type: ignore[arg-type]
        if sites[0] != sites[1]:
            index = dict(zip(sites[1], itertools.count()))
            rows = np.array([index.get(site, -1) for site in sites[0]])
            if np.sum(rows >= 0) < min(len(rows), len(values)) / 2:
                raise ValueError(
                    f"{name} has other bins than the data; make both with the same ones"
                )
            values = np.where(rows[:, None] >= 0, values[rows], np.nan)
    elif len(values) != source.n:
        raise ValueError(
            f"{name} has {len(values)} rows and the data {source.n}; give the same rows"
        )
    elif source.order is not None and other.order is None:
        values = values[source.order]
    checks.require_finite(values, allow_nan=True)
    return values, None if other.names is None else list(map(str, other.names))


def _baf(given: Any, source: Source) -> np.ndarray | None:
    if given is None:
        return source.baf
    values, names = _alongside(given, source, "baf")
    columns = {re.sub(_BAF, "", name): column for column, name in enumerate(names or ())}
    samples = list(map(str, source.names or ()))
    if samples and columns.keys() >= set(samples):
        values = values[:, [columns[name] for name in samples]]
    if values.shape[1] != source.d:
        raise ValueError(
            f"baf has {values.shape[1]} samples and the data {source.d}; give one each"
        )
    if np.any(np.abs(values - 0.5) > 0.75):
        raise ValueError("baf has values far outside 0 to 1; give fractions, with NaN for no value")
    return values


def _unpaired(given: Any, source: Source, names: list[str]) -> Normals:
    """Samples of other data that have a panel's name are that panel's own normal."""
    is_text = len(getattr(given, "shape", ())) == 1 and all(isinstance(x, str) for x in given)
    wanted = list(given) if is_text else _listed(given)
    if all(isinstance(x, str | int | os.PathLike) for x in wanted):
        given = list(map(str, wanted))
        unknown = [x for x in given if x not in names]
        if given and not unknown:
            panels = tuple(map(names.index, given))
            spans = stitching.stretches(source.n, len(names), source.breaks[:0], overlap=0)
            return Normals(np.vstack([source.rows(*span)[:, panels] for span in spans]), panels)
    try:
        values, theirs = _alongside(given, source, "normals")
    except FileNotFoundError:
        raise ValueError(
            f"the normals {listing(unknown)} are no files, nor among the samples {listing(names)}"
        ) from None
    is_named = theirs is not None and source.names is not None
    pairs = [(names.index(x), i) for i, x in enumerate(theirs or ()) if is_named and x in names]
    return Normals(values, pairs=tuple(pairs))


def normals_of(given: Any, source: Source) -> Normals | None:
    if given is None:
        return None
    names = list(map(str, range(source.d or 0) if source.names is None else source.names))
    if not isinstance(given, Mapping):
        return _unpaired(given, source, names)
    unknown = [x for x in given if str(x) not in names]
    if unknown:
        raise ValueError(f"normals pairs {listing(unknown)}, but the samples are {listing(names)}")
    distinct = list(dict.fromkeys(map(str, given.values())))
    normals = _unpaired(distinct, source, names)
    if normals.values.shape[1] != len(distinct):
        raise ValueError("each tumour's own normal must be one sample, or a file of one")
    pairs = ((names.index(str(a)), distinct.index(str(b))) for a, b in given.items())
    return normals._replace(pairs=tuple(pairs))


def genes_of(source: Source, bed: Any) -> genes.Genes | None:
    if source.genome is None:
        return None
    if bed is None:
        return genes.of_labels(source.genome)
    from jaxseg._input.formats.annotations import intervals

    return genes.of_intervals(source.genome, intervals(Path(bed)))


def without_excluded(source: Source, given: Any) -> Source:
    """Make the bins in BED files, and in regions such as "chr6:28M-34M", missing."""
    if given is None:
        return source
    if source.genome is None:
        raise ValueError("exclude needs a table with a chromosome column; leave it out")
    from jaxseg._input.formats.annotations import intervals

    is_excluded = np.zeros(source.n, bool)
    for one in _listed(given):
        if (
            isinstance(one, os.PathLike)
            or os.path.exists(one)
            or str(one).endswith((".bed", ".gz"))
        ):
            is_excluded |= bins.are_covered(source.genome, intervals(Path(one), False), str(one))
        else:
            first, stop, _ = region.parse(one, source.n, source.genome, None)
            is_excluded[first:stop] = True
    return correction.without(source, is_excluded, "lies in an excluded region")


def screen(source: Source, baseline: Baseline, given: Given, normals: Normals | None) -> Screen:
    """Gather what was given about a cohort, and what its values show."""
    if source.genome is None and (given.genes is not None or given.sex is not None):
        raise ValueError("sex and genes need a table with a chromosome column; leave them out")
    return Screen(
        baseline=baseline,
        karyotype=sex.karyotype(source, baseline, given.sex) if source.genome else None,
        genes=genes_of(source, given.genes),
        baf=_baf(given.baf, source),
        normal_panels=normals.panels if normals else (),
    )
