"""The banded likelihood and its scan, against dense matrices from the model's definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from jaxseg._model.components import Component, Components, Design, background
from jaxseg._model.likelihood import Fit, Priors
from jaxseg._model.scan import Scan

N, CHANGES, OUTLIERS, BREAK, WAVES = 40, np.array([9, 20, 31]), np.array([0, 14]), 25, (0.21,)
SHAPES = [(0, 1, 0), (0.7, 1, 0), (0, 0.6, 0), (0.5, 0.8, -0.4), (-0.3, 1, 0.9)]
ROWS = np.arange(N)
STEPS, SPIKES = np.eye(N - 1), np.diff(np.eye(N))


def setting(shape, rng):
    design = Design(N, np.array([BREAK]), rng.normal(size=(1, N - 1)), WAVES, 0.05)
    parts = [Component(rng.normal(size=(m, N - 1)), m, np.zeros(N - 1)) for m in (3, 1, 1)]
    data = Components.of(design, parts).but(variance=np.tile(1 + 2.0 * (ROWS // 10 == 2), (3, 1)))
    account = data.account(CHANGES, OUTLIERS).but(shapes=np.tile(shape, (3, 1)).astype(float))
    return data, account, parts


def covariance(shape, variance):
    """That of the differences, from a long run of innovations through the filter."""
    (pole, slow, fast), past = shape, 200
    response = lfilter(np.poly([slow, fast]), [1, -pole], np.eye(past + N), axis=0)[past + 1 :]
    return response * np.pad(variance, (past, 0), "edge") @ response.T


def terms(data, changes, outliers):
    fixed = [STEPS[BREAK - 1], *data.design.covariates, *np.diff(background(WAVES, N))[1:]]
    return np.array([*fixed, *STEPS[np.array(changes) - 1], *SPIKES[outliers]])


def residual_squares(steps, noise, regressors):
    root = np.linalg.cholesky(noise)
    x, y = np.linalg.solve(root, regressors.T), np.linalg.solve(root, steps.T)
    return np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2)


@pytest.mark.parametrize("shape", SHAPES)
def test_ratios_are_what_generalized_least_squares_saves(shape, rng):
    data, account, parts = setting(shape, rng)
    scan, noise = Scan(data, account), covariance(shape, data.variance[0])
    profile = scan.profile(1)
    for c, part in enumerate(parts):

        def left(changes, outliers=OUTLIERS, steps=part.steps, scale=scan.scale[c]):
            return residual_squares(steps, noise, terms(data, changes, outliers)) / scale

        whole = left(CHANGES)
        pairs = [
            (scan.residual[c] / scan.scale[c], whole),
            (scan.added_ratio[c, 4], whole - left([*CHANGES, 5])),
            (scan.ratio[c, 1], left([9, 31]) - whole),
            (scan.row_ratio[c, 35], whole - left(CHANGES, [*OUTLIERS, 35])),
            (profile.ratio[c, profile.splits == 17][0], left([9, 31]) - left([9, 17, 31])),
        ]
        assert_allclose(*np.transpose(pairs), rtol=2e-3, atol=2e-3)
        # The two steps of a present outlier cancel, which costs digits.
        assert_allclose(scan.row_ratio[c, 14], left(CHANGES, [0]) - whole, rtol=0.05, atol=0.05)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_marginal_likelihood_is_the_gaussian_one(shape, rng):
    data, account, parts = setting(shape, rng)
    priors = Priors(np.full((3, 3), 2.0), np.full((3, 2), 5.0), np.tile([3.0, 0, 4, 4], (3, 1)))
    x = terms(data, CHANGES, OUTLIERS)
    whole = covariance(shape, data.variance[0]) + x.T * [1e8, 3, 4, 4, 2, 2, 2, 5, 5] @ x
    fit = Fit(data, account, priors)
    assert_allclose(fit.log_determinant, np.linalg.slogdet(whole)[1], rtol=1e-5)
    squares = [np.sum(part.steps.T * np.linalg.solve(whole, part.steps.T)) for part in parts]
    assert_allclose(fit.residual, squares, rtol=1e-5)
