"""What was written for a release, or by one, keeps working."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseg
from jaxseg import Summary
from tests import oracles
from tests.conftest import weak_case

HERE = Path(__file__).parent
# The stored summaries are of this matrix, with the row labels 2001 to 2012.
STORED = np.sin(np.arange(12 * 40).reshape(12, 40) ** 2) + 3 * (np.arange(12) >= 7)[:, None]


def test_a_program_for_the_first_release_runs_and_its_json_keeps_its_fields(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["script", str(tmp_path)])
    runpy.run_path(str(HERE / "script_0_1.py"))
    then, now = (
        json.loads(p.read_text()) for p in (HERE / "result_v1.json", tmp_path / "result.json")
    )
    assert {name: type(now[name]) for name in then} == {name: type(x) for name, x in then.items()}
    assert now["noise"].keys() == then["noise"].keys()
    assert (now["version"], now["change_points"]) == (then["version"], then["change_points"])


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_stored_summary_opens_merges_and_segments(version, tmp_path):
    summary = Summary.load(HERE / f"summary_v{version}.npz")
    t = jaxseg.segment(summary, method="cusum").statistic
    assert_allclose(t, oracles.cusum(STORED, oracles.standard(12)))
    summary.merge(Summary(STORED[:, ::-1] ** 3)).save(tmp_path / "both.npz")
    for data in (summary, tmp_path / "both.npz"):
        result = jaxseg.segment(data)
        assert result.labels == ["2008"]
        assert ("40 panels come from a summary of version 1" in result.summary()) == (version == 1)


@pytest.mark.parametrize("gaps", ["gaps", pytest.param("scattered", marks=weak_case)])
def test_a_version_1_summary_with_gaps_segments(gaps):
    assert jaxseg.segment(HERE / f"summary_v1_{gaps}.npz").change_points.tolist() == [15]


def test_a_version_1_summary_with_scattered_gaps_places_a_given_change():
    assert 15 in jaxseg.segment(HERE / "summary_v1_scattered.npz", 1).confidence_sets[0]


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_monitor_goes_on(version):
    """It was trained on the first 200 of these rows, and has seen 50 more."""
    y = np.sin(np.arange(300 * 20).reshape(300, 20) ** 2)
    y[270:, 4] += 5
    monitor = jaxseg.Monitor.load(HERE / f"monitor_v{version}.npz")
    [alarm] = monitor.update(y[250:])
    assert (alarm.change_point, alarm.panels[0], monitor.patience) == (70, 4, 50_000)


def test_a_monitor_of_version_1_that_was_settling_takes_its_new_level(tmp_path):
    stored = dict(np.load(HERE / "monitor_v1.npz"))
    stored["clock"][1] = 0  # just after an alarm
    np.savez(tmp_path / "state.npz", **stored)
    y = np.sin(np.arange(400 * 20).reshape(400, 20) ** 2) + 30
    y[350:, 4] += 5
    [alarm] = jaxseg.Monitor.load(tmp_path / "state.npz").update(y[250:])
    assert (alarm.change_point, alarm.panels[0]) == (150, 4)
