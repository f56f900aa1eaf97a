"""Uneven dates, and the report."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxseg
from tests.oracles import panels

HOLE = np.r_[0:150, 250:400]


def dated(days, y):
    return pd.DataFrame(y, pd.Timestamp("2021-01-04") + pd.to_timedelta(days, "D")).add_prefix("p")


@pytest.mark.parametrize("given", ["frame", "file", "numbers", "times", "dates", "across"])
def test_a_line_with_a_hole_is_a_line(given, tmp_path):
    y = panels(300, 10) + 0.1 * HOLE[:, None]
    frame = dated(HOLE, y)
    frame[::-1].to_csv(path := tmp_path / "y.csv", index_label="date", date_format="%d/%m/%Y")
    data = {"frame": frame, "file": path, "numbers": pd.DataFrame(y, pd.Index(HOLE, name="time"))}
    data["across"] = frame.set_axis(frame.index.strftime("%Y-%m-%d")).T
    times = {"times": HOLE, "dates": frame.index}.get(given)
    result = jaxseg.segment(data.get(given, y), times=times)
    assert (result.change_points.tolist(), result.has_trend) == ([], True)
    assert "unevenly spaced" in str(result)
    assert np.std(y - result.fitted) < 1.02
    assert jaxseg.segment(data.get(given, y), times=False).change_points.tolist() == [150]


@pytest.mark.parametrize("period", [None, "7d", "1 week", 7, pd.Timedelta(days=7)])
def test_a_week_survives_absent_days(period, rng):
    days = np.flatnonzero(rng.random(400) > 0.15)
    y = panels(len(days), 10, [200], 1.5) + 5 * (days % 7 > 4)[:, None]
    result = jaxseg.segment(dated(days, y), period=period)
    assert (result.change_points.tolist(), result.periods) == ([200], (7,))
    assert np.std(y - result.fitted) < 1.02


@pytest.mark.parametrize("period", [None, "1y"])
def test_a_year_has_52_18_weeks(period):
    days = 7 * np.arange(520)
    y = panels(520, 3) + 6 * np.sin(2 * np.pi * days / 365.2425)[:, None]
    result = jaxseg.segment(dated(days, y), period=period)
    assert_allclose(result.periods, [52.18], atol=0.005)
    assert not len(result.change_points)


def test_slopes_are_in_elapsed_time(rng):
    days = np.sort(rng.choice(600, 200, replace=False))
    y = panels(200, 10) + 0.2 * np.maximum(days - days[100], 0)[:, None]
    result = jaxseg.segment(dated(days, y), 1, change="slope")
    assert_allclose(result.estimates.mean(axis=1), [0, 0.2], atol=0.003)


@pytest.mark.parametrize(("rule", "step"), [("MS", "1 month"), ("B", "trading day")])
def test_months_and_trading_days_are_even(rule, step):
    y = panels(120, 6, [70], 2.0)
    index = pd.date_range("2020-01-01", periods=121, freq=rule).delete(60 if rule == "B" else 120)
    result = jaxseg.segment(pd.DataFrame(y, index))
    assert f"evenly spaced, in steps of {step}" in str(result)
    assert_allclose(result.statistic, jaxseg.segment(y).statistic)


def test_repeated_stamps_are_averaged_on_request(run):
    days = np.repeat(np.arange(60), 1 + np.arange(60) % 3)
    y = panels(len(days), 4) + 4 * (days >= 30)[:, None]
    assert "--average-repeats" in str(jaxseg.segment(y, times=days))
    result = jaxseg.segment(y, times=days, average_repeats=True)
    assert result.change_points.tolist() == [np.sum(days < 30)]
    assert_allclose(result.means[0], pd.DataFrame(y).groupby(days).mean()[:30].mean())


def test_bad_times_are_refused():
    y = panels(30, 2)
    for options, message in (
        ({"times": range(29)}, "one time for each of the 30"),
        ({"times": np.arange(30)[::-1]}, "sort the rows"),
        ({"times": ["soon"] * 30}, "numbers or dates"),
        ({"period": "7d"}, "needs dated rows"),
        ({"average_repeats": True}, "needs three or more times"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxseg.segment(y, **options)


def test_dates_are_ticked_on_the_calendar():
    axes = jaxseg.segment(dated(HOLE, panels(300, 50))).plot().axes
    assert [x.get_text() for x in axes[1].get_xticklabels()][:2] == ["2021-03", "2021-05"]
    assert axes[1].get_xticks()[0] == 56  # days from 4 January
    assert len(axes[0].get_yticklabels()) == 50


@pytest.fixture(scope="module")
def three():
    y = panels(400, 20)
    y[100:] += 1.5
    y[200:, 3] -= 9
    y[300:, :8] += 5
    return pd.DataFrame(y).add_prefix("p")


def test_the_report_says_who_moved_and_how_far(three):
    lines = str(jaxseg.segment(three)).splitlines()
    assert "p3 down 9" in lines[3].replace("8.9", "9").replace("8.8", "9")
    assert ["this panel alone" in line for line in lines[2:5]] == [False, True, False]
    assert lines[4].count(" up ") == 3


def test_select(three, run):
    result = jaxseg.segment(three)
    for options, kept in (
        ({"min_jump": 3}, [200, 300]),
        ({"min_share": 0.3}, [100, 300]),
        ({"min_jump": 3, "min_share": 0.3}, [300]),
        ({"top": 1}, [300]),
        ({"min_jump": 99}, []),
    ):
        assert result.select(**options).change_points.tolist() == kept
    assert_allclose(result.select(top=1).means[0], three[:300].mean())
    assert len(result.change_points) == 3
    three.to_csv("y.csv", index=False)
    assert '"change_points": [200, 300]' in run("segment", "y.csv", "--min-jump", 3, "--json")[1]


@pytest.mark.parametrize("kind", ["variance", "slope", None])
def test_a_note_names_another_kind_of_change(kind):
    y, t = panels(300, 8), np.arange(300)[:, None]
    y = {"variance": y * (1 + 2 * (t >= 150)), "slope": y + 0.05 * (t - 150).clip(0)}.get(kind, y)
    notes = [x for x in jaxseg.segment(y).notes if "plainly" in x]
    assert [f"change='{kind}'" in x for x in notes] == [True] * bool(kind)


SPACINGS = {
    "250us": "250 microseconds",
    "1ms": "1 millisecond",
    "100ms": "100 milliseconds",
    "1500ms": "1.5 seconds",
    "45s": "45 seconds",
    "90s": "1.5 minutes",
    "7min": "7 minutes",
    "100min": "1.67 hours",
    "36h": "1.5 days",
    "10D": "10 days",
    "45D": "1.48 months",
    "500D": "1.37 years",
}


@pytest.mark.parametrize(("spacing", "words"), SPACINGS.items())
def test_any_spacing_is_segmented_and_named(spacing, words):
    y, times = panels(80, 10, [50], 2.0), pd.date_range("1990-01-01", periods=80, freq=spacing)
    given = jaxseg.segment(y, times=times)
    assert f"in steps of {words}" in " ".join(str(given).split())
    assert given.change_points.tolist() == [50]
    assert jaxseg.segment(pd.DataFrame(y, times)).change_points.tolist() == [50]


@pytest.mark.parametrize("seconds", np.geomspace(1e-3, 1e7, 11))
def test_an_irregular_log_is_segmented(seconds, rng):
    elapsed = pd.to_timedelta(np.cumsum(rng.exponential(seconds, 80)), "s")
    result = jaxseg.segment(panels(80, 10, [50], 2.0), times=pd.Timestamp("1990") + elapsed)
    assert result.change_points.tolist() == [50]
    assert "unevenly spaced" in str(result)
