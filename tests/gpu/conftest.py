"""A GPU, or else a CPU device that takes an accelerator's route and forms."""

import contextlib

import jax
import pytest
from jax.interpreters import mlir

from jaxseg._core import platforms
from jaxseg._runtime import route, transfer

HAS_GPU = jax.default_backend() == "gpu"


@pytest.fixture
def accelerator(monkeypatch):
    if HAS_GPU:
        return jax.devices()[0]
    device = jax.devices("cpu")[1]
    monkeypatch.setattr(route, "is_accelerator", lambda other: other == device)
    monkeypatch.setattr(transfer, "free_memory", lambda _: 2**30)
    return device


@contextlib.contextmanager
def accelerator_forms():
    """Yield a list of the forms taken. Programs are cached, so use shapes of your own."""
    taken, parallel = [], platforms.lowering("parallel")

    def lowered(*args, **kwargs):
        taken.append(kwargs["forms"])
        return parallel(*args, **kwargs)

    def differentiated(*args, cpu, default):
        taken.append(default)
        return default(*args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", differentiated)
        mlir.register_lowering(platforms.switch, lowered, platform="cpu")
        try:
            yield taken
        finally:
            mlir.register_lowering(platforms.switch, platforms.lowering("sequential"), "cpu")
