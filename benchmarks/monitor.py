"""The monitor's speed beside gridcp, its patience and delay, and a long run in float32."""

import os

import numpy as np
from gridcp import GridDetector
from gridcp.scores import CUSUM
from scipy.signal import lfilter

import jaxseg
from benchmarks.common import compare, in_turn, row, speed_table, table

RUNS, rng = int(os.environ.get("REPETITIONS", 40)), np.random.default_rng(0)
NOISES = {
    "independent": lambda *shape: rng.standard_normal(shape),
    "AR(0.5)": lambda *shape: lfilter([0.75**0.5], [1, -0.5], rng.standard_normal(shape), axis=0),
    "a factor": lambda n, d: rng.standard_normal((n, d)) + rng.standard_normal((n, 1)),
    "t(3)": lambda *shape: rng.standard_t(3, shape) / 3**0.5,
    "Poisson(5)": lambda *shape: rng.poisson(5, shape) / 5**0.5,
    "10% missing": lambda *shape: np.where(rng.random(shape) < 0.1, np.nan, rng.normal(size=shape)),
}


def speed(d):
    y = rng.standard_normal((2048, d))
    monitor, peer = jaxseg.Monitor(y[:200], 1e9, check=False), GridDetector(CUSUM(d), threshold=1e9)
    state = [peer.init_state()]

    def theirs():
        for values in y:
            state[0] = peer.update(state[0], values)[0]

    def singly():
        for values in y:
            monitor.update(values)

    blocks, rows, other = in_turn(lambda: monitor.update(y), singly, theirs, repeats=3)
    compare(f"2,048 rows of {d:,}, at once", blocks, "gridcp", other.seconds)
    compare(f"2,048 rows of {d:,}, one by one", rows, "gridcp", other.seconds)


def first_alarm(draw, d, training, rows, jump=0.0, **options):
    monitor = jaxseg.Monitor(draw(training, d), check=False, **options)
    for _ in range(0, rows, 250):
        if alarms := monitor.update(draw(250, d) + jump):
            return alarms[0].row
    return None


def delay(draw, d, moved, size, training, **options):
    jumps = np.pad(rng.standard_normal((RUNS, moved)), ((0, 0), (0, d - moved)))
    jumps *= size / np.linalg.norm(jumps, axis=1, keepdims=True)
    rows = [first_alarm(draw, d, training, 2000, x, **options) or 2000 for x in jumps]
    return round(np.mean(rows))


speed_table("The monitor")
speed(100)
speed(2000)

table(
    f"100 panels at a patience of 5,000: {4 * RUNS} runs, and {RUNS} for a delay",
    "noise",
    "rows to a false alarm",
    "delay, 5 move",
    "delay, all move",
)
for name, draw in NOISES.items():
    firsts = [first_alarm(draw, 100, 200, 5000) for _ in range(4 * RUNS)]
    wait = sum(x or 5000 for x in firsts) / max(sum(map(bool, firsts)), 1)
    row(name, f"{wait:,.0f}", *(delay(draw, 100, moved, 1, 500) for moved in (5, 100)))

table("Mean delay with a known baseline", "panels", "size", "5 move", "√d move", "all move")
for d, size in ((100, 1), (100, 0.5), (2000, 1)):
    counts = 5, int(d**0.5), d
    row(
        f"{d:,}",
        size,
        *(delay(NOISES["independent"], d, k, size, 500, baseline=0.0) for k in counts),
    )

monitor = jaxseg.Monitor(1e6 + rng.standard_normal((200, 10)), 50_000, check=False)
counts = [len(monitor.update(1e6 + rng.standard_normal((2_500_000, 10)))) for _ in range(4)]
print(f"\nFalse alarms in each quarter of 10⁷ rows of 10 panels, where 50 are nominal: {counts}.")
