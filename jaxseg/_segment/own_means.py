"""Each panel's fit between its own changes."""

import numpy as np

from jaxseg._input.sources import Source
from jaxseg._model.panels import Structure
from jaxseg._output.findings import Profile
from jaxseg._runtime import blocks


def profiles(source: Source, common: Structure, changes: list[np.ndarray]) -> list[Profile]:
    """Go through the panels again, fitting the common terms together with each one's means."""
    width, found = blocks.block_width(source.n, len(changes), source.dtype), list[Profile]()
    for block in source.blocks(width, "measuring own segments"):
        for column in block.T:
            panel = len(found)
            own = Structure(np.array([0, *changes[panel], source.n]), common.terms)
            fit = own.fit(column[:, None].astype(np.float64))
            weights = None if source.weights is None else source.weights[:, [panel]]
            means = own.weighted_means(fit, weights)
            found.append(Profile(own.edges, means[:, 0], fit.counts[:, 0], fit.coefficients[:, 0]))
    return found
