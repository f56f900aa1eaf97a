"""Centred partial sums of panels, and their squared norms."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxseg._core.forms import by_platform, is_spread, matmul, squared_norms, sum_over_blocks

_Reader = Callable[[Array | int, int, Array | int], Array]  # first column, width, row
_BLOCKS_FROM, _BLOCK_COLUMNS, _LOOPS = 2**16, 2**14, 4
_ROWS_PER_STEP = 10
_TILE_ELEMENTS = 51_200
_COMPENSATE_FROM = 1024  # rows; below this a plain float32 running sum keeps six digits


def centre(y: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """Remove each panel's mean. The first row goes first, so a large level costs no digits."""
    shifted = y - y[:1]
    return shifted - jnp.mean(shifted, axis=0, keepdims=True)


def weighted_deviations(y: Float[Array, "n d"], mass: Float[Array, " n"]) -> Float[Array, "n d"]:
    """Return each row's share of the partial sums, when it counts `mass` times."""
    shifted = y - y[jnp.argmax(mass), None]
    return mass[:, None] * (shifted - matmul(mass, shifted)[None] / jnp.sum(mass))


def _reader(y: Float[Array, "n d"]) -> _Reader:
    return lambda start, width, i: lax.dynamic_slice(
        y, (i, start), (1, width), allow_negative_indices=False
    )[0]


def _scan_rows(raw: Callable[[Array | int], Array], n: int, report: Callable[..., Array]) -> Array:
    """Report the running sum of the rows `raw(i)` after each but the last, in O(d) memory.

    The scan runs over row indices: scanning over the data itself makes XLA copy it.
    """
    first = raw(0)

    def row(i: Array | int) -> Array:
        return raw(i) - first

    def accumulate(state: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
        total, lost = state
        if n < _COMPENSATE_FROM or first.dtype == jnp.float64:
            return total + term, lost
        term = term - lost  # Kahan's summation
        return total + term, ((total + term) - total) - term

    def add_rows(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = [row(step * _ROWS_PER_STEP + i) for i in range(_ROWS_PER_STEP)]
        return accumulate(state, sum(rows[1:], rows[0]))

    zero = (jnp.zeros_like(first),) * 2
    total = lax.fori_loop(0, n // _ROWS_PER_STEP, add_rows, zero)[0]
    mean = sum((row(i) for i in range(n - n % _ROWS_PER_STEP, n)), total) / n

    def advance(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        state = accumulate(state, row(i) - mean)
        return state, report(state[0])

    return lax.scan(advance, zero, jnp.arange(n - 1))[1]


def _scanned_energy(read: _Reader, n: int, d: int, loops: int = _LOOPS) -> Float[Array, " n-1"]:
    """Take wide data in blocks, whose second pass then finds them in cache."""

    def energy(start: Array | int, width: int) -> Array:
        return _scan_rows(functools.partial(read, start, width), n, lambda s: matmul(s, s))

    return sum_over_blocks(energy, d, _BLOCK_COLUMNS, loops) if d > _BLOCKS_FROM else energy(0, d)


def _parallel_sums(y: Float[Array, "n d"]) -> Float[Array, "n-1 d"]:
    return lax.associative_scan(jnp.add, centre(y))[:-1]  # JAX 0.12 exports cumsum as a loop


def _tangent_sums(dy: Float[Array, "n d"]) -> Float[Array, "n-1 d"]:
    """The transpose of a scan that slices rows would write an n x d array at every step."""
    return by_platform(
        dy, sequential=lambda dy: jnp.cumsum(centre(dy), axis=0)[:-1], parallel=_parallel_sums
    )


@jax.custom_jvp
def partial_sums(y: Float[Array, "n d"]) -> Float[Array, "n-1 d"]:
    """Return S(i), the sum of the first i centred rows, for i = 1, ..., n-1."""

    def sequential(y: Array) -> Array:
        return _scan_rows(functools.partial(_reader(y), 0, y.shape[1]), len(y), lambda s: s)

    return by_platform(y, sequential=sequential, parallel=_parallel_sums)


partial_sums.defjvp(lambda y, dy: (partial_sums(*y), _tangent_sums(*dy)))


@jax.custom_jvp
def _energy(y: Float[Array, "n d"]) -> Float[Array, " n-1"]:
    if is_spread(y):  # the devices then meet once, not after every row
        return squared_norms(partial_sums(y))

    def sequential(y: Array) -> Array:
        # Whole rows are long enough for XLA to spread over the cores, and blocks are not.
        rows = functools.partial(_reader(y), 0, y.shape[1])
        return _scan_rows(rows, len(y), lambda s: matmul(s, s))

    return by_platform(
        y,
        sequential=sequential,
        parallel=lambda y: squared_norms(_parallel_sums(y)),
    )


@_energy.defjvp
def _energy_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    sums = partial_sums(*primals)
    return squared_norms(sums), 2 * jnp.sum(sums * _tangent_sums(*tangents), axis=1)


@jax.jit
def cusum_energy(y: Float[Array, "n d"]) -> Float[Array, " n-1"]:
    """Return |S(i)|^2, the CUSUM statistic before weighting."""
    return _energy(y)


@functools.partial(jax.jit, static_argnames="width")
def columns_energy(y: Float[Array, "n d"], start: Array, width: int) -> Float[Array, " n-1"]:
    """Return `cusum_energy` of a run of columns without copying them out. For a CPU."""
    return _scanned_energy(lambda at, *rest: _reader(y)(start + at, *rest), len(y), width, loops=1)


@jax.jit
def split_energy(head: Float[Array, "n h"], rest: Float[Array, " nd-h"]) -> Float[Array, " n-1"]:
    """Return `cusum_energy` from the first h columns, and the flat data less its first h values."""
    n, h = head.shape
    d = (len(rest) + h) // n

    def read(start: Array | int, width: int, i: Array | int) -> Array:
        return lax.dynamic_slice(rest, (i * d + start,), (width,), allow_negative_indices=False)

    return _scanned_energy(read, n, d - h) + squared_norms(jnp.cumsum(centre(head), axis=0)[:-1])


@functools.partial(jax.jit, static_argnames="width")
def rows_energy(y: Float[Array, "d n"], start: Array, width: int) -> Float[Array, " n-1"]:
    """Return `columns_energy` for panels stored as rows, transposing what fits in cache."""
    tile = min(max(_TILE_ELEMENTS // y.shape[1], 8), width)

    def energy(first: Array, size: int) -> Array:
        return _energy(lax.dynamic_slice_in_dim(y, start + first, size).T)

    head = width % tile or tile
    return lax.fori_loop(
        0,
        (width - head) // tile,
        lambda i, total: total + energy(head + i * tile, tile),
        energy(jnp.zeros_like(start), head),
    )
