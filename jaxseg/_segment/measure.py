"""The second pass over the data, for the results of single panels."""

import contextlib
from collections.abc import Generator, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxseg._fits.effects import Effects, Task, measured
from jaxseg._fits.panels import Structure
from jaxseg._input.sources import Source
from jaxseg._runtime import files, limits
from jaxseg._runtime.compiler import quick
from jaxseg._runtime.cores import on_cores
from jaxseg._runtime.route import Route

_BLOCK_VALUES = 2**17
_MOST_VALUES = 2**23  # a block is 16 panels wide, to read whole cache lines, if that is no more
_IN_FLIGHT = 2  # blocks on an accelerator, so that one computes while the results of another return
_DOING = "measuring panels"
_Found = Generator[tuple[int, dict[str, np.ndarray]], None, None]  # blocks' widths and results
FILES = ("means.npy", "p_values.npy", "jump_errors.npy", "changed.npy")


def require_second_pass(source: Source, purpose: str) -> None:
    if not source.repeatable:
        raise ValueError(
            f"{purpose} need a second pass, which a summary, a long one-off "
            "stream or a pickled result cannot give; pass an array, a file or a list of blocks"
        )


def _weights(source: Source, start: int, width: int) -> np.ndarray | None:
    if source.weights is None:
        return None
    weights = source.weights[:, start : start + width]
    return np.pad(weights, ((0, 0), (0, width - weights.shape[1])))


def _on_host(source: Source, task: Task) -> _Found:
    most = _MOST_VALUES // source.n // (1 + len(task.design.terms))
    width = max(_BLOCK_VALUES // source.n, min(16, most), 1)
    start = 0
    for block in source.blocks(width, _DOING):
        count = block.shape[1]
        gaps = bool(np.isnan(block).any())
        yield count, measured(task, block, _weights(source, start, count), gaps)
        start += count


def _on_accelerator(source: Source, task: Task, device: jax.Device) -> _Found:
    kernel = quick(measured, device, "gaps")

    def parts() -> Iterator[tuple[int, int, jax.Array, bool]]:
        """With gaps, each panel has its own copy of every term, so fewer panels go at a time."""
        start = 0
        for count, block in source.device_blocks(_DOING):
            gaps = bool(jnp.isnan(block).any())
            width = -(-block.shape[1] // (1 + gaps * len(task.design.terms) // 2))
            for at in range(0, count, width):
                yield start + at, min(width, count - at), block[:, at : at + width], gaps
            start += count

    def run(part: tuple[int, int, jax.Array, bool]) -> tuple[int, dict[str, np.ndarray]]:
        start, count, block, gaps = part
        weights = _weights(source, start, block.shape[1])
        return count, jax.device_get(kernel(task, block, weights, gaps))

    with jax.enable_x64(True), Route(device).entered():
        yield from on_cores(run, parts(), _IN_FLIGHT)


def _fill(effects: Effects, source: Source) -> None:
    device = source.accelerator
    start = 0
    each = (
        _on_accelerator(source, effects.task, device) if device else _on_host(source, effects.task)
    )
    with contextlib.closing(each):
        for count, measures in each:
            start += count
            if start > len(effects.aside):
                break
            effects.fill(slice(start - count, start), measures)
    if start != len(effects.aside):
        raise ValueError(
            "the data has changed since it was segmented: its number of panels differs"
        )


def measure(
    source: Source,
    d: int,
    structure: Structure,
    rate: float | None,
    *,
    around: tuple[Structure, float] | None,
    folder: Path | None,
) -> Effects:
    """Go through the panels again. With a `folder`, large results are mapped from files there."""
    require_second_pass(source, "results for single panels")
    rows = len(structure.lengths)
    if folder is None:
        limits.require_memory(
            25 * rows * d, "the results for single panels", "pass panel_output=FOLDER"
        )
    with contextlib.ExitStack() as stack:

        def on_disk(name: str, shape: tuple[int, int], dtype: type = float) -> np.ndarray:
            target = stack.enter_context(files.atomic(Path(folder or "", f"{name}.npy")))
            return np.lib.format.open_memmap(target, "w+", dtype, shape)

        effects = Effects(structure, d, rate, around, on_disk if folder else None)
        _fill(effects, source)
        if folder:
            on_disk("changed", (rows - 1, d), bool)[:] = effects.changed
    return effects
