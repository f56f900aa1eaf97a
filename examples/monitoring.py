"""Watch a plant's sensors through two faults, with a restart of the program between them."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from scipy.signal import lfilter

import jaxseg

rng, hours = np.random.default_rng(0), np.arange(3000)[:, None]
y = lfilter([1], [1, -0.5], rng.standard_t(4, (3000, 20)), axis=0)  # sluggish, with wild values
y += rng.normal(size=(3000, 1)) + 4 * np.sin(2 * np.pi * hours / 24) + 1e5  # a load, a daily cycle
y[1200:, :3] += 3  # a fouled pump
y[2400:, 11] -= 8  # a sensor that slipped
y[rng.random(y.shape) < 0.03] = np.nan
readings = pl.DataFrame(y, [f"sensor{k}" for k in range(20)])

monitor = jaxseg.Monitor(readings[:480], patience=100_000, period=24)
alarms = [alarm for day in readings[480:1920].iter_slices(24) for alarm in monitor.update(day)]
with tempfile.TemporaryDirectory() as folder:
    monitor.save(Path(folder, "plant.npz"))
    monitor = jaxseg.Monitor.load(Path(folder, "plant.npz"))
alarms += [alarm for row in readings[1920:].iter_rows(named=True) for alarm in monitor.update(row)]

for alarm in alarms:
    print(f"hour {480 + alarm.row}: {', '.join(alarm.panels)} since {480 + alarm.change_point}")
assert np.allclose([480 + alarm.change_point for alarm in alarms], [1200, 2400], atol=12)
assert alarms[1].panels[0] == "sensor11"
