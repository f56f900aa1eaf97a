"""Alleles, regions, genes, clones and sex."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxseg
from jaxseg._input.formats import annotations
from tests.genomics.conftest import own, table
from tests.oracles import panels

pytestmark = pytest.mark.optimized
FOUR = ("chr1", "chr2", "chr3", "chr4")


def alleles(rng, share, homozygous):
    """Return frequencies with a loss of heterozygosity on rows 300 to 599 of the first sample."""
    baf = np.full((1000, 2), 0.5)
    baf[300:600, 0] += share / 2 * rng.choice([-1, 1], 300)
    baf = np.where(rng.random(baf.shape) < 0.6, rng.choice(homozygous, baf.shape), baf)
    return np.clip(baf + rng.normal(0, 0.03, baf.shape), 0, 1)


@pytest.mark.parametrize("homozygous", [[np.nan], [0, 1]])
@pytest.mark.parametrize("share", [0.4, 1])
def test_a_copy_neutral_loss_of_heterozygosity_shows(share, homozygous, rng):
    result = jaxseg.segment(table(0.2 * panels(1000, 2)), baf=alleles(rng, share, homozygous))
    assert_allclose(own(result)[0], [300, 600], atol=8)
    segments = result.to_frame("segments")
    assert set(segments["call"]) == {"neutral"}
    assert_allclose(segments["allelic_imbalance"], [0, share, 0, 0], atol=0.06)


def test_frequencies_come_from_columns_and_from_files(rng, tmp_path, run):
    frame, baf = table(0.2 * panels(1000, 2)), alleles(rng, 0.5, [np.nan])
    expected = own(jaxseg.segment(frame, baf=baf))
    beside = frame.assign(s1_BAF=baf[:, 1], s0_BAF=baf[:, 0])
    assert own(jaxseg.segment(beside.sample(frac=1, random_state=0), per_panel=True)) == expected
    for j in range(2):
        sample = frame.iloc[:, :3].assign(log2=frame[f"s{j}"], baf=baf[:, j])
        sample.to_csv(tmp_path / f"s{j}.cnr", sep="\t", index=False)
    assert own(jaxseg.segment(tmp_path, per_panel=True)) == expected
    frame.to_csv("y.csv", index=False)
    table(baf)[["chrom", "start", "end", "s1", "s0"]].dropna(thresh=4).to_csv("b.csv", index=False)
    assert own(jaxseg.segment(frame, baf="b.csv")) == expected
    assert "is an input" in run("segment", "y.csv", "--baf", "b.csv", "--output", "b.csv")[2]
    for wrong, message in ((baf[1:], "999 rows"), (baf[:, :1], "1 samples"), (100 * baf, "0 to 1")):
        with pytest.raises(ValueError, match=message):
            jaxseg.segment(frame, baf=wrong)


def with_private_events(rng, d=30):
    y = 0.1 * rng.normal(size=(1200, d))
    for sample in np.repeat(range(d), 2):
        start = rng.integers(1200)
        y[start : start + rng.integers(10, 60), sample] += rng.choice([-0.6, 0.5])
    return y


@pytest.fixture(scope="module")
def screened():
    rng = np.random.default_rng(1)
    y = with_private_events(rng)
    y[300:600, :15] += 0.45  # all of chr2
    for sample in range(10, 16):  # amplicons on it, around a core
        y[440 - rng.integers(30) : 450 + rng.integers(30), sample] += 2
    for sample in range(18, 30):
        y[1000 - rng.integers(60) : 1010 + rng.integers(60), sample] -= 0.8
    genes = np.full(1200, "Antitarget", object)
    genes[442:448], genes[1002:1008], genes[50:53] = "MDM2", "CDKN2A,CDKN2B", "OTHER"
    return jaxseg.segment(table(y, FOUR, gene=genes), per_panel=True)


def test_regions_are_arms_and_peaks(screened):
    arm, peak, loss = screened.to_frame("regions").iter_rows(named=True)
    assert [x["call"] + x["chromosome"] for x in (arm, peak, loss)] == [
        "gainchr2",
        "gainchr2",
        "losschr4",
    ]
    assert arm["n_probes"] > 200
    assert max(peak["n_probes"], loss["n_probes"]) < 45
    assert (peak["genes"], loss["genes"]) == ("MDM2", "CDKN2A;CDKN2B")
    assert set(loss["carriers"].split(";")) >= {f"s{j}" for j in range(18, 30)}
    assert max(x["q_value"] for x in (arm, peak, loss)) < 0.05


def test_private_events_are_no_region(rng):
    cohorts = (table(with_private_events(rng), FOUR) for _ in range(80))
    found = [len(jaxseg.segment(x, 0, per_panel=True).to_frame("regions")) for x in cohorts]
    assert found.count(0) >= 72  # a level of 5% passes 98 times in 100, and one of 20% once


def test_genes_from_a_column_and_from_a_bed_file(screened, tmp_path):
    genes = screened.to_frame("genes")
    assert list(dict.fromkeys(genes["gene"])) == ["OTHER", "MDM2", "CDKN2A", "CDKN2B"]
    amplified = genes.filter(genes["mean"] > 1, gene="MDM2")
    assert set(amplified["panel"]) == {f"s{j}" for j in range(10, 16)}
    y = 0.05 * panels(120, 2)
    y[70:90, 1] -= 1
    (path := tmp_path / "genes.bed").write_text(
        "track name=x\n2\t12000\t15000\tA\n1\t0\t9\tB\n9\t0\t9\tC\n"
    )
    result = jaxseg.segment(table(y, FOUR[:2]), per_panel=True, genes=path)
    assert result.to_frame("genes").filter(call="loss").select("gene", "panel").rows() == [
        ("A", "s1")
    ]
    assert len(result.to_frame("genes")) == 4
    with pytest.raises(ValueError, match="is an input"):
        result.save(path)
    with pytest.raises(ValueError, match="add a gene column"):
        jaxseg.segment(table(y)).to_frame("genes")


@pytest.mark.parametrize(
    "lines", ['"chr","from","to","gene"\n"2",1e+05,150000,"A"', "2 1e5 15e4 A"]
)
def test_genes_as_r_writes_them(lines, tmp_path):
    (path := tmp_path / "genes.bed").write_text(lines)
    genes = annotations.intervals(path)
    found = *genes.chromosome, *genes.start, *genes.end, *genes.gene
    assert found == ("2", 100_001, 150_000, "A")
    path.write_text("1\tNA\t9\tB\n1\t0\t9\tC\n")
    with pytest.raises(ValueError, match="line 1"):
        annotations.intervals(path)


def test_the_heat_map_names_peaks_and_keeps_an_order(screened):
    axes = screened.plot().axes[0]
    assert {text.get_text() for text in axes.texts} >= {"MDM2", "CDKN2A, CDKN2B"}
    axes = screened.plot(panels=["s12", "s3", "s20"], region="MDM2").axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["s12", "s3", "s20"]
    assert axes.get_xlim()[0] < 143_000 < axes.get_xlim()[1] < 200_000
    assert [np.any(~row.mask) for row in axes.images[1].get_array()] == [True, False, False]


@pytest.mark.parametrize("sizes", [[60], [1500, 480, 20], [30, 20, 10, 8]])
def test_clones_are_found_whatever_the_depths_and_waves(sizes, rng):
    truth, copies = np.repeat(range(len(sizes)), sizes), np.full((600, 4), 2)
    copies[:100, 1:], copies[200:260, 2], copies[400:480, 3] = 3, 1, 4
    wave = np.exp(np.outer(np.sin(np.arange(600) / 7), rng.normal(0, 0.1, len(truth))))
    counts = rng.poisson(copies[:, truth] * wave * rng.lognormal(3, 0.3, len(truth)))
    result = jaxseg.segment(table(counts, FOUR), 0)
    assert np.mean(result.to_frame("clones")["clone"].to_numpy() == truth + 1) > 0.998
    losses = (
        result.to_frame("consensus").filter(call="loss").select("clone", "chromosome", "n_probes")
    )
    assert losses.rows() == [(3, "chr2", 60)] * (len(sizes) > 2)


@pytest.mark.parametrize("scale", ["log", "counts", "male reference"])
def test_a_mans_x_and_y_are_neutral(scale, rng):
    copies = np.repeat([[2.0] * 4] * 4 + [[1, 1, 2, 2], [1, 1, 0.01, 0.01]], 100, axis=0)
    copies[420:450, 0], copies[440:470, 3] = 2, 1
    reference = np.repeat([2, 1 + (scale != "male reference")], [400, 200])[:, None]
    y = (
        rng.poisson(100 * copies)
        if scale == "counts"
        else np.log2(copies / reference) + 0.1 * panels(600, 4)
    )
    result = jaxseg.segment(table(y, (*FOUR, "chrX", "chrY")), per_panel=True)
    assert "2 male ('s0', 's1') and 2 female" in str(result)
    called = result.to_frame("segments").filter(~result.to_frame("segments")["call"].eq("neutral"))
    assert called.select("panel", "call", "n_probes").rows() == [
        ("s0", "gain", 30),
        ("s3", "loss", 30),
    ]


def test_the_sex_can_be_given(run):
    y = 0.1 * panels(300, 2)
    y[200:] -= 1
    table(y, ("chr1", "chr2", "chrX")).to_csv("y.csv", index=False)
    run("segment", "y.csv", "--per-panel", "--sex", "s1=female", "--output", "out.csv")
    assert pd.read_csv("out.csv").query("chromosome == 'chrX'").call.tolist() == ["neutral", "loss"]
    for wrong, message in (("man", "male"), ({"s7": "male"}, "s7"), (["male"], "1 entries")):
        with pytest.raises(ValueError, match=message):
            jaxseg.segment("y.csv", sex=wrong)


def test_the_remedy_for_uncentred_log_ratios_works():
    y = 0.1 * panels(300, 3) + [0.4, 0, -0.5]
    y[100:130, 0] += 1
    assert "2 of 3 samples do not seem centred" in str(jaxseg.segment(table(y)))
    calls = jaxseg.segment(table(y), per_panel=True, baseline="median").to_frame("segments")["call"]
    assert calls.to_list() == ["neutral", "gain", "neutral", "neutral", "neutral"]


def test_counts_reach_a_seg_file_as_log2_and_unread_bins_are_missing(rng, tmp_path):
    counts = rng.poisson(np.repeat([[1000, 500], [2000, 500], [1000, 500]], 100, axis=0))
    counts[20:40] = 0
    result = jaxseg.segment(table(counts), per_panel=True)
    assert "20 bins have no reads in any sample" in str(result)
    with pytest.warns(UserWarning, match="log2=True"):
        result.save(tmp_path / "a.seg")
    result.save(tmp_path / "a.seg", log2=True)
    assert_allclose(pd.read_csv(tmp_path / "a.seg", sep="\t")["seg.mean"], [0, 1, 0, 0], atol=0.02)


def test_a_given_threshold_applies_to_the_means(data):
    frame = pd.read_parquet(data / "tumours/cells.parquet").drop(columns="tumour_copies")
    segments = jaxseg.segment(frame, per_panel=True).to_frame("segments", threshold=0.2).to_pandas()
    assert (segments["mean"] >= 0).all()
    sizes = np.log2(segments["mean"].clip(lower=1e-9))
    assert (
        segments.call == np.select([sizes > 0.2, sizes < -0.2], ["gain", "loss"], "neutral")
    ).all()


def test_two_private_events_on_an_arm_are_no_peak(rng):
    y = rng.normal(0, 0.1, (1200, 30))
    y[300:600, :12] += 0.45
    y[400:440, 20:22] += 0.45
    regions = jaxseg.segment(table(y, FOUR), per_panel=True).to_frame("regions")
    assert regions["n_probes", "n_carriers"].rows() == [(300, 12)]
