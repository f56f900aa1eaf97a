"""A GPU beside the CPU, a plain read, and those of PyTorch, CuPy and curuptures that are here."""

import functools
import importlib.util
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxseg
from benchmarks import workloads
from benchmarks.common import duration, row, table, timed

DEVICE = jax.devices()[0]
if DEVICE.platform != "gpu" and workloads.SCALE == 1:
    print("JAX finds no GPU. To try this benchmark on the CPU, set JAXSEG_SCALE=0.01.")
    sys.exit()


def plain_cusum(xp, y, rows):
    """Return the three lines that a user would write, for PyTorch or CuPy."""
    sums = xp.cumsum(y - y.mean(0), 0)[:-1]
    return int(((sums * sums).sum(1) / rows / (len(y) - rows)).argmax()) + 1


def torch_cusum(x):
    import torch

    y = torch.from_dlpack(x)
    return functools.partial(plain_cusum, torch, y, torch.arange(1, len(y), device=y.device))


def cupy_cusum(x):
    import cupy

    return functools.partial(plain_cusum, cupy, cupy.from_dlpack(x), cupy.arange(1, len(x)))


def curuptures_batch(x):
    from curuptures import BatchOptimalPartitioning

    search, y = BatchOptimalPartitioning(model="l2", min_size=1, jump=1), np.asarray(x)
    return lambda: np.array([len(ends) - 1 for ends in search.fit_predict(y, pen=20.0)])


def peers(work):
    found = {}
    if work.name == "CUSUM":
        found = {"torch": torch_cusum, "cupy": cupy_cusum}
    if work.name == "penalized least squares" and len(work.shape) == 3:
        found = {"curuptures": curuptures_batch}
    return {name: peer for name, peer in found.items() if importlib.util.find_spec(name)}


def assert_equal(ours, theirs, slack=0):
    """Figures agree to float32's rounding, and whole numbers but for one near tie in a thousand."""
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        if jnp.issubdtype(np.asarray(a).dtype, jnp.floating):
            np.testing.assert_allclose(a, b, rtol=2e-3)
        else:
            assert np.mean(np.abs(np.asarray(a) - np.asarray(b)) > slack) <= 1e-3


def report(title, ours, on_cpu, *others):
    gain = f"{duration(on_cpu.seconds)} ({on_cpu.seconds / ours.seconds:.3g}×)"
    row(title, duration(ours.seconds), duration(ours.first), gain, duration(on_cpu.first), *others)


COLUMNS = "work", "GPU", "its first call", "CPU", "its first call"
table("Array functions, float32", *COLUMNS, "a plain read", "peers")
for work in map(workloads.Workload.scaled, workloads.ALL):
    y, function = work.data(), jax.jit(work.function)
    there, here = jax.device_put(y, DEVICE), jax.device_put(y, jax.devices("cpu")[0])
    ours = timed(functools.partial(function, there))
    on_cpu = timed(functools.partial(function, here), 1)
    slack = len(y) // 10**6  # float32 cannot tell neighbours apart on so broad a peak
    assert_equal(ours.value, on_cpu.value, slack)
    beside = {name: timed(peer(there), 3) for name, peer in peers(work).items()}
    for theirs in beside.values():
        assert_equal(ours.value, theirs.value, 100 * slack)  # their running sums drift
    said = ", ".join(f"{name} {duration(theirs.seconds)}" for name, theirs in beside.items())
    report(work.title, ours, on_cpu, duration(timed(there.sum).seconds), said)


def segmented(y, device):
    return jaxseg.segment(y, device=device, progress=False).change_points


def studied(y, device):
    model = jaxseg.simulate.Model(*y.shape[1:], changes=[55], phi=-1.0, variance=9.0)
    found = jaxseg.simulate.monte_carlo(0, model, repetitions=len(y), device=device, progress=False)
    return found["mean"].to_numpy()


def monitored(y, device):
    return len(jaxseg.Monitor(y[:200], patience=10**6, device=device).update(y[200:]))


table("From the host, by the default route", *COLUMNS)
for work in (
    workloads.Workload("`segment`", segmented, (100, 50)),
    workloads.Workload("`segment`", segmented, (100, 10**6)),
    workloads.Workload("`monte_carlo`", studied, (1000, 100, 1000)),
    workloads.Workload("`Monitor`", monitored, (4296, 100), 0),
):
    y = (work := work.scaled()).data()
    ours, on_cpu = (timed(functools.partial(work.function, y, x), 3) for x in (None, "cpu"))
    assert_equal(ours.value, on_cpu.value)
    report(work.title, ours, on_cpu)
