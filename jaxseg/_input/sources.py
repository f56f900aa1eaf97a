"""Panels that are read a block at a time: arrays in memory or on disk, and streams of blocks."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxseg._input.panel import Genome, Panel
from jaxseg._runtime import blocks, checks, limits, route
from jaxseg._runtime.progress import bar
from jaxseg._runtime.transfer import Transfer

_KEPT_BYTES = 2**28  # a one-off stream up to this size is kept, so that it can be read twice
_READ_BYTES = 2**28


@dataclasses.dataclass(frozen=True)
class Source:
    """An (n, d) matrix, of which only blocks of columns need ever be in memory."""

    n: int
    d: int | None  # None for a stream of unknown length
    dtype: np.dtype
    read: Callable[[int], Iterator[np.ndarray]]  # blocks of at most the given width
    in_memory: bool = False
    adoptable: np.ndarray | None = None  # the matrix itself, if a device can read it in place
    repeatable: bool = True
    labels: Sequence[Any] | None = None
    names: Sequence[Any] | None = None
    genome: Genome | None = None
    is_genome: bool = False  # which a summary knows without the coordinates
    breaks: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    notes: tuple[str, ...] = ()
    paths: tuple[Path, ...] = ()
    shows_progress: bool = False
    covariates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    weights: np.ndarray | None = None  # (n, d) relative precisions
    order: np.ndarray | None = None  # the input's row for each position, if they were sorted
    baf: np.ndarray | None = None  # (n, d) B-allele frequencies
    times: np.ndarray | None = None  # (n,) dates or numbers
    on_device: jax.Array | None = None  # the matrix itself, if it was given as a JAX array
    read_rows: Callable[[slice], np.ndarray] | None = None  # if rows can be read on their own
    transfer: Transfer | None = None  # of the blocks, if the passes run on an accelerator

    def blocks(self, width: int, what: str) -> Iterator[np.ndarray]:
        with bar(what, self.d, self.shows_progress) as shown:
            for block in self.read(width):
                yield block
                shown.update(block.shape[1])

    def sent_to(self, device: jax.Device | None) -> "Source":
        transfer = device and Transfer(device, self.n, self.d, self.dtype)
        return dataclasses.replace(self, transfer=transfer)

    @property
    def accelerator(self) -> jax.Device | None:
        return self.transfer and self.transfer.device

    def device_blocks(self, what: str) -> Iterator[tuple[int, jax.Array]]:
        """Yield how many panels each block has, and the block on the accelerator, padded."""
        assert self.transfer
        if self.on_device is not None and len(self.on_device.devices()) == 1:
            return self.transfer.of_device(self.on_device)
        read = self.blocks(self.transfer.width, what)
        lasting = read if self.in_memory else map(np.array, read)  # a stream may reuse its buffer
        return self.transfer.of_host(
            lasting, self.n * self.d if self.repeatable and self.d else np.inf
        )

    def rows(self, start: int, stop: int) -> np.ndarray:
        """Return some rows of all panels. A stream or a mapped source takes a whole pass."""
        if self.read_rows:
            return self.read_rows(slice(start, stop))
        if not self.repeatable:
            raise ValueError("these values can be read only once; pass an array or a file")
        width = max(blocks.BLOCK_BYTES // (self.n * self.dtype.itemsize), 1)
        return np.concatenate([block[start:stop].copy() for block in self.read(width)], axis=1)

    def load(self, copies: int, work: str) -> np.ndarray:
        """Return the whole matrix, if there is room for so many copies of it in float64."""
        if self.d is None:
            raise ValueError(
                f"{work} needs the whole matrix, which a stream this long is not; pass an array"
            )
        size = 8 * copies * self.n * self.d
        work = f"{work} on {self.n} x {self.d} data"
        limits.require_memory(size, work, "segment stretches of rows apart, or fewer panels")
        parts = list(self.read(self.d))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def detached(self) -> "Source":
        """Return a copy that can be pickled. It has the values only if they are in memory."""
        values = self.load(1, "pickling") if self.in_memory else np.zeros((self.n, 0))
        read = functools.partial(blocks.columns, values)
        return self._read_by(read, repeatable=self.in_memory).sent_to(None)

    def holding(self, values: np.ndarray) -> "Source":
        """Return other panels on the same rows."""
        read = functools.partial(blocks.columns, values)
        resized = dataclasses.replace(self, d=values.shape[1], dtype=values.dtype, in_memory=True)
        return dataclasses.replace(resized._read_by(read), read_rows=values.__getitem__)

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Source":
        return self._read_by(lambda width: map(change, self.read(width)))

    def transformed(self, change: Callable[[np.ndarray, slice, slice], np.ndarray]) -> "Source":
        """Return floats that `change` makes of any values, given their rows and their columns."""

        def read(width: int) -> Iterator[np.ndarray]:
            start = 0
            for block in self.read(width):
                yield change(block, slice(0, self.n), slice(start, start + block.shape[1]))
                start += block.shape[1]

        def read_rows(rows: slice) -> np.ndarray:
            return change(self.rows(rows.start, rows.stop), rows, slice(0, self.d))

        if self.in_memory:
            return self.holding(read_rows(slice(0, self.n)))
        changed = self._read_by(read, dtype=np.result_type(self.dtype, np.float32))
        return dataclasses.replace(changed, read_rows=read_rows)

    def _read_by(self, read: Callable[[int], Iterator[np.ndarray]], **more: Any) -> "Source":
        more |= dict.fromkeys(["adoptable", "on_device", "read_rows"])
        return dataclasses.replace(self, read=read, **more).sent_to(self.accelerator)


def _chunk_width(array: Any, axis: int) -> int:
    said = (getattr(array, name, None) for name in ("shards", "chunksize", "chunks"))
    chunks = next(filter(None, said), ())
    return int(chunks[axis]) if chunks and array.ndim == 2 else 1


def from_array(
    array: Any, transposed: bool = False, after_read: Callable[[], None] | None = None
) -> Source:
    """Wrap anything with a shape, a dtype and NumPy's slicing."""
    n, d = checks.panel_shape(tuple(array.shape)[:: -1 if transposed else 1])
    dtype = checks.numbers(np.empty(0, array.dtype), "the data").dtype
    grain = _chunk_width(array, 0 if transposed else 1)
    # JAX compiles each slice, but keeps one copy on the host, which on a CPU is the array itself.
    is_fetched = isinstance(array, jax.Array) and (
        array.nbytes <= _READ_BYTES or route.is_on_cpu(array) or len(array.devices()) > 1
    )

    def take(rows: slice, columns: slice) -> np.ndarray:
        whole = np.asarray(array) if is_fetched else array
        try:
            if len(whole.shape) == 1:
                part = whole[rows][:, None]
            else:
                part = whole[columns, rows].T if transposed else whole[rows, columns]
            if hasattr(part, "compute"):  # converting a Dask array would drop its mask
                part = part.compute()
            if isinstance(part, np.ma.MaskedArray):
                return np.asarray(checks.numbers(part, "the data"))
            return np.asarray(part, dtype)
        except (OSError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"panels from {columns.start} on cannot be read, so the store is truncated or "
                f"damaged: {error}"
            ) from error

    def read_rows(rows: slice, columns: slice = slice(0, d)) -> np.ndarray:
        part = take(rows, columns)
        if after_read:
            part = part.copy()
            after_read()
        return part

    def read_columns(columns: slice) -> np.ndarray:
        # Each row maps the pages around it, so a few columns of a tall file would map it all.
        most = _READ_BYTES // min(d * dtype.itemsize, 2**16)
        if not after_read or n <= most:
            return take(slice(None), columns)
        return np.concatenate([read_rows(slice(i, i + most), columns) for i in range(0, n, most)])

    def read(width: int) -> Iterator[np.ndarray]:
        # Several chunks at a time, so that few are unpacked twice.
        most = _READ_BYTES // (width * n * dtype.itemsize)
        step = width * max(min(-(-4 * grain // width), most), 1)
        for start in range(0, d, step):
            yield from blocks.columns(read_columns(slice(start, start + step)), width)
            if after_read:
                after_read()

    in_memory = isinstance(array, checks.AnyArray) and not isinstance(array, np.memmap)
    upright: Any = array.T if transposed and isinstance(array, checks.AnyArray) else array
    adoptable = upright if blocks.is_adoptable(array) else None
    on_device = upright if isinstance(array, jax.Array) and array.ndim == 2 else None
    return Source(n, d, dtype, read, in_memory, adoptable, on_device=on_device, read_rows=read_rows)


def _checked(stream: Iterable[Any], transposed: bool) -> Iterator[np.ndarray]:
    n = None
    labels = None
    for index, item in enumerate(stream):
        positions = getattr(item, "columns" if transposed else "index", None)
        if positions is not None and hasattr(positions, "equals"):
            labels = positions if labels is None else labels
            if not labels.equals(positions):
                raise ValueError(
                    f"block {index} labels its positions otherwise than the earlier ones; "
                    "join the frames with pandas.concat(frames, axis=1)"
                )
        block = np.asarray(checks.numbers(item, f"block {index}"))
        block = block.T if transposed else block
        if block.ndim == 2 and not block.shape[1]:
            continue
        block = block.reshape(checks.panel_shape(block.shape))
        n = n or len(block)
        if len(block) != n:
            raise ValueError(
                f"block {index} has {len(block)} positions where the earlier ones have {n}; "
                "each block must hold all positions of some panels"
            )
        yield block


def _regrouped(stream: Iterator[np.ndarray], width: int) -> Iterator[np.ndarray]:
    """Cut and join blocks to one width. Leftovers are copied: a stream may reuse its buffer."""
    held: list[np.ndarray] = []
    room = width
    for block in stream:
        while block.shape[1] >= room:
            yield np.concatenate([*held, block[:, :room]], axis=1) if held else block[:, :room]
            held = []
            block = block[:, room:]
            room = width
        if block.shape[1]:
            held.append(block.copy())
            room -= block.shape[1]
    if held:
        yield np.concatenate(held, axis=1)


def from_stream(stream: Iterable[Any], transposed: bool) -> Source:
    rest = _checked(stream, transposed)
    head = []
    size = 0
    for block in rest:
        head.append(block.copy())
        size = size + block.nbytes
        if size > _KEPT_BYTES:
            break
    if not head:
        raise ValueError("the stream of blocks is empty; it may have been read already")
    if size <= _KEPT_BYTES:
        return from_array(np.concatenate(head, axis=1))
    n = len(head[0])
    dtype = head[0].dtype
    repeatable = not isinstance(stream, Iterator)

    def read(width: int) -> Iterator[np.ndarray]:
        first = (head.pop(0) for _ in range(len(head)))
        parts = itertools.chain(first, rest) if head else _checked(stream, transposed)
        return _regrouped(parts, width)

    return Source(n, None, dtype, read, repeatable=repeatable)


def labelled(source: Source, panel: Panel) -> Source:
    """Give a source all that a panel has beside its values."""
    for kind, given, size in (("labels", panel.labels, source.n), ("names", panel.names, source.d)):
        if given is not None and len(given) != size:
            raise ValueError(f"the panel has {len(given)} {kind} for {size} of its rows or columns")
    breaks = source.breaks if panel.genome is None else panel.genome.breaks
    return dataclasses.replace(
        source, breaks=breaks, is_genome=panel.genome is not None, **beside_values(panel)
    )


def beside_values(panel: Panel | Source) -> dict[str, Any]:
    return {field.name: getattr(panel, field.name) for field in dataclasses.fields(Panel)[1:]}
