"""Each test meets a refusal or a note, does what it advises, and checks the result."""

import ast
import json
import re
import shlex

import numpy as np
import pytest

import jaxseg
from jaxseg._runtime import limits

ADVICE = re.compile(r"(\w+)=('[^']*'|\d+|True|False) \((--[^()]*)\)")
VALUES = np.random.default_rng(0).normal(5, 1, (12, 3)).round(2)


def table(header, line, rows=VALUES):
    return (
        "\n".join([header, *(line.format(*x, i=i, day=i + 1) for i, x in enumerate(rows))]) + "\n"
    )


PLAIN = table("t,a,b", "{i},{0},{1}")
LONG = [(t, name, *x) for t, x in enumerate(VALUES) for name in "abc"]
SHUFFLED = [
    (day, month, *VALUES[day]) for day, month in zip([3, 1, 5, 2], [2, 4, 1, 3], strict=True)
]
# A file, what to put for each placeholder, and the shape that each remedy gives.
REFUSED = {
    "a stray word": (PLAIN + "12,1.5,oops\n", {}, {"missing": (13, 2), "ignore": (13, 1)}),
    "an infinity": (PLAIN + "12,1.5,-inf\n", {}, {"missing": (13, 2), "ignore": (13, 1)}),
    "an unclear mark": (table("t;a", "{i};1,{day}00", VALUES[:9]), {}, {"decimal": (9, 1)}),
    "a second table": (
        table("t,a,b", "{i},{0},{1}", VALUES[:5]) + "\n" + PLAIN,
        {},
        {"skip_rows": (12, 2), "header": (5, 2)},
    ),
    "one heading": (table("level", "{day},5{i}"), {}, {"separator": (12, 1)}),
    "day or month": (
        table("date,a,b", "0{0}/0{1}/2020,{2},{3}", SHUFFLED),
        {},
        {"date_format": (4, 2)},
    ),
    "two measures": (
        table("time,id,x,y", "{0},{1},{2}{i},{3}{i}", LONG),
        {"value": "x"},
        {"value": (12, 3)},
    ),
    "numbered columns": (table("id,1,2,3", "s{i},{0},{1},{2}"), {}, {"layout": [(3, 12), (12, 3)]}),
    "a stray heading": (
        table("id,2020-01-01,2020-01-02,sum,2020-01-03,2020-01-04", "s{i},{0},{1},9.5,{2},{0}"),
        {},
        {"ignore": (4, 12)},
    ),
    "repeated dates": (
        table("id,2020-01-01,2020-01-01,2020-01-02", "s{i},{0},{1},{2}"),
        {},
        {"layout": (3, 12)},
    ),
    "segments": (
        table("ID\tchrom\tloc.start\tloc.end\tseg.mean", "s\t1\t{day}000\t{day}999\t{0}"),
        {"value": "seg.mean"},
        {"value": (12, 1)},
    ),
}


def remedies(message, placeholders):
    for name, value, flags in ADVICE.findall(message):
        value, flags = ast.literal_eval(value), shlex.split(flags)
        if name in placeholders:
            value = flags[-1] = placeholders[name]
        yield name, value, flags


@pytest.mark.parametrize("kind", REFUSED)
def test_each_option_that_a_refusal_names_reads_the_file(kind, run, tmp_path):
    content, placeholders, shapes = REFUSED[kind]
    (path := tmp_path / "table.txt").write_text(content)
    with pytest.raises(ValueError, match=ADVICE) as refusal:
        jaxseg.read_panel(path)
    advised = list(remedies(str(refusal.value), placeholders))
    assert {name for name, *_ in advised} == set(shapes)
    for number, (name, value, flags) in enumerate(advised):
        shape = shapes[name][number] if isinstance(shapes[name], list) else shapes[name]
        assert jaxseg.read_panel(path, **{name: value}).values.shape == shape
        status, out, errors = run("segment", path, "--json", *flags)
        assert status == 0, errors
        assert (json.loads(out)["n_positions"], json.loads(out)["n_panels"]) == shape


