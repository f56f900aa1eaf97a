"""Validation of arguments: shapes at trace time, values wherever they are concrete."""

import operator
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

AnyArray = np.ndarray | jax.Array


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def require_real(dtype: Any, name: str = "the data") -> None:
    if not jax.numpy.isdtype(dtype, ("bool", "integral", "real floating")):
        raise TypeError(f"{name} must be real numbers, not complex numbers")


def numbers(value: Any, name: str) -> AnyArray:
    """Return `value` as an array of real numbers, without moving it to a device."""
    if is_traced(value):
        value = jax.numpy.asarray(value)
    if not isinstance(value, jax.Array):
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be rectangular: its rows differ in length") from error
        if value.dtype == object and not any(isinstance(v, str | bytes) for v in value.flat):
            value = value.astype(float)
        if value.dtype.kind in "OUSMmT" or value.dtype.names:
            raise TypeError(
                f"{name} must be numeric, but holds text or other objects (dtype {value.dtype}); "
                "drop the label columns, or pass a data frame or a file to jaxseg.segment"
            )
        if not value.dtype.isnative or value.dtype == np.longdouble:
            value = value.astype(np.float64)
    require_real(value.dtype, name)
    return value


def panel_shape(shape: tuple[int, ...], min_rows: int = 2) -> tuple[int, int]:
    if len(shape) not in (1, 2):
        raise ValueError(
            f"the data must have shape (n positions, d panels) or (n,), got shape {shape}; "
            "use jax.vmap for a batch of matrices"
        )
    n, d = (*shape, 1)[:2]
    if n < min_rows:
        raise ValueError(
            f"too few rows: need at least {min_rows} positions, got {n}; "
            "positions run down the rows, so the data may need transposing"
        )
    if d == 0:
        raise ValueError(f"the data has no panels (shape {shape}); it needs at least one column")
    return n, d


def panel(y: Any, min_rows: int = 2) -> AnyArray:
    """Return `y` as an (n, d) array."""
    y = numbers(y, "the data")
    return y.reshape(panel_shape(y.shape, min_rows))


def require_finite(y: AnyArray, *, allow_nan: bool = False, first_column: int = 0) -> None:
    """Name the first value of a concrete matrix that no method can use."""
    y = np.asarray(y)
    for find, what, remedy in (
        (np.isinf, "an infinite value", "replace it, or mark it as missing with NaN"),
        (np.isnan, "a missing value (NaN)", 'only segment(method="auto") accepts missing values'),
    )[: 2 - allow_nan]:
        bad = find(y)
        if bad.any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            raise ValueError(
                f"the data has {what} at row {row}, column {column + first_column}; {remedy}"
            )


def explain_failure(y: Any, result: ArrayLike, allow_nan: bool = False) -> None:
    """Raise if a concrete `result` is not finite. Checking it spares a pass over good data."""
    if not is_traced(result) and not np.isfinite(result).all():
        if isinstance(y, np.ndarray | jax.Array):
            require_finite(y, allow_nan=allow_nan)
        raise ValueError("the result is not finite: the data overflows; rescale it or use float64")


def values(value: Any, name: str, holds: Callable[[np.ndarray], Any], rule: str) -> AnyArray:
    """Return `value` as an array, which if concrete satisfies `holds` everywhere."""
    value = numbers(value, name)
    if not is_traced(value):
        host = np.asarray(value)
        bad = ~np.asarray(holds(host))
        if bad.any():
            raise ValueError(f"{name} must be {rule}, got {host[bad].flat[0]}")
    return value


def scalar(value: Any, name: str, holds: Callable[[np.ndarray], Any], rule: str) -> AnyArray:
    value = values(value, name, holds, rule)
    if value.ndim:
        raise ValueError(f"{name} must be one number, got shape {value.shape}; map with jax.vmap")
    return value


def is_positive(x: np.ndarray) -> np.ndarray:
    return np.isfinite(x) & (x > 0)


def whole(value: Any, name: str, low: int, high: int | None = None) -> int:
    """Return an integer argument that fixes a shape."""
    try:
        number = operator.index(value)
    except TypeError:
        hint = "; it fixes a shape, so mark it static under jit" if is_traced(value) else ""
        raise TypeError(f"{name} must be an integer, got {value!r}{hint}") from None
    if number < low or (high is not None and number > high):
        bounds = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {bounds}, got {number}")
    return number


def change_count(n_changes: Any, rows: ArrayLike, min_size: int = 1) -> int:
    """Check that so many changes fit into one series of rows, or into several."""
    count = whole(n_changes, "n_changes", 0)
    room = int(np.sum(np.maximum(np.asarray(rows) // min_size - 1, 0)))
    if count > room:
        raise ValueError(
            f"n_changes={count} is too many: {np.sum(np.asarray(rows))} rows hold at most {room} "
            f"changes with min_size={min_size}; ask for fewer"
        )
    return count


def choice(value: Any, name: str, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(options)}")


def random_key(key: Any) -> jax.Array:
    """Return a key as it is, or that of a seed. JAX alone would drop all but 32 bits of it."""
    if not isinstance(key, int | np.integer):
        return key
    rest, low = divmod(int(key), 2**32)
    typed = jax.random.key(np.uint32(low) if rest != -1 else int(key))
    while rest not in (0, -1):
        rest, low = divmod(rest, 2**32)
        typed = jax.random.fold_in(typed, low)
    return typed
