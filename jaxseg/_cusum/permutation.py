"""A permutation test of "no change", on any weighted CUSUM."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxseg._core.forms import divide
from jaxseg._core.reduction import is_wide
from jaxseg._core.scans import cumulative
from jaxseg._cusum import schemes
from jaxseg._cusum.energy import centre, cusum_energy, partial_sums
from jaxseg._cusum.gram import Moments, centred_gram, row_sums
from jaxseg._cusum.statistic import peak
from jaxseg._runtime import checks
from jaxseg._runtime.blocks import over_panels, to_device
from jaxseg._runtime.placement import array_function
from jaxseg._runtime.results import serializable

_VALUES_AT_ONCE = 2**22  # of the permutations that are taken side by side
_TIE = 64  # in epsilons: a permutation that comes so near the statistic has reached it


@serializable
@dataclasses.dataclass(frozen=True)
class CusumTest:
    """The result of `cusum_test`.

    Attributes:
        p_value: The share of the orders, the given one among them, that reach its statistic. The
            sum of t(i) decides ties.
        statistic: The largest t(i), or t(`at`).
        change_point: Where that is, or -1 for constant data.
    """

    p_value: Float[Array, ""]
    statistic: Float[Array, ""]
    change_point: Int[Array, ""]


def _order(key: Array, n: int, block: int) -> Int[Array, " n"]:
    """Shuffle the whole blocks. Rows beyond them stay, so that the orders form a group."""
    starts = block * jax.random.permutation(key, n // block)
    rows = starts[:, None] + jnp.arange(block)[None]
    return jnp.concatenate([rows.ravel(), jnp.arange(rows.size, n)])


def _reordered(data: Moments, order: Int[Array, " n"]) -> Moments:
    """Each row adds its products with itself and those before it, with no n x n gather."""
    rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)), unique_indices=True)
    before = jnp.sum(jnp.where(rank[None] < rank[:, None], data.gram, 0), axis=1)
    energy = cumulative((2 * before + jnp.diagonal(data.gram))[order])[:-1]
    gram = data.gram[order][:, order]  # XLA drops this unless the weights need it
    return dataclasses.replace(data, gram=gram, row_sums=data.row_sums[order], energy=energy)


@functools.partial(jax.jit, static_argnames=("scheme", "repetitions", "block", "sparse"))
def _test(
    key: Array,
    data: Moments | Array,
    weights: Array | None,
    at: Array | None,
    scheme: str | None,
    repetitions: int,
    block: int,
    sparse: bool,
) -> CusumTest:
    n = data.shape[0]
    if not isinstance(data, Moments) and sparse:
        data = centre(data)
        data = divide(data, jnp.sqrt(jnp.mean(data**2, axis=0, keepdims=True)))

    def statistic(number: Array) -> tuple[Array, Array, Array]:
        order = jnp.where(
            number == 0, jnp.arange(n), _order(jax.random.fold_in(key, number), n, block)
        )
        if isinstance(data, Moments):
            moved: Any = _reordered(data, order)
            energy = moved.energy
        else:
            moved = data[order]
            energy = jnp.max(partial_sums(moved) ** 2, axis=1) if sparse else cusum_energy(moved)
        w = weights if scheme is None else schemes.resolve(scheme, moved)
        t = w * w * energy  # type: ignore[operator]
        return (jnp.max(t), t.sum(), peak(t)) if at is None else (t[at - 1], t.sum(), at)

    size = n * n if isinstance(data, Moments) else data.size
    turns = -(-(repetitions + 1) * size // _VALUES_AT_ONCE)
    batch = -(-(repetitions + 1) // turns)
    numbers = jnp.arange(-(-(repetitions + 1) // batch) * batch).reshape(-1, batch)
    each = lax.map(jax.vmap(statistic), numbers)
    statistics, totals, places = (x.ravel()[: repetitions + 1] for x in each)
    # Orders tie often, as when one wild row comes first. Counting them all would shrink the size.
    tie = _TIE * float(jnp.finfo(statistics.dtype).eps)
    wins_a_tie = (statistics >= statistics[0] * (1 - tie)) & (totals >= totals[0] * (1 - tie))
    reached = (statistics > statistics[0] * (1 + tie)) | wins_a_tie
    is_valid = jnp.all(jnp.isfinite(statistics)) & (at is None or (at >= 1) & (at < n))
    p_value = jnp.where(is_valid, jnp.mean(reached.astype(statistics.dtype)), jnp.nan)
    return CusumTest(
        p_value, jnp.where(is_valid, statistics[0], jnp.nan), jnp.where(is_valid, places[0], -1)
    )


@array_function
def cusum_test(
    key: Array | int,
    y: ArrayLike,
    weights: schemes.Weights = "standard",
    *,
    repetitions: int = 999,
    block: int = 1,
    at: ArrayLike | None = None,
    sparse: bool = False,
) -> CusumTest:
    """Test for a common change in the mean, by putting the rows in random orders.

    The size is exact if the rows, or the blocks, are exchangeable: the panels may depend on one
    another in any way, and have any distribution. On wide data the Gram matrix is permuted, so the
    repetitions cost nothing in d.

    Args:
        key: A JAX random key, or a seed.
        y: The data, of shape (n, d) or (n,).
        weights: As for `cusum`. Those that are estimated are estimated again for each order.
        repetitions: How many random orders to take. The least p-value is 1 / (repetitions + 1).
        block: Keep runs of so many rows together, for noise that is dependent over far fewer.
        at: A change point that was named in advance. Only that is tested, with more power.
        sparse: Take the largest CUSUM of any one standardized panel in place of the sum, for a
            change in few panels. Each repetition then takes a pass over the data.

    Example:
        >>> y = np.random.default_rng(0).normal(size=(40, 100))
        >>> y[25:] += 0.4
        >>> test = jaxseg.cusum_test(0, y)
        >>> round(float(test.p_value), 3), int(test.change_point)
        (0.001, 25)
    """
    given = checks.panel(y)
    n, d = given.shape
    repetitions = checks.whole(repetitions, "repetitions", 1, 10**8)
    block = checks.whole(block, "block", 1, n // 2)
    if at is not None:
        rule = f"a whole number from 1 to n-1 = {n - 1}"
        at = checks.scalar(at, "at", lambda u: (u >= 1) & (u < n) & (u % 1 == 0), rule).astype(int)
    scheme = weights if isinstance(weights, str) and weights not in schemes.FIXED else None
    fixed = None if scheme else schemes.fixed(weights, n, schemes.dtype_of(given))
    data: Moments | Array
    if is_wide(given.shape) and not sparse:
        gram = over_panels(centred_gram, given)
        sums = over_panels(row_sums, given) if scheme else gram[0]  # only a scheme reads them
        data = Moments(gram, sums, jnp.asarray(d, gram.dtype), gram[0, 1:], np.dtype(gram.dtype))
    else:
        data = to_device(given)[0]
    outcome = _test(
        checks.random_key(key), data, fixed, at, scheme, repetitions, block, bool(sparse)
    )
    checks.explain_failure(given, outcome.p_value)
    return outcome
