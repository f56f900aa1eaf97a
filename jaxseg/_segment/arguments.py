"""Checking the arguments of `segment`, and opening its data."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, cast

import numpy as np
from jax.sharding import Mesh

from jaxseg._detect.derived import CHANGES, DERIVED, Change
from jaxseg._detect.inference import Kind
from jaxseg._fits.estimate import Request
from jaxseg._fits.winsorize import winsorized
from jaxseg._input.inputs import open_source, paths_in
from jaxseg._input.options import holds_segments
from jaxseg._input.sources import Source
from jaxseg._method.accumulate import Opened
from jaxseg._runtime import checks, files, sharding
from jaxseg._runtime.cores import require_own_threads
from jaxseg._runtime.route import Device, Route, choose
from jaxseg._segment import measure
from jaxseg._summary.summary import Summary, contents, is_saved

_TAKES = {
    "auto": (
        "at",
        "min_size",
        "change",
        "covariates",
        "period",
        "per_panel",
        "times",
        "average_repeats",
    ),
    "cusum": ("weights", "min_size"),
    "lasso": ("weights", "penalty", "solver"),
    "lars": ("weights",),
    "least_squares": ("min_size", "candidates", "penalty"),
}
_STEPS_PER_VALUE = 256  # of least squares, in the time that the pass over wide data takes for one
METHODS = tuple(_TAKES)


def chosen_method(
    method: str, request: Request, given: dict[str, Any], flags: dict[str, bool]
) -> str:
    """Return the method to run, once it is known to take all that is given or switched on."""
    checks.choice(method, "method", METHODS)
    n_changes = request.count
    named = {name for name, x in given.items() if x is not None}
    named |= {name for name, is_on in flags.items() if is_on}
    if {"per_panel", "change"} <= named:
        raise ValueError(
            f"per_panel finds changes of mean, not of {request.subject}; leave one of them out"
        )
    if method == "auto" and named & {"weights", "penalty"}:
        method = "cusum" if n_changes in (None, 1) and "penalty" not in named else "lasso"
    unused = sorted(named - set(_TAKES[method]))
    if unused:
        takers = " or ".join(f'"{name}"' for name, takes in _TAKES.items() if unused[0] in takes)
        raise ValueError(f'method="{method}" does not take {unused[0]}; that is for {takers}')
    if method == "cusum" and n_changes not in (None, 0, 1):
        raise ValueError(
            f'method="cusum" finds one change; for {n_changes} use "auto" or "least_squares"'
        )
    if method in ("lasso", "least_squares") and (n_changes is None) == ("penalty" not in named):
        raise ValueError(f'method="{method}" needs either n_changes or penalty, and not both')
    if method == "lars" and n_changes is None:
        raise ValueError(
            f'method="{method}" needs n_changes; method="auto" chooses the number itself'
        )
    return method


def _share(value: float, name: str) -> float:
    return float(checks.scalar(value, name, lambda x: (x > 0) & (x < 1), "between 0 and 1"))


def request(
    n_changes: int | None, change: Change, alpha: float, confidence: float, fdr: float
) -> Request:
    checks.choice(change, "change", CHANGES)
    is_derived = change in DERIVED
    return Request(
        count=None if n_changes is None else checks.whole(n_changes, "n_changes", 0),
        alpha=_share(alpha, "alpha"),
        confidence=_share(confidence, "confidence"),
        change="mean" if is_derived else cast(Kind, change),
        derived=change if is_derived else None,
        fdr=_share(fdr, "fdr"),
    )


def output_folder(path: files.PathArg | None, source: Source) -> Path | None:
    if path is None:
        return None
    Path(path).mkdir(parents=True, exist_ok=True)
    for name in measure.FILES:
        files.check_output(Path(path) / name, (), source.paths)
    return Path(path)


def with_min_size(request: Request, min_size: int | None, method: str, source: Source) -> Request:
    if min_size is None:
        min_size = 2 if method == "auto" and request.count is None and source.n > 3 else 1
    min_size = checks.whole(min_size, "min_size", 1, source.n)
    wanted = int(method == "cusum") if request.count is None else request.count
    checks.change_count(wanted, np.diff([0, *source.breaks, source.n]), min_size)
    return dataclasses.replace(request, min_size=min_size)


def with_places(request: Request, at: Any, source: Source) -> Request:
    if at is None:
        return request
    if request.count is not None:
        raise ValueError("at names the changes, so n_changes does not apply; leave one of them out")
    rule = f"numbers of rows before a change, from 1 to {source.n - 1}"
    points = checks.values(at, "at", lambda u: (u >= 1) & (u < source.n) & (u % 1 == 0), rule)
    return dataclasses.replace(request, at=np.setdiff1d(points, source.breaks).astype(int))


def files_of_segments(data: Any, options: dict[str, Any], mesh: Mesh | None) -> list[Path]:
    paths = [] if mesh or "value" in options else paths_in(data)
    return paths if all(map(holds_segments, paths)) else []


def refuse_for_segments(given: dict[str, Any], method: str, change: str) -> None:
    named = [name for name, x in given.items() if x is not None]
    named += ["method"] * (method != "auto") + ["change"] * (change != "mean")
    if named:
        raise ValueError(f"the file holds segments, so {named[0]} does not apply; leave it out")


def open_data(
    data: Any, options: dict[str, Any], winsorize: float | None, mesh: Mesh | None, progress: bool
) -> Opened:
    require_own_threads()
    winsorize = None if winsorize is False else winsorize
    paths = sharding.agreed(lambda: paths_in(data), mesh)
    if paths and all(map(is_saved, paths)):
        data = functools.reduce(Summary.merge, map(Summary.load, paths))
    if isinstance(data, Summary):
        if options or winsorize is not None:
            raise TypeError(
                "a summary has been read already, so reading options and winsorize do not apply"
            )
        opened = contents(data)
        source = dataclasses.replace(opened.source, paths=tuple(paths))
        return dataclasses.replace(opened, source=source)
    source = sharding.agreed(lambda: open_source(data, options, progress), mesh)
    if winsorize is not None:
        limit = float(checks.scalar(winsorize, "winsorize", checks.is_positive, "positive"))
        limit = 2.5 if winsorize is True else limit
        source = source.mapped(functools.partial(winsorized, limit=limit, breaks=source.breaks))
        source = dataclasses.replace(
            source, notes=(*source.notes, f"winsorized at {limit:g} standard deviations")
        )
    return Opened(source, mesh)


def routed(
    opened: Opened, method: str, request: Request, device: Device, per_panel: bool
) -> tuple[Opened, Route]:
    """Choose the route from the work that an accelerator could take."""
    source = opened.source
    values = source.n * (source.d or np.inf)
    if opened.summed is not None or (method == "auto" and not (opened.is_wide or per_panel)):
        values = 0  # only the network is left, which takes longer to compile than to run
    elif method == "cusum" and source.on_device is None:
        values = 0  # a CPU sums them sooner than they would cross
    elif method == "least_squares" and request.count is not None:
        values = max(values, source.n**2 * request.count / _STEPS_PER_VALUE)
    route = choose(device, values, source.on_device, opened.mesh)
    return dataclasses.replace(opened, source=source.sent_to(route.accelerator)), route
