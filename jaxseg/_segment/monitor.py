"""The online monitor as an object: rows in, alarms out, and a file to resume from."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxseg._input.inputs import open_source
from jaxseg._input.panel import listing
from jaxseg._model.panel_tests import discoveries
from jaxseg._online import steps
from jaxseg._online.steps import State
from jaxseg._output.report import plain
from jaxseg._runtime import archives, checks, files
from jaxseg._segment import timing
from jaxseg._segment.segment import segment

VERSION = 1
_BLOCK = 256  # rows of one call
_STEADY = 0.01  # the level at which training data is tested for a change
_FDR = 0.05


@dataclasses.dataclass(frozen=True)
class Alarm:
    """A change of mean that a `Monitor` found.

    Attributes:
        row: The rows seen since training when it was raised.
        change_point: The rows before the change, on the same count.
        panels: The names or numbers of those that moved, from the plainest, at a false discovery
            rate of 5%. If the change is faint in every one, it has just the plainest.
        directions: For each of those, 1 if it rose and -1 if it fell.
    """

    row: int
    change_point: int
    panels: list[Any]
    directions: list[int]


@jax.jit
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _until_alarm(fixed: tuple, moving: tuple, rows: jax.Array, count: jax.Array) -> tuple:
    """Take up to `count` rows. Return what of the state moves, the scores, and the rows taken."""

    def step(carry: tuple) -> tuple:
        state, scores = steps.advance(State(*fixed, *carry[0]), rows[carry[2]])
        return state[2:], scores, carry[2] + 1

    start = moving, jnp.zeros_like(State(*fixed, *moving).windows.excess), 0 * count
    moving, scores, taken = lax.while_loop(
        lambda x: (x[2] < count) & (x[1].max() <= 1), step, start
    )
    return moving, scores, jnp.where(scores.max() > 1, -taken, taken)


_signal = jax.jit(steps.signal)


def _require_steady(y: np.ndarray, periods: tuple[float, ...], seen: np.ndarray) -> None:
    if len(y) < steps.FEWEST_ROWS or seen.sum(axis=0).max() < steps.FEWEST_ROWS:
        raise ValueError(
            f"the training data is too short: it has {seen.sum(axis=0).max()} rows of values; give "
            f"at least {steps.FEWEST_ROWS}, and better 200"
        )
    found = segment(y, alpha=_STEADY, period=periods or None, progress=False)
    if len(points := found.change_points):
        raise ValueError(
            f"the training data holds a change, after row {points[-1]} (p = {found.p_value:.1g}); "
            "train on the rows after it, or set check=False (--no-check)"
        )
    if found.has_trend or (found.periods and not periods):
        what = (
            "a trend; watch its differences"
            if found.has_trend
            else f"a season; give period={found.periods[0]:g}"
        )
        warnings.warn(
            f"expect false alarms, as the training data seems to have {what}", stacklevel=3
        )


class Monitor:
    """Watch many series for a change of mean, as their rows arrive.

    It learns the baseline and the noise from the training rows, and goes on learning. After an alarm
    it takes a new level from the next eight rows, and carries on.

    Args:
        train: The rows just before those to be watched, without a change: an (n, d) array, a frame
            or a file. It needs 30 rows, and works best from 200.
        patience: The mean number of rows to a false alarm.
        period: The length of a season, or of several: in rows, or for dated rows as "7d".
        baseline: The panels' means, if they are known exactly.
        check: Refuse training data in which `segment` finds a change at the level 0.01.

    Attributes:
        rows_seen: The rows since training.
        panel_names: The name or number of each panel.
        patience: As it was given.

    Example:
        >>> y = np.random.default_rng(0).normal(size=(300, 20))
        >>> y[250:, :2] += 3
        >>> [alarm] = jaxseg.Monitor(y[:200]).update(y[200:])
        >>> alarm.change_point, sorted(alarm.panels)
        (50, [0, 1])
    """

    def __init__(
        self,
        train: Any,
        patience: float = 5000,
        *,
        period: Any = None,
        baseline: ArrayLike | None = None,
        check: bool = True,
    ) -> None:
        source = open_source(train, {})
        y = source.load(8, "training a monitor").astype(float)
        checks.require_finite(y, allow_nan=True)
        (n, d), seen = y.shape, ~np.isnan(y)
        periods = steps.periods_of(timing.in_rows(period, timing.tick_of(source)), n)
        _require_steady(y if check else 0 * y, periods, seen)
        self.panel_names: Sequence[Any] = list(map(plain, source.names or range(d)))
        if len(empty := np.flatnonzero(seen.sum(axis=0) < 3)):
            names = listing([self.panel_names[panel] for panel in empty])
            raise ValueError(
                f"{names} have under three values to train on; leave them out, or train on more rows"
            )
        # Offsets and units go in float64, before the state's float32 sees the values.
        self._origin = np.nanmedian(y, axis=0)
        self._unit = np.exp2(
            np.round(
                np.log2(np.where((size := np.nanmax(abs(y - self._origin), axis=0)) > 0, size, 1))
            )
        )
        if baseline is not None and np.shape(baseline) in ((), (d,)):
            baseline = self._scaled(np.asarray(baseline, float))
        padded = np.pad(
            self._scaled(y),
            ((max(1 << (n - 1).bit_length(), 256) - n, 0), (0, 0)),
            constant_values=np.nan,
        )
        with jax.enable_x64(False):
            self._state = steps.init(padded, patience, period=periods, baseline=baseline)
        self.rows_seen, self.patience, self._inputs = 0, float(patience), source.paths
        self._stream: dict[str, Any] = {}  # how the command line reads its lines

    def __repr__(self) -> str:
        return (
            f"Monitor of {len(self.panel_names):,} panels, {self.rows_seen:,} rows after training"
        )

    def _scaled(self, y: np.ndarray) -> np.ndarray:
        return ((y - self._origin) / self._unit).clip(-1e15, 1e15).astype(np.float32)

    def _rows(self, rows: Any) -> np.ndarray:
        d = len(self.panel_names)
        if type(rows) is not np.ndarray or rows.dtype.kind != "f":
            labels = getattr(rows, "columns", rows.keys() if hasattr(rows, "keys") else ())
            by_name = {plain(label): label for label in labels}
            if by_name.keys() >= set(self.panel_names):
                rows = np.stack(
                    [np.asarray(rows[by_name[name]], float) for name in self.panel_names], -1
                )
            elif by_name and self.panel_names != list(range(d)):
                lacking = listing([name for name in self.panel_names if name not in by_name])
                raise ValueError(
                    f"the rows lack the panels {lacking}; give them, with NaN for no value"
                )
            rows = np.asarray(checks.numbers(rows, "rows"), float)
        if rows.ndim > 2 or (rows.size and rows.shape[-1:] != (d,) and (d > 1 or rows.ndim == 2)):
            raise ValueError(f"rows must have shape ({d},) or (any, {d}), got {rows.shape}")
        if np.isinf(rows := rows.reshape(-1, d)).any():
            checks.require_finite(rows, allow_nan=True)
        return rows

    def _alarm(self, scores: jax.Array) -> Alarm:
        from scipy.special import ndtr  # slow to import

        signal = jax.device_get(_signal(self._state, scores))
        count = max(int(discoveries(2 * ndtr(-np.abs(signal.z)), _FDR).sum()), 1)
        moved = np.argsort(-np.abs(signal.z), kind="stable")[:count]
        names, signs = [self.panel_names[panel] for panel in moved], np.sign(signal.z[moved])
        return Alarm(
            self.rows_seen, self.rows_seen - int(signal.lag), names, signs.astype(int).tolist()
        )

    def update(self, rows: Any) -> list[Alarm]:
        """Take one row or many, and return their alarms. How the rows are grouped changes nothing.

        Args:
            rows: (d,) or (any, d) values with NaN as missing, or a frame or dict with the panels'
                names. If they are refused, the monitor is as it was.
        """
        rows, alarms = self._rows(rows), []
        while len(rows):
            block = self._scaled(rows[:_BLOCK])
            count, state = np.int32(len(block)), self._state
            block = np.resize(block, (_BLOCK, block.shape[1])) if 1 < count < _BLOCK else block
            moving, scores, taken = _until_alarm(state[:2], state[2:], block, count)
            taken = int(taken)
            self._state, self.rows_seen = State(*state[:2], *moving), self.rows_seen + abs(taken)
            if taken < 0:
                alarms.append(self._alarm(scores))
            rows = rows[abs(taken) :]
        return alarms

    def save(self, path: files.PathArg) -> None:
        """Write a versioned .npz file, atomically and without pickle."""
        header = {"rows_seen": self.rows_seen, "patience": self.patience, "stream": self._stream}
        arrays = {_name(key): x for key, x in jax.tree.leaves_with_path(self._state)}
        arrays |= {"origin": self._origin, "unit": self._unit}
        target = files.check_output(Path(path), (), self._inputs)
        archives.save(target, "Monitor", VERSION, header | {"panels": self.panel_names}, arrays)

    @classmethod
    def load(cls, path: files.PathArg) -> Self:
        """Read what `save` wrote. The monitor goes on exactly as the saved one would have."""

        def restore(header: dict[str, Any], stored: Any) -> Self:
            self, d = cls.__new__(cls), len(header["panels"])
            self.panel_names, self.patience = header["panels"], float(header["patience"])
            self.rows_seen = checks.whole(header["rows_seen"], "rows_seen", 0)
            self._stream, self._inputs = dict(header["stream"]), ()

            def read(name: str, like: Any) -> np.ndarray:
                if (x := stored[name]).shape != like.shape or not np.isfinite(x).all():
                    raise ValueError(f"{name} has the wrong shape or is not finite")
                return x.astype(like.dtype)

            self._origin, self._unit = (read(name, np.zeros(d)) for name in ("origin", "unit"))
            empty = steps.blank(d, len(stored["model.frequencies"]))
            self._state = jax.tree.map_with_path(
                lambda key, x: jnp.asarray(read(_name(key), x)), empty
            )
            return self

        return archives.load(path, "Monitor", VERSION, restore)


def _name(key: tuple) -> str:
    return jax.tree_util.keystr(key)[1:]
