"""The second pass: what each panel did between the changes."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxseg._analysis.means import block_means
from jaxseg._input.sources import Source
from jaxseg._runtime import files, limits

if TYPE_CHECKING:
    from jaxseg._analysis.auto.variogram import Variogram

_BLOCK_VALUES = 2**18
FILES = ("means.npy", "p_values.npy", "changed.npy")


@dataclasses.dataclass
class Effects:
    means: np.ndarray
    aside: np.ndarray
    edges: np.ndarray
    noise: "Variogram | None"
    rate: float
    scores: tuple[np.ndarray, ...] = ()

    @functools.cached_property
    def p_values(self) -> np.ndarray:
        from jaxseg._analysis.auto.panel_tests import to_p_values

        t, roughness, residuals = self.scores
        if self.noise and len(t):
            to_p_values(t, roughness, residuals, self.edges, self.noise)
        t[:, self.aside] = np.nan
        return t

    @functools.cached_property
    def changed(self) -> np.ndarray:
        from jaxseg._analysis.auto.panel_tests import discoveries

        return np.array([discoveries(p, self.rate) for p in self.p_values], bool).reshape(
            self.p_values.shape
        )


def _fill(effects: Effects, source: Source) -> None:
    start = 0
    for raw in source.blocks(max(_BLOCK_VALUES // source.n, 16), "measuring panels"):
        block = raw.astype(np.float64, copy=False)
        columns, start = slice(start, start + block.shape[1]), start + block.shape[1]
        if start > len(effects.aside):
            break
        means, counts = block_means(block, effects.edges)
        spread = np.fmax.reduce(block) - np.fmin.reduce(block)
        effects.means[:, columns] = means
        effects.aside[columns] = ~(spread > 0) | (counts.sum(axis=0) < min(3, source.n))
        if effects.noise and len(means) > 1:
            from jaxseg._analysis.auto.panel_tests import scores

            unit = np.where(spread > 0, spread, 1)  # so that no square overflows
            found = scores(block / unit, means / unit, counts, effects.edges, effects.noise)
            for whole, part in zip(effects.scores, found, strict=True):
                whole[..., columns] = part
    if start != len(effects.aside):
        raise ValueError(
            "the data has changed since it was segmented: its number of panels differs"
        )


def measure(
    source: Source,
    edges: np.ndarray,
    d: int,
    noise: "Variogram | None",
    rate: float,
    folder: Path | None,
) -> Effects:
    """Go through the panels again. With a `folder`, large results are mapped from files there."""
    if not source.repeatable:
        raise ValueError(
            "results for single panels need a second pass, which a summary, a long one-off "
            "stream or a pickled result cannot give; pass an array, a file or a list of blocks"
        )
    rows = len(edges) - 1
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

        effects = Effects(table(0, rows), np.empty(d, bool), edges, noise, rate)
        effects.scores = table(1, rows - 1), np.empty(d, np.float32), np.empty(d, np.int32)
        effects.scores[0][:] = np.nan
        _fill(effects, source)
        if folder:
            table(2, rows - 1, bool)[:] = effects.changed
    return effects
