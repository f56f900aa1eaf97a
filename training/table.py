"""The size of a simulated table, and measures of its series that ignore the padding."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_PROBES = 24  # splits at which a moving sum is sampled


class Table(NamedTuple):
    """An (n, d) array, whose first `rows` and `panels` are the data."""

    n: int
    d: int
    rows: jax.Array
    panels: jax.Array
    clutter: jax.Array  # about 1 for most data, and 0.1 for data as clean as the paper's

    @property
    def t(self) -> jax.Array:
        return jnp.arange(self.n, dtype=np.float32)[:, None]

    @property
    def is_panel(self) -> jax.Array:
        return jnp.arange(self.d) < self.panels

    def mean(self, x: jax.Array) -> jax.Array:
        return (self.t[:, 0] < self.rows) / self.rows @ x

    def deviation(self, x: jax.Array) -> jax.Array:
        return jnp.sqrt(self.mean((x - self.mean(x)) ** 2) + 1e-12)

    def over_panels(self, x: jax.Array) -> jax.Array:
        """Return the mean along the last axis."""
        return x @ (self.is_panel / self.panels)

    def jump_errors(self, x: jax.Array, windows: Any, gap: Any = 0) -> jax.Array:
        """Return each series' standard error of a difference of two means, for each window."""
        windows = jnp.floor(jnp.asarray(windows))[:, None]
        room = jnp.maximum(self.rows - 2 * windows - gap, 0)
        splits = windows + jnp.round(room * np.linspace(0, 1, _PROBES))
        before = self.t[:, 0] - splits[..., None]
        after = before - gap
        reach = windows[..., None]
        contrasts = 1.0 * ((after >= 0) & (after < reach)) - ((before < 0) & (before >= -reach))
        return (
            jnp.sqrt(
                jnp.mean(
                    (contrasts.reshape(-1, self.n) @ x).reshape(len(windows), _PROBES, -1) ** 2,
                    axis=1,
                )
                + 1e-12
            )
            / windows
        )
