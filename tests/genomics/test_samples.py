"""Each panel's own changes."""

import itertools

import numpy as np
import pytest
from scipy import stats

import jaxseg
from jaxseg._genomics import partition
from tests.genomics import conftest
from tests.genomics.conftest import table
from tests.oracles import panels

pytestmark = pytest.mark.optimized
N, D = 600, 12


def own(y, **options):
    return [x.tolist() for x in jaxseg.segment(y, per_panel=True, **options).panel_change_points]


def close(found, truth):
    return len(found) == len(truth) and np.allclose(found, truth, 0, 2)


def segment_score(x, weights, wave, prices):
    """The log likelihood of generalized least squares, with the level's prior and the prices."""
    rows, scores = np.arange(len(x)), []
    noise = np.diag(1 / weights) + wave * partition.DECAY ** abs(rows[:, None] - rows)
    for mean, variance in ((0, partition.TIGHT), (x[0], partition.DIFFUSE)):
        solved = np.linalg.solve(noise + variance, x - mean)
        scores.append(-((x - mean) @ solved + np.linalg.slogdet(noise + variance)[1]) / 2)
    level = x[0] + partition.DIFFUSE * solved.sum()
    scores[1] += stats.cauchy.logpdf(level, 0, partition.SPREAD) - stats.norm.logpdf(0, 0, 10)
    return max(scores) - prices[0] - partition.SHORT * sum(prices) / len(x)


def test_the_partition_is_the_best_of_all(rng):
    n, d = 10, 20
    x = rng.normal(size=(d, n)) + np.repeat(rng.choice([0, 3, -5], (d, 4)), [3, 2, 2, 3], axis=1)
    weights, wave = rng.uniform(0.3, 2, (d, n)), rng.choice([0, 0.5], d)
    prices = np.pad(rng.uniform(0.1, 3, (d, n - 1)), ((0, 0), (1, 1)))
    found = partition.partitions(x[None], weights[None], prices[:, :-1], wave[None])
    cuts = [[0, *c, n] for k in range(5) for c in itertools.combinations(range(2, n - 1), k)]
    for j in range(d):
        scores = {
            (a, b): segment_score(x[j, a:b], weights[j, a:b], wave[j], prices[j, [a, b]])
            for a in range(n)
            for b in range(a + 2, n + 1)
        }
        best = max(cuts, key=lambda c: sum(scores.get(s, -np.inf) for s in itertools.pairwise(c)))
        assert (found[found // n == j] % n).tolist() == best[:-1]
    assert len(found) > 2 * d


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
    for shared in (y, panels(N, 40, [100, 200, 300, 400])):
        assert "per_panel" not in jaxseg.segment(shared).summary()
    for j, start in enumerate(rng.integers(20, 500, 40)):
        y[start : start + 60, j] += 3
    assert "per_panel=True" in jaxseg.segment(y).summary()
    with pytest.raises(ValueError, match="changes of mean"):
        jaxseg.segment(y, per_panel=True, change="slope")


def genomic(y, **options):
    return conftest.own(jaxseg.segment(table(y), per_panel=True, **options))


def test_a_genome_with_no_commonest_level(rng):
    copies = np.repeat(rng.integers(1, 4, (30, 3)).cumsum(axis=0) % 4 + 1, 20, axis=0)
    found = genomic(np.log2(copies / 2) + 0.1 * panels(N, 3))
    assert all(close(x, range(20, N, 20)) for x in found)


@pytest.mark.parametrize("common", [0, 1])
def test_an_amplicon_is_not_copied_by_the_removal_of_a_wave(common, rng):
    y = 0.1 * panels(N, 30) + np.outer(rng.normal(0, 0.15, N), rng.normal(common, 0.5, 30))
    y[300:320, :3] += 3
    y[100:130, 5] -= np.repeat([1, 2.5], [20, 10])
    found = genomic(y)
    assert found[:3] + found[5:6] == [[300, 320]] * 3 + [[100, 120, 130]]
    assert sum(map(len, found)) <= 11


def test_waves_hide_an_event_unless_they_are_removed(rng):
    y = 0.1 * panels(N, 30) + np.outer(rng.normal(0, 0.5, N), np.linspace(1, -1, 30))
    y[300:320, 0] += 0.3
    assert close(genomic(y)[0], [300, 320])
    assert not close(genomic(y, waves=False)[0], [300, 320])


@pytest.mark.parametrize("by", ["names", "data", "file"])
def test_normals_show_what_is_no_event(by, tmp_path):
    y = 0.1 * panels(N, 16)
    y[200:230] += 0.6
    y[400:450, 0] += 0.5
    assert all({200, 230} <= set(x) for x in genomic(y))
    table(y[:, 8:]).to_csv(path := tmp_path / "normals.csv", index=False)
    normals = {"names": [f"s{j}" for j in range(8, 16)], "data": y[:, 8:], "file": path}[by]
    found = genomic(y if by == "names" else y[:, :8], normals=normals)
    assert close(found[0], [400, 450])
    assert not any(found[1:])
    with pytest.raises(ValueError, match="'s99' are no files, nor among the samples"):
        genomic(y, normals=["s99"])


def test_alpha_sets_the_sensitivity():
    y = panels(N, 40)
    for j in range(40):
        y[10 + 14 * j : 20 + 14 * j, j] += 2
    counts = [sum(map(bool, own(y, alpha=alpha))) for alpha in (1e-9, 0.05, 0.9)]
    assert counts[0] + 5 < counts[1] <= counts[2]


def test_size_and_per_panel_leave_the_common_changes_alone():
    y = panels(5300, 200, [1000, 4000], 0.5, factor=1.0)
    assert jaxseg.segment(y, per_panel=True).change_points.tolist() == [1000, 4000]
