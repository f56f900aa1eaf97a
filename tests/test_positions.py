"""Which column gives the positions, and in what order. Every table here is in time order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxseg import read_panel

N = 40
Y = np.random.default_rng(0).normal(size=(N, 3)).round(3)
ROW = np.arange(N)
DAYS = pd.date_range("2020-01-01", periods=N)
HOURS = pd.date_range("2020-01-01", periods=N, freq="3h")
AXES = {
    "months that come round": {"month": (ROW + 6) % 12 + 1},
    "names of months that come round": {
        "month": [f"{d:%b}" for d in DAYS + pd.to_timedelta(30 * ROW, "D")]
    },
    "weeks over a new year": {"week": (ROW + 39) % 52 + 1},
    "years over a new century": {"year": (ROW + 85) % 100},
    "dates from the sixties": {"date": [f"12/31/{year}" for year in range(60, 100)]},
    "fiscal years": {"year": [f"{year}-{(year + 1) % 100:02}" for year in range(1980, 2020)]},
    "a date and a time": {"Date": HOURS.strftime("%Y-%m-%d"), "Time": HOURS.strftime("%H:%M")},
    "a date and an hour": {"date": HOURS.strftime("%d.%m.%Y"), "hour": HOURS.hour},
    "seconds": {"time_s": ROW**1.5},
    "even steps": {"x": ROW / 4},
    "time stamps": {"when": 1_700_000_000 + ROW**2},
}


@pytest.fixture
def read(tmp_path):
    def saved(frame, **options):
        frame.to_csv(tmp_path / "table.csv", index=False)
        return read_panel(tmp_path / "table.csv", **options)

    return saved


def table(axis, names="abc"):
    return pd.DataFrame(axis | dict(zip(names, Y.T, strict=True)))


@pytest.mark.parametrize("axis", AXES)
def test_rows_in_order_stay_in_order(axis, read):
    assert_allclose(read(table(AXES[axis])).values, Y)
    assert_allclose(read_panel(table(AXES[axis])).values, Y)


@pytest.mark.parametrize("axis", [name for name in AXES if "names" not in name])
def test_the_newest_row_may_come_first(axis, read):
    assert_allclose(read(table(AXES[axis])[::-1]).values, Y)


@pytest.mark.parametrize(
    "axis", [AXES["weeks over a new year"], AXES["a date and a time"], {"visit": ROW}]
)
def test_long_tables(axis, read):
    long = table(axis, [11, 12, 13]).melt(list(axis), var_name="patient")
    assert_allclose(read(long).values, Y)


def test_a_date_and_a_time_may_be_named(read):
    shuffled = table(AXES["a date and a time"]).sample(frac=1, random_state=0)
    panel = read(shuffled, position=["Date", "Time"])
    assert_allclose(panel.values, Y)
    assert panel.labels[1] == "2020-01-01 03:00"
    shuffled.loc[3, "Time"] = "noon"
    with pytest.raises(ValueError, match="'noon' is not a time of day"):
        read(shuffled)


@pytest.mark.parametrize("name", ["T", "BP", "CHR", "ARM", "DAY", "POS", "index", "depth"])
@pytest.mark.parametrize("axis", [{}, {"date": DAYS}])
def test_a_measurement_is_a_panel_whatever_its_name(name, axis, read):
    assert_allclose(read(table(axis, ["a", name, "c"])).values, Y)


def test_whole_temperatures_and_idaho_are_panels(read):
    counts = pd.DataFrame((10 * Y).round() + 50, DAYS, ["P", "T", "RH"])
    assert_allclose(read_panel(counts).values, counts)
    counts.columns = ["IA", "ID", "IL"]
    assert_allclose(read(counts.reset_index(names="date")).values, counts)


def test_tumours_are_not_taken_for_times(read):
    names = ["T1", "T2", "T3"]
    assert_allclose(read_panel(table({}, names)).values, Y)
    with pytest.raises(ValueError, match="layout"):
        read(table({"probe": [f"p{i}" for i in ROW]}, names))


def test_a_first_panel_that_only_rises_is_pointed_out(read):
    assert "never turns" in repr(read(table({"x": ROW**1.5})))
