"""Blocks of panels on an accelerator. They cross while earlier ones compute, and only once."""

from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxseg._runtime.blocks import block_width, columns, float_type
from jaxseg._runtime.cores import on_cores

BLOCK_BYTES = 2**25  # within a GPU's cache, and enough work to hide the launches
_THREADS = 4  # that gather blocks: one alone is slower than the link to the card
_KEPT_SHARE = 0.5  # of the free memory


def free_memory(device: jax.Device) -> float:
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", 0) - stats.get("bytes_in_use", 0)


class Transfer:
    """The blocks of one matrix, all of one width. Those that fit stay for the next pass."""

    def __init__(self, device: jax.Device, n: int, d: int | None, dtype: np.dtype) -> None:
        self.device = device
        self.dtype = float_type(dtype)
        self.width = block_width(n, d or 2**40, dtype, BLOCK_BYTES)
        self.kept: list[tuple[int, jax.Array]] = []

    def _put(self, block: np.ndarray) -> tuple[int, jax.Array]:
        padded = np.zeros((len(block), self.width), float_type(block.dtype))
        padded[:, : block.shape[1]] = block
        return block.shape[1], jax.device_put(padded, self.device).block_until_ready()

    def of_host(self, blocks: Iterable[np.ndarray], size: float) -> Iterator[tuple[int, jax.Array]]:
        """Yield each block's number of panels, and the block padded with panels of zeros.

        Args:
            blocks: Of at most `width` panels. They must not change while later ones are read.
            size: The values in all of them, or infinity to keep none.
        """
        if self.kept:
            yield from self.kept
            return
        room = _KEPT_SHARE * free_memory(self.device)
        fits = True
        crossed: list[tuple[int, jax.Array]] = []
        for count, block in on_cores(self._put, blocks, _THREADS):
            fits &= size * block.dtype.itemsize <= room
            crossed = [*crossed, (count, block)] if fits else []
            yield count, block
        self.kept = crossed

    def of_device(self, y: jax.Array) -> Iterator[tuple[int, jax.Array]]:
        for block in columns(y, self.width):
            padded = jnp.pad(block.astype(self.dtype), ((0, 0), (0, self.width - block.shape[1])))
            yield block.shape[1], jax.device_put(padded, self.device)
