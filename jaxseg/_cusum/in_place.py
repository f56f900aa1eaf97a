"""The CUSUM of wide data where it lies, on all of a CPU's cores.

Copying the data would cost more than the statistic, and XLA keeps a loop over blocks on one core.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxseg._cusum import energy
from jaxseg._runtime import blocks, checks, route
from jaxseg._runtime.cores import core_count, on_cores

_RUNS_FROM = 2**19  # columns; with fewer, the running sums of whole rows stay in cache
_RUN_VALUES = 2**26  # between two updates of a progress bar
_RUNS_PER_CORE = 2  # at least, so that a busy core holds nobody up for long
_Runs = Iterator[tuple[int, Array]]


def _runs(kernel: Callable[..., Array], stored: Array, n: int, d: int) -> _Runs:
    if d < _RUNS_FROM:
        return iter([(d, kernel(stored, None))])
    count = core_count() * max(-(-n * d // (_RUN_VALUES * core_count())), _RUNS_PER_CORE)
    edges = [d * run // count for run in range(count + 1)]
    index = jax.dtypes.canonicalize_dtype(int)
    runs = (jax.device_put(np.array(x, index), stored.device) for x in itertools.pairwise(edges))
    energies = on_cores(lambda run: kernel(stored, run).block_until_ready(), runs)
    return zip(np.diff(edges).tolist(), energies, strict=True)


def _is_on_one_cpu(y: Any) -> bool:
    if not isinstance(y, jax.Array) or checks.is_traced(y) or y.dtype != blocks.float_type(y.dtype):
        return False
    return isinstance(y.device, jax.Device) and route.is_on_cpu(y)


def energies(y: Any) -> _Runs | None:
    """Yield the width and `cusum_energy` of runs of columns, or None for data of another kind."""
    if _is_on_one_cpu(y) and y.shape[1] >= _RUNS_FROM and not blocks.is_tracing():
        return _runs(energy.columns_energy, y, *y.shape)
    if not (blocks.is_adoptable(y) and route.is_on_cpu() and blocks.goes_in_blocks(y)):
        return None
    (n, d) = y.shape
    y = np.asarray(y)
    skip = blocks.values_before_alignment(y)
    if not y.flags.c_contiguous:
        usable = not skip and d >= _RUNS_FROM
        return _runs(energy.rows_energy, jax.device_put(y.T), n, d) if usable else None
    if not skip:
        return _runs(energy.columns_energy, jax.device_put(y), n, d)
    if y.size >= 2**31:  # a flat index would overflow
        return None
    # NumPy seldom aligns an array as XLA needs it, but some value of the first row is aligned.
    kernel = functools.partial(energy.flat_energy, n=n, d=d)
    rest = y.reshape(-1)[skip:]
    head = skip, energy.cusum_energy(y[:, :skip])
    return itertools.chain([head], _runs(kernel, jax.device_put(rest), n, d - skip))
