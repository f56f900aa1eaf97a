"""The prior that the network learns from: one draw is a panel with its true changes."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from training import changes, noise, observation
from training.noise import chance, log_uniform, one_of, pick

MEAN, SLOPE, VARIANCE = range(3)


class Draw(NamedTuple):
    y: np.ndarray
    breaks: np.ndarray  # (n,): whether a given edge lies before the row
    labels: np.ndarray  # (n, 3): whether the mean, the slope or the variance changes before the row
    known: np.ndarray  # (3,): whether those labels are beyond dispute
    kind: int  # of the slowest noise, in `noise.KINDS`
    times: np.ndarray | None = None  # (n,), if they are uneven


def panel_count(rng: Generator, n: int) -> int:
    widths = {(1, 1): 12, (2, 11): 18, (11, 65): 15, (65, 600): 20, (600, 20_000): 35}
    low, high = one_of(rng, widths)
    most = one_of(rng, {70_000: 30, 250_000: 54, 10**6: 10, 2_500_000: 6}) / n  # values cost time
    if low > most or (low > 64 and n > 400 and chance(rng, 0.6)):
        return int(log_uniform(rng, 1, min(65, 8 + 40_000 / n)))
    return int(log_uniform(rng, low, min(high, most, 1000 if n > 400 else high)))


def thinned(marks: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Keep these rows. A mark on a row that is left out passes to the next one."""
    return np.diff(marks.cumsum(axis=0)[rows], axis=0, prepend=0) > 0


