"""Centred partial sums of panels, and their squared norms."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxseg._core.forms import is_spread, matmul, squared_norms
from jaxseg._core.platforms import both_traced, by_platform
from jaxseg._core.scans import cumulative
from jaxseg._cusum import chunks

_Rows = Callable[[Array | int], Array]  # from a row's number to its values
_BLOCK_COLUMNS = 4000  # few enough for the cache, and enough pages in a row for a mapped file
_TRANSPOSED_COLUMNS, _TILE = 512, 8  # fewer, as they are there twice; a tile fills one vector
_ROWS_PER_STEP = 10  # that are added at once for the means
_ROWS_PER_KERNEL, _FOLDS = 5, 8  # with more of either, LLVM no longer vectorizes the kernel
_COMPENSATE_FROM = 1024  # rows; below this a plain float32 running sum keeps six digits
_CHUNKED_WIDTHS = range(17, 1025)  # of long data, which a CPU too sums sooner in chunks


def centre(y: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """Remove each panel's mean. The first row goes first, so a large level costs no digits."""
    shifted = y - y[:1]
    return shifted - jnp.mean(shifted, axis=0, keepdims=True)


def weighted_deviations(y: Float[Array, "n d"], mass: Float[Array, " n"]) -> Float[Array, "n d"]:
    """Return each row's share of the partial sums, when it counts `mass` times."""
    shifted = y - y[jnp.argmax(mass), None]
    return mass[:, None] * (shifted - matmul(mass, shifted)[None] / jnp.sum(mass))


def _rows(y: Float[Array, "n d"], start: Array | int, width: int) -> _Rows:
    return lambda i: lax.dynamic_slice(y, (i, start), (1, width), allow_negative_indices=False)[0]


