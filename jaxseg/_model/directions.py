"""Splitting panels into components: common factors, panels that stand out, and the pooled rest."""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from jaxseg._model.components import NO_ROWS, Component, Components, centred, levels, squares
from jaxseg._model.evidence import Evidence, gain
from jaxseg._model.likelihood import Fit
from jaxseg._model.means import segment_means
from jaxseg._model.scan import Scan
from jaxseg._model.search import is_plain

MOST_FACTORS = 8
FAINTEST = 1e-4  # of a panel's noise variance; below it lies only what standardizing has left
EDGE = 1.15  # how far past Marchenko and Pastur's edge an eigenvalue must lie to be a factor
_EVEN = 0.12  # a spread of eigenvalues that does a pool no harm, however well it is measured
GROUP_WIDTH = 0.24  # in log persistence, for series long enough to measure it that well
_EXACT_EIGENVALUES = 128  # series, past which only the leading ones are computed


def persistence_groups(x: np.ndarray) -> list[np.ndarray]:
    """Sort (panels, n) series by how far they move in several rows, against one row."""
    x = x[:, : max(2**20 // len(x), 1024)]
    n = x.shape[1]

    def log_size(lag: int) -> np.ndarray:
        moves = np.abs(x[:, lag:] - x[:, :-lag])
        return np.log(np.minimum(moves, 3 * moves.mean(axis=1, keepdims=True)).mean(axis=1) + 1e-9)

    lags = np.unique(np.clip([4, 7, 12, 19], 2, max(n // 8, 2)))
    persistence = np.mean([log_size(lag) for lag in lags], axis=0) - log_size(1)
    width = max(4 / np.sqrt(n), GROUP_WIDTH)
    labels = np.clip(np.trunc((persistence - np.median(persistence)) / width), -2, 3)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def leading(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest eigenvalues of a Gram matrix and their vectors, largest first."""
    basis = None
    if len(gram) > _EXACT_EIGENVALUES:
        basis = np.random.default_rng(0).standard_normal((len(gram), 2 * count + 8))
        for _ in range(4):
            basis = np.linalg.qr(gram @ (gram @ basis)).Q
        gram = basis.T @ gram @ basis
    values, vectors = np.linalg.eigh(gram)
    values, vectors = values[: -count - 1 : -1], vectors[:, : -count - 1 : -1]
    return values, vectors if basis is None else basis @ vectors


def factors(
    gram: np.ndarray, n: int, panels: float, most: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the loadings of the factors, and the share of each that ordinary noise explains.

    `gram` holds the products of whitened series, with n values each.
    """
    size = len(gram)
    values, vectors = leading(gram, min(most or min(MOST_FACTORS, max((n + 1) // 6, 1)), size - 1))
    left = size - np.arange(1, len(values) + 1)
    mean = np.maximum(np.trace(gram) - np.cumsum(values), 1e-12 * values[0] + 1e-300) / left
    spread = np.maximum(np.vdot(gram, gram) - np.cumsum(values**2), 0) / left - mean**2
    spread = np.sqrt(np.maximum(spread, 0)) / mean
    spread = np.maximum(
        np.where(mean > 1e-7 * values[0], spread, 0),
        max(np.sqrt(min(panels, n) / max(panels, n)), _EVEN),
    )
    strong = np.flatnonzero(
        (values > mean * (1 + EDGE * spread) ** 2) & (values > 1e-9 * values[0])
    )
    count = strong[-1] + 1 if len(strong) else 0
    ordinary = mean[count - 1] * left[count - 1] / max(n - count, 1)
    return vectors[:, :count], np.minimum(ordinary / values[:count], 1)


class Factors(NamedTuple):
    """How many there are in the residuals of a fit to one pool."""

    directions: int  # that are louder than the rest, if only because some panels are
    common: int  # that make panels correlate

    @classmethod
    def of(cls, pilot: Evidence) -> Self:
        residuals, panels = pilot.whitened[0].innovations[:, 0], pilot.data.panels[0]
        gram, n = residuals @ residuals.T, residuals.shape[1]
        count = len(factors(gram, n, panels)[1])
        if not count or panels > len(gram):  # the series of wide data are not panels
            return cls(count, count)
        sizes = np.sqrt(np.diagonal(gram) + 1e-300)
        values = leading(gram / sizes / sizes[:, None], count)[0]
        return cls(count, int(np.sum(values > (1 + EDGE * np.sqrt(panels / n)) ** 2)))


def jumps_are_ordinary(pilot: Evidence) -> bool:
    """Say whether the changes are sure, and the residuals no louder along them than elsewhere."""
    if not is_plain(pilot):
        return False
    residuals, jumps = pilot.whitened[0].innovations[:, 0], pilot.jumps[0][:, 0]
    along = squares(residuals.T @ (jumps / np.sqrt(squares(jumps))))
    usual = (
        pilot.residual[0]
        / pilot.data.effective[0]
        * (1 + max(3 * np.sqrt(2 / pilot.freedom[0]), 2 * _EVEN))
    )
    return bool((along <= usual).all())


def _whitened(pool: Component, pilot: Evidence) -> np.ndarray:
    """Whiten by the noise that most panels have, which a few strong factors may have hidden."""
    data = pilot.data
    account = data.account(outliers=pilot.account.outliers).but(shapes=pilot.account.shapes)
    whitened = Fit(data, account).whitened[0].innovations[:, 0]
    if len(whitened) <= MOST_FACTORS or data.effective[0] > pool.panels / 4:
        return whitened
    loadings = leading(whitened @ whitened.T, 3)[1]
    rest = data.but(batches=((pool.steps - loadings @ (loadings.T @ pool.steps))[:, None],))
    for _ in range(2):
        account = account.but(shapes=Fit(rest, account).better_shapes()[0])
    return Fit(data, account).whitened[0].innovations[:, 0]


def separate(pool: Component, pilot: Evidence, small: bool) -> list[Component]:
    """Take the factors out of a pool, given a fit to it. A `small` pool is taken apart whole.

    Changes and trends stay in the data, so that their directions become factors too: there
    they are tested with more power, and against a noise of their own.
    """
    steps, wide = pool.steps, pool.panels >= pilot.n
    whitened = _whitened(pool, pilot)
    gram = whitened @ whitened.T
    if small:
        values, loadings = leading(gram, len(steps))
        loadings, ordinary = loadings[:, values > 1e-10 * values[0]], np.zeros(1)
    else:
        loadings, ordinary = factors(gram, whitened.shape[1], pool.panels)
    if not loadings.size:
        return [pool]
    scores = loadings.T @ steps
    # With more panels than rows, a factor's direction has taken its share of the noise along.
    rest = steps - loadings * (1 - wide * np.sqrt(ordinary)) @ scores
    # Rotating to the most and least autocorrelation keeps a drift apart from a calm series.
    sizes = np.sqrt(squares(scores.T))
    scores /= sizes[:, None]
    paths = centred(levels(scores))
    turn = linalg.eigh(paths @ paths.T, scores @ scores.T + 1e-12 * np.eye(len(scores)))[1][:, ::-1]
    restarts = np.minimum(pool.restarts * (1 if wide else min(pool.panels, MOST_FACTORS)), 1)
    floor = FAINTEST * pilot.scale[0] / pool.panels
    parts = [
        Component((mix @ scores)[None], 1, restarts, floor=floor * squares(mix / sizes))
        for mix in turn.T
    ]
    if not small and np.vdot(rest, rest) > 1e-10 * np.vdot(steps, steps):
        panels = max(pool.panels - len(scores), 1)
        parts.append(Component(rest, panels, pool.restarts, floor=floor * panels))
    return parts


def _normal_scores(residuals: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Replace the residuals by the normal quantiles of their ranks, and add the means to scale."""
    n = residuals.shape[1]
    order = np.random.default_rng(0).permutation(n)  # in which ties are broken
    scores, normal = np.empty(residuals.shape), special.ndtri((np.arange(n) + 0.5) / n)
    np.put_along_axis(scores, order[np.argsort(residuals[:, order])], normal, axis=1)
    sizes = residuals.std(axis=1, keepdims=True)
    return scores + means / np.maximum(sizes, 1e-3 * np.ptp(means, axis=1, keepdims=True) + 1e-12)


def outstanding(leaders: np.ndarray, parts: list[Component], pilot: Evidence) -> list[Component]:
    """Return those of a pool's leading panels that have a change which the rest does not explain.

    Each becomes a component that pays for having been picked, and keeps the pool's noise unless
    it clearly has another. Ranks stand for its values, since the pick favours heavy tails.
    """
    design, panels, n = pilot.data.design, pilot.data.panels[0], pilot.n
    common = [levels(part.steps[0]) for part in parts if len(part.steps) == 1]
    if common:
        paths = centred(np.array(common))
        leaders = leaders - np.linalg.lstsq(paths.T, centred(leaders).T)[0].T @ paths
    changes = NO_ROWS if common else pilot.account.changes
    lengths = np.diff(pilot.data.edges(changes))
    means = np.repeat(segment_means(leaders.T, lengths).T, lengths, axis=1)
    steps, home = np.diff(_normal_scores(leaders - means, means)), pilot.account.shapes[0]
    none = np.zeros(n - 1)
    data = Components.of(design, [Component(x[None], 1, none, home=home) for x in steps])
    data = data.but(variance=np.repeat(pilot.data.variance, len(data), axis=0))
    fit = Scan(data, data.account(changes))
    ratio = fit.added_ratio.max(axis=1)
    ratio *= (n - 2) / np.maximum(n - 1 - ratio, 1e-3)
    steps = steps[gain(ratio, np.ones(1), np.array(n - 2)) > np.log(panels) + 3]
    # If all the leaders stand out, persistent panels are common and no surprise.
    reluctance = np.log(panels / max(len(steps), 1)) * (len(steps) < len(leaders))
    return [Component(x[None], 1, none, panels, home, reluctance) for x in steps]
