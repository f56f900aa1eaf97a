"""From the probabilities of a change to change points."""

import numpy as np
from jaxtyping import Bool, Float

from jaxseg._core.eager import Array, fold, grouped, running_max, shifted
from jaxseg._core.forms import namespace

_NEGLIGIBLE = 1e-12  # probability
_SHARP = 0.2  # the probability of one split


def change_points(mass: Float[Array, " n"], rows: Array, least: float, given: Array) -> Array:
    """Put a change wherever a window of splits expects `least` more changes than it has been given.

    Narrow windows come first, so a diffuse change is found once, and beside a sharp one too. Wide
    ones gather stray mass, so they need more, and none may lie in the trough between two peaks.
    """
    xp = namespace(mass)
    n = len(mass)
    row = xp.arange(n)
    widest = rows // 8 + 2

    def at_radius(chosen: Array, radius: Array) -> Array:
        totals = xp.pad((mass - chosen).cumsum(), (1, 0))
        reach = xp.stack([radius // 4, radius // 2, radius, 2 * radius + 1])[:, None]
        sums = totals[(row + reach + 1).clip(0, n)] - totals[(row - reach).clip(0)]
        peak, core, window, wide = sums
        free = (mass > 0) & ~(chosen | shifted(chosen, 1) | shifted(chosen, -1))
        held = xp.minimum(xp.minimum(window, wide), 2 * core)
        enough = free & (held >= least * (1 + 0.6 * xp.sqrt(radius / widest))) & (radius <= widest)
        runs = (~enough).cumsum()
        score = enough * (2 + mass + peak + window / 2)
        best = row * (enough & (score == grouped("max", score, runs, n + 1)[runs]))
        return chosen | ((best > 0) & (best == grouped("max", best, runs, n + 1)[runs]))

    radii = np.append(0, 1 << np.arange((n // 8 + 2).bit_length()))
    return fold(at_radius, given, radii)


def cells(is_change: Bool[Array, " n"]) -> Array:
    """Return the nearest change to each split, or 0 if there is none."""
    xp = namespace(is_change)
    n = len(is_change)
    row = xp.arange(n)
    last = running_max(row * is_change)
    following = n - running_max((n - row) * is_change, True)
    backwards = (following == n) | ((last > 0) & (row - last <= following - row))
    return xp.where(backwards, last, following)


def modes(is_change: Bool[Array, " n"], mass: Array) -> Bool[Array, " n"]:
    """Move a change that lies between peaks to the highest, if that is sharp and far likelier."""
    nearest = cells(is_change)
    highest = grouped("max", mass, nearest, len(mass))[nearest]
    moves = (highest > _SHARP) & (highest > 3 * mass[nearest]) & is_change.any()
    moved = namespace(mass).where(moves, mass == highest, is_change)
    return moved & ~shifted(moved, -1)


def medians(is_change: Bool[Array, " n"], mass: Array) -> Bool[Array, " n"]:
    """Move each change to the median of the probability of its nearest splits."""
    nearest = cells(is_change)
    after = mass.cumsum()
    before = shifted(after, -1)
    start = running_max(before * (nearest > shifted(nearest, -1)))
    middle = start + grouped("add", mass, nearest, len(mass))[nearest] / 2
    return (before < middle) & (middle <= after) & is_change.any()


def log_odds_near(is_change: Bool[Array, " n"], mass: Array, weighted_odds: Array) -> Array:
    """Return at each change the log odds that the probability of its nearest splits came with."""
    terms = namespace(mass).stack([weighted_odds, mass], axis=1)
    total, weight = grouped("add", terms, cells(is_change), len(mass)).T
    return namespace(mass).where(
        weight > _NEGLIGIBLE, total / (weight + _NEGLIGIBLE), np.log(_NEGLIGIBLE)
    )


def discoveries(p: Float[Array, " n"], alpha: Array) -> Bool[Array, " n"]:
    """Keep the most changes of which a share `alpha` may be false (Siegmund, Zhang and Yakir 2011).

    A scan's false changes are about Poisson, so at the level p it expects -log(1 - p) of them.
    """
    xp = namespace(p)
    count = np.arange(1, len(p) + 1, dtype=p.dtype)
    ordered = xp.sort(p)
    return p <= xp.where((ordered < 1) & (ordered <= -xp.expm1(-alpha * count)), ordered, -1).max()