@pytest.mark.parametrize(
    ("cell", "missing_before", "missing_after"), [("-9999", 3, 0), ("-1", 0, 3), ("-1e+30", 3, 0)]
)
def test_the_option_that_a_note_names_reverses_its_choice(
    cell, missing_before, missing_after, tmp_path
):
    (path := tmp_path / "table.csv").write_text(
        PLAIN + "".join(f"{t},5.5,{cell}\n" for t in (12, 13, 14))
    )
    panel = jaxseg.read_panel(path)
    ((name, value, _),) = remedies(" ".join(panel.notes), {})
    assert np.isnan(panel.values).sum() == missing_before
    assert np.isnan(jaxseg.read_panel(path, **{name: value}).values).sum() == missing_after


def test_a_part_of_a_file_can_be_chosen_as_advised(tmp_path):
    np.savez(path := tmp_path / "two.npz", first=VALUES, second=VALUES.T)
    with pytest.raises(ValueError, match="'first', 'second'") as refusal:
        jaxseg.read_panel(path)
    ((name, value, _),) = remedies(str(refusal.value), {"sheet": "second"})
    assert jaxseg.read_panel(path, **{name: value}).values.shape == (3, 12)


STEP = np.random.default_rng(0).normal(size=(50, 20)) + 6 * (np.arange(50) >= 30)[:, None]
GAPPED = np.where(np.eye(50, 20), np.nan, STEP)
# Arguments that are refused, the advice, and arguments that follow it.
ARGUMENTS = [
    ({"method": "cusum", "n_changes": 2}, 'use "auto"', {"n_changes": 2}),
    ({"method": "lars"}, 'method="auto" chooses', {}),
    ({"method": "cusum", "period": 5}, 'that is for "auto"', {"period": 5}),
    ({"period": 40}, "0 turns the season off", {"period": 0}),
    ({"period": "7d"}, "or times=", {"period": "7d", "times": np.arange(50).astype("M8[D]")}),
    ({"n_changes": 9, "min_size": 10}, "at most 4", {"n_changes": 4, "min_size": 10}),
    ({"data": GAPPED, "method": "cusum"}, 'method="auto"', {"data": GAPPED}),
    ({"data": STEP.T[:1]}, "transposing", {"data": STEP[:, :1]}),
    ({"sex": "male"}, "leave them out", {}),
]


@pytest.mark.parametrize(("refused", "advice", "followed"), ARGUMENTS)
def test_advice_on_the_arguments_of_segment_works(refused, advice, followed):
    with pytest.raises(ValueError, match=advice):
        jaxseg.segment(**{"data": STEP} | refused)
    assert 30 in jaxseg.segment(**{"data": STEP} | followed).change_points


@pytest.mark.parametrize("method", ["auto", "cusum"])
def test_what_is_too_long_for_a_summary_can_be_segmented_as_advised(method):
    y = np.repeat([0.0, 3.0], limits.MAX_GRAM_ROWS)
    y += np.random.default_rng(0).normal(0, 0.1, len(y))
    with pytest.raises(ValueError, match=f'pass segment an array .*"{method}"'):
        jaxseg.Summary(y)
    assert jaxseg.segment(y, method=method).change_points.tolist() == [limits.MAX_GRAM_ROWS]


def test_advice_on_training_a_monitor_works():
    y = np.random.default_rng(0).normal(size=(230, 20)) + 3 * (np.arange(230) >= 30)[:, None]
    with pytest.raises(ValueError, match=r"after row 30 .* train on the rows after it") as refusal:
        jaxseg.Monitor(y)
    ((name, value, _),) = remedies(str(refusal.value), {})
    assert jaxseg.Monitor(y[30:]).update(y[-9:] + 3)
    assert jaxseg.Monitor(y[:200], **{name: value}).rows_seen == 0
