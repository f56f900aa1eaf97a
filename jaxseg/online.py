"""A monitor as two pure functions with a state of fixed size, for `jit`, `scan` and `vmap`.

`jaxseg.Monitor` wraps them for use from Python.
"""

from jaxseg._online.steps import Signal, State, init, update

__all__ = ["Signal", "State", "init", "update"]
