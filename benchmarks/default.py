"""The speed of `segment` and `detect` with no arguments, and how it scales."""

import subprocess
import sys

import jax
import numpy as np

import jaxseg
from benchmarks import peers
from benchmarks.common import bladder, compare, in_turn, peak_memory, speed_table, stepped
from benchmarks.labelled import matched


def check(found, truth):
    """A false discovery rate of 5% allows a change too many."""
    assert truth is None or matched(truth, found, 1) == len(truth) >= len(found) - 1


def ours(y, truth=None):
    return lambda: check(jaxseg.segment(y, progress=False).change_points, truth)


def memory(*shape):
    """Measure in a new process: an allocator keeps what earlier work has freed."""
    return int(
        subprocess.check_output([sys.executable, "-m", "benchmarks.default", *map(str, shape)])
    )


if sys.argv[1:]:
    y = stepped(*map(int, sys.argv[1:]))[0]
    print(y.nbytes + peak_memory(lambda: jaxseg.segment(y, progress=False))[1])
    sys.exit()

speed_table("The default method, float64")
compiled = jax.jit(jaxseg.detect)
name, profiles = bladder()
long, points = stepped(10**5, 10, 10, jump=2)
long += np.random.default_rng(1).standard_normal((10**5, 1))
for work, (y, truth) in {
    "100 x 10,000": stepped(100, 10**4, 4),
    name: (profiles, None),
    "100,000 x 10 with a factor": (long, points),
}.items():
    rescaled, placed = peers.prepared(y), jax.device_put(y)
    own, plain, pure, theirs = in_turn(
        ours(y, truth),
        lambda x=y: jaxseg.detect(x),
        lambda x=placed: compiled(x),
        lambda x=rescaled: peers.skchange(x),
        repeats=3 if len(y) > 10**4 else 9,
    )
    for timed in (plain, pure):
        check(np.flatnonzero(timed.value.is_change) + 1, truth)
    for function, timed in (("segment", own), ("detect", plain), ("jit(detect)", pure)):
        compare(f"`{function}`, {work}", timed, "skchange", theirs.seconds)

batch = np.random.default_rng(0).standard_normal((256, 50, 20), np.float32)
batch[:, 30:] += 1
placed, vmapped = jax.device_put(batch), jax.jit(jax.vmap(jaxseg.detect))
own, loop = in_turn(lambda: vmapped(placed), lambda: list(map(jaxseg.segment, batch)), repeats=1)
assert np.allclose(own.value.probabilities, [x.statistic for x in loop.value], atol=0.01)
compare("`vmap(detect)`, 256 of 50 x 20", own, "a loop over `segment`", loop.seconds)

y, truth = stepped(1000, 10**4, 4)
own, gram = in_turn(ours(y, truth), lambda: y @ y.T, repeats=7)
compare("1,000 x 10,000", own, "its Gram matrix in NumPy", gram.seconds)

growth = []
for small, large in (
    ((100, 10**4), (100, 10**5)),
    ((10**4, 10), (10**5, 10)),
    ((10**4, 6), (10**4, 60)),
):
    before, after = in_turn(
        *(ours(*stepped(*shape, 4, jump=2)) for shape in (small, large)), repeats=1
    )
    compare("{:,} x {:,}".format(*large), after, "{:,} x {:,}".format(*small), before.seconds)
    growth.append(f"{memory(*large, 4) / memory(*small, 4):.1f}x")
print(f"\nPeak memory, input included, grows by {', '.join(growth)} in the last three.")
