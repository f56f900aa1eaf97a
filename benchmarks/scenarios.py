"""Designs with known changes. Jumps are in standard deviations of the noise, of random sign."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.signal import lfilter

from jaxseg.simulate import Model, draw

FOUR = (10, 35, 55, 90)


def design(n, d, changes=(), jump=0.4, **fields):
    phi, ar = fields.get("phi", 0), fields.get("ar", 0)
    variance = (1 + (phi + ar) ** 2 / (1 - ar**2)) * (1 + fields.get("theta", 0) ** 2)
    return Model(n, d, changes, jump, variance=1 / variance, mixed_signs=True, **fields)


def data(model, repetitions, seed=0):
    for r in range(repetitions):
        yield np.asarray(draw(jax.random.fold_in(jax.random.key(seed), r), model), float)


NONE = {
    "independent": design(100, 2000),
    "MA(-1)": design(100, 2000, phi=-1.0),
    "MA(1), neighbours": design(100, 2000, phi=1.0, theta=1.0),
    "AR(0.5)": design(100, 2000, ar=0.5),
    "strong factor": design(100, 2000, factors=1, loadings=0.7),
    "t(4), unequal scales": design(100, 2000, tails=4, spread=1.0),
    "3000 x 20": design(3000, 20),
}
HARDER = {
    "AR(0.9)": design(100, 2000, ar=0.9),
    "one panel, AR(0.5)": design(100, 1, ar=0.5),
    "three AR(0.7) factors": design(100, 2000, factors=3, loadings=0.7, factor_ar=0.7),
    "faint AR(0.8) factor": design(100, 2000, factors=1, loadings=0.07, factor_ar=0.8),
    "fainter AR(0.8) factor": design(100, 2000, factors=1, loadings=0.05, factor_ar=0.8),
    "1000 x 20, AR(0.99) factor": design(1000, 20, factors=1, loadings=0.7, factor_ar=0.99),
}
CHANGES = {
    "one at the edge, MA(-2)": design(100, 2000, 90, phi=-2.0),
    "one, 20 x 5000": design(20, 5000, 13),
    "one, huge": design(100, 2000, 70, 20),
    "four, independent": design(100, 2000, FOUR),
    "four, MA(-1)": design(100, 2000, FOUR, phi=-1.0),
    "four, weak, MA(-1)": design(100, 2000, FOUR, 0.2, phi=-1.0),
    "four, MA(1), neighbours": design(100, 5000, FOUR, 0.6, phi=1.0, theta=1.0),
    "four, AR(0.5)": design(100, 5000, FOUR, 0.7, ar=0.5),
    "four, strong factor": design(100, 2000, FOUR, factors=1, loadings=0.7),
    "four, unequal scales": design(100, 2000, FOUR, spread=1.0),
    "four, 10% missing": design(100, 2000, FOUR, 0.5, missing=0.1),
    "two, 1% of panels": design(100, 2000, (30, 70), 2.5, share=0.01),
    "five, 3000 x 20": design(3000, 20, (200, 900, 950, 2000, 2800), 1.5),
    "four, short, MA(1)": design(100, 1000, (20, 24, 60, 64), 5, phi=1.0, epidemic=True),
    "one, 3 of 20,000 panels": design(100, 20_000, 40, 3, share=1.5e-4),
    "four, faint, independent": design(100, 2000, FOUR, 0.17),
    "nine, one panel": design(400, 1, range(40, 400, 40), 3),
}


class Design(NamedTuple):
    """What `Model` cannot draw. `draw` takes a NumPy generator and the rows, as a column."""

    n: int
    draw: Callable
    changes: tuple = ()
    margin: int = 2

    def share_right(self, find, repetitions, seed=0):
        rng, right = np.random.default_rng(seed), 0
        for _ in range(repetitions):
            found = np.sort(find(self.draw(rng, np.arange(self.n)[:, None])))
            if len(found) == len(self.changes):
                right += np.all(np.abs(found - self.changes) <= self.margin)
        return right / repetitions


def white(rng, t, d):
    return rng.standard_normal((len(t), d))


def slow(rng, t, rates):
    columns = [
        lfilter([np.sqrt(1 - r * r)], [1, -r], rng.standard_normal(len(t) + 200)) for r in rates
    ]
    return np.transpose(columns)[200:]


def wave(rng, t, d, period):
    return 2 * np.sin(2 * np.pi * t / period + rng.uniform(0, 2, d))


def late(rng, t, y):
    return np.where(t < rng.choice([0, len(t) // 4, len(t) // 2], y.shape[1]), np.nan, y)


AWKWARD = {
    "none, trends": Design(80, lambda r, t: white(r, t, 300) + t * r.normal(0, 0.08, 300)),
    "none, random walks": Design(80, lambda r, t: (white(r, t, 60) + 0.5).cumsum(axis=0)),
    "none, one random walk": Design(150, lambda r, t: white(r, t, 1).cumsum(axis=0)),
    "none, season of 30": Design(400, lambda r, t: white(r, t, 12) + wave(r, t, 12, 30)),
    "none, a loud stretch": Design(120, lambda r, t: white(r, t, 150) * (1 + 2 * (t // 15 == 3))),
    "none, volatility": Design(
        200, lambda r, t: (white(r, t, 40) + white(r, t, 1)) * np.exp(slow(r, t, [0.9]) / 2)
    ),
    "none, a faint slow factor": Design(
        100, lambda r, t: white(r, t, 1000) + slow(r, t, [0.8]) * r.normal(0, 0.15, 1000)
    ),
    "none, lognormal": Design(80, lambda r, t: np.exp(1.5 * white(r, t, 300))),
    "none, late starts": Design(150, lambda r, t: late(r, t, white(r, t, 20) + white(r, t, 1))),
    "one, mixed persistence": Design(
        240,
        lambda r, t: slow(r, t, r.uniform(-0.4, 0.97, 30)) + (t >= 90) * r.choice([-1, 1], 30),
        (90,),
    ),
    "one, weekends": Design(
        280, lambda r, t: white(r, t, 10) / 3 - 2 * (t % 7 > 4) + (t >= 170), (170,)
    ),
    "one, season of 12": Design(
        120, lambda r, t: white(r, t, 25) + wave(r, t, 25, 12) + (t >= 70), (70,)
    ),
    "one, trends": Design(
        80,
        lambda r, t: (
            white(r, t, 300) + t * r.normal(0, 0.08, 300) + (t >= 30) * r.normal(0, 1, 300)
        ),
        (30,),
    ),
    "one, over six rows": Design(
        90,
        lambda r, t: white(r, t, 150) + np.clip((t - 36.5) / 6, 0, 1) * r.normal(0, 2, 150),
        (40,),
        3,
    ),
    "one, beside wild rows": Design(
        100,
        lambda r, t: white(r, t, 50) * (1 + 9 * (t % 23 == 5)) + (t >= 60) * r.normal(0, 1, 50),
        (60,),
    ),
    "one, 2 of 5,000 panels": Design(
        100, lambda r, t: white(r, t, 5000) + 2.5 * (t >= 65) * (np.arange(5000) < 2), (65,)
    ),
    "two, a plateau in 20 rows": Design(
        20, lambda r, t: white(r, t, 1) + 5 * (t // 7 == 1), (7, 14), 0
    ),
    "five, groups of 8": Design(
        48,
        lambda r, t: (
            white(r, t, 1000)
            + (r.normal(size=(6, 6))[t[:, 0] // 8] + white(r, t, 6) / 3)
            @ r.normal(0, 0.25, (6, 1000))
        ),
        (8, 16, 24, 32, 40),
        1,
    ),
}
