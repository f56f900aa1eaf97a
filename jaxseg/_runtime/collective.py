"""Compiling a program that several processes run together."""

import contextlib
from collections.abc import Iterator

import jax
from jax.sharding import Mesh

_FRAMES = "jax_traceback_in_locations_limit"


@contextlib.contextmanager
def same_in_each_process(mesh: Mesh | None) -> Iterator[None]:
    """Keep the callers' files and lines out of what is compiled here.

    Under JAX 0.12, collectives whose programs differ in these alone wait for each other for ever.
    The setting is global, so it is touched only for a mesh that spans processes.
    """
    if mesh is None or not mesh.is_multi_process:
        yield
        return
    frames = getattr(jax.config, _FRAMES)
    jax.config.update(_FRAMES, 0)
    try:
        yield
    finally:
        jax.config.update(_FRAMES, frames)
