"""The monitor. Nearly all tests have 20 panels, so that they share what is compiled."""

import io
import json
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxseg
from jaxseg._online import windows
from tests.oracles import panels

pytestmark = [pytest.mark.optimized, pytest.mark.xdist_group("monitor")]
D = 20
NOISES = {
    "independent": lambda n, seed: panels(n, D, seed=seed),
    "AR(0.6)": lambda n, seed: panels(n, D, seed=seed, ar=0.6),
    "a factor": lambda n, seed: panels(n, D, seed=seed, factor=1.5),
    "t(3)": lambda n, seed: np.random.default_rng(seed).standard_t(3, (n, D)),
    "counts": lambda n, seed: np.random.default_rng(seed).poisson(8, (n, D)),
    "gaps": lambda n, seed: np.where(
        panels(n, D, seed=seed + 999) > 1, np.nan, panels(n, D, seed=seed)
    ),
    "an offset": lambda n, seed: 1e6 + 1e-3 * panels(n, D, seed=seed),
}


@pytest.fixture
def stream():
    """After 200 rows of training, three panels rise at 100, all fall at 300, and one at 500."""
    y = panels(900, D)
    y[300:, :3] += 2
    y[500:] -= 1.5
    y[700:, 7] += 1e6
    return y


@pytest.mark.parametrize("noise", NOISES)
def test_patience_is_near_the_nominal(noise):
    waits = []
    for seed in range(60):
        y = NOISES[noise](1200, seed)
        alarms = jaxseg.Monitor(y[:200], 500, period=0, check=False).update(y[200:])
        waits.append(alarms[0].row if alarms else 1000)
    assert 0.6 < sum(waits) / np.sum(np.array(waits) < 1000) / 500 < 3.5


def test_the_limit_of_a_dense_change_is_a_chi_square_quantile():
    tails = [stats.chi2.sf(100 + windows.limits(100, x)[2, 0], 100) * x for x in (1e3, 1e6)]
    assert_allclose(np.multiply(tails, np.log([1e3, 1e6]) ** 2), 2, rtol=0.35)


def test_it_carries_on_and_names_the_panels(stream):
    alarms = jaxseg.Monitor(stream[:200], 1e5).update(stream[200:])
    assert_allclose([x.change_point for x in alarms], [100, 300, 500], atol=2)
    assert all(0 < x.row - x.change_point < 10 for x in alarms)
    assert (sorted(alarms[0].panels[:3]), alarms[2].panels[0]) == ([0, 1, 2], 7)
    assert set(alarms[1].directions) == {-1}


@pytest.mark.parametrize("size", [10, 1e6])
def test_a_huge_change_along_a_factor_is_not_learned_as_noise(size):
    for seed in range(5):
        y = panels(300, D, seed=seed) + panels(300, 1, seed=seed + 9)
        assert jaxseg.Monitor(y[:200], check=False).update(y[200:] + size)[0].row <= 12


def test_rows_one_by_one_in_blocks_and_across_a_save_agree(stream, tmp_path):
    whole, single, resumed = (jaxseg.Monitor(stream[:200], 60) for _ in range(3))
    alarms, later = whole.update(stream[200:]), []
    assert len(alarms) > 5
    assert [x for row in stream[200:] for x in single.update(row)] == alarms
    for part in np.array_split(stream[200:], 9):
        later += resumed.update(part)
        resumed.save(tmp_path / "state.npz")
        resumed = jaxseg.Monitor.load(tmp_path / "state.npz")
    assert later == alarms


def test_a_wild_value_or_row_is_no_alarm():
    y = panels(600, D)
    y[300, 3], y[400], y[450] = 1e30, 50 * y[400], np.nan
    assert jaxseg.Monitor(y[:200], 1e5).update(y[200:]) == []


@pytest.mark.parametrize("period", [None, "7d"])
def test_a_season_is_taken_out_whether_given_or_not(period):
    y = panels(1500, D) + 6 * (np.arange(1500) % 7 > 4)[:, None]
    y[1200:, :5] += 1
    frame = pd.DataFrame(y, pd.date_range("2020-01-06", periods=1500)).add_prefix("p")
    [alarm] = jaxseg.Monitor(frame[:200], 1e5, period=period).update(frame[200:].iloc[:, ::-1])
    assert 1000 < alarm.row < 1025
    assert alarm.panels[0] in {f"p{j}" for j in range(5)}


def named(alarms):
    return {panel for alarm in alarms for panel in alarm.panels}


@pytest.mark.parametrize("size", [50, 4])
@pytest.mark.parametrize("later", [2, 6, 9, 14])
@pytest.mark.parametrize("gap", [0, 30])
def test_an_alarm_erases_no_other_fault(size, later, gap):
    for seed in range(8):
        y = panels(400, D, seed=seed)
        y[250:, 0] += 50
        y[250 + later :, 1] += size
        y[245 : 245 + gap, 1] = np.nan
        alarms = jaxseg.Monitor(y[:200], 1e5, period=0, check=False).update(y[200:])
        assert named(alarms) >= {0, 1}
        assert len(alarms) <= 2