def _add_mean(rng: Generator, to: Draw, own: np.ndarray, loadings: np.ndarray, clutter: float):
    """Return a mean that changes, and add to the draw its labels and what changes along with it."""
    (n, d), (y, _, labels, known, *_) = own.shape, to
    most = n / one_of(rng, {12: 5 * clutter, 7: 3.5, 3.5: 1.5})
    points = changes.change_points(rng, n, min(most, 70))
    length = n / (len(points) + 1) / 1.5
    way = pick(rng, free=75, episodes=19 * (n > 15), blocks=6 * (n > 47))
    if way == "episodes":
        length = int(log_uniform(rng, 2, 9))
        points = changes.episodes(rng, points, n, length)
    elif way == "blocks":  # on and off by the clock, but too slowly for a weekly season
        length = int(log_uniform(rng, max(8, n / 40), n / 4))
        points = np.arange(rng.integers(length // 2, length + 1), n - 3, length)
    labels[points, MEAN] = True
    segment, room = labels[:, MEAN].cumsum(), np.quantile(np.diff([*points, n]), 0.25)
    vectors, direction = changes.directions(rng, len(points) + 1, d, loadings)
    # In a machine or a body, a change tends to bring all of these at once.
    along = 0.7 if n > 60 and chance(rng, 0.17 * clutter) else 0.09 * clutter
    gradual = room > 5 and chance(rng, 0.12 + along + 0.07 * clutter)
    width = log_uniform(rng, 1.5, min(0.6 * room, 80)) * gradual
    hidden, gap = direction in ("together", "factors"), int(width / 2)
    errors = changes.resolution(y if hidden or d < 8 else own, length, gap)
    errors = errors if direction != "factors" and chance(rng, 0.6) else np.quantile(errors, 0.7)
    if hidden:  # a factor does not average out over panels, so the jump must show in its score
        jump = vectors[np.argsort(squares := np.sum(vectors**2, axis=1))[len(vectors) // 2]]
        error = changes.resolution(y @ (jump / errors)[:, None], length, gap)[0]
        vectors = vectors * max(3.5 * error / np.median(squares), 1)
    # In clean data, as in the paper, what matters is the limit of detection.
    strength = changes.strength(rng, faint=90 if clutter < 1 else 27) * (1 + 0.4 * gradual)
    levels = changes.segment_levels(rng, vectors * errors * strength, way != "free")
    mean, sizes = levels[segment], np.median(np.abs(np.diff(levels, axis=0)), axis=0)
    if gradual and np.abs(levels / errors).max() < 2800:
        mean, known[1:] = changes.response(rng, mean, width, room), False
    if chance(rng, 0.8 * along):
        scales = changes.scales(rng, len(levels), d)  # none so loud as to hide the jump
        y[:] = (y - y.mean(axis=0)) * (scales / scales.max(axis=0))[segment]
        labels[points, VARIANCE] = True
    if room > 5 and chance(rng, along):
        y[:], known[1:] = y + changes.regimes(rng, segment, sizes), False
    if room > 5 and chance(rng, 0.11 * clutter):
        slopes = rng.standard_normal(levels.shape) * sizes * log_uniform(rng, 0.07, 0.5) / length
        mean, known[SLOPE] = mean + slopes[segment].cumsum(axis=0), False
    return mean


def _complete(rng: Generator, rows: int, d: int, null: bool, mixed: bool) -> Draw:
    times = observation.uneven_times(rng, rows, 1e5 / rows / d) if chance(rng, 0.12) else None
    n = rows if times is None else int(times[-1]) + 1
    # Some data is clean, with little `clutter` such as trends, wild values or slow noise.
    clutter = one_of(rng, {0.1: 65 if d > 64 else 24, 1.1: 80})
    labels, known, breaks = np.zeros((n, 3), bool), np.ones(3, bool), np.zeros(n, bool)
    scales, mean, moves = np.ones((n, 1)), np.zeros((n, 1)), not null and chance(rng, 0.64)
    if n >= 12 and chance(rng, 0.26 + 0.03 * clutter):
        points = changes.change_points(rng, n, min(n / 20, 6))
        if chance(rng, 0.6):
            points = changes.episodes(rng, points, n, int(log_uniform(rng, 4, 30)))
        labels[points, VARIANCE] = True
        scales = changes.scales(rng, len(points) + 1, d)[labels[:, VARIANCE].cumsum()]
    burst = np.max(scales / np.median(scales, axis=0)) > 4  # it throws slow noise to a new level
    if chance(rng, 0.14 * clutter):
        scales, known[VARIANCE] = scales * noise.volatility(rng, n, d), False

    slow = {"persistent": 8, "walk": 12, "smooth": 7, "cycle": 3, "mixed": 26 * (d > 1)}
    kind = pick(rng, white=24, ARMA=22, **{name: x * clutter for name, x in slow.items()})
    tails, loadings = log_uniform(rng, 2.5, 10) * chance(rng, 0.28), np.zeros((0, d))
    own = noise.own_noise(rng, np.broadcast_to(scales, (n, d)), kind, tails)
    y, known[MEAN] = own.astype(float), not burst or kind == "white"
    if d > 1 and chance(rng, 0.4 + 0.13 * clutter):
        common = pick(rng, white=38, ARMA=30, persistent=14, walk=8, smooth=6, cycle=4)
        common = kind if kind in noise.PROCESSES[2:] and chance(rng, 0.6) else common
        loadings = noise.loadings(rng, d)
        if kind in noise.PROCESSES[:2] and common != "white":
            kind = "ARMA factor" if common == "ARMA" else "slow factor"
        shared = scales if chance(rng, 0.6 * (not burst or common == "white")) else np.ones((n, 1))
        y += noise.scores(rng, shared[:, [0] * len(loadings)], common, tails) @ loadings
    drawn = Draw(y, breaks, labels, known, noise.KINDS.index(kind))

    if moves:
        mean = _add_mean(rng, drawn, own, loadings, clutter)
    if moves and chance(rng, 0.04):  # hardly any noise, or none
        y, known[VARIANCE] = mean + y * rng.choice([0, 1e-6]), False
    else:
        if n >= 12 and chance(rng, 0.04 if moves else 0.25):
            points = changes.change_points(rng, n, min(n / 25, 8), least=min(n // 15 + 3, 20))
            labels[points, SLOPE] = True
            known[MEAN] &= all(np.diff(points) > n / 6)  # two near bends are a gradual change
            y += changes.bends(rng, y, labels[:, SLOPE].cumsum())
        y += mean
        for part, p in ((noise.trend, 0.22), (noise.season, 0.2), (noise.season, 0.04)):
            y += part(rng, n, d) if chance(rng, p * max(clutter, 0.3)) else 0
        # Through a link a change of variance moves the mean, and a held wild value is a segment.
        linked = chance(rng, 0.26) and (moves or not labels[:, VARIANCE].any())
        y = y if linked or mixed else observation.published(rng, y, clutter)
        noise.add_wild_values(rng, y, labels[:, MEAN], clutter)
        if linked:
            y = observation.measured(rng, y, mean, labels[:, MEAN])
            known[1:] &= not labels.any() and kind in ("white", "ARMA")
    if times is None:
        return drawn._replace(y=y)
    return Draw(y[times], breaks[times], thinned(labels, times), known, drawn.kind, times)


def draw(rng: Generator, rows: int, d: int, null: bool = False) -> Draw:
    """Draw d panels of so many rows. With `null`, their mean does not change."""
    mixed = d > 2 and chance(rng, 0.06)  # from a few series, with no noise of their own
    drawn = _complete(rng, rows, int(log_uniform(rng, 1, min(d, 8))) if mixed else d, null, mixed)
    y, breaks = drawn[:2]
    if mixed:
        y = y @ rng.standard_normal((y.shape[1], d)) ** rng.choice([1, 3])
    if d > 1 and chance(rng, 0.05):
        copies = rng.random(d) < rng.uniform(0.1, 0.9)
        y[:, copies] = y[:, rng.integers(0, int(log_uniform(rng, 1, d + 1)), copies.sum())]
    if rows >= 30 and chance(rng, 0.06):
        breaks[rng.integers(1, rows, int(log_uniform(rng, 1, min(rows / 10, 40))))] = True
        shifts = rng.standard_normal((breaks.sum() + 1, d)) * log_uniform(rng, 0.01, 10)
        y += shifts[breaks.cumsum()] * np.diff(y, axis=0).std(axis=0)
    if rows >= 12 and chance(rng, 0.3 if d > 64 else 0.15):
        y[observation.missing(rng, rows, d)] = np.nan
    return drawn._replace(y=y)
