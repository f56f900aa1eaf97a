"""Arguments, help and errors."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn, get_args

import jaxseg
from jaxseg._cli import commands, interrupt, process
from jaxseg._cusum.schemes import NAMES
from jaxseg._detect.derived import CHANGES
from jaxseg._genomics.baseline import Scale
from jaxseg._input.options import LAYOUTS
from jaxseg._lasso.solve import SOLVERS
from jaxseg._output.choices import Plot, Table
from jaxseg._segment.arguments import METHODS
from jaxseg._simulation.cells import NAMES as ESTIMATORS

_EXAMPLES = {
    "segment": [
        "rates.csv",
        "rates.csv --changes 1 --json",
        "states.xlsx --value Rate --plot states.png",
        "*.cnr --per-panel --output cohort.seg --output cohort.bed",
        "huge.npy --panel-output results",
        "site1.npz site2.npz",
    ],
    "monitor": ["sensors.csv --train 500", "- --period 24 --state sensors.npz"],
    "summarize": ["cohort.zarr --output site1.npz"],
    "simulate": [
        "--changes 30 70 --phi -1 --output panel.csv",
        "--changes 70 --phi -1 --variance 9 --repetitions 500",
    ],
    "reproduce": ["figures"],
    "demo": ["--plot demo.png"],
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxseg: error: {message}; see '{self.prog} --help'\n")


def _separator(text: str) -> str:
    return {"\\t": "\t", "tab": "\t", "space": " "}.get(text, text)


def _limit(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number; if it is the file, put it before this option"
        ) from None


def _number_or_text(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text.replace("-", "_")


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a table, workbook or array store; one file for each sample; or - for standard input",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group(
        "reading", "Only for what is not detected. A COLUMN is a name or a number from 1."
    ).add_argument
    add(
        "--layout",
        choices=LAYOUTS,
        help="positions down the rows, across the columns, or one value a row",
    )
    for name, text in (
        ("position", "the positions; repeat for year and month"),
        ("panel", "what names a panel in long format"),
        ("value", "the values in long format, or the only columns to take"),
        ("ignore", "a column to leave out"),
    ):
        add(f"--{name}", action="append", metavar="COLUMN", help=text)
    add("--header", action=argparse.BooleanOptionalAction, help="whether there is a header")
    add("--skip-rows", type=int, metavar="N", help="lines to skip at the top")
    add("--separator", type=_separator, metavar="CHARACTER", help="one character, tab or space")
    add("--decimal", metavar="MARK", help=". or ,")
    add("--encoding", help="such as cp1250")
    add("--date-format", metavar="PATTERN", help="such as %%d/%%m/%%Y")
    add("--missing", action="append", metavar="TEXT", help="another spelling of a missing value")
    add("--sheet", metavar="NAME", help="the worksheet, array, variable or member of a file")
    add(
        "--chromosomes",
        action=argparse.BooleanOptionalAction,
        help="segment each chromosome on its own (the default)",
    )
    add(
        "--arms", metavar="FILE", help="centromeres: positions, a table of gaps, or UCSC's cytoBand"
    )


def _add_covariates(add: Callable[..., Any]) -> None:
    add(
        "--covariate",
        action="append",
        dest="covariates",
        metavar="COLUMN",
        help="a known influence, or along a genome a wiggle or BED file; may be repeated",
    )


def _add_segment(parser: argparse.ArgumentParser) -> None:
    _add_input(parser)
    add = parser.add_argument_group("method").add_argument
    add(
        "--changes",
        type=int,
        metavar="K",
        help="how many changes (default: all that are significant)",
    )
    add("--method", choices=METHODS, help="default: auto")
    add("--change", choices=CHANGES, help="what changes (default: mean)")
    _add_covariates(add)
    add(
        "--period",
        action="append",
        type=_number_or_text,
        metavar="LENGTH",
        help="of a season, in rows or as 7d; may be repeated (default: found; 0 for none)",
    )
    add("--even", action="store_const", const=False, dest="times", help="ignore uneven dates")
    add("--average-repeats", action="store_true", help="average the rows that share a time stamp")
    add("--per-panel", action="store_true", help="also find each panel's own changes")
    add("--alpha", type=float, help="the significance level (default: 0.05)")
    add(
        "--min-size",
        type=int,
        metavar="ROWS",
        help="the shortest segment (default: 2, or 1 with --changes)",
    )
    add(
        "--confidence",
        type=float,
        metavar="LEVEL",
        help="of the sets for the locations (default: 0.95)",
    )
    add("--fdr", type=float, help="false discovery rate over panels (default: 0.05)")
    add("--weights", choices=NAMES, help="for cusum, lasso and lars")
    add("--penalty", type=float, help="for lasso and least_squares, in place of --changes")
    add("--solver", choices=SOLVERS, help="for lasso")
    add(
        "--winsorize",
        type=_limit,
        nargs="?",
        const=2.5,
        metavar="LIMIT",
        help="pull lone outliers in to LIMIT deviations (2.5)",
    )
    _add_cohort(parser)
    _add_output(parser)


def _add_cohort(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("copy number").add_argument
    add("--baf", metavar="FILE", help="B-allele frequencies, shaped like the log ratios")
    add(
        "--normals",
        "--normal",
        action="append",
        metavar="[TUMOUR=]NAME",
        help="a normal sample, or a file of them; may be repeated",
    )
    add(
        "--waves",
        action=argparse.BooleanOptionalAction,
        help="remove the waves that samples share (the default)",
    )
    add(
        "--sex",
        action="append",
        metavar="[SAMPLE=]SEX",
        help="male or female; may be repeated (default: inferred)",
    )
    add("--genes", metavar="FILE", help="a BED file (default: the gene column)")
    add(
        "--exclude",
        action="append",
        metavar="FILE",
        help="a BED file, or a region such as chr6:28M-34M, to leave out; may be repeated",
    )
    add("--log2", action="store_true", help="write .seg as log2 ratios to the baseline")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--min-jump", type=float, metavar="SIZE", help="keep changes at which a panel jumps so far")
    add(
        "--min-share",
        type=float,
        metavar="SHARE",
        help="keep changes that this share of panels has",
    )
    add("--top", type=int, metavar="K", help="keep the K largest changes")
    add("--json", action="store_true", help="print JSON in place of the summary")
    add(
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help=".json, .csv, .tsv, .parquet, .npy, .seg or .bed; may be repeated",
    )
    add(
        "--table",
        choices=get_args(Table),
        default="means",
        help="which table to write (default: means)",
    )
    add(
        "--threshold",
        type=float,
        help="the log2 ratio that counts as a gain or loss (default: by errors and purity)",
    )
    add(
        "--baseline",
        type=_number_or_text,
        metavar="SCALE",
        help=f"{', '.join(get_args(Scale))} or the neutral level (default: recognised)",
    )
    add(
        "--panel-output",
        metavar="FOLDER",
        help="write each panel's results as .npy, without holding them",
    )
    add("--plot", metavar="FILE", help=".png, .svg or .pdf")
    add(
        "--plot-kind",
        choices=get_args(Plot),
        default="heatmap",
        help="default: heatmap",
    )
    add("--plot-panel", action="append", metavar="NAME", help="a panel to show; may be repeated")
    add("--region", help="the part to plot: chr8, chr8:100M-140M, a gene, or rows such as 100-199")


def _add_monitor(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="text with one row on each line, or - for standard input")
    add("--train", type=int, default=200, metavar="ROWS", help="to learn from (default: 200)")
    add(
        "--patience",
        type=float,
        default=5000,
        metavar="ROWS",
        help="the mean wait for a false alarm (default: 5000)",
    )
    add(
        "--period",
        action="append",
        type=_number_or_text,
        metavar="LENGTH",
        help="of a season, in rows or as 7d; may be repeated",
    )
    add("--ignore", action="append", metavar="COLUMN", help="a column to leave out")
    add("--decimal", choices=".,", metavar="MARK", help=". or ,")
    add(
        "--check",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="refuse training rows that hold a change",
    )
    add("--state", metavar="FILE", help="keep the monitor here, and resume from it if it exists")
    add(
        "--replay",
        action="store_true",
        help="on resuming, FILE starts over, and the rows already seen are passed",
    )


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--output",
        metavar="FILE",
        help=".csv, .tsv, .parquet or .npy (default: CSV on standard output)",
    )
    add(
        "--repetitions",
        type=int,
        metavar="R",
        help="write a Monte Carlo table in place of one data set",
    )
    add(
        "--weights",
        nargs="+",
        choices=ESTIMATORS,
        default=["standard", "exact", "from_differences"],
        help="the schemes that table compares; auto is the default method",
    )
    add = parser.add_argument_group("model").add_argument
    add("--changes", type=int, nargs="*", metavar="U", help="the change points (default: none)")
    for name, kind, text in (
        ("n", int, "positions (default: 100)"),
        ("d", int, "panels (default: 1000)"),
        ("jump", float, "the size of each change (default: 1)"),
        ("phi", float, "moving average along positions"),
        ("theta", float, "moving average across panels"),
        ("ar", float, "autoregression along positions"),
        ("variance", float, "of the innovations (default: 1)"),
        ("tails", float, "degrees of freedom of Student's t innovations"),
        ("factors", int, "number of common factors"),
        ("loadings", float, "standard deviation of normal loadings (default: k^-1/2)"),
        ("share", float, "share of panels that change"),
        ("jitter", int, "rows by which each panel changes early or late"),
        ("spread", float, "standard deviation of the panels' log units"),
        ("missing", float, "share of missing values"),
    ):
        add(f"--{name}", type=kind, help=text)
    add("--epidemic", action="store_true", help="every second change undoes the last")
    add("--mixed-signs", action="store_true", help="panels jump up or down at random")


def _parser() -> argparse.ArgumentParser:
    def described(text: str, examples: Sequence[str]) -> dict[str, Any]:
        epilog = "examples:\n" + "\n".join(f"  jaxseg {line}" for line in examples)
        return {
            "description": text,
            "epilog": epilog,
            "formatter_class": argparse.RawDescriptionHelpFormatter,
            "allow_abbrev": False,
        }

    parser = _Parser(
        "jaxseg",
        **described(
            jaxseg.__doc__ or "", [f"{name} {lines[0]}" for name, lines in _EXAMPLES.items()]
        ),
    )
    parser.add_argument("--version", action="version", version=f"jaxseg {jaxseg.__version__}")
    chooser = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return chooser.add_parser(
            name, help=text, **described(text, [f"{name} {line}" for line in _EXAMPLES[name]])
        )

    segment = command("segment", "find the common changes in a file, or in merged summaries")
    _add_segment(segment)
    monitor = command("monitor", "watch rows as they arrive, and print a JSON line for each alarm")
    _add_monitor(monitor)
    summarize = command(
        "summarize", "reduce a cohort to a small summary that others can be merged with"
    )
    _add_input(summarize)
    _add_covariates(summarize.add_argument)
    summarize.add_argument("--output", required=True, metavar="FILE", help="the .npz file to write")
    summarize.add_argument(
        "--allow-recoverable",
        action="store_true",
        help="write even so few panels that their values could be recovered",
    )
    simulate = command("simulate", "draw a panel with known changes, or compare weightings on many")
    _add_simulate(simulate)
    reproduce = command("reproduce", "write the paper's seven figures as pictures and CSV")
    reproduce.add_argument("folder", metavar="OUT")
    reproduce.add_argument(
        "--repetitions", type=int, default=100, metavar="R", help="default: 100, as in the paper"
    )
    demo = command("demo", "show a change that least squares misses under dependent noise")
    demo.add_argument("--plot", metavar="FILE", help="also draw the result")
    for random in (simulate, reproduce, demo):
        random.add_argument("--seed", type=int, default=0, help="default: 0")
    for heavy in (segment, monitor, summarize, simulate):
        heavy.add_argument(
            "--device",
            choices=("cpu", "gpu"),
            help="default: a GPU for large data, if there is one",
        )
    return parser


def _say(kind: str, message: Any) -> None:
    print(f"jaxseg: {kind}:", *str(message).split(), file=sys.stderr)


def _run(argv: Sequence[str] | None) -> None:
    try:
        arguments = _parser().parse_args(argv)
        interrupt.reclaim()
        if argv is None:  # JAX's flags are global, so only a process of our own sets them
            process.configure(getattr(arguments, "device", None))
        with warnings.catch_warnings():
            warnings.filterwarnings("default", category=UserWarning, module="jaxseg")
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            getattr(commands, arguments.command)(arguments)
    finally:
        sys.stdout.flush()


def main(argv: Sequence[str] | None = None) -> int:
    sys.stdout = sys.stdout or Path(os.devnull).open("w")  # noqa: SIM115 - it was closed
    reconfigure = getattr(sys.stdout, "reconfigure", None)
    if reconfigure:
        reconfigure(errors="backslashreplace")
    try:
        _run(argv)
    except KeyboardInterrupt:
        return 130
    except (ValueError, TypeError, OSError, MemoryError, OverflowError) as error:
        try:
            sys.stdout.flush()
        except OSError:  # or else Python tries again as it exits, and complains
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return 141
        _say("error", str(error) or "out of memory")
        return 1
    return 0
