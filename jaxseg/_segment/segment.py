"""The analyst's one call."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxseg._cusum.schemes import Weights
from jaxseg._detect import derived
from jaxseg._detect.derived import Change
from jaxseg._fits.estimate import Request
from jaxseg._genomics import baseline as baselines
from jaxseg._genomics import bias, correction
from jaxseg._genomics.baseline import Scale
from jaxseg._lasso.group_fused import Solver
from jaxseg._method import known_terms, textbook, timing
from jaxseg._method.accumulate import Opened
from jaxseg._method.default import stretchwise
from jaxseg._output.findings import Findings
from jaxseg._runtime import files
from jaxseg._runtime.cores import on_cores
from jaxseg._runtime.route import Device
from jaxseg._segment import arguments, cohort, each_panel, given_segments, measure, other_panels
from jaxseg._segment.result import Segmentation

_BOTH_AT_ONCE = 2**22  # values, up to which memory allows the common and the own changes together
_EAGER_VALUES = 2**24  # up to this size, panels on disk are measured at once like those in memory


class _Terms(NamedTuple):
    """The arguments that say what else moves the panels."""

    covariates: Any
    period: Any
    times: Any
    average_repeats: bool


def _by_default(
    opened: Opened, request: Request, terms: _Terms, beside: cohort.Given, second_pass: Callable
) -> Findings:
    baseline = baselines.of(opened.source, beside.baseline)
    are_own = other_panels.are_own(terms.covariates)
    source, request = timing.resolved(opened, request, terms.times, terms.average_repeats)
    shared = None if are_own else terms.covariates
    source, request = known_terms.resolved(source, request, shared, terms.period)

    normals = cohort.normals_of(beside.normals, source)
    slopes = None
    if request.subject == "mean" and source.repeatable:
        source, slopes = correction.unbiased(source, baseline, normals, beside.sex is not None)
    searched = request
    if request.subject == "mean" and source.is_genome and source.covariates:
        # In many panels together, even the error of the correction would pass for changes.
        searched = dataclasses.replace(request, covariates=bias.curves(source.covariates).values)
        request = dataclasses.replace(request, covariates=None)
    screen = cohort.screen(source, baseline, beside, normals)._replace(slopes=slopes)

    own_terms = None
    if are_own:
        source, own_terms = other_panels.less_own_terms(opened, source, terms.covariates, request)
    opened = dataclasses.replace(opened, source=source)
    if request.derived:
        evened = source.mapped(functools.partial(derived.searched, request.derived))
        opened = dataclasses.replace(opened, source=evened)
    common = functools.partial(stretchwise.run, opened, searched)
    of_each_panel = functools.partial(each_panel.segmented, source, screen, request, beside.waves)
    if not beside.per_panel:
        estimate, around = common()
        profiles = None
    elif source.is_genome:  # it has no trend or season that the own segments would wait for
        both: list[Any] = [common, of_each_panel]
        is_small = source.n * (source.d or 0) <= _BOTH_AT_ONCE
        run = functools.partial(on_cores, threads=2) if is_small else map
        (estimate, around), (source, profiles) = run(operator.call, both)
    else:
        estimate, around = common()
        source, profiles = of_each_panel(estimate)
    second_pass = functools.partial(second_pass, around=around)
    return Findings("auto", request, estimate, source, second_pass, profiles, screen, own_terms)


def _by_textbook(
    opened: Opened,
    request: Request,
    method: str,
    settings: dict[str, Any],
    beside: cohort.Given,
    second_pass: Callable,
) -> Findings:
    source = dataclasses.replace(opened.source, covariates={})
    screen = cohort.screen(source, baselines.of(source, beside.baseline), beside, None)
    estimate = textbook.run(opened, method, request, **settings)
    second_pass = functools.partial(second_pass, around=None)
    return Findings(method, request, estimate, source, second_pass, None, screen)


def _result(findings: Findings, at_once: bool) -> Segmentation:
    """Panels are measured now if their owner may change them, or if they are on the accelerator."""
    source = findings.source
    kept = source.transfer.kept if source.transfer else []
    small = source.in_memory or source.n * findings.n_panels <= _EAGER_VALUES
    if at_once or (source.repeatable and (small or kept) and source.on_device is None):
        findings.effects  # noqa: B018
    if source.transfer:
        source.transfer.kept = []
    return Segmentation(findings)


def segment(
    data: Any,
    n_changes: int | None = None,
    *,
    method: Literal["auto", "cusum", "lasso", "lars", "least_squares"] = "auto",
    change: Change = "mean",
    at: ArrayLike | None = None,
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
    exclude: files.PathArg | Sequence[files.PathArg] | None = None,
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
    device: Device = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    **options: Any,
) -> Segmentation:
    """Find the points where the panels change their mean together.

    Args:
        data: An (n, d) array; anything that `read_panel` reads; a .npy, HDF5, Zarr or Dask array;
            an iterable of (n, any) blocks; or a `Summary`. Blocks are more panels, not later rows:
            for rows that arrive over time, use `Monitor`. A .seg file's segments are taken as they
            are, for calls, regions and genes.
        n_changes: How many changes to report, besides the ends of chromosomes. By default, all
            that are significant.
        method: "auto" allows for dependent noise, unequal scales and gaps. "cusum", "lasso", "lars"
            and "least_squares" are the textbook methods, on the data as given.
        change: What changes: the "mean", the "slope" or the "variance". Or the "regression" on the
            `covariates`, the "covariance" or the "distribution": the result is then that of
            derived panels, whose means are the coefficients, covariances or shares.
        at: Change points that were named in advance. They are measured, and none is searched for.
        covariates: Known influences: names of columns, or (n,) or (n, p) values in the order of
            the rows, or a dict of such values. Each panel has its own coefficients, fitted
            together with its segment means. An (n, d, p) array gives each its own covariates.
            Along a genome each is a smooth curve, and may be a wiggle or BED file on any bins.
        period: The length of a season, or of several: in rows, or for dated rows a duration such
            as "7d" or "1y". Others are found, except along a genome; 0 turns that off.
        times: Each row's date or numeric time. By default a table's positions are used; False
            counts the rows as evenly spaced.
        average_repeats: Average the rows that share a time stamp.
        per_panel: Also find each panel's own changes of mean, borrowing strength from the rest.
        baf: B-allele frequencies to segment together with the log ratios: values or a file of the
            same shape. It implies `per_panel`, which by itself uses a file's BAF columns.
        normals: Samples without changes, to learn artefacts from: names of panels, or data on the
            same bins. A dict gives each tumour its own, by name or file. It implies `per_panel`.
        waves: With `per_panel`, remove waves that samples share, and weigh bins by their spread.
        sex: "male" or "female": for all samples, in their order, or by name. The rest is inferred.
        genes: A BED file of genes, in place of the table's `gene` column.
        exclude: BED files, or regions such as "chr6:28M-34M", whose bins are left out.
        alpha: The chance of reporting any change where there is none. With `per_panel` it also
            sets how readily a panel gets a segment of its own.
        min_size: The fewest rows in a segment: by default 2 when the number of changes is
            chosen, and otherwise 1.
        confidence: The level of the confidence sets for the locations.
        fdr: The false discovery rate among the panels said to change at each change, among a
            sample's calls, and among the recurrent regions.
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
        panel_output: A folder for means.npy, p_values.npy, jump_errors.npy and changed.npy,
            which the result then maps rather than holds.
        device: "cpu", "gpu" or one of `jax.devices()`. By default a GPU takes only work that is
            large enough to repay its compiling: about 2^26 values.
        mesh: Devices to spread wide data over. If it spans processes, each passes its own panels.
        progress: Show a bar on standard error once a pass has taken two seconds.
        **options: How to read a table, as for `read_panel`.

    Example:
        >>> y = np.random.default_rng(1).normal(size=(50, 200))
        >>> y[30:, :40] += 2
        >>> result = jaxseg.segment(y)
        >>> result.change_points.tolist(), bool(result.changed[0, :40].all())
        ([30], True)
    """
    request = arguments.request(n_changes, change, alpha, confidence, fdr)
    baselines.check(baseline)
    per_panel = per_panel or baf is not None or normals is not None
    beside = cohort.Given(baseline, baf, normals, sex, genes, exclude, per_panel, waves)
    named = {"weights": weights, "penalty": penalty, "solver": solver, "candidates": candidates}
    given = {"at": at, "min_size": min_size, "covariates": covariates}
    given |= {"period": period, "times": times}
    flags = {"change": change != "mean", "per_panel": per_panel, "average_repeats": average_repeats}
    chosen = arguments.chosen_method(method, request, named | given, flags)
    options, covariates, times = known_terms.as_reading_options(options, covariates, times)

    paths = arguments.files_of_segments(data, options, mesh)
    if paths:
        unused = {"n_changes": n_changes, "baf": baf, "winsorize": winsorize, "exclude": exclude}
        arguments.refuse_for_segments(named | given | unused, chosen, change)
        return Segmentation(given_segments.findings(paths, options, beside, request))

    with jax.enable_x64(True):
        opened = arguments.open_data(data, options, winsorize, mesh, progress)
        source = cohort.without_excluded(opened.source, exclude)
        source = dataclasses.replace(
            source, paths=source.paths + beside.files + cohort.files_in(covariates)
        )
        if request.derived:
            source = other_panels.derived_from(source, change, covariates)
            covariates = None
        opened = dataclasses.replace(opened, source=source)
        opened, route = arguments.routed(opened, chosen, request, device, per_panel)
    request = dataclasses.replace(request, is_compiled=route.is_asked)

    with jax.enable_x64(True), route.entered():
        folder = arguments.output_folder(panel_output, opened.source)
        request = arguments.with_min_size(request, min_size, chosen, opened.source)
        request = arguments.with_places(request, at, opened.source)
        second_pass = functools.partial(measure.measure, folder=folder)
        if chosen == "auto":
            terms = _Terms(covariates, period, times, average_repeats)
            findings = _by_default(opened, request, terms, beside, second_pass)
        else:
            findings = _by_textbook(opened, request, chosen, named, beside, second_pass)
    return _result(findings, at_once=bool(folder))
