"""Designs with known changes. Jumps are in standard deviations of the noise, of random sign."""

import jax
import numpy as np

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
    "one, 3 of 20,000 panels": design(100, 20_000, 40, 3, share=1.5e-4),
    "four, faint, independent": design(100, 2000, FOUR, 0.17),
    "nine, one panel": design(400, 1, range(40, 400, 40), 3),
}
