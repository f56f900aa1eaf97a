"""Moving host arrays to a device, whole or as a sum over blocks of panels."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxseg._runtime.checks import AnyArray, is_traced
from jaxseg._runtime.cores import core_count, on_cores

Terms = dict[str, Any]
BLOCK_BYTES = 2**23  # larger, and a kernel's scratch is mapped afresh for every block
_TALL = 512  # rows, from which products take most of a block's time
_MOST_THREADS = 8  # each holds about ten blocks
_SAMPLED_PANELS = 16
_ALIGNMENT = 64  # XLA's CPU client adopts a buffer aligned so, and copies any other.


def float_type(dtype: Any = float) -> np.dtype:
    """Return the type that data of `dtype` is computed in."""
    if not jnp.issubdtype(dtype, jnp.floating):
        dtype = float
    return jax.dtypes.canonicalize_dtype(np.float32 if np.dtype(dtype).itemsize < 4 else dtype)


def _loses_digits(source: np.dtype, target: np.dtype) -> bool:
    return source.itemsize >= target.itemsize and source != target


def _levels(y: np.ndarray) -> np.ndarray:
    first = y[0].astype(np.float64)
    return np.where(np.isfinite(first), first, 0)


def warn_if_rounded(y: AnyArray) -> None:
    """Warn if the cast of a host array to float32 would blur its usual step from row to row."""
    dtype = float_type(y.dtype)
    if not isinstance(y, np.ndarray) or not _loses_digits(y.dtype, dtype):
        return
    sample = y[:, :: -(-y.shape[1] // _SAMPLED_PANELS)].astype(np.float64)
    if not np.isfinite(sample).all():
        return
    steps = np.abs(np.diff(sample, axis=0)).max(axis=1)
    span = np.abs(sample - sample[0]).max()
    if span and np.finfo(dtype).eps * span > np.quantile(steps[steps > 0], 0.5, method="lower") / 8:
        warnings.warn(
            f"the data spans {span:.3g}, so {dtype} cannot hold its smaller steps and may lose "
            "changes; use jaxseg.segment, or enable float64 with jax.enable_x64",
            RuntimeWarning,
            stacklevel=2,
        )


def to_device(y: AnyArray) -> tuple[Float[Array, "n d"], AnyArray]:
    """Return `y` in floating point, less the levels that would drown it in the cast."""
    dtype = float_type(y.dtype)
    if not _loses_digits(y.dtype, dtype):
        return jnp.asarray(y, dtype), np.zeros((), dtype)
    if isinstance(y, np.ndarray):
        levels = _levels(y)
        return jnp.asarray(y - levels, dtype), levels.astype(dtype)[None]
    first = y[:1]
    distance = (jnp.maximum(y, first) - jnp.minimum(y, first)).astype(f"uint{8 * y.dtype.itemsize}")
    return jnp.where(y < first, -1, 1).astype(dtype) * distance.astype(dtype), first.astype(dtype)


def _aligned_empty(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    size = shape[0] * shape[1] * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def values_before_alignment(y: np.ndarray) -> int:
    """Return how many values to skip for XLA to work on the rest where it lies, without a copy."""
    return -y.ctypes.data % _ALIGNMENT // y.itemsize


def is_adoptable(y: Any) -> bool:
    """Say whether a CPU can work on a host array as it is, alignment apart."""
    plain = type(y) in (np.ndarray, np.memmap) and y.ndim == 2 and y.flags.forc and y.flags.aligned
    return plain and y.dtype in (np.float32, float_type())


def is_tracing() -> bool:
    """Say whether a caller's transformation would record even a call on concrete arrays."""
    return is_traced(jnp.zeros(()) + 0)


def goes_in_blocks(y: np.ndarray) -> bool:
    return y.nbytes > BLOCK_BYTES and y.shape[1] > 2 * len(y) and not is_tracing()


