"""What each command does with its parsed arguments."""

import dataclasses
import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import jaxseg
from jaxseg._input.inputs import open_source, paths_in
from jaxseg._input.options import ReadOptions, holds_segments
from jaxseg._input.sources import Source
from jaxseg._method import known_terms
from jaxseg._output import region
from jaxseg._runtime import checks, files
from jaxseg._runtime.route import Route, choose
from jaxseg._segment import cohort
from jaxseg._summary.summary import is_saved
from jaxseg.simulate import Model, draw, monte_carlo

_SEGMENT_OPTIONS = (
    "method",
    "change",
    "period",
    "times",
    "average_repeats",
    "per_panel",
    "baf",
    "waves",
    "genes",
    "exclude",
    "alpha",
    "min_size",
    "confidence",
    "fdr",
    "weights",
    "penalty",
    "solver",
    "winsorize",
    "baseline",
    "panel_output",
    "device",
)


def _given(arguments: Namespace, names: Any) -> dict[str, Any]:
    names = (
        [field.name for field in dataclasses.fields(names)] if isinstance(names, type) else names
    )
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _check_picture(path: str | None, inputs: list[Path]) -> None:
    if path:
        from jaxseg._output.plots.canvas import FORMATS

        files.check_output(path, FORMATS, inputs)


def _sex(given: list[str] | None) -> str | dict[str, str] | None:
    if given is None or (len(given) == 1 and "=" not in given[0]):
        return given[0] if given else None
    return {name: sex for name, _, sex in (entry.rpartition("=") for entry in given)}


def _normals(given: list[str] | None) -> list[str] | dict[str, str] | None:
    """Entries such as TUMOUR=NORMAL pair them."""
    if given is None or not all("=" in x[1:] and not Path(x).exists() for x in given):
        return given
    return {tumour: normal for tumour, _, normal in (entry.rpartition("=") for entry in given)}


def _opened_early(arguments: Namespace, inputs: list[Path]) -> Source | list[Path]:
    """Open the data where the outputs depend on it, so that a mistake shows before the work."""
    genomic = [name for name in arguments.output if name.lower().endswith((".seg", ".bed"))]
    has_region = arguments.region is not None and not all(map(is_saved, inputs))
    if not (genomic or has_region):
        return inputs
    reading = _given(arguments, ReadOptions)
    reading = known_terms.as_reading_options(reading, reading.pop("covariates", None), None)[0]
    source = open_source(inputs, reading)
    if genomic and source.genome is None:
        raise ValueError(
            f"{genomic[0]} needs a table with a chromosome column; write .csv or .json instead"
        )
    if has_region:
        genes = cohort.genes_of(source, arguments.genes)
        region.parse(arguments.region, source.n, source.genome, genes)
    return source


def segment(arguments: Namespace) -> None:
    inputs = paths_in(arguments.files)
    normals = _normals(arguments.normals)
    given = arguments.baf, arguments.genes, arguments.exclude, arguments.covariates
    beside = list(cohort.files_in(normals, *given))
    for output in arguments.output:
        files.check_output(output, files.RESULT_FORMATS, inputs + beside)
    _check_picture(arguments.plot, inputs + beside)
    if not arguments.plot and (arguments.plot_panel or arguments.plot_kind != "heatmap"):
        raise ValueError("--plot-kind and --plot-panel need --plot FILE")
    if not arguments.plot and arguments.region is not None:
        raise ValueError("--region chooses what is plotted, and needs --plot FILE")
    are_segments = all(map(holds_segments, inputs)) and not arguments.value
    per_panel = arguments.per_panel or arguments.baf or normals or are_segments
    if arguments.table in ("carriers", "samples") and not per_panel:
        raise ValueError(f"--table {arguments.table} needs --per-panel")
    is_lasso = arguments.method == "lasso" or arguments.solver or arguments.penalty is not None
    if arguments.plot_kind == "path" and not is_lasso:
        raise ValueError('the path is drawn for method="lasso" (--method lasso)')
    data = inputs if are_segments else _opened_early(arguments, inputs)
    options = _given(arguments, _SEGMENT_OPTIONS) | _given(arguments, ReadOptions)
    options |= {"sex": _sex(arguments.sex), "normals": normals}
    result = jaxseg.segment(data, arguments.changes, progress=not arguments.quiet, **options)
    wanted = _given(arguments, ("min_jump", "min_share", "top"))
    if wanted:
        result = result.select(**wanted)
    print(json.dumps(result.to_dict()) if arguments.json else result)
    for output in arguments.output:
        result.save(output, arguments.table, threshold=arguments.threshold, log2=arguments.log2)
    if arguments.plot:
        result.plot(
            arguments.plot_kind,
            panels=arguments.plot_panel,
            region=arguments.region,
            threshold=arguments.threshold,
            path=arguments.plot,
        )


def monitor(arguments: Namespace) -> None:
    from jaxseg._cli.monitor import monitor  # Polars is slow to import

    monitor(arguments)


def summarize(arguments: Namespace) -> None:
    inputs = paths_in(arguments.files)
    files.check_output(arguments.output, (".npz",), inputs)
    summary = jaxseg.Summary(
        inputs,
        device=arguments.device,
        progress=not arguments.quiet,
        **_given(arguments, ReadOptions),
    )
    summary.save(arguments.output, allow_recoverable=arguments.allow_recoverable)
    print(f"{summary}, written to {arguments.output}")


def simulate(arguments: Namespace) -> None:
    import polars as pl

    model = Model(**_given(arguments, Model))
    formats = files.TABLE_FORMATS if arguments.repetitions else (*files.TABLE_FORMATS, ".npy")
    output = files.check_output(arguments.output, formats) if arguments.output else None
    if arguments.repetitions is not None:
        table = monte_carlo(
            arguments.seed,
            model,
            arguments.weights,
            repetitions=arguments.repetitions,
            device=arguments.device,
        )
    else:
        with choose(arguments.device, model.n * model.d).entered():
            y = np.asarray(draw(arguments.seed, model))
        if output and output.suffix.lower() == ".npy":
            return files.write_array(y, output)
        table = pl.DataFrame(
            y, [f"panel{k + 1}" for k in range(model.d)], orient="row"
        ).with_row_index("position")
    return (
        files.write_table(table, output)
        if output
        else files.write_text(table, sys.stdout.buffer, ",", True)
    )


def reproduce(arguments: Namespace) -> None:
    from jaxseg._cli.reproduce import reproduce

    reproduce(
        Path(arguments.folder),
        arguments.seed,
        checks.whole(arguments.repetitions, "repetitions", 1),
    )


@Route().entered()
def demo(arguments: Namespace) -> None:
    _check_picture(arguments.plot, [])
    print("Simulated: 100 positions x 10,000 panels, each rising or falling by 0.15 of its noise's")
    print("standard deviation after row 70. The noise is MA(1) along positions, with phi = -2.\n")
    y = draw(
        arguments.seed,
        Model(100, 10_000, 70, 0.15 * 5**0.5, phi=-2.0, mixed_signs=True),
    )
    for name, scheme in (
        ("standard weights (least squares)", "standard"),
        ("weights from differences", "from_differences"),
    ):
        u = int(jaxseg.locate_change(y, scheme))
        print(f"CUSUM with {name:33} {u:3}  {'found' if u == 70 else 'missed'}")
    result = jaxseg.segment(y)
    print(f"\njaxseg.segment(y), told nothing:\n{result}")
    if arguments.plot:
        result.plot(path=arguments.plot)
