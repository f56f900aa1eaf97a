"""Odd inputs and options, drawn at random: each gives a sound result or a documented error."""

import os

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxseg
from jaxseg._input.panel import Genome

SHAPES = (3, 1), (4, 2), (5, 9), (8, 3), (12, 40), (30, 1), (30, 40), (64, 9), (64, 40)
VALUES = (
    lambda r, s: r.normal(size=s),
    lambda r, s: r.standard_cauchy(s),
    lambda r, s: r.normal(size=s).cumsum(axis=0).cumsum(axis=0),
    lambda r, s: (r.random(s) < 0.05) * 1.0,
    lambda r, s: np.zeros(s),
    lambda r, s: np.outer(np.arange(s[0]), r.normal(size=s[1])),
    lambda r, s: np.outer(np.arange(s[0]) % 2, np.ones(s[1])),
    lambda r, s: np.outer(r.normal(size=s[0]), np.ones(s[1])),
    lambda r, s: r.normal(size=s) * np.exp(8 * r.normal(size=(s[0], 1))),
)


def case(rng):
    n, d = shape = SHAPES[rng.integers(len(SHAPES))]
    y = VALUES[rng.integers(len(VALUES))](rng, shape)
    y[rng.integers(n) :] += rng.choice([0, 3, 1e7]) * rng.normal(size=d)
    y[rng.random(shape) < rng.choice([0, 0, 0.1, 0.7])] = np.nan
    y[rng.random(n) < rng.choice([0, 0, 0.3])] = np.nan
    breaks = np.unique(rng.integers(1, n, rng.choice([0, 0, 1, 4])))
    names = np.searchsorted(breaks, np.arange(n), "right").astype(str)
    choices = {
        "n_changes": rng.integers(5),
        "min_size": rng.integers(1, 5),
        "change": rng.choice(["slope", "variance"]).item(),
        "covariates": rng.normal(size=(n, rng.integers(1, 4))),
        "period": rng.choice([0, 2, 3.5]),
        "per_panel": True,
    }
    options = {name: value for name, value in choices.items() if rng.random() < 0.25}
    return jaxseg.Panel(
        y, genome=Genome(names, None, None, breaks) if len(breaks) else None
    ), options


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("FUZZ", 70))))
def test_any_input(seed):
    panel, options = case(np.random.default_rng(seed))
    try:
        result = jaxseg.segment(panel, **options)
    except ValueError as error:
        values = np.sum(~np.isnan(panel.values), axis=0)
        causes = {
            "nearly every value is missing": values.mean() < 3,
            "period must": 2 * options.get("period", 0) > len(panel.values),
            "min_size": "min_size" in options or "n_changes" in options,
            "n_changes": "n_changes" in options,
            "changes of mean": "per_panel" in options and "change" in options,
        }
        if not any(holds and words in str(error) for words, holds in causes.items()):
            raise
        return
    points, n = result.change_points, len(panel.values)
    assert np.all(np.diff([0, *points, n]) > 0)
    assert 0 <= result.p_value <= 1
    assert np.isfinite(result.statistic).all()
    assert len(result.statistic) == n - 1
    assert all(u in places for u, places in zip(points, result.confidence_sets, strict=True))
    assert not np.any((result.panel_p_values < 0) | (result.panel_p_values > 1))
    if "n_changes" in options and "constant" not in result.summary():
        assert np.sum(~result.is_boundary) == options["n_changes"]


@pytest.mark.parametrize(("n", "d"), [(3000, 1), (1500, 15)])
@pytest.mark.parametrize("rate", [0.6, 0.9])
def test_a_response_without_noise_does_not_overflow(n, d, rate):
    pulse = np.arange(n) * 6 // n == 2
    y = np.outer(lfilter([1 - rate], [1, -rate], pulse), np.arange(1, d + 1))
    result = jaxseg.segment(y)
    assert np.isfinite([result.p_value, *result.statistic]).all()
