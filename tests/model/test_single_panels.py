"""Each panel's own changes."""

import itertools

import numpy as np
import pytest

import jaxseg
from jaxseg._model.single import events
from jaxseg._model.single.profiles import Profiles
from tests.oracles import panels

N, D = 600, 12


def own(y, **options):
    return [x.tolist() for x in jaxseg.segment(y, per_panel=True, **options).panel_change_points]


def close(found, truth):
    return len(found) == len(truth) and np.allclose(found, truth, 0, 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_dynamic_program_finds_the_best_events(seed):
    rng, n = np.random.default_rng(seed), 9
    x = rng.normal(size=(1, n)) + np.repeat(rng.choice([0, 4, -6], 3), 3)
    profiles, rate = Profiles(x, np.ones((1, n)), np.zeros((1, 1))), rng.uniform(0.01, 0.3, n + 1)

    def worth(a, b):
        value = profiles.evidence(np.array([[x[0, a:b].sum()]]), np.array([[b - a + 0.0]])).item()
        edge = events.EDGE_COST + (np.log(b - a) + events.LENGTH_COST + events.TAILS / (b - a)) / 2
        return value - sum(edge if u in (0, n) else -np.log(rate[u]) / 2 for u in (a, b))

    cuts = (c for k in range(n) for c in itertools.combinations(range(1, n), k))
    best = max(
        sum(max(worth(a, b), 0) for a, b in itertools.pairwise([0, *c, n]) if b > a + 1)
        for c in cuts
    )
    none = np.zeros(n + 1)
    chosen = events.best_events(
        profiles, np.ones((1, n + 1), bool), np.zeros(0, int), rate, none, none
    )
    assert sum(map(worth, chosen.start, chosen.stop)) == pytest.approx(best)


@pytest.mark.parametrize("kind", ["plain", "float32", "gaps", "counts", "waves"])
def test_private_events_belong_to_their_panel(kind, rng):
    mean, truth = np.zeros((N, D)), [[40 * j + 30, 40 * j + 90] * (j % 2) for j in range(D)]
    for j in range(1, D, 2):
        mean[slice(*truth[j]), j] = 3
    y = mean + panels(N, D, seed=1)
    if kind == "gaps":
        y[rng.random(y.shape) < 0.05] = y[:25, 0] = np.nan
    if kind == "waves":
        y += np.outer(np.sin(np.arange(N) / 9) + rng.normal(size=N), rng.normal(0, 1, D))
    y = {"counts": rng.poisson(20 + 7 * mean), "float32": y.astype(np.float32) + 100}.get(kind, y)
    assert sum(map(close, own(y), truth)) >= D - 1


def test_a_cohort_lends_strength_to_a_faint_event():
    y = panels(N, 40)
    y[300:304, :12] -= 2
    alone = sum(close(own(y[:, j])[0], [300, 304]) for j in range(12))
    found = own(y)
    assert sum(close(x, [300, 304]) for x in found[:12]) >= 9 > 3 >= alone
    assert sum(map(bool, found[12:])) <= 2


@pytest.mark.parametrize("noise", [{}, {"ar": 0.4}, {"factor": 0.7}])
def test_noise_has_next_to_no_events(noise):
    assert sum(len(x) for seed in range(5) for x in own(panels(N, D, seed=seed, **noise))) <= 4


def test_a_trend_is_not_cut_into_events():
    for seed in range(3):
        y = panels(200, 6, seed=seed) + 0.1 * np.arange(200)[:, None]
        assert not any(map(len, jaxseg.segment(y, per_panel=True).panel_change_points))


def test_weights_silence_bad_values():
    y, weights = panels(N, D), np.ones((N, D))
    y[200:220, 3] += 4
    weights[200:220, 3] = 0.01
    assert close(own(y)[3], [200, 220])
    assert own(jaxseg.Panel(y, weights=weights))[3] == []


def test_constant_empty_and_exact_panels():
    y = panels(N, D)
    y[:, 0], y[:, 1], y[:, 2] = 5, np.nan, np.arange(N) >= 250
    assert own(y)[:3] == [[], [], [250]]
    assert own(y[:3, 3:]) == [[]] * (D - 3)


def test_a_note_points_to_the_option(rng):
    y = panels(N, 40)
    assert "per_panel" not in jaxseg.segment(y).summary()
    for j, start in enumerate(rng.integers(20, 500, 40)):
        y[start : start + 60, j] += 1.5
    assert "per_panel=True" in jaxseg.segment(y).summary()
    with pytest.raises(ValueError, match="changes of mean"):
        jaxseg.segment(y, per_panel=True, change="slope")
