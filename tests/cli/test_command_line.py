import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import jaxseg
from tests.oracles import panels

NAMES = ["=1+1", "$x$", *(f"s{k}" for k in range(58))]


@pytest.fixture
def table(tmp_path):
    frame = pl.DataFrame(panels(24, 60, [8, 17], 2.0), NAMES, orient="row")
    frame.with_row_index("year", 2000).write_csv(tmp_path / "in.csv")
    return "in.csv"


@pytest.mark.parametrize("method", ["auto", "lars", "least_squares"])
def test_json(run, table, method):
    status, out, err = run("segment", table, "--changes", 2, "--method", method, "--json")
    answer = json.loads(out)
    assert (status, err) == (0, "")
    assert (answer["change_points"], answer["labels"]) == ([8, 17], ["2008", "2017"])


def test_the_summary_from_standard_input(run, table, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(table).read_bytes())))
    out = run("segment", "-")[1]
    assert out.startswith("2 common changes in 24 positions x 60 panels")
    assert "2017" in out


def test_names_stay_text_in_tables_and_pictures(run, table):
    outputs = "--output", "out.csv", "--plot", "out.svg", "--plot-kind", "panels"
    assert run("segment", table, *outputs, "--plot-panel", "$x$", "--plot-panel", "=1+1")[0] == 0
    assert pl.read_csv("out.csv").columns[4:6] == ["'=1+1", "$x$"]
    picture = Path("out.svg").read_text()
    assert "<!-- $x$ -->" in picture
    assert "Oblique" not in picture  # the font of mathematics


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("segment nowhere.csv", "no such file"),
        ("segment in.csv --changes 99", "too many"),
        ("segment in.csv --changes two", "invalid int"),
        ("segment in.csv --value nothing", "no column is named"),
        ("segment in.csv --output in.csv", "is an input"),
        ("segment in.csv --output link.csv", "is an input"),
        ("segment in.csv --output out.docx", "cannot tell the format"),
        ("segment in.csv --output no/out.csv", "folder does not exist"),
        ("segment in.csv --output out.seg", "chromosome column"),
        ("segment in.csv --plot out.png --plot-kind path", 'method="lasso"'),
        ("simulate --changes 200", "from 1 to 99"),
        ("", "required"),
    ],
)
def test_a_user_error_is_one_line(run, table, arguments, message):
    Path("link.csv").symlink_to(table)
    before = Path(table).read_bytes()
    status, _, err = run(*arguments.split())
    assert status != 0
    assert err.count("\n") == 1
    assert message in err
    assert Path(table).read_bytes() == before


def test_simulate_feeds_segment_and_summarize(run):
    for seed in (1, 2):
        design = "--n", 24, "--d", 60, "--changes", 9, "--jump", 2, "--seed", seed
        assert run("simulate", *design, "--output", f"{seed}.csv")[0] == 0
        assert run("summarize", f"{seed}.csv", "--output", f"{seed}.npz")[0] == 0
    answer = json.loads(run("segment", "1.npz", "2.npz", "--json")[1])
    assert (answer["change_points"], answer["n_panels"]) == ([9], 120)
    out = run("simulate", *design, "--repetitions", 5, "--weights", "exact", "auto")[1]
    assert pl.read_csv(out.encode())["accuracy"].to_list() == [1, 1]


def test_the_demo(run):
    lines = run("demo")[1].splitlines()
    assert [line.split()[-1] for line in lines if line.startswith("CUSUM")] == ["missed", "found"]


def test_the_states_rise_in_april_2020(run, data):
    out = run("segment", data / "us_state_unemployment_2018_2020.csv", "--changes", 1, "--json")[1]
    assert json.loads(out)["labels"] == ["2020-04"]


@pytest.mark.slow
def test_reproduce_writes_seven_figures(run, monkeypatch):
    monkeypatch.setattr("jaxseg._cli.reproduce.EPIDEMIC_PANELS", [30])  # each compiles apart
    assert run("reproduce", "out", "--repetitions", 3)[0] == 0
    assert len(list(Path("out").glob("figure[1-7].png"))) == 7
    tables = [pl.read_csv(f"out/figure{number}.csv") for number in range(1, 8)]
    peaks = tables[1].filter(pl.col("critical") > 1 - 1e-6)
    assert peaks["i"].to_list() == [57, 99, 70]
    assert np.all(tables[3].filter(estimator="standard", phi=-2)["accuracy"].to_numpy() == 0)


def test_help_and_version(run):
    assert run("--version")[1].strip() == f"jaxseg {jaxseg.__version__}"
    for command in ("segment", "summarize", "simulate", "reproduce", "demo"):
        assert f"examples:\n  jaxseg {command}" in run(command, "--help")[1]


def test_importing_sets_no_flags_and_loads_nothing_heavy():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxseg._cli.main; "
        "assert jax.config.values == before; "
        "print(*{'polars', 'matplotlib', 'optax', 'pandas', 'scipy.ndimage'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
