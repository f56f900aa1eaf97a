"""Everything that the manual and the docstrings show is run."""

import doctest
import re
import runpy
import shlex
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxseg

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs_and_its_links_hold(page, run):
    text, names = PAGES[page].read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(code, names)
        for line in re.findall("^jaxseg (.*)", code, re.M):
            status, _, errors = run(*shlex.split(line))
            assert status == 0, errors
    for target in re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", text):
        assert (PAGES[page].parent / target).exists()


def test_the_readme_shows_what_its_first_command_prints(run):
    shown = re.search(r"^```text\n(.*?)^```", PAGES["README.md"].read_text("utf-8"), re.M | re.S)
    printed = run("segment", ROOT / "examples/orders.csv")[1]
    for ours, theirs in zip(printed.splitlines()[:4], shown[1].splitlines(), strict=False):
        assert ours.split()[:2] == theirs.split()[:2]


def test_the_reference_is_current():
    maker = runpy.run_path(str(ROOT / "docs/make_reference.py"))
    assert maker["render"]() == maker["PAGE"].read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_docstrings_examples():
    text = PAGES["reference.md"].read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```pycon\n(.*?)```", text, re.S))
    examples = doctest.DocTestParser().get_doctest(
        code, {"jax": jax, "jaxseg": jaxseg, "np": np}, "", "", 0
    )
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert attempted > 30
    assert not failed


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["genomic_screen", "monitoring", "monte_carlo", "differentiable_pipeline", "named_date"]
)
def test_an_example_passes_its_own_assertions(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / f"examples/{name}.py"))


def test_the_named_date_in_the_real_counties(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["", str(data / "us_county_unemployment_annual.csv")])
    runpy.run_path(str(ROOT / "examples/named_date.py"))
