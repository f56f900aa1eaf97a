"""The online monitor as an object: rows in, alarms out, and a file to resume from."""

import dataclasses
import functools
import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ParamSpec, Self, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxseg._fits.panel_tests import discoveries
from jaxseg._input.inputs import open_source
from jaxseg._input.panel import fingerprint, listing
from jaxseg._method import timing
from jaxseg._online import blocks, steps, whitening
from jaxseg._online.steps import State
from jaxseg._output.report import plain
from jaxseg._runtime import archives, checks, files
from jaxseg._runtime.route import Device, choose, default_device, is_on_cpu
from jaxseg._segment.segment import segment

_P = ParamSpec("_P")
_T = TypeVar("_T")
VERSION = 2
_BLOCK = 256  # rows of one call
_STEADY = 0.01  # the level at which training data is tested for a change
_FDR = 0.05
_USUAL_ROWS = 2048  # by which the route is chosen, since the stream's length is unknown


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


def _steady_periods(
    y: np.ndarray, periods: tuple[float, ...] | None, check: bool
) -> tuple[float, ...]:
    """Return the periods that were given, or else those that the training rows show."""
    seen = ~np.isnan(y)
    if len(y) < steps.FEWEST_ROWS or seen.sum(axis=0).max() < steps.FEWEST_ROWS:
        raise ValueError(
            f"the training data is too short: it has {seen.sum(axis=0).max()} rows of values; give "
            f"at least {steps.FEWEST_ROWS}, and better 200"
        )
    if not check and periods is not None:
        return periods
    given = None if periods is None else periods or 0
    readings = np.where(whitening.repeats_in(y)[1], np.nan, y)
    result = segment(readings, alpha=_STEADY, period=given, progress=False)
    points = result.change_points
    if check and len(points):
        raise ValueError(
            f"the training data holds a change, after row {points[-1]} (p = {result.p_value:.1g}); "
            "train on the rows after it, or set check=False (--no-check)"
        )
    if periods is not None:
        return periods
    # A week of hours holds the day as well.
    usable = [x for x in result.periods if 2 <= x <= len(y) / 2]
    return tuple(x for x in usable if not any(other > x and other % x == 0 for other in usable))


def _without_mesh(method: Callable[_P, _T]) -> Callable[_P, _T]:
    """The state is committed to one device, which a mesh that the caller has set would refuse."""

    @functools.wraps(method)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if jax.sharding.get_abstract_mesh().empty:  # to set one takes as long as a row does
            return method(*args, **kwargs)
        with jax.set_mesh(None):
            return method(*args, **kwargs)

    return call


