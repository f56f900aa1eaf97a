"""The CUSUM statistic in float32."""

import jax
import jax.numpy as jnp
import numba
import numpy as np
import ruptures
import ruptures_rs
from skchange.interval_scorers import CUSUM

import jaxseg
from benchmarks.common import (
    compare,
    in_turn,
    numpy_cusum,
    peak_memory,
    speed_table,
    stepped,
    timed,
)


@numba.njit(parallel=True, fastmath=True)
def numba_cusum(y):
    n, d = y.shape
    width = 2000
    parts = np.zeros((d // width, n - 1))
    for block in numba.prange(d // width):
        mean, sums = np.zeros(width, y.dtype), np.zeros(width, y.dtype)
        for i in range(n):
            mean += y[i, block * width : (block + 1) * width]
        mean /= np.float32(n)
        for i in range(n - 1):
            values, total = y[i, block * width : (block + 1) * width], np.float32(0)
            for k in range(width):
                sums[k] += values[k] - mean[k]
                total += sums[k] * sums[k]
            parts[block, i] = total
    share = np.arange(1, n) / n
    return parts.sum(axis=0) / (share * (1 - share))


def skchange_location(y):
    n = len(y)
    cuts = np.column_stack([np.zeros(n - 1, int), np.arange(1, n), np.full(n - 1, n)])
    score = CUSUM().fit(y)
    return int(np.argmax((score.evaluate(score.precompute(y), cuts) ** 2).sum(axis=1))) + 1


def against(work, ours, peer, theirs):
    np.testing.assert_allclose(
        ours.value, theirs.value, rtol=5e-3, atol=1e-4 * np.max(theirs.value)
    )
    compare(work, ours, peer, theirs.seconds)


speed_table("CUSUM, float32")
y = stepped(100, 10**6, 1, np.float32)[0]
x = jnp.asarray(y)
ours, from_host, read, compiled = in_turn(
    lambda: jaxseg.cusum(x),
    lambda: jaxseg.cusum(y),
    lambda: jnp.sum(x),
    lambda: numba_cusum(y),
    repeats=20,
)
plain = timed(lambda: numpy_cusum(y), 4)
against("100 x 10⁶, on the device", ours, "NumPy", plain)
against("", ours, "a parallel Numba loop", compiled)
compare("", ours, "a plain read", read.seconds)
against("100 x 10⁶, from NumPy", from_host, "NumPy", plain)
against("", from_host, "on the device", ours)
scratch = jax.jit(jaxseg.cusum).lower(x).compile().memory_analysis().temp_size_in_bytes / y.nbytes
staging = peak_memory(lambda: jaxseg.cusum(y))[1] / y.nbytes

y = stepped(10**6, 10, 1, np.float32)[0]
x = jnp.asarray(y)
against("10⁶ x 10", timed(lambda: jaxseg.cusum(x)), "NumPy", timed(lambda: numpy_cusum(y)))

y = np.random.default_rng(0).standard_normal((1000, 100, 1000), np.float32)
x, mapped = jnp.asarray(y), jax.jit(jax.vmap(jaxseg.cusum))
looped = timed(lambda: np.stack([numpy_cusum(one) for one in y]), 3)
against("vmap, 1000 of 100 x 1000", timed(lambda: mapped(x)), "NumPy", looped)

y = stepped(100, 10**5, 1, np.float32)[0]
ours = timed(lambda: jaxseg.locate_change(y))
for name, locate in {
    "ruptures KernelCPD": lambda: ruptures.KernelCPD("linear", min_size=1).fit(y).predict(1)[0],
    "ruptures-rs KernelCPD": lambda: (
        ruptures_rs.KernelCPD("linear", min_size=1).fit(y).predict(1)[0]
    ),
    "skchange CUSUM": lambda: skchange_location(y),
}.items():
    against("one change, 100 x 10⁵, from NumPy", ours, name, timed(locate, 2))
print(
    f"\nExtra memory at 100 x 10⁶: {scratch:.0%} of the input on the device, {staging:.0%} from "
    "NumPy."
)
