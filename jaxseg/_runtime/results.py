"""Result types that JAX can map over, and that an exported function can be serialized with."""

import json
from typing import TypeVar

import jax

_Type = TypeVar("_Type", bound=type)


def serializable(kind: _Type) -> _Type:
    """Register a named tuple, or a dataclass of arrays as a pytree too.

    The name is stored in users' files, so it is the class's alone, whatever module it is in.
    """
    name = f"jaxseg.{kind.__name__}"
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        return kind
    jax.tree_util.register_dataclass(kind)
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=name,
        serialize_auxdata=lambda static: json.dumps(static).encode(),
        deserialize_auxdata=lambda stored: tuple(json.loads(stored)),
    )
    return kind
