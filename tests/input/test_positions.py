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
WEEKS = pd.date_range("2020-09-07", periods=N, freq="7D")
MONTHS = pd.date_range("2001-07-01", periods=N, freq="MS")
TURN = pd.date_range("2020-12-10", periods=N)
MINUTES = pd.date_range("2020-12-31 20:00", periods=N, freq="10min")
FRENCH = "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.".split()  # noqa: SIM905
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
    "weeks": {"when": WEEKS.strftime("%G-W%V")},
    "weeks before their year": {"when": WEEKS.strftime("KW %V/%G")},
    "quarters": {"when": [f"{i % 4 + 1}Q{(95 + i // 4) % 100:02}" for i in ROW]},
    "spans of days": {"when": WEEKS.to_period("W").astype(str)},
    "half-years": {"when": [f"{1990 + i // 2}-S{i % 2 + 1}" for i in ROW]},
    "French months": {"when": [f"{FRENCH[i % 12]} {2001 + i // 12}" for i in ROW]},
    "unknown names of parts": {"rok": MONTHS.year, "miesiac": MONTHS.month},
    "unknown names, the day first": {"D": TURN.day, "M": TURN.month, "Y": TURN.year},
    "a day of the year": {"YEAR": TURN.year, "DOY": TURN.day_of_year},
    "a year and a week": {
        "year": WEEKS.isocalendar().year.values,
        "week": WEEKS.isocalendar().week.values,
    },
    "a year and a quarter in words": {"x": 1990 + ROW // 4, "z": [f"Q{i % 4 + 1}" for i in ROW]},
    "down to the minute": dict(
        zip(
            ["YY", "MM", "DD", "hh", "mn"],
            (getattr(MINUTES, x) for x in ("year", "month", "day", "hour", "minute")),
            strict=True,
        )
    ),
    "decimal years": {"x": (1958 + MONTHS.day_of_year / 365 + MONTHS.year - 2001).values.round(2)},
    "parts and a decimal year": {
        "year": MONTHS.year,
        "month": MONTHS.month,
        "decimal": (MONTHS.year + (MONTHS.month - 0.5) / 12).values.round(3),
    },
    "a date and its echoes": {
        "date": TURN,
        "n": TURN.day_of_year,
        "w": TURN.day_of_week,
        "serial": 44000 + ROW,
    },
    "row numbers and a date": {"X": 3 * ROW + ROW % 2, "date": DAYS},
    "row numbers and years": {"": ROW + 1, "vuosi": 1970 + ROW},
    "seconds": {"time_s": ROW**1.5},
    "even steps": {"x": ROW / 4},
    "time stamps": {"when": 1_700_000_000 + ROW**2},
}


def table(axis, names="abc"):
    return pd.DataFrame(axis | dict(zip(names, Y.T, strict=True)))


@pytest.mark.parametrize("axis", AXES)
def test_rows_in_order_stay_in_order(axis, read):
    assert_allclose(read(table(AXES[axis])).values, Y)
    assert_allclose(read_panel(table(AXES[axis])).values, Y)


@pytest.mark.parametrize("axis", AXES)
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


@pytest.mark.parametrize(
    "axis", ["weeks", "quarters", "half-years", "French months", "fiscal years"]
)
@pytest.mark.parametrize("step", [1, -1])
def test_periods_across_the_headings(axis, step, read):
    (labels,) = AXES[axis].values()
    frame = pd.DataFrame(Y.T, list("abc"), labels).iloc[:, ::step].reset_index(names="site")
    assert_allclose((panel := read(frame)).values, Y)
    assert (panel.labels[0], panel.names) == (labels[0], list("abc"))


@pytest.mark.parametrize(
    "labels",
    [
        [f"pop_{year}" for year in range(2001, 2013)],
        list(MONTHS[:12].strftime("%b")),
        [*DAYS[:5].strftime("%m/%d/%y"), *DAYS[5:12].strftime("%m-%d-%Y")],
    ],
)
def test_other_headings_that_are_times(labels, read):
    frame = pd.DataFrame(Y[:12].T, list("abc"), labels).reset_index(names="site")
    assert_allclose(read(frame).values, Y[:12])


def test_dates_in_no_one_pattern_are_not_taken_for_panels(read):
    labels = [*DAYS[:4].strftime("%Y-%m-%d"), *DAYS[4:8].strftime("%d.%m.%Y")]
    labels += list(DAYS[12:16].strftime("%m/%d/%Y"))
    with pytest.raises(ValueError, match="dates"):
        read(pd.DataFrame(Y[:12].T, list("abc"), labels).reset_index(names="site"))


def test_merged_years_over_quarters(read):
    top, below = "site,2019,,,,2020,,,", ",Q1,Q2,Q3,Q4,Q1,Q2,Q3,Q4"
    body = pd.DataFrame(Y[:8].T, list("abc")).to_csv(header=False)
    assert_allclose((panel := read(f"{top}\n{below}\n{body}")).values, Y[:8])
    assert (panel.labels[5], panel.names) == ("2020 Q2", list("abc"))


def test_merged_years_beside_quarters(read):
    years = ["" if i % 4 else 1990 + i // 4 for i in ROW]
    panel = read(table({"Year": years, "Quarter": [f"Q{i % 4 + 1}" for i in ROW]}))
    assert_allclose(panel.values, Y)
    assert panel.labels[5] == "1991-Q2"


def test_a_fiscal_year_and_its_months(read):
    assert_allclose(read(table({"year": 2002 + ROW // 12, "month": MONTHS.month})).values, Y)


def test_a_year_and_a_month_without_a_header(read):
    frame = table({"year": MONTHS.year, "month": MONTHS.month})
    for width in (1, 3):
        text = frame.iloc[:, : 2 + width].to_csv(sep=" ", header=False, index=False)
        assert_allclose(read(text).values, Y[:, :width])


@pytest.mark.parametrize(
    "names", [["Mon", "Tue", "Wed"], ["ARM", "MON", "ID"], ["min", "max", "n"]]
)
def test_counts_named_like_weekdays_or_tickers(names, read):
    counts = pd.DataFrame(np.abs(3 * Y).round(), WEEKS, names)
    assert read(counts.reset_index(names="week")).names == names


def test_joined_frames_keep_their_order(read):
    whole = pd.DataFrame(Y, columns=list("abc"))
    first, second = whole[:25], whole[25:].reset_index(drop=True)
    for frame in (pd.concat([first, second]), pd.concat([first.set_axis(ROW[:25] + 9), second])):
        assert_allclose(read_panel(frame).values, Y)
        assert_allclose(read_panel(frame.reset_index()).values, Y)
        assert_allclose(read(frame.to_csv()).values, Y)
    assert_allclose(read_panel(whole.stack()).values, Y)


def test_a_header_one_field_short_under_a_title(read):
    body = table({"date": DAYS}).set_axis(ROW + 1).to_csv(header=False)
    panel = read("Rents\n\ndate,a,b,c\n" + body)
    assert_allclose(panel.values, Y)
    assert panel.names == list("abc")