class Monitor:
    """Watch many series for a change of mean, as their rows arrive.

    It learns the baseline and the noise from the training rows, and goes on learning. After an
    alarm the panels that moved take a new level from their next eight values, and it carries on.

    Args:
        train: The rows just before those to be watched, without a change: an (n, d) array, a frame
            or a file. It needs 30 rows, and works best from 200.
        patience: The mean number of rows to a false alarm.
        period: The length of a season, or of several: in rows, or for dated rows as "7d". By
            default they are found in the training rows; 0 turns that off.
        baseline: The panels' means, if they are known exactly.
        check: Refuse training data in which `segment` finds a change at the level 0.01.
        device: As for `segment`. A GPU is slow to start each row, so only very many panels gain.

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

    @_without_mesh
    def __init__(
        self,
        train: Any,
        patience: float = 5000,
        *,
        period: Any = None,
        baseline: ArrayLike | None = None,
        check: bool = True,
        device: Device = None,
    ) -> None:
        source = open_source(train, {})
        for note in source.notes:
            if note.startswith("left out: "):
                warnings.warn(f"not watched, as they hold no readings: {note[10:]}", stacklevel=3)
        y = source.load(8, "training a monitor").astype(float)
        checks.require_finite(y, allow_nan=True)
        (n, d) = y.shape
        seen = ~np.isnan(y)
        route = choose(device, _USUAL_ROWS * d)
        given = None
        if period is not None:
            in_rows = np.ravel(timing.in_rows(period, timing.tick_of(source)))
            given = steps.periods_of(in_rows[in_rows != 0], n)
        periods = _steady_periods(y, given, check)
        self.panel_names: Sequence[Any] = list(map(plain, source.names or range(d)))
        empty = np.flatnonzero(seen.sum(axis=0) < 3)
        if len(empty):
            names = listing([self.panel_names[panel] for panel in empty])
            raise ValueError(
                f"{names} have under three values to train on; leave them out, or train longer"
            )
        # Offsets and units go in float64, before the state's float32 sees the values.
        self._origin = np.nanmedian(y, axis=0)
        size = np.nanmax(abs(y - self._origin), axis=0)
        self._unit = np.exp2(np.round(np.log2(np.where(size > 0, size, 1))))
        if baseline is not None and np.shape(baseline) in ((), (d,)):
            baseline = self._scaled(np.asarray(baseline, float))
        padded = np.pad(
            self._scaled(y).astype(np.float32),
            ((max(1 << (n - 1).bit_length(), 256) - n, 0), (0, 0)),
            constant_values=np.nan,
        )
        with jax.enable_x64(False), route.entered():
            self._keep(steps.init(padded, patience, period=periods, baseline=baseline))
        self.rows_seen = 0
        self.patience = float(patience)
        self._inputs = source.paths
        self._stream: dict[str, Any] = {"starts": {fingerprint(y[0]): -n}}  # for the command line
        self._lock = threading.Lock()

    def __repr__(self) -> str:
        return (
            f"Monitor of {len(self.panel_names):,} panels, {self.rows_seen:,} rows after training"
        )

    def _keep(self, state: State) -> None:
        """Commit the state to the default device, so that every later step runs there."""
        self._shape = len(self.panel_names), len(state.model.frequencies)
        device = default_device()
        self._packed = jax.device_put(blocks.program(*self._shape, device).pack(state), device)

    @property
    def _program(self) -> blocks.Program:
        return blocks.program(*self._shape, self._packed.fixed.device)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_was_on_cpu": is_on_cpu(self._packed.fixed), "_lock": None}

    @_without_mesh
    def __setstate__(self, state: dict[str, Any]) -> None:
        values = 0 if state.pop("_was_on_cpu") else np.inf  # on a GPU again, if there is one
        vars(self).update(state, _lock=threading.Lock())
        with choose(None, values).entered():
            self._packed = jax.device_put(self._packed, default_device())

    def _scaled(self, y: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum((y - self._origin) / self._unit, -1e15), 1e15)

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
        rows = rows.reshape(-1, d)
        if np.isinf(rows).any():
            checks.require_finite(rows, allow_nan=True)
        return rows

    def _alarm(self) -> Alarm:
        from scipy.special import ndtr  # slow to import

        moving, signal = self._program.alarm(self._packed)
        self._packed = self._packed._replace(moving=moving)
        signal = jax.device_get(signal)
        count = max(int(discoveries(2 * ndtr(-np.abs(signal.z)), _FDR).sum()), 1)
        moved = np.argsort(-np.abs(signal.z), kind="stable")[:count]
        names = [self.panel_names[panel] for panel in moved]
        signs = np.sign(signal.z[moved])
        return Alarm(
            self.rows_seen, self.rows_seen - int(signal.lag), names, signs.astype(int).tolist()
        )

    @_without_mesh
    def update(self, rows: Any) -> list[Alarm]:
        """Take one row or many, and return their alarms. How the rows are grouped changes nothing.

        Args:
            rows: (d,) or (any, d) values with NaN as missing, or a frame or dict with the panels'
                names. If they are refused, the monitor is as it was.
        """
        rows = self._rows(rows)
        with self._lock:  # a call's rows stay together, whatever other threads do
            return self._take(rows)

    def _take(self, rows: np.ndarray) -> list[Alarm]:
        alarms = []
        while len(rows):
            count = min(len(rows), _BLOCK)
            (fixed, *moving) = self._packed
            block = np.empty((2 if count == 1 else _BLOCK + 1, rows.shape[1]), np.float32)
            block[:count] = self._scaled(rows[:count])
            block[-1, 0] = count
            *moving, status = self._program.run(fixed, *moving, block)
            self._packed = blocks.Packed(fixed, *moving)
            taken = int(np.asarray(status))
            self.rows_seen += abs(taken)
            if taken < 0:
                alarms.append(self._alarm())
            rows = rows[abs(taken) :]
        return alarms

    @_without_mesh
    def save(self, path: files.PathArg) -> None:
        """Write a versioned .npz file, atomically and without pickle."""
        with self._lock:
            state = jax.device_get(self._program.unpack(self._packed))
            rows_seen = self.rows_seen
        header = {"rows_seen": rows_seen, "patience": self.patience, "stream": self._stream}
        arrays = {_name(key): x for key, x in jax.tree.leaves_with_path(state)}
        arrays |= {"origin": self._origin, "unit": self._unit}
        target = files.check_output(Path(path), (), self._inputs)
        archives.save(target, "Monitor", VERSION, header | {"panels": self.panel_names}, arrays)

    @classmethod
    @_without_mesh
    def load(cls, path: files.PathArg, *, device: Device = None) -> Self:
        """Read what `save` wrote. The monitor goes on exactly as the saved one would have."""

        def restore(header: dict[str, Any], stored: Any) -> Any:
            self = cls.__new__(cls)
            d = len(header["panels"])
            self.panel_names = header["panels"]
            self.patience = float(header["patience"])
            self.rows_seen = checks.whole(header["rows_seen"], "rows_seen", 0)
            self._stream = dict(header["stream"])
            self._inputs = ()
            self._lock = threading.Lock()
            stored = _from_version_1(stored, d) if header["version"] == 1 else stored

            def read(name: str, like: Any) -> np.ndarray:
                x = stored[name]
                if x.shape != like.shape or not np.isfinite(x).all():
                    raise ValueError(f"{name} has the wrong shape or is not finite")
                return x.astype(like.dtype)

            self._origin, self._unit = (read(name, np.zeros(d)) for name in ("origin", "unit"))
            empty = steps.blank(d, len(stored["model.frequencies"]))
            state = jax.tree.map_with_path(lambda key, x: read(_name(key), x), empty)
            with choose(device, _USUAL_ROWS * d).entered():
                self._keep(state)
            return self

        choose(device, 0)  # so that an absent GPU is not blamed on the file
        return archives.load(path, "Monitor", VERSION, restore)


def _from_version_1(stored: Any, d: int) -> dict[str, np.ndarray]:
    """Then all panels settled together, and a repeated value meant nothing."""
    old = dict(stored)
    row, since = old["clock"]
    moments = whitening.Moments(*old["estimates.moments"])
    if since < steps.SETTLING:
        fresh: Any = (float(since) - steps.SETTLING) * (np.arange(len(moments.fresh)) < d)
        moments = moments._replace(fresh=fresh, mean=0 * fresh, last=0 * fresh, offset=0 * fresh)
        old["windows.lengths"] = 0 * old["windows.lengths"]
    return old | {
        "clock": np.array(row),
        "level": np.vstack([old["level"], np.zeros(d)]),
        "model.repeats": np.zeros(d),
        "estimates.moments": np.array(moments),
    }


def _name(key: tuple) -> str:
    return jax.tree_util.keystr(key)[1:]
