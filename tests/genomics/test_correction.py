"""The corrected signal: GC content, mappability, normals, masks and scales."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxseg
from tests.genomics.conftest import AUTOSOMES, own, table

pytestmark = pytest.mark.optimized
TEN = AUTOSOMES[:10]


def calls(result):
    called = result.to_frame("segments").to_pandas().query("call != 'neutral'")
    return list(zip(called.panel, called.chromosome, called.call, strict=True))


def values(result):
    return result.to_frame("corrected").drop("chromosome", "start", "end").to_numpy()


@pytest.fixture
def reads(rng):
    """A hump in GC content, which the last chromosome is rich in. s0 has gained the first."""
    gc = rng.normal(0.41, 0.035, 1500) + 0.11 * (np.arange(1500) >= 1350)
    rate = 1000 * np.exp(-(((gc[:, None] - [0.4, 0.44, 0.47]) / 0.15) ** 2))
    rate[:150, 0] *= 1.5
    return rng.poisson(rate), gc


def test_segments_means_and_export_are_of_one_signal(reads, tmp_path):
    result = jaxseg.segment(table(reads[0], TEN, gc=reads[1]), per_panel=True)
    assert calls(result) == [("s0", "1", "gain")]
    corrected = values(result)
    assert np.all(corrected[150:].std(axis=0) < 0.045 * corrected[150:].mean(axis=0))
    means = np.nanmean(corrected.T.reshape(30, 150), axis=1)
    assert_allclose(result.to_frame("segments")["mean"], means)
    result.save(path := tmp_path / "corrected.tsv", "corrected")
    assert_allclose(jaxseg.read_panel(path).values, corrected)
    dots = result.plot("panels", panels="s1").axes[0].lines[0].get_ydata()
    assert_allclose(dots, corrected[:, 1])


def test_data_on_disk_is_corrected_alike(reads, tmp_path):
    panel = jaxseg.read_panel(table(reads[0], TEN, gc=reads[1]))
    np.save(tmp_path / "y.npy", panel.values)
    mapped = jaxseg.Panel(**vars(panel) | {"values": np.load(tmp_path / "y.npy", "r")})
    results = [jaxseg.segment(x, per_panel=True, exclude="3:1-9k") for x in (panel, mapped)]
    assert_allclose(*map(values, results))


def test_covariates_and_masks_may_be_files_on_other_bins(reads, run):
    frame = table(reads[0], TEN)
    halves = np.repeat(reads[1], 2).reshape(10, -1) + np.tile([0.02, -0.02], 150)
    with open("gc_500.wig", "w") as file:
        for name, track in zip(TEN, halves, strict=True):
            print(
                f"fixedStep chrom=chr{name} start=1 step=500 span=500", *track, sep="\n", file=file
            )
    pd.DataFrame([["chr2", 4000, 9100]]).to_csv("mask.bed", sep="\t", header=False, index=False)
    expected = jaxseg.segment(frame.assign(gc=reads[1]), per_panel=True, exclude="2:4001-9000")
    assert np.flatnonzero(np.isnan(values(expected)).all(axis=1)).tolist() == [*range(154, 159)]
    for given in ("gc_500.wig", {"gc": "gc_500.wig"}):
        found = jaxseg.segment(frame, per_panel=True, covariates=given, exclude="mask.bed")
        assert_allclose(values(found), values(expected), rtol=1e-4)
    frame.to_csv("y.csv", index=False)
    options = ["y.csv", "--per-panel", "--covariate", "gc_500.wig", "--exclude", "mask.bed"]
    assert run("segment", *options, "--output", "a.seg", "--log2")[0] == 0
    assert "is an input" in run("segment", *options, "--output", "mask.bed")[2]
    with pytest.raises(ValueError, match="none of the data's chromosomes"):
        jaxseg.segment(frame.assign(chrom=frame.chrom + "L"), covariates="gc_500.wig")


def test_mappability_is_allowed_for_and_its_worst_bins_are_left_out(rng):
    mappability = rng.uniform(0.85, 1, 1000) - 0.2 * (np.arange(1000) < 100) * rng.random(1000)
    mappability[500:505] = 0.1
    counts = rng.poisson(3000 * mappability[:, None] ** 2, (1000, 2))
    result = jaxseg.segment(table(counts, TEN, map=mappability), per_panel=True)
    assert calls(result) == []
    assert "half of the usual mappability: 5" in str(result)


@pytest.mark.parametrize("per_panel", [False, True])
def test_a_mean_of_counts_is_never_negative(reads, per_panel):
    counts, gc = reads
    counts[1350:, 0] = 0
    result = jaxseg.segment(table(counts, TEN, gc=gc), per_panel=per_panel)
    assert result.means.min() == 0


def test_a_summary_is_corrected_as_its_table_is(rng):
    gc = rng.normal(0.42, 0.02, 100) + 0.1 * np.exp(-(((np.arange(100) - 30) / 8) ** 2))
    y = rng.normal(0, 0.1, (100, 200)) - np.outer((gc - 0.42) ** 2, rng.uniform(0, 60, 200))
    y[70:, :80] += 0.3
    frame = table(y, gc=gc)
    for data in (frame, jaxseg.Summary(frame)):
        assert jaxseg.segment(data).change_points.tolist() == [70]


def test_normals_take_out_whole_chromosomes_and_count_in_no_frequency(rng):
    rate = np.repeat(np.where(np.arange(1000) // 100 == 1, 450.0, 300)[:, None], 10, axis=1)
    rate[100:200, :2] /= 2
    result = jaxseg.segment(table(rng.poisson(rate), TEN), normals=[f"s{j}" for j in range(4, 10)])
    assert calls(result) == [("s0", "2", "loss"), ("s1", "2", "loss")]
    assert result.to_frame("frequency")["lost"].max() == 0.5


@pytest.mark.parametrize("by", ["dict", "names", "command"])
def test_a_variant_of_the_own_normal_is_no_event(by, rng, run):
    y = rng.normal(0, 0.1, (1000, 12))
    y[210:220, [0, 6]] -= 1  # germline
    y[210:220, 1] -= 1
    frame = table(y, TEN)
    if by == "command":
        frame.to_csv("y.csv", index=False)
        run("segment", "y.csv", *(f"--normal=s{j}=s{j + 6}" for j in range(6)), "--output", "a.csv")
        assert pd.read_csv("a.csv").query("call != 'neutral'").panel.tolist() == ["s1", "s6"]
    elif by == "dict":
        result = jaxseg.segment(frame, normals={f"s{j}": f"s{j + 6}" for j in range(6)})
        assert calls(result) == [("s1", "3", "loss"), ("s6", "3", "loss")]
    else:
        result = jaxseg.segment(table(y[:, :6], TEN), normals=table(y[:, 6:], TEN))
        assert calls(result) == [("s1", "3", "loss")]


def test_a_variant_that_normals_often_have_is_no_region(rng):
    y = rng.normal(0, 0.1, (1000, 30))
    y[410:416, ::3] -= 1
    assert len(jaxseg.segment(table(y, TEN), 0, per_panel=True).to_frame("regions")) == 1
    result = jaxseg.segment(table(y[:, :20], TEN), 0, normals=y[:, 20:])
    assert len(result.to_frame("regions")) == 0


def test_expression_counts_with_reference_cells(rng):
    rate = np.outer(rng.lognormal(-0.5, 1.5, 4000), rng.lognormal(0, 0.3, 100))
    rate[:400, :60] /= 2  # half of the first chromosome
    counts = rng.negative_binomial(3, 3 / (3 + rate))
    normals = [f"s{j}" for j in range(60, 100)]
    result = jaxseg.segment(table(counts, AUTOSOMES[:5]), 0, normals=normals)
    found = calls(result)
    assert len(set(found) & {(f"s{j}", "1", "loss") for j in range(60)}) >= 57
    assert len(found) <= 64
    assert sum(len(x) == 1 and abs(x[0] - 400) < 40 for x in own(result)[:60]) >= 54


def test_a_wild_bin_moves_no_mean(rng):
    counts = rng.poisson(1000, (400, 2))
    counts[15] = 20_000
    result = jaxseg.segment(table(counts, TEN), per_panel=True)
    assert_allclose(result.to_frame("segments")["mean"], 1000, atol=20)
    assert "far from both of its neighbours: 2" in str(result)


@pytest.mark.parametrize("unit", [0.01, 1.7, 300.5])
def test_sparse_scaled_counts_are_counts(unit, rng):
    result = jaxseg.segment(table(unit * rng.poisson(0.4, (2000, 5)), TEN), per_panel=True)
    assert "look like counts" in str(result)
    assert calls(result) == []


@pytest.mark.parametrize("unit", [1, 100])
def test_methylation_is_no_copy_number_and_keeps_its_zeros(unit, rng):
    share = np.repeat(np.tile([0, 0.9], 10), 50)[:, None]
    y = unit * rng.binomial(20, share, (1000, 3)) / 20
    result = jaxseg.segment(table(y, TEN), per_panel=True)
    assert "look like fractions" in str(result)
    assert not np.isnan(jaxseg.read_panel(table(y, TEN)).values).any()
    assert result.to_frame("segments")["copy_number"].is_null().all()


def test_normals_on_another_scale_are_refused(rng):
    counts = rng.poisson(500, (400, 3))
    for y, normals in ((counts, np.log2(counts / 500)), (np.log2(counts / 500), counts)):
        with pytest.raises(ValueError, match="another scale"):
            jaxseg.segment(table(y, TEN), normals=normals)
