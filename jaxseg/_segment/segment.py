"""The analyst's one call."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, get_args

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxseg._arrays.lasso import Solver
from jaxseg._arrays.schemes import Weights
from jaxseg._detect.detect import Kind
from jaxseg._input import baseline as baselines
from jaxseg._input.baseline import Scale
from jaxseg._input.sources import Source
from jaxseg._model.estimate import Estimate, Request
from jaxseg._output.findings import Findings
from jaxseg._runtime import checks, files
from jaxseg._segment import default, each_panel, measure, terms, textbook, timing
from jaxseg._segment.result import Segmentation
from jaxseg._segment.summation import Summation, open_data

_TAKES = {
    "auto": ("min_size", "change", "covariates", "period", "per_panel", "times", "average_repeats"),
    "cusum": ("weights", "min_size"),
    "lasso": ("weights", "penalty", "solver"),
    "lars": ("weights",),
    "least_squares": ("min_size", "candidates", "penalty"),
}
METHODS = tuple(_TAKES)
_EAGER_VALUES = 2**24  # up to this size, panels on disk are measured at once like those in memory


def _method(method: str, n_changes: int | None, given: dict[str, Any]) -> str:
    checks.choice(method, "method", METHODS)
    named = {name for name, value in given.items() if value is not None}
    if method == "auto" and named & {"weights", "penalty"}:
        method = "cusum" if n_changes in (None, 1) and "penalty" not in named else "lasso"
    if unused := sorted(named - set(_TAKES[method])):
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


def _folder(path: files.PathArg | None, source: Source) -> Path | None:
    if path is None:
        return None
    Path(path).mkdir(parents=True, exist_ok=True)
    for name in measure.FILES:
        files.check_output(Path(path) / name, (), source.paths)
    return Path(path)


def _with_min_size(request: Request, min_size: int | None, method: str, source: Source) -> Request:
    if min_size is None:
        min_size = 2 if method == "auto" and request.count is None and source.n > 3 else 1
    min_size = checks.whole(min_size, "min_size", 1, source.n)
    wanted = int(method == "cusum") if request.count is None else request.count
    checks.change_count(wanted, np.diff([0, *source.breaks, source.n]), min_size)
    return dataclasses.replace(request, min_size=min_size)


def _textbook(
    summation: Summation,
    method: str,
    request: Request,
    weights: Any,
    penalty: Any,
    solver: Any,
    candidates: Any,
) -> Estimate:
    if penalty is not None:
        valid = "non-negative and finite"
        penalty = float(
            checks.scalar(penalty, "penalty", lambda x: (x >= 0) & np.isfinite(x), valid)
        )
    count = 1 if method == "cusum" and request.count is None else request.count
    weights = "standard" if weights is None else weights
    return textbook.run(
        summation, method, count, weights, penalty, solver or "auto", request.min_size, candidates
    )


def segment(
    data: Any,
    n_changes: int | None = None,
    *,
    method: Literal["auto", "cusum", "lasso", "lars", "least_squares"] = "auto",
    change: Kind = "mean",
    covariates: Any = None,
    period: ArrayLike | str | Sequence[float | str] | None = None,
    times: Any = None,
    average_repeats: bool = False,
    per_panel: bool = False,
    baf: Any = None,
    normals: Any = None,
    waves: bool = True,
    sex: str | Sequence[str] | Mapping[Any, str] | None = None,
    genes: files.PathArg | None = None,
    alpha: float = 0.05,
    min_size: int | None = None,
    confidence: float = 0.95,
    fdr: float = 0.05,
    weights: Weights | None = None,
    penalty: float | None = None,
    solver: Solver | None = None,
    candidates: ArrayLike | None = None,
    winsorize: float | None = None,
    baseline: Scale | float | None = None,
    panel_output: files.PathArg | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    **options: Any,
) -> Segmentation:
    """Find the points where the panels change their mean together.

    Args:
        data: An (n, d) array; anything that `read_panel` reads; a .npy, HDF5, Zarr or Dask array;
            an iterable of (n, any) blocks; or a `Summary`. Blocks are more panels, not later rows:
            for rows that arrive over time, use `Monitor`.
        n_changes: How many changes to report, besides the ends of chromosomes. By default, all
            that are significant.
        method: "auto" allows for dependent noise, unequal scales and gaps. "cusum", "lasso", "lars"
            and "least_squares" are the textbook methods, on the data as given.
        change: What changes: the "mean", the "slope" or the "variance".
        covariates: Known influences: names of columns, or (n,) or (n, p) values in the order of
            the rows, or a dict of such values. Each panel has its own coefficients, fitted
            together with its segment means.
        period: The length of a season, or of several: in rows, or for dated rows a duration such
            as "7d" or "1y". By default they are found, except along a genome; 0 turns that off.
        times: Each row's date or numeric time. By default a table's positions are used; False
            counts the rows as evenly spaced.
        average_repeats: Average the rows that share a time stamp.
        per_panel: Also find each panel's own changes of mean, borrowing strength from the rest.
        baf: B-allele frequencies to segment together with the log ratios: values or a file of the
            same shape. It implies `per_panel`, which by itself uses a file's BAF columns.
        normals: Samples without changes, to learn artefacts from: names of panels, or data on the
            same bins. It implies `per_panel`.
        waves: With `per_panel`, remove waves that samples share, and weigh bins by their spread.
        sex: "male" or "female": for all samples, in their order, or by name. The rest is inferred.
        genes: A BED file of genes, in place of the table's `gene` column.
        alpha: The chance of reporting any change where there is none. With `per_panel` it also
            sets how readily a panel gets a segment of its own.
        min_size: The fewest rows in a segment: by default 2 when the number of changes is
            chosen, and otherwise 1.
        confidence: The level of the confidence sets for the locations.
        fdr: The false discovery rate among the panels said to change at each change, and among
            the recurrent regions.
        weights: For "cusum", "lasso" and "lars", as for `cusum`. Given alone, they choose "cusum"
            for one change and "lasso" for several.
        penalty: For "lasso" and "least_squares", in place of `n_changes`. Given alone, it chooses
            "lasso".
        solver: For "lasso", as for `group_fused_lasso`.
        candidates: For "least_squares", the change points to choose from.
        winsorize: First pull lone values in to this many standard deviations, such as 2.5, from a
            running median. The means are then those of the winsorized data.
        baseline: What gains and losses are judged against: 0 for "log_ratio", 1 for "ratio", 2 for
            "copies", each panel's median for "counts" and, of log ratios, for "median", or a
            level. A genome's is recognised.
        panel_output: A folder for means.npy, p_values.npy and changed.npy, which the result then
            maps rather than holds.
        mesh: Devices to spread wide data over. If it spans processes, each passes its own panels.
        progress: Show a bar on standard error once a pass has taken two seconds.
        **options: How to read a table, as for `read_panel`.

    Example:
        >>> y = np.random.default_rng(0).normal(size=(50, 200))
        >>> y[30:, :40] += 2
        >>> result = jaxseg.segment(y)
        >>> result.change_points.tolist(), bool(result.changed[0, :40].all())
        ([30], True)
    """
    count = None if n_changes is None else checks.whole(n_changes, "n_changes", 0)
    checks.choice(change, "change", get_args(Kind))
    baselines.check(baseline)
    per_panel = per_panel or baf is not None or normals is not None
    named = {"weights": weights, "penalty": penalty, "solver": solver, "candidates": candidates}
    given = {"min_size": min_size, "covariates": covariates, "period": period, "times": times}
    flags = {"change": change != "mean", "per_panel": per_panel, "average_repeats": average_repeats}
    chosen = _method(method, count, named | given | {name: x or None for name, x in flags.items()})
    request = Request(count, _share(alpha, "alpha"), 0, _share(confidence, "confidence"), change)
    request = dataclasses.replace(request, fdr=_share(fdr, "fdr"))
    if per_panel and change != "mean":
        raise ValueError(f"per_panel finds changes of mean, not of {change}; leave one of them out")
    if names := terms.column_names(covariates):
        options, covariates = options | {"covariates": names}, None
    if isinstance(times, str):
        options, times = options | {"position": times}, None

    with jax.enable_x64(True):
        summation = open_data(data, options, winsorize, mesh, progress)
        folder = _folder(panel_output, summation.source)
        request = _with_min_size(request, min_size, chosen, summation.source)
        screen = each_panel.screen(summation.source, baseline, baf, normals, sex, genes)
        if chosen == "auto":
            source, request = timing.resolved(summation, request, times, average_repeats)
            source, request = terms.resolved(source, request, covariates, period)
            estimate, around = default.run(dataclasses.replace(summation, source=source), request)
        else:
            source, around = dataclasses.replace(summation.source, covariates={}), None
            estimate = _textbook(summation, chosen, request, **named)

    source = dataclasses.replace(
        source, paths=source.paths + each_panel.files_in(baf, normals, genes)
    )
    own = each_panel.profiles(source, screen, estimate, request, waves) if per_panel else None
    second_pass = functools.partial(measure.measure, around=around, folder=folder)
    findings = Findings(chosen, request, estimate, source, second_pass, own, screen)
    # An array in memory may be changed by its owner, so it is not left for later. One on a device
    # cannot be, and stays there.
    small = source.in_memory or source.n * estimate.n_panels <= _EAGER_VALUES
    if folder or (source.repeatable and small and source.on_device is None):
        findings.effects  # noqa: B018
    return Segmentation(findings)
