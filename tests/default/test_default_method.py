"""What `segment` promises when it is told nothing. Wide and long data take different paths."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxseg
from jaxseg._runtime import limits
from tests.conftest import weak_case
from tests.oracles import panels

SHAPES = {"wide": (60, 1000, [15, 42], 0.7), "long": (600, 12, [150, 420], 3.0)}
NOISES = {
    "independent": {},
    "MA(-1)": {"ma": -1.0},
    "MA(1)": {"ma": 1.0},
    "AR(0.5)": {"ar": 0.5},
    "factor": {"factor": 0.7},
}


@pytest.fixture(params=SHAPES)
def design(request):
    return SHAPES[request.param]


def found(y, *arguments, **options):
    return jaxseg.segment(y, *arguments, **options).change_points.tolist()


@pytest.mark.slow
def test_it_finds_the_changes_and_only_those(design):
    n, d, truth, jump = design
    kinds = [(seed, kind) for seed in range(8) for kind in NOISES.values()]
    runs = [found(panels(n, d, truth, jump, seed, **kind)) for seed, kind in kinds]
    assert all(np.abs(np.subtract.outer(truth, x)).min(axis=1).max() <= 1 for x in runs)
    assert runs.count(truth) >= 37


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40, 100), (100, 4)])
def test_false_alarms_keep_to_their_level(shape):
    """A level of 5% passes 98 times in 100, and one of 12% fails 19 times in 20."""
    kinds = enumerate([*NOISES.values()] * 40)
    p = np.array([jaxseg.segment(panels(*shape, seed=i, **kind)).p_value for i, kind in kinds])
    assert np.sum(p <= 0.05) <= 16
    assert np.sum(p <= 0.005) <= 4


@pytest.mark.parametrize(
    ("noise", "serial", "correlation", "factors"),
    [
        ("independent", "uncorrelated", 0, 0),
        ("MA(-1)", "MA(1)", -0.5, 0),
        ("AR(0.5)", "AR(1)", 0.5, 0),
        ("factor", "uncorrelated", 0, 1),
    ],
)
def test_it_names_the_noise(noise, serial, correlation, factors):
    seen = jaxseg.segment(panels(*SHAPES["wide"], **NOISES[noise])).noise
    assert (seen.serial, seen.n_factors) == (serial, factors)
    assert_allclose(seen.correlation, correlation, atol=0.06)


@pytest.mark.parametrize(("factor", "count"), [(0, 0), (0.7, 1)])
def test_only_what_makes_panels_correlate_counts_as_a_factor(factor, count):
    y = panels(20_000, 10, [7000], 1.0, factor=factor)
    assert jaxseg.segment(y).noise.n_factors == count


def test_order_levels_units_and_signs_do_not_matter(design, rng):
    y = panels(*design[:3], design[3] / 3, ar=0.3, factor=0.5)
    order, unit = rng.permutation(y.shape[1]), np.exp(3 * rng.normal(size=y.shape[1]))
    unit *= rng.choice([-1, 1], len(unit))
    plain, moved = jaxseg.segment(y, 2), jaxseg.segment(((y + 1e6) * unit)[:, order], 2)
    assert_array_equal(moved.change_points, plain.change_points)
    assert_allclose(np.log(moved.p_values + 1e-300), np.log(plain.p_values + 1e-300), rtol=1e-3)
    assert_allclose(moved.jumps, (plain.jumps * unit)[:, order], rtol=1e-4)
    assert_allclose(moved.panel_p_values, plain.panel_p_values[:, order], atol=1e-4)


@pytest.mark.parametrize("kind", [np.float32, np.int32])
def test_other_number_types(design, kind):
    assert found((100 * panels(*design) + 1e6).astype(kind)) == design[2]


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_extreme_units(design, unit):
    assert found(panels(*design) * unit) == design[2]


def test_a_given_count_is_honoured(design):
    y, truth = panels(*design), design[2]
    y[truth[1] :] += y[-1] - y[truth[1] - 1]
    assert found(y, 0) == []
    assert found(y, 1) == truth[1:]
    more = found(y, 5, min_size=4)
    assert len(more) == 5
    assert set(truth) < set(more)
    assert np.diff([0, *more, len(y)]).min() >= 4
    assert found(y[:12], 3, min_size=3) == [3, 6, 9]


def test_the_minimum_size_holds_when_the_count_is_chosen():
    y = panels(60, 1000, [20, 23, 45])
    assert found(y) == [20, 23, 45]
    assert found(y, min_size=6) in ([20, 45], [23, 45])


def staggered(n, d, truth, jump, seed):
    """Panels with gaps, of which a third start late and a quarter end early."""
    rng = np.random.default_rng([seed, 1])
    y = panels(n, d, truth, 1.3 * jump, seed) + 50 * rng.normal(size=d)
    y[rng.random(y.shape) < 0.05] = np.nan
    y[: n // 2, : d // 3] = y[-n // 8 :, -d // 4 :] = np.nan
    return y


def test_gaps_are_masked_and_late_starts_are_no_change(design):
    n, d, truth, jump = design
    assert found(staggered(*design, seed=0)) == truth
    y = staggered(n, d, [], jump, seed=0)
    result = jaxseg.segment(y)
    assert result.change_points.tolist() == []
    assert_allclose(result.means[0], np.nanmean(y, axis=0))


@pytest.mark.parametrize("shape", ["long", "wide"])
def test_late_starts_add_no_change_to_true_ones(shape):
    runs = [found(staggered(*SHAPES[shape], seed)) for seed in range(20)]
    assert runs.count(SHAPES[shape][2]) >= 17


def test_a_change_among_empty_rows_may_be_at_any_of_them(design):
    y, u = panels(*design), design[2][0]
    y[u - 1 : u + 1] = np.nan
    assert jaxseg.segment(y).confidence_sets[0].tolist() == [u - 1, u, u + 1]


def test_constant_and_empty_panels_are_set_aside(design):
    y = panels(*design)
    y[:, 2], y[:, 5] = 7.0, np.nan
    result = jaxseg.segment(y)
    assert (result.change_points.tolist(), result.set_aside) == (design[2], [2, 5])
    assert not result.changed[:, [2, 5]].any()
    assert "2 constant or empty panels" in result.summary()


@pytest.mark.parametrize("row", [0, 1, 30, -1])
def test_one_wild_value_is_no_change(design, row):
    y = panels(*design[:2])
    y[row, 3] = 1e9
    assert found(y) == []
    y = panels(*design)
    y[row, 3] = -1e9
    assert found(y) == design[2]


def test_a_wild_row_is_no_change_unless_it_leaves_one_behind(design):
    y = panels(*design[:2])
    y[30] += 20
    assert found(y) == []
    assert jaxseg.segment(y).p_value > 0.05
    y[30:] += 1.5
    assert found(y) == [30]


@pytest.mark.parametrize("row", [0, 1, 30, -1])
def test_a_wild_row_is_listed(design, row):
    y = panels(*design[:2])
    y[row] += 20
    result = jaxseg.segment(y)
    assert (result.change_points.tolist(), result.outlier_rows.tolist()) == ([], [row % len(y)])
    assert f"come straight back: {row % len(y)}" in result.summary()
    assert jaxseg.segment(panels(*design)).outlier_rows.tolist() == []


@pytest.mark.parametrize("rate", [0.8, 0.9, 0.97])
def test_many_persistent_panels_have_no_change(rate):
    assert [found(panels(60, 300, seed=seed, ar=rate)) for seed in range(20)].count([]) >= 18


@pytest.mark.parametrize("chance", [0.02, 0.1])
def test_rare_events_are_noise(design, chance, rng):
    runs = [found(rng.random(design[:2]) < chance) for _ in range(40)]
    assert runs.count([]) >= 32


@pytest.mark.parametrize("rank", [1, 2, 5])
def test_mixtures_of_a_few_series_are_worth_those_few(design, rank, rng):
    (n, d), runs = design[:2], []
    for _ in range(40):
        runs.append(found(rng.normal(size=(n, rank)) @ rng.normal(size=(rank, d))))
    assert runs.count([]) >= 35


@pytest.mark.parametrize("d", [12, 100, 1000])
def test_copies_of_one_series_show_its_change(d):
    runs = [found(np.tile(panels(60, 1, [20], 6.0, seed), d)) for seed in range(20)]
    assert runs.count([20]) >= 18


def test_a_change_that_brings_more_noise_is_found():
    for seed in range(5):
        y = panels(60, 1000, seed=seed)
        y[20:] = 2 * y[20:] + 0.7
        assert found(y) == [20]


def test_data_without_noise(design):
    n, d, truth, _ = design
    steps = np.searchsorted(truth, np.arange(n), side="right")[:, None] * np.arange(1.0, d + 1)
    assert found(steps) == truth
    for count in (None, 1):
        result = jaxseg.segment(np.full((n, d), 0.1), count)
        assert (result.change_points.tolist(), result.p_value) == ([], 1)


@weak_case
def test_many_weak_changes_are_not_taken_for_a_drift():
    truth = np.arange(50, 2000, 50)
    points = np.array(found(panels(2000, 60, truth, 0.3, seed=1)))
    assert len(points) <= len(truth) + 1
    assert sum(np.abs(points - u).min() <= 5 for u in truth) >= 33


def test_a_drift_is_not_cut_into_many_weak_changes(rng):
    draws = (rng.normal(size=(2, 2000, 60)) for _ in range(5))
    assert np.median([len(found(noise + 0.1 * steps.cumsum(0))) for noise, steps in draws]) == 0


def test_one_panel():
    assert found(panels(200, 1, [70, 140], 6.0)[:, 0]) == [70, 140]


def test_alpha_is_the_line_between_a_change_and_none():
    y = panels(60, 1000, [25], 0.13)
    p = jaxseg.segment(y).p_value
    assert 1e-12 < p < 0.05
    assert len(found(y)) == 1
    assert found(y, alpha=p / 1e3) == []


@pytest.mark.parametrize(
    ("noise", "jump"),
    [("MA(-1)", 0.07), ("AR(0.5)", 0.3), pytest.param("AR(0.5)", 0.2, marks=weak_case)],
)
@pytest.mark.slow
def test_location_sets_cover_a_weak_change(noise, jump):
    results = [
        jaxseg.segment(panels(60, 1000, [25], jump, s, **NOISES[noise]), 1) for s in range(60)
    ]
    sets = [result.confidence_sets[0] for result in results]
    assert sum(25 in points for points in sets) >= 52
    assert np.median(list(map(len, sets))) < 20


@pytest.mark.parametrize("noise", ["independent", "MA(-1)", "AR(0.5)"])
@pytest.mark.slow
def test_few_discoveries_are_false(noise):
    false, power = [], []
    for seed in range(20):
        y = panels(60, 1000, seed=seed, **NOISES[noise])
        y[25:, :100] += 2.5
        called = jaxseg.segment(y, 1, fdr=0.1).changed[0]
        false.append(called[100:].sum() / called.sum())
        power.append(called[:100].mean())
    assert np.mean(false) < 0.12
    assert np.mean(power) > 0.9


@pytest.mark.parametrize(
    ("name", "first", "last"),
    [
        pytest.param("us_county_unemployment_annual.csv", "2009", "2009", marks=weak_case),
        ("us_state_unemployment_2018_2020.csv", "2020-04", "2020-04"),
        ("apple_mobility.csv", "20200312", "20200322"),
    ],
)
def test_known_events(data, name, first, last):
    assert first <= jaxseg.segment(data / name, 1).labels[0] <= last
    every = jaxseg.segment(data / name)
    assert any(first <= label <= last for label in every.labels)
    assert len(every.labels) <= every.n_positions / 4


def test_bladder_shows_its_chromosome_ends(bladder):
    y, ends, _ = bladder
    points = jaxseg.segment(y).change_points
    assert len(points) <= 150
    assert sum(np.abs(points - end).min() <= 2 for end in ends) >= 19


@pytest.mark.parametrize(("n", "d", "gaps"), [(30_000, 1, 0), (12_000, 64, 0), (12_000, 64, 0.02)])
def test_a_fit_that_would_run_out_of_memory_is_refused(n, d, gaps, monkeypatch, rng):
    y = np.where(rng.random((n, d)) < gaps, np.nan, rng.normal(size=(n, d)))
    tracemalloc.start()
    jaxseg.segment(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(limits, "available_memory", lambda: peak)
    with pytest.raises(MemoryError, match="segment stretches of rows apart"):
        jaxseg.segment(y)
