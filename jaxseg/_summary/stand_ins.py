"""What a saved summary holds in place of its leaders: their steps, under noise that is drawn anew.

The default method needs the few panels with the largest CUSUM, or it would lose a change in very
few panels. A file that sites share must not hold their values. So the changes are found while the
leaders are still there, and only each one's means between those changes is kept.
"""

import dataclasses
import zlib

import numpy as np

from jaxseg._fits.estimate import Estimate, Request
from jaxseg._fits.panels import Structure
from jaxseg._method import known_terms, timing
from jaxseg._method.accumulate import Opened
from jaxseg._method.default import stretchwise

_SURE = 1e-3  # a p-value
_SHARES = 0.85 ** np.arange(12)  # of the steps


def leaders(opened: Opened) -> np.ndarray:
    """Return stand-ins in the leaders' form: each is its score, then its rows."""
    sums = opened.sums(["steps"])
    scores = sums["leaders"][:, 0]
    values = sums["leaders"][:, 1:].T
    if not scores.any() or opened.source.n < 3:
        return np.zeros_like(sums["leaders"])
    source, request = timing.resolved(opened, Request(), None, False)
    source, request = known_terms.resolved(source, request, None, None)

    def shown_by(leaders: np.ndarray) -> Estimate:
        changed = dataclasses.replace(opened, source=source, summed=sums | {"leaders": leaders})
        return stretchwise.run(changed, request)[0]

    estimate = shown_by(sums["leaders"])
    structure = Structure.of(estimate, source.n, source.breaks, request)
    fit = structure.fit(values)
    means = structure.spread(fit.means)

    # The noise is white, since slow noise that the pool does not share would pass for a change.
    # That flatters a doubtful change, so the steps shrink until they are no surer than they were.
    rng = np.random.default_rng(zlib.crc32(sums["steps"].tobytes()))  # sites must not share noise
    noise = rng.normal(size=values.shape) * fit.residuals.std(axis=0)
    noise = Structure(structure.edges).fit(noise).residuals
    p_value = estimate.p_value or 0
    is_doubtful = _SURE < p_value <= request.alpha
    for share in _SHARES:
        rows = share * means + noise
        stand_ins = np.vstack([scores, rows - rows[0]]).T
        if not is_doubtful or (shown_by(stand_ins).p_value or 0) >= p_value / 2:
            break
    return stand_ins