@pytest.mark.parametrize(("moved", "size"), [(20, 0.4), (20, 1.5), (5, 1), (8, 5), (1, 2)])
def test_one_change_is_one_alarm(moved, size):
    counts = []
    for seed in range(20):
        y = panels(700, D, seed=seed)
        y[300:, :moved] += size
        counts.append(len(jaxseg.Monitor(y[:200], 1e6, period=0, check=False).update(y[200:])))
    assert counts.count(1) >= 17


def test_held_values_are_one_reading():
    y = np.repeat(panels(300, D), 4, axis=0)
    y[1000:, :3] += 8
    [alarm] = jaxseg.Monitor(y[:400], 1e5).update(y[400:])
    assert (600 < alarm.row < 625, sorted(alarm.panels[:3])) == (True, [0, 1, 2])


def test_a_sensor_that_sticks_is_named_once_and_a_constant_one_when_it_moves():
    y = panels(700, D)
    y[300:, 3] = y[299, 3]
    y[:, 5] = 20 + 1e-3 * (np.arange(700) >= 500)
    alarms = jaxseg.Monitor(y[:200], 1e5).update(y[200:])
    assert [(alarm.panels[0], alarm.row // 20) for alarm in alarms] == [(3, 5), (5, 15)]


def test_a_jump_shows_in_random_walks():
    for seed in range(5):
        y = panels(500, D, seed=seed).cumsum(axis=0)
        y[400:, :4] += 15
        assert 200 < jaxseg.Monitor(y[:200], 1e5).update(y[200:])[0].row < 208


def test_a_known_baseline_is_held_to():
    y = panels(500, D) + 0.3
    assert jaxseg.Monitor(y[:200], baseline=0.0).update(y[200:])[0].row < 40
    assert jaxseg.Monitor(y[:200], 1e5, baseline=np.full(D, 0.3)).update(y[200:]) == []


def test_bad_input_is_named_and_changes_nothing(stream, tmp_path):
    for train, message in (
        (stream[:12], "too short"),
        (stream[200:400], "holds a change, after row 100"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxseg.Monitor(train)
    monitor = jaxseg.Monitor(stream[:200])
    for rows, message in ((stream[:, 1:], r"shape \(20,\)"), (stream * np.inf, "infinite")):
        with pytest.raises(ValueError, match=message):
            monitor.update(rows)
    assert (monitor.rows_seen, monitor.update([])) == (0, [])
    monitor.save(path := tmp_path / "state.npz")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="truncated or damaged"):
        jaxseg.Monitor.load(path)


@pytest.mark.slow
def test_the_pure_functions_scan_and_map(stream, dtype):
    def watch(y):
        return jax.lax.scan(jaxseg.online.update, jaxseg.online.init(y[:200], 1e5), y[200:])[1]

    signals = jax.jit(jax.vmap(watch))(np.stack([stream, -2 * stream[:, ::-1]]).astype(dtype))
    assert signals.score.dtype == dtype
    assert_array_equal(*signals.alarm)
    rows = [x.row for x in jaxseg.Monitor(stream[:200], 1e5).update(stream[200:])]
    assert_allclose(np.flatnonzero(signals.alarm[0]) + 1, rows, atol=1)


def test_totals_that_wrap_round_lose_nothing(rng):
    z = rng.normal(size=(64, 3)).astype("f")
    now = windows.empty(3, np.float32)._replace(totals=np.full((2, 3), 2**31 - 9, np.int32))
    for row, values in enumerate(z):
        now = windows.added(now, values, np.ones(3), jax.numpy.uint32((2**32 - 30 + row) % 2**32))
    for slot in np.flatnonzero(now.lengths):
        sums, counts = windows.contents(now, slot)
        assert_allclose(sums, z[-now.lengths[slot] :].sum(axis=0), atol=0.01)
        assert_array_equal(counts, now.lengths[slot])


def test_the_command_resumes_and_survives_bad_lines(stream, run, monkeypatch):
    frame = pd.DataFrame(stream, pd.date_range("2020-01-01", periods=900, name="date")).add_prefix(
        "p"
    )
    lines = frame.to_csv().splitlines(keepends=True)
    lines[250], lines[260] = "garbage\n", lines[260].replace(",", ",x", 1)
    for name, part in (("all", lines), ("a", lines[:401]), ("b", lines[:1] + lines[401:])):
        with open(f"{name}.csv", "w") as file:
            file.writelines(part)
    status, out, err = run("monitor", "all.csv", "--patience", 1e5)
    alarms = list(map(json.loads, out.splitlines()))
    assert_allclose([x["change_point"] for x in alarms], [100, 300, 500], atol=2)
    assert alarms[0]["label"] == str(frame.index[199 + alarms[0]["row"]].date())
    assert (status, "line 251 has 1 cells" in err, "line 261, column" in err) == (0, True, True)
    for later in (["b.csv"], ["all.csv", "--replay"]):
        state = ["--state", f"{later[0]}.npz", "--patience", 1e5]
        assert run("monitor", "a.csv", *state)[1] + run("monitor", *later, *state)[1] == out
    with open("titled.csv", "w") as file:
        file.writelines(["Plant report,,\n", "Exported in May\n", *lines])
    assert run("monitor", "titled.csv", "--patience", 1e5)[1] == out
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("".join(lines[:50]).encode())))
    assert "lower --train" in run("monitor", "-")[2]


def alarms_of(out):
    return [
        (x["change_point"], x["panels"][0], x["directions"][0])
        for x in map(json.loads, out.splitlines())
    ]


@pytest.fixture
def log():
    """The first and the last of the panels fall at 60 and 160 rows after training."""
    y = 1400 + 10 * panels(460, D)
    y[260:, 0] -= 500
    y[360:, -1] -= 500
    return pd.DataFrame(y.round(), columns=["T", *"abcdefghijklmnopqrs"])


FALLS = [(60, "T", -1), (160, "s", -1)]


def test_the_command_watches_every_column_or_says_why_not(log, run):
    log.assign(late=np.where(log.index < 300, np.nan, 1)).to_csv("y.csv", index=False)
    _, out, err = run("monitor", "y.csv", "--patience", 1e5)
    assert alarms_of(out) == FALLS
    assert "late" in err
    with open("y.jsonl", "w") as file:
        file.writelines(json.dumps(row) + "\n" for row in [list(log), *log.to_numpy().tolist()])
    assert run("monitor", "y.jsonl", "--patience", 1e5)[1:] == (out, "")


def test_the_command_reads_numbers_as_a_table_is_read(log, run):
    log.to_csv("y.tsv", sep="\t", index=False, float_format="{:,.0f}".format)
    assert "--decimal" in run("monitor", "y.tsv")[2]
    assert alarms_of(run("monitor", "y.tsv", "--decimal", ".", "--patience", 1e5)[1]) == FALLS
    log.iloc[[20, *range(220, 240)], 3] = -9999
    log.to_csv("y.csv", index=False)
    _, out, err = run("monitor", "y.csv", "--patience", 1e5)
    assert alarms_of(out) == FALLS
    assert "line 222, column 'c': '-9999" in err


@pytest.mark.parametrize("source", ["python", "command"])
def test_a_replay_passes_over_just_the_rows_that_were_seen(source, log, run):
    for name, part in (("start", log[:230]), ("longer", log[:300]), ("rotated", log[300:330])):
        part.to_csv(f"{name}.csv", index=False)
    if source == "python":
        (monitor := jaxseg.Monitor(log[:200], 1e5)).update(log[200:230])
        monitor.save("state.npz")
    else:
        run("monitor", "start.csv", "--state", "state.npz", "--patience", 1e5)
    replay = ["--state", "state.npz", "--replay"]
    assert alarms_of(run("monitor", "longer.csv", *replay)[1]) == FALLS[:1]
    assert "taken for new" in run("monitor", "rotated.csv", *replay)[2]
    log[300:].to_csv("rotated.csv", index=False)
    assert alarms_of(run("monitor", "rotated.csv", *replay)[1]) == FALLS[1:]
    assert jaxseg.Monitor.load("state.npz").rows_seen == 260
    assert "leave out --replay" in run("monitor", "start.csv", *replay)[2]


def test_columns_are_matched_by_name(log, run):
    jaxseg.Monitor(log[:200], 1e5).save("state.npz")
    log[200:].rename(columns=str.upper).to_csv("upper.csv", index=False)
    assert "no columns named" in run("monitor", "upper.csv", "--state", "state.npz")[2]
    log.iloc[200:, ::-1].to_csv("reversed.csv", index=False)
    assert alarms_of(run("monitor", "reversed.csv", "--state", "state.npz")[1]) == FALLS


def test_threads_lose_no_rows():
    y = np.tile(panels(1, D, seed=1) / 10, (400, 1))
    alone, shared = (jaxseg.Monitor(panels(200, D), 1e5) for _ in range(2))
    alone.update(y)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(shared.update, y))
    assert shared.rows_seen == 400
    for ours, expected in zip(shared._packed, alone._packed, strict=True):
        assert_allclose(ours, expected, rtol=1e-4, atol=1e-5)


def test_a_short_write_to_unbuffered_output_loses_nothing(run, monkeypatch):
    class Narrow(io.BytesIO):
        def write(self, data):
            return super().write(data[:100])

    whole = run("simulate", "--n", 30, "--d", 5)[1]
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(narrow := Narrow()))
    run("simulate", "--n", 30, "--d", 5)
    assert narrow.getvalue().decode() == whole
