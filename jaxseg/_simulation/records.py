"""Calling an estimator, and what it returns as named arrays."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxseg._core.forms import namespace

Record = dict[str, Any]
FIELDS = ("change_points", "is_change", "p_value", "set", "statistic")
FAILED = "_failed"  # marks the repetitions whose other entries mean nothing
_UNTRACEABLE = (
    jax.errors.JAXTypeError,
    jax.errors.JAXIndexError,
    TypeError,
    ValueError,
    AttributeError,
)


def called(estimator: Callable[..., Any], y: Any, key: jax.Array, model: Any) -> Record:
    """Pass the repetition's own key and the cell's model to an estimator that names them."""
    try:
        named = inspect.signature(estimator).parameters
    except ValueError:  # a built-in function
        named = {}  # type: ignore[assignment]
    more = {"model": model} if "model" in named else {}
    if "key" in named:
        more["key"] = jax.random.fold_in(key, 2**31 - 1)  # apart from the data's
    first = next(iter(named), None)
    return _record(
        estimator(more.pop("key"), y, **more) if first == "key" else estimator(y, **more), len(y)
    )


def _mask(points: Any, n: int) -> Any:
    points = namespace(points).asarray(points)
    return (
        points if points.dtype == bool else (points.reshape(-1, 1) == np.arange(1, n)).any(axis=0)
    )


def _record(result: Any, n: int) -> Record:
    if isinstance(result, Mapping):
        if not result:
            raise ValueError(f"an estimator's dict is empty; use some of {', '.join(FIELDS)}")
        fields = dict(result)
    else:  # a `Segmentation` has a statistic for each split, which is not meant
        given = {name: getattr(result, name, None) for name in FIELDS[:3]}
        fields = {name: x for name, x in given.items() if x is not None}
        if hasattr(result, "change_point"):  # a test's
            fields |= {"change_points": result.change_point, "statistic": result.statistic}
        fields = fields or {"change_points": result}
        sets = getattr(result, "confidence_sets", None)
        if sets is not None:
            fields["set"] = np.concatenate([[-1], *sets])
    xp = namespace(*jax.tree.leaves(fields))
    shapes = {"change_points": (-1,), "set": (n - 1,), "is_change": (n - 1,)}
    fields |= {name: _mask(fields[name], n) for name in ("set", "is_change") if name in fields}
    return {name: xp.asarray(x).reshape(shapes.get(name, ())) for name, x in fields.items()}


class Attempts:
    """Calls of one estimator on the host. An exception is that repetition's failure."""

    def __init__(self) -> None:
        self._error: Exception | None = None
        self._has_succeeded = False

    def __call__(self, estimate: Callable[..., Record], *arguments: Any) -> Record | None:
        try:
            returned = estimate(*arguments)
        except Exception as error:
            self._error = self._error or error
            return None
        self._has_succeeded = True
        return returned

    def require_success(self) -> None:
        """An estimator that never works has a fault, which its first exception shows."""
        if self._error and not self._has_succeeded:
            raise self._error


def is_traceable(function: Callable[..., Any], *arguments: Any) -> bool:
    """Say whether a function is pure JAX. A true fault in it shows when it is run on the host."""
    try:
        jax.eval_shape(function, *arguments)
    except _UNTRACEABLE:
        return False
    return True


def padded(each: list[Any], width: int = 0) -> np.ndarray:
    """Stack lists of change points, with -1 after the shorter ones."""
    table = np.full((len(each), max([width, *map(np.size, each)])), -1.0)
    for row, points in zip(table, each, strict=True):
        row[: np.size(points)] = np.ravel(points)
    return table


def stacked(attempts: list[Record | None], n: int) -> Record:
    """Join records from the host, where an estimator may choose its number of changes, or fail."""
    failed = np.array([x is None for x in attempts])
    if failed.all():
        return {FAILED: failed}
    some = next(filter(None, attempts))
    each = [x or some for x in attempts]
    stack = {name: np.stack([x[name] for x in each]) for name in each[0] if name != "change_points"}
    if "change_points" in each[0]:
        points = padded([x["change_points"] for x in each])
        whole = np.all((points % 1 == 0) & (points != 0) & (points < n))
        stack |= (
            {"is_change": np.stack([_mask(x, n) for x in points])}
            if whole
            else {"change_points": points}
        )
    return stack | {FAILED: failed}