def block_width(n: int, d: int, dtype: Any, size: int | None = None) -> int:
    """Return a width near `d` from a short list, so that few shapes are ever compiled."""
    widest = max((size or BLOCK_BYTES) // (n * float_type(dtype).itemsize), 1)
    even = -(-d // -(-d // widest))
    grain = 2 ** max(even.bit_length() - 3, 0)
    return -(-even // grain) * grain


def columns(y: Any, width: int) -> Iterator[Any]:
    return (y[:, start : start + width] for start in range(0, y.shape[1], width))


def _lasts(block: np.ndarray) -> bool:
    """Say whether a block stays as it is while it is computed on, as a read-only file does."""
    return not block.flags.writeable


def staged(blocks: Iterable[np.ndarray], width: int, threads: int = 1) -> Iterator[np.ndarray]:
    """Copy blocks into a ring of aligned buffers, padded with panels of zeros."""
    buffers: dict[tuple[int, np.dtype], np.ndarray] = {}
    for count, block in enumerate(blocks):
        dtype = float_type(block.dtype)
        if (
            block.flags.f_contiguous
            and (block.shape[1], block.dtype) == (width, dtype)
            and _lasts(block)
        ):
            yield block  # JAX transposes this faster than NumPy does
            continue
        key = (count % (threads + 1), dtype)
        if key not in buffers:
            buffers[key] = _aligned_empty((len(block), width), dtype)
        buffer = buffers[key]
        used = block.shape[1]
        with np.errstate(over="ignore"):
            buffer[:, :used] = (
                block - _levels(block) if _loses_digits(block.dtype, dtype) else block
            )
        buffer[:, used:] = 0
        yield buffer


def thread_count(n: int) -> int:
    """Return how many blocks of n rows to work on at once.

    XLA spreads a short block's many small passes over a CPU's cores badly, and a tall one's well.
    One thread more than there are cores keeps them busy while another holds the interpreter.
    """
    return min(core_count() + 1, _MOST_THREADS) if n <= _TALL else 1


def sum_blocks(
    kernel: Callable[[np.ndarray], Terms],
    buffers: Iterable[np.ndarray],
    mend: Callable[[np.ndarray, int], Terms] | None = None,
    threads: int = 1,
) -> Terms:
    """Add up the named results of `kernel(buffer)` in float64, in order.

    The next block is read and staged while `threads` others compute. If a result is not finite,
    `mend(buffer, its number)` replaces it.
    """

    def computed(numbered: tuple[int, np.ndarray]) -> Terms:
        number, buffer = numbered
        terms = jax.device_get(kernel(buffer))
        if mend and not all(np.isfinite(term).all() for term in terms.values()):
            terms = jax.device_get(mend(buffer, number))
        return terms

    total: Terms = {}
    for terms in on_cores(computed, enumerate(buffers), threads):
        for name, term in terms.items():
            total[name] = np.add(total.get(name, 0), term, dtype=np.float64)
    return total


def over_panels(kernel: Callable[[Array], Array], y: AnyArray) -> Array:
    """Apply a kernel that adds over panels and ignores their levels.

    A large NumPy array goes through in blocks, which is several times faster than handing it
    to JAX whole and needs no copy of it.
    """
    if isinstance(y, jax.Array) or not goes_in_blocks(y):
        return kernel(to_device(y)[0])
    width = block_width(len(y), y.shape[1], y.dtype)
    total = sum_blocks(
        lambda x: {"sum": kernel(jax.device_put(x))}, staged(columns(y, width), width)
    )
    return jnp.asarray(total["sum"], float_type(y.dtype))


def extremes(values: np.ndarray) -> np.ndarray:
    """Return each panel's least and greatest value. NumPy is slow on narrow rows, so join some."""
    n, d = values.shape
    fold = max(256 // d, 1)
    head = n - n % fold
    joined = values[:head].reshape(-1, fold * d)
    both = (np.fmin, np.fmax)
    parts = [f.reduce(joined, initial=np.nan).reshape(-1, d) for f in both]
    return np.array([f.reduce(np.vstack([*parts, values[head:]])) for f in both])
