"""The monitor's lines and `read_panel` read the same text alike."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxseg
from jaxseg._input.options import ReadOptions
from jaxseg._input.stream import Layout, arriving

ROWS, FIRST = 60, 30
DRESSES = ["{:.2f}", "{:.3e}", "{:.0f}", "{:.1f} W", "{:.1f}%", "${:.2f}", "{:.2f}M", "{:,.1f}"]
LABELS = {
    "date": [str(np.datetime64("2024-01-01") + np.timedelta64(i, "D")) for i in range(ROWS)],
    "time": [f"2024-01-01 00:{i:02}:00" for i in range(ROWS)],
    "step": [str(i) for i in range(ROWS)],
    "T": [f"{20 + np.sin(2.0 * i):.2f}" for i in range(ROWS)],  # a temperature
}


def drawn(rng):
    """Return the rows of a table in a random convention, and its separator."""
    separator = rng.choice([",", ";", "\t", "|"])
    marks = str.maketrans(".,", ",.") if separator == ";" else {}
    heading = rng.choice(list(LABELS))
    columns = {heading: [x.translate(marks) for x in LABELS[heading]]}
    for name in rng.choice(["load", "fan speed", "p99", "=x", "größe"], 3, replace=False):
        dress = rng.choice(DRESSES)
        columns[name] = [dress.format(x).translate(marks) for x in rng.uniform(500, 2500, ROWS)]
        for row in rng.choice(range(2, ROWS), 3, replace=False):
            columns[name][row] = rng.choice(["", "NA", "n/a", "-"])
    if rng.random() < 0.3:
        columns[name] = [f"{x:.0f}" for x in rng.uniform(10, 90, ROWS)]
        columns[name][7] = columns[name][45] = "-9999"
    if rng.random() < 0.3:
        columns["spare"] = [""] * ROWS
    rows = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    return [["Plant report"]] * (rng.random() < 0.3) + rows, separator


def written(rows, separator, rng):
    lines = (separator.join(f'"{x}"' if separator in x else x for x in row) for row in rows)
    return (
        rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    )


def streamed(raw, size):
    lines = [line for chunk in arriving(io.BytesIO(raw)) for line in chunk]
    reports = []
    layout = Layout.of(lines[:FIRST], ReadOptions(layout="rows"), reports.append)
    chunks = (lines[i : i + size] for i in range(0, len(lines), size))
    values = np.vstack([layout.rows(chunk, reports.append)[0] for chunk in chunks])
    return values, [layout.header[c] for c in layout.columns], reports


@pytest.mark.parametrize("seed", range(40))
def test_values_and_names_are_the_same(seed, tmp_path):
    rng = np.random.default_rng(seed)
    rows, separator = drawn(rng)
    (path := tmp_path / "log.csv").write_bytes(written(rows, separator, rng))
    panel = jaxseg.read_panel(path)
    values, names, reports = streamed(path.read_bytes(), rng.choice([1, 7, 100]))
    assert_array_equal(values, panel.values)
    assert names == panel.names
    assert len(names) == 3 + ("T" in rows[-ROWS - 1])
    assert any("'spare'" in report for report in reports) == ("spare" in rows[-ROWS - 1])


@pytest.mark.parametrize("seed", range(20))
def test_a_bad_line_is_described_in_the_same_words(seed, tmp_path):
    rng = np.random.default_rng(seed)
    rows, separator = drawn(rng)
    row = rows[rng.integers(10, ROWS - 5)]
    row[1:3] = [["oops", row[2]], [*row[1:3], "1", "2"]][seed % 2]
    (path := tmp_path / "log.csv").write_bytes(written(rows, separator, rng))
    with pytest.raises(ValueError, match=r"^line \d+") as refused:
        jaxseg.read_panel(path)
    values, _, reports = streamed(path.read_bytes(), 7)
    assert len(values) == ROWS
    assert any(report.startswith(str(refused.value).split(";")[0]) for report in reports)


def test_a_long_table_is_refused():
    rows = (f"{day},{name},{i % 7}.5" for i, day in enumerate(LABELS["date"]) for name in "ab")
    with pytest.raises(ValueError, match="long format"):
        streamed("\n".join(["date,sensor,value", *rows]).encode(), 7)


def test_a_short_first_row_is_reported_and_a_clock_is_no_name():
    rows = [f"{time} {i % 7}.5 {i % 5}.25" for i, time in enumerate(LABELS["time"])]
    values, _, reports = streamed("\n".join(["day time a b", "2024-01-01 1.5", *rows]).encode(), 7)
    assert values.shape == (ROWS + 1, 2)
    assert reports == ["line 2 has 2 cells where the table has 4, so its values are missing"]
