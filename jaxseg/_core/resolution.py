"""What an exact search says about rounding."""

import numpy as np
from jaxtyping import Array, Bool


class Resolution:
    resolved: Bool[Array, "*counts"]

    @property
    def message(self) -> str:
        """What happened, and the remedy if the result is in doubt. Not for use under jit."""
        if np.all(self.resolved):
            return "resolved"
        return (
            "not resolved: the input is invalid, there is no room for the changes, or a jump that "
            "the fit leaves out is so large that rounding chose among the rest; use float64"
        )
