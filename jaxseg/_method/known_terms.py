"""Checking the covariates and periods that a user gives."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxseg._core.terms import elapsed
from jaxseg._fits.estimate import Request
from jaxseg._genomics import bins
from jaxseg._input.sources import Source
from jaxseg._method import timing
from jaxseg._runtime import checks

MOST_COVARIATES = 64


def _is_name(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _is_file(name: Any) -> bool:
    return isinstance(name, os.PathLike) or ("." in name and os.path.isfile(name))


def as_reading_options(
    options: dict[str, Any], covariates: Any, times: Any
) -> tuple[dict[str, Any], Any, Any]:
    """Move the covariates and the times into the reading options, where they name columns."""
    names = [covariates] if isinstance(covariates, str | os.PathLike) else covariates
    if isinstance(names, list | tuple) and names and all(map(_is_name, names)):
        covariates = [Path(x) for x in names if _is_file(x)] or None
        columns = [x for x in names if not _is_file(x)]
        if columns:
            options = options | {"covariates": columns}
    if isinstance(times, str):
        options = options | {"position": times}
        times = None
    return options, covariates, times


def _columns(values: Any, n: int) -> dict[str, np.ndarray]:
    if isinstance(values, Mapping):
        return {
            f"{name} {i}" if i else str(name): column
            for name, x in values.items()
            for i, column in enumerate(_columns(x, n).values())
        }
    names = getattr(values, "columns", None)
    x = np.asarray(checks.numbers(values, "covariates"), float)
    if x.ndim not in (1, 2) or len(x) != n:
        raise ValueError(
            f"covariates has shape {x.shape}, and the data has {n} positions; give one value for "
            f"each position, as ({n},) or ({n}, p)"
        )
    x = x.reshape(n, -1)
    names = [f"covariate {i}" for i in range(x.shape[1])] if names is None else names
    return dict(zip(map(str, names), x.T, strict=True))


def _track(path: Any, source: Source, name: str | None = None) -> tuple[str, np.ndarray]:
    """Read a file on any bins, and return its name and its means over the source's."""
    from jaxseg._input.formats import files  # Polars is slow to import

    if source.genome is None:
        raise ValueError(f"the covariate {path} needs data with a chromosome column; give values")
    own_name, intervals, values = files.track(Path(path))
    name = name or own_name
    if name in ("gc", "mappability"):
        values = np.where(values < 0, np.nan, values)
    return name, bins.averaged(source.genome, intervals, values, f"the covariate {path}")


def named(values: Any, source: Source) -> dict[str, np.ndarray]:
    """Return the table's covariates, and any that were given in the order of the input's rows."""
    tracks = []
    if isinstance(values, list) and all(map(_is_name, values)):
        tracks = [_track(path, source) for path in values]
        values = None
    elif isinstance(values, Mapping):
        tracks = [_track(x, source, str(name)) for name, x in values.items() if _is_name(x)]
        values = {name: x for name, x in values.items() if not _is_name(x)}
    if len(dict(tracks)) < len(tracks):
        raise ValueError("two files of covariates have one name; give a dict of names and files")
    given = {} if values is None else _columns(values, source.n)
    order = slice(None) if source.order is None else source.order
    return source.covariates | {name: x[order] for name, x in given.items()} | dict(tracks)


def _covariates(
    covariates: dict[str, np.ndarray], n: int
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the covariates with their gaps filled, and notes on what was done."""
    notes = []
    basis = np.zeros((0, n))
    checks.whole(len(covariates), "the number of covariates", 0, MOST_COVARIATES)
    for name, x in covariates.items():
        seen = ~np.isnan(x)
        if np.isinf(x).any() or not seen.any():
            raise ValueError(f"{name} is empty or has an infinite value; leave it out, or use NaN")
        if not seen.all():
            covariates[name] = np.interp(np.arange(n), np.flatnonzero(seen), x[seen])
            notes.append(f"{name} has {np.sum(~seen):,} missing values, which were interpolated")
        centred = covariates[name] - covariates[name].mean()
        left = centred - centred @ basis.T @ basis
        if np.ptp(covariates[name]) == 0 or np.linalg.norm(left) <= 1e-6 * np.linalg.norm(centred):
            notes.append(f"{name} is constant or collinear with the others, so it adds nothing")
            covariates[name] = np.zeros(n)  # or it would take a share of the others' coefficients
        else:
            basis = np.vstack([basis, left / np.linalg.norm(left)])
    return covariates, notes


def _periods(period: Any, span: float, tick: float | None) -> tuple[float, ...] | None:
    if period is None:
        return None
    values = np.ravel(checks.numbers(timing.in_rows(period, tick), "period")).astype(float)
    values = values[values != 0]
    if not ((values >= 2) & (values <= span / 2)).all():
        raise ValueError(
            f"each period must be from 2 to {span / 2:g} rows, half of the series, not {period}; "
            "0 turns the season off"
        )
    return tuple(values.tolist())


def resolved(
    source: Source, request: Request, covariates: Any, period: Any
) -> tuple[Source, Request]:
    """Return the source with all its covariates, and the request with their values."""
    known, notes = _covariates(named(covariates, source), source.n)
    in_time = not (source.is_genome or len(source.breaks))  # a genome has no trend or season
    span = np.ptp(elapsed(request.times, source.n)) + 1
    periods = _periods(0 if period is None and not in_time else period, span, request.tick)
    values = np.array(list(known.values())) if known else None
    return (
        dataclasses.replace(source, covariates=known, notes=(*source.notes, *notes)),
        dataclasses.replace(request, covariates=values, periods=periods, trend=in_time),
    )
