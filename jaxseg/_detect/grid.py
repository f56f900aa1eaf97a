"""Where the tests are made.

A scale has windows of h = 1, 2, 4, ... rows on each side of a split. Its *slots* are the splits
that it tests: all of them up to h = 16, and then 16 in every h rows. From h = 2 on, the slots of
each h rows are a *cell*, which is a node of a binary tree and holds the two cells below it. Slots
and cells lie along one axis each, scale after scale. Each scale ends with an empty cell.
"""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from jaxseg._core.eager import Array

BLOCK = 16  # slots: the most in a cell, and a divisor of each scale's number


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*edges) for edges in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


@dataclasses.dataclass(frozen=True)
class Grid:
    """For n rows, with the arrays of the library `xp`."""

    n: int
    xp: Any

    @functools.cached_property
    def widths(self) -> list[int]:
        return [1 << scale for scale in range(max((self.n - 1).bit_length(), 2))]

    @functools.cached_property
    def strides(self) -> list[int]:
        return [max(width // BLOCK, 1) for width in self.widths]

    @functools.cached_property
    def _cell_counts(self) -> list[int]:
        return [-(-self.n // width) + 1 for width in self.widths]

    @functools.cached_property
    def slot_counts(self) -> list[int]:
        each = zip(self.widths, self._cell_counts, strict=True)
        return [-(-min(width, BLOCK) * cells // BLOCK) * BLOCK for width, cells in each]

    @functools.cached_property
    def slots(self) -> list[slice]:
        """Those of each scale."""
        return _slices(self.slot_counts)

    @functools.cached_property
    def cells(self) -> list[slice]:
        """Those of each scale from h = 2."""
        return _slices(self._cell_counts[1:])

    def _placed(self, parts: list[slice], first_scale: int) -> tuple[Array, Array]:
        """Return each entry's scale, and its number within that."""
        index = self.xp.arange(parts[-1].stop, dtype=np.int32)
        scale = self.xp.full_like(index, first_scale)
        start = 0 * index
        for before, part in itertools.pairwise(parts):
            is_later = (index >= part.start).astype(np.int32)
            scale = scale + is_later
            start = start + is_later * (part.start - before.start)
        return scale, index - start

    @functools.cached_property
    def _blocks(self) -> tuple[Array, Array]:
        return self._placed(_slices([count // BLOCK for count in self.slot_counts]), 0)

    @property
    def block_scale(self) -> Array:
        return self._blocks[0]

    @functools.cached_property
    def slot_scale(self) -> Array:
        return self.xp.repeat(self.block_scale, BLOCK)

    @functools.cached_property
    def slot_row(self) -> Array:
        """The number of rows before each slot."""
        scale, block = self._blocks
        number = BLOCK * block[:, None] + self.xp.arange(BLOCK, dtype=np.int32)
        return (number * self._stride(scale)[:, None]).ravel()

    @functools.cached_property
    def _cells(self) -> tuple[Array, Array]:
        return self._placed(self.cells, 1)

    @property
    def cell_scale(self) -> Array:
        return self._cells[0]

    @functools.cached_property
    def cell_row(self) -> Array:
        """The number of rows before each cell."""
        return self._cells[1] << self.cell_scale

    @staticmethod
    def step_to_next(width: int) -> int:
        """Return how many slots of this scale lie between two of the next."""
        return 2 if width >= BLOCK else 1

    def _stride(self, scale: Array) -> Array:
        return self.xp.maximum((1 << scale) // BLOCK, 1)

    def slot_at(self, scale: Array, row: Array) -> Array:
        starts = self.xp.asarray([part.start for part in self.slots], np.int32)
        return starts[scale] + row // self._stride(scale)

    def cell_at(self, scale: Array, row: Array) -> Array:
        starts = self.xp.asarray([part.start for part in self.cells], np.int32)
        return starts[scale - 1] + (row >> scale)

    def live_cells(self, rows: Array) -> Array:
        """Say which cells are within so many rows. The widest takes half of them or more."""
        return (self.cell_row < rows) & (1 << self.cell_scale < self.xp.maximum(rows, 3))

    @functools.cached_property
    def tiers(self) -> list[tuple[slice, Array]]:
        """The runs of cells that have equally many slots, and those slots: (slots, cells)."""
        first_slots = self.slot_at(self.cell_scale, self.cell_row)
        narrow = self.cells[: BLOCK.bit_length() - 2]
        runs = [*narrow, slice(narrow[-1].stop, self.cells[-1].stop)]
        return [
            (run, first_slots[run] + self.xp.arange(2 << tier, dtype=np.int32)[:, None])
            for tier, run in enumerate(runs)
            if run.stop > run.start
        ]