def _scan_rows(raw: _Rows, n: int, report: Callable[..., Array], together: int = 1) -> Array:
    """Report the running sum of the rows `raw(i)` after each but the last, in O(d) memory.

    `report` gets the sums of some rows `together`. The scan runs over row indices: scanning over
    the data itself makes XLA copy it.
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

    def advance(state: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
        sums = []
        for i in range(together):
            state = accumulate(state, row(step * together + i) - mean)
            sums.append(state[0])
        return state, report(*sums)

    return lax.scan(advance, zero, jnp.arange(-(-(n - 1) // together)))[1]


def _folded_norms(counted: Bool[Array, " width"], *sums: Array) -> Array:
    """Return the squared norms of several rows over the counted columns, from one reading of them.

    Only a reduction gives a CPU kernel several outputs, and that is vectorized only along what it
    keeps. So it folds each row a few times, and a plain sum finishes.
    """
    squares = tuple(jnp.where(counted, s * s, 0).reshape(_FOLDS, -1) for s in sums)
    zeros = (jnp.zeros((), sums[0].dtype),) * len(sums)
    folded = lax.reduce(squares, zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,))
    return jnp.stack(folded).sum(axis=1)


def _run_energy(
    block: Callable[[Array | int, int], _Rows],
    shape: tuple[int, ...],
    run: Array | None = None,
    width: int = _BLOCK_COLUMNS,
) -> Float[Array, " n-1"]:
    """Add over a run of columns on one core, in blocks whose second pass finds them in cache.

    With no run given, take whole rows, which are long enough for XLA to spread over the cores.
    """
    n, d = shape
    if run is None:
        return _scan_rows(block(0, d), n, lambda s: matmul(s, s))
    start, stop = run

    def add(number: Array, total: Array) -> Array:
        first = start + number * width
        at = jnp.minimum(first, d - width)  # the last block overlaps the one before
        columns = at + jnp.arange(width, dtype=at.dtype)
        report = functools.partial(_folded_norms, (columns >= first) & (columns < stop))
        return total + _scan_rows(block(at, width), n, report, _ROWS_PER_KERNEL).ravel()[: n - 1]

    zero = jnp.zeros(n - 1, block(0, width)(0).dtype)
    return lax.fori_loop(0, -((start - stop) // width), add, zero)


@jax.custom_jvp
def partial_sums(y: Float[Array, "n d"]) -> Float[Array, "n-1 d"]:
    """Return S(i), the sum of the first i centred rows, for i = 1, ..., n-1."""
    return by_platform(
        y,
        sequential=lambda y: _scan_rows(_rows(y, 0, y.shape[1]), len(y), lambda s: s),
        parallel=lambda y: chunks.partial_sums(y, y[:1]),
        like=y[1:],
    )


def _tangent_sums(dy: Float[Array, "n d"]) -> Float[Array, "n-1 d"]:
    """The transpose of a scan that slices rows would write an n x d array at every step."""

    def sequential(dy: Array) -> Array:
        return cumulative(dy - jnp.mean(dy, axis=0, keepdims=True))[:-1]

    return both_traced(dy, sequential=sequential, parallel=chunks.partial_sums)


partial_sums.defjvp(lambda y, dy: (partial_sums(*y), _tangent_sums(*dy)))


def _less(y: Float[Array, "n d"], common: Float[Array, " n"] | None) -> Float[Array, "n d"]:
    return y if common is None else (y - y[:1]) - common[:, None]


@jax.custom_jvp
def _energy(y: Float[Array, "n d"], common: Float[Array, " n"] | None) -> Float[Array, " n-1"]:
    def sequential(y: Array, common: Array | None) -> Array:
        return _run_energy(functools.partial(_rows, _less(y, common)), y.shape)

    def parallel(y: Array, common: Array | None) -> Array:
        return chunks.energy(y - y[:1] if common is None else _less(y, common))

    if is_spread(y):  # the devices then meet once, not after every row
        return squared_norms(partial_sums(_less(y, common)))
    if y.shape[1] in _CHUNKED_WIDTHS and len(y) >= _COMPENSATE_FROM:
        return parallel(y, common)
    return by_platform(y, common, sequential=sequential, parallel=parallel, like=y[1:, 0])


@_energy.defjvp
def _energy_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    sums = partial_sums(_less(*primals))
    return squared_norms(sums), 2 * jnp.sum(sums * _tangent_sums(_less(*tangents)), axis=1)


@jax.jit
def cusum_energy(
    y: Float[Array, "n d"], common: Float[Array, " n"] | None = None
) -> Float[Array, " n-1"]:
    """Return |S(i)|^2, the CUSUM statistic before weighting, of the panels less a `common` part."""
    return _energy(y, common)


@jax.jit
def columns_energy(y: Float[Array, "n d"], run: Int[Array, " 2"] | None) -> Float[Array, " n-1"]:
    """Return `cusum_energy` of a run of columns without copying them out. For a CPU."""
    return _run_energy(functools.partial(_rows, y), y.shape, run)


@functools.partial(jax.jit, static_argnames=("n", "d"))
def flat_energy(rest: Float[Array, " nd-h"], run: Array | None, n: int, d: int) -> Array:
    """Return `columns_energy` from flat data less its first h values, counting from column h."""

    def block(at: Array | int, width: int) -> _Rows:
        return lambda i: lax.dynamic_slice(
            rest, (i * d + at,), (width,), allow_negative_indices=False
        )

    return _run_energy(block, (n, len(rest) - (n - 1) * d), run)


@jax.jit
def rows_energy(y: Float[Array, "d n"], run: Int[Array, " 2"]) -> Float[Array, " n-1"]:
    """Return `columns_energy` for panels stored as rows, transposing a few at a time."""

    def block(at: Array | int, width: int) -> _Rows:
        tiles = lax.dynamic_slice_in_dim(y, at, width).reshape(-1, _TILE, y.shape[1]).mT
        return lambda i: lax.dynamic_index_in_dim(tiles, i, 1, allow_negative_indices=False).ravel()

    return _run_energy(block, y.shape[::-1], run, _TRANSPOSED_COLUMNS)
