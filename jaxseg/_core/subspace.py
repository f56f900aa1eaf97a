"""The leading eigenvectors of a matrix that is known by its products, in NumPy or in JAX."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxseg._core.eager import Array, fold
from jaxseg._core.forms import namespace


def leading_subspace(
    times: Callable[[Array], Array], start: Float[Array, "m k"], steps: int
) -> Float[Array, "m k"]:
    """Return an orthonormal basis by subspace iteration (Golub and Van Loan 2013)."""
    qr = namespace(start).linalg.qr
    return fold(lambda basis, _: qr(times(basis)).Q, start, np.arange(steps))
