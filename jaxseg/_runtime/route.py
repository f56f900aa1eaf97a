"""Where a call's work runs. No other module asks JAX for its default backend.

Compiling for an accelerator takes seconds, and JAX reserves most of a GPU's memory at its first
use. So unless the user names a device, only large data goes to one.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, Literal, TypeAlias

import jax

Device: TypeAlias = jax.Device | Literal["cpu", "gpu"] | None
ACCELERATED_FROM = 2**26
"""Values: a second or more of work for a CPU."""


@dataclasses.dataclass(frozen=True)
class Route:
    """The default is the host: NumPy where a step has that form, and else XLA on the CPU."""

    accelerator: jax.Device | None = None
    is_asked: bool = False  # so even steps that would never repay their compiling run there
    cpu: jax.Device | None = None  # if not the first

    @property
    def device(self) -> jax.Device | str | None:
        """The host goes by its name: asking JAX for a device would start it on every GPU."""
        has_cpu = "cpu" in (jax.config.values["jax_platforms"] or "cpu")
        return self.accelerator or self.cpu or ("cpu" if has_cpu else None)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with jax.default_device(self.device), explained():
            yield


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def default_device() -> jax.Device:
    """Return the device that new arrays go to. `jax.default_backend` ignores the user's choice."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def device_of(data: Any) -> jax.Device:
    """Return where work on a concrete array runs, or the first such place if it is sharded."""
    if isinstance(data, jax.Array):
        return min(data.devices(), key=lambda device: device.id)
    return default_device()


def is_on_cpu(data: Any = None) -> bool:
    return not is_accelerator(device_of(data))


def _named(device: Device) -> jax.Device | None:
    if isinstance(device, jax.Device):
        return device
    if not isinstance(device, str) or device not in ("cpu", "gpu"):
        raise ValueError(f'device must be "cpu", "gpu" or one of jax.devices(), got {device!r}')
    if device == "cpu":
        if Route().device is None:
            raise ValueError('JAX_PLATFORMS leaves out the CPU; add "cpu" to it, or unset it')
        return None
    try:
        gpus = jax.local_devices(backend="gpu")
    except RuntimeError:
        raise ValueError(
            "JAX finds no GPU. On Linux, install jaxseg's 'cuda' extra, and check nvidia-smi and "
            'JAX_PLATFORMS; or use device="cpu" (--device cpu)'
        ) from None
    return default_device() if default_device() in gpus else gpus[0]


def choose(device: Device, values: float, data: jax.Array | None = None, mesh: Any = None) -> Route:
    """Return the route for some work.

    Args:
        device: What the user asked for.
        values: How many values an accelerator could take over, or work of as much time.
        data: The data, if it is on a device already.
        mesh: The user's mesh. It takes the pass over the data, and the host takes the rest.
    """
    if mesh is not None and device is not None:
        raise ValueError("mesh already names the devices; leave out device or mesh")
    if device is not None:
        place = _named(device)
    elif mesh is None and values >= ACCELERATED_FROM:
        place = device_of(data)
    else:
        place = None
    if place is not None and is_accelerator(place):
        return Route(place, is_asked=device is not None)
    return Route(cpu=place)


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Give a device's lack of memory its remedy."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not str(error).startswith("RESOURCE_EXHAUSTED"):
            raise
        raise MemoryError(
            f"the device ran out of memory ({str(error).splitlines()[0][:200]}); use "
            'device="cpu" (--device cpu), pass segment a NumPy array or a file, which go in '
            "blocks, or free the card: each process takes 75% of it unless "
            "XLA_PYTHON_CLIENT_PREALLOCATE=false"
        ) from error
