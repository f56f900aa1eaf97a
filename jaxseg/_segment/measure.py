"""The second pass over the data, for the results of single panels."""

import contextlib
from pathlib import Path

import numpy as np

from jaxseg._fits.effects import Effects
from jaxseg._fits.panels import Structure
from jaxseg._input.sources import Source
from jaxseg._runtime import files, limits

_BLOCK_VALUES = 2**17
_MOST_VALUES = 2**23  # a block is 16 panels wide, to read whole cache lines, if that is no more
FILES = ("means.npy", "p_values.npy", "changed.npy")


def require_second_pass(source: Source, purpose: str) -> None:
    if not source.repeatable:
        raise ValueError(
            f"{purpose} need a second pass, which a summary, a long one-off "
            "stream or a pickled result cannot give; pass an array, a file or a list of blocks"
        )


def _fill(effects: Effects, source: Source) -> None:
    start = 0
    width = max(
        _BLOCK_VALUES // source.n,
        min(16, _MOST_VALUES // source.n // (1 + len(effects.coefficients))),
        1,
    )
    for block in source.blocks(width, "measuring panels"):
        columns, start = slice(start, start + block.shape[1]), start + block.shape[1]
        if start > len(effects.aside):
            break
        weights = None if source.weights is None else source.weights[:, columns]
        effects.fill(columns, block.astype(np.float64, copy=False), weights)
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
            17 * rows * d, "the results for single panels", "pass panel_output=FOLDER"
        )
    with contextlib.ExitStack() as stack:
        targets = (
            [stack.enter_context(files.atomic(folder / name)) for name in FILES] if folder else []
        )

        def table(index: int, rows: int, dtype: type = float) -> np.ndarray:
            return (
                np.lib.format.open_memmap(targets[index], "w+", dtype, (rows, d))
                if folder
                else np.empty((rows, d), dtype)
            )

        means, t = table(0, rows), table(1, rows - 1)
        t[:] = np.nan
        estimates = np.empty((rows, d)) if around or structure.sloped else means
        coefficients, moments = np.empty((len(structure.terms), d)), np.empty((3, d), np.float32)
        steps = np.empty((2, *t.shape)) if structure.persistent and rate else None
        panels = np.empty(d), np.empty(d, bool)
        effects = Effects(
            structure, around, rate, means, estimates, coefficients, *panels, t, moments, steps
        )
        _fill(effects, source)
        if folder:
            table(2, rows - 1, bool)[:] = effects.changed
    return effects
