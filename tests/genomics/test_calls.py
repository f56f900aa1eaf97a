"""Calls, copy numbers, purity and ploidy, against genomes whose truth is known."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxseg
from tests.genomics.conftest import AUTOSOMES, own, table

pytestmark = pytest.mark.optimized
DIPLOID = [(1, 1)] * 12 + [(0, 1)] * 4 + [(1, 2)] * 4 + [(0, 2), (2, 2)]
TRIPLOID = [(1, 2)] * 10 + [(1, 1)] * 4 + [(2, 2)] * 4 + [(0, 2), (0, 1), (1, 3), (2, 3)]


def tumour(rng, alleles, purity, size=100):
    """Return log ratios and BAF, with a minor and a major number for each chromosome."""
    minor, major = np.repeat(alleles, size, axis=0).T
    total = purity * (minor + major) + 2 * (1 - purity)
    baf = (purity * np.where(rng.random(len(minor)) < 0.5, minor, major) + 1 - purity) / total
    log2 = rng.normal(np.log2(total / total.mean()), 0.1)
    return log2[:, None], rng.normal(baf, 0.03)[:, None]


def segmented(y, **options):
    return jaxseg.segment(table(y, AUTOSOMES), 0, per_panel=True, **options)


@pytest.mark.parametrize("purity", [0.2, 0.45, 0.7, 0.95])
@pytest.mark.parametrize("as_counts", [False, True])
def test_purity_and_copies_without_alleles(purity, as_counts, rng):
    y = tumour(rng, DIPLOID, purity)[0]
    result = segmented(rng.poisson(2000 * 2**y) if as_counts else y)
    copies = np.sum(DIPLOID, axis=1)
    levels = 1 + purity * (copies / 2 - 1)
    noise = (
        np.sqrt(np.mean((0.1 * levels) ** 2 + levels / 2000 / np.log(2) ** 2)) if as_counts else 0.1
    )
    sample = result.to_frame("samples").row(0, named=True)
    assert_allclose([sample["purity"], sample["ploidy"]], [purity, copies.mean()], atol=0.04)
    assert_allclose([sample["altered"], sample["noise"]], [np.mean(copies != 2), noise], atol=0.012)
    segments = result.to_frame("segments")
    assert segments["copy_number"].to_list() == copies.tolist()
    assert segments["call"].to_list() == [
        ["loss", "neutral", "gain"][min(c, 3) - 1] for c in copies
    ]


@pytest.mark.parametrize("purity", [0.4, 0.8])
@pytest.mark.parametrize("alleles", [DIPLOID, TRIPLOID])
def test_alleles_tell_the_ploidy(alleles, purity, rng):
    y, baf = tumour(rng, alleles, purity)
    result = segmented(y, baf=baf)
    found = result.to_frame("samples").select("purity", "ploidy").row(0)
    assert_allclose(found, [purity, np.sum(alleles, axis=1).mean()], atol=0.04)
    assert result.to_frame("segments").select("minor", "major").rows() == alleles
    assert [axes.get_ylabel() for axes in result.plot("panels").axes] == ["log2 ratio", "BAF"]


def test_a_flat_genome_has_no_purity_and_its_variants_are_whole(rng):
    y = rng.normal(0, 0.1, (2200, 6)) + np.repeat(rng.normal(0, 0.02, (22, 6)), 100, axis=0)
    y[510:520, 0] -= 1
    y[810:820, 1] -= 5
    y[910:920, 2] += 2
    result = segmented(y)
    assert result.to_frame("samples").select("purity", "ploidy").null_count().row(0) == (6, 6)
    called = result.to_frame("segments").to_pandas().query("call != 'neutral'")
    assert called.copy_number[:2].tolist() == [1, 0]
    assert called.deep_deletion.tolist() == [False, True, False]
    assert called.amplified.tolist() == [False, False, True]


@pytest.mark.parametrize("wave", [0, 0.5])
def test_intervals_from_the_standard_errors_cover(wave, rng):
    slow = rng.normal(size=(4400, 40))
    for i in range(1, len(slow)):
        slow[i] = 0.9 * slow[i - 1] + 0.19**0.5 * slow[i]
    segments = segmented(0.2 * (rng.normal(size=slow.shape) + wave * slow)).to_frame("segments")
    z = (segments["mean"] / segments["standard_error"]).to_numpy()
    assert np.mean(abs(z) < stats.norm.ppf(0.975)) > 0.93
    assert z.std() > 0.6
    assert (segments["call"] != "neutral").sum() <= 4


def test_a_mean_past_the_threshold_by_chance_is_no_call(rng):
    result = segmented(rng.normal(0, 1, (660, 20)))
    assert set(result.to_frame("segments")["call"]) == {"neutral"}
    assert (result.to_frame("segments", threshold=0.2)["call"] != "neutral").mean() > 0.15


@pytest.mark.parametrize("names", [("X", "Y"), ("23", "24")])
def test_a_healthy_man_is_neutral_in_his_pseudoautosomal_region(names, rng):
    y = rng.normal(0, 0.1, (2000, 6))
    y[1009:, :3] -= 1
    y[1500:, 3:] = np.nan
    result = jaxseg.segment(table(y, ("1", "2", *names), width=300_000), 0, per_panel=True)
    assert result.to_frame("samples")["sex"].to_list() == ["male"] * 3 + ["female"] * 3
    segments = result.to_frame("segments")
    assert set(segments["call"]) == {"neutral"}
    assert segments.filter(panel="s0")["copy_number"].to_list() == [2, 2, 2, 1, 1]


def test_arms_are_a_humans_or_are_given(rng):
    lengths = {"1": 249, "2": 242, "19": 58}
    sites = [(name, 10**6 * i + 1) for name, length in lengths.items() for i in range(length)]
    frame = pd.DataFrame(sites, columns=["chrom", "position"]).assign(a=rng.normal(0, 0.1, 549))
    frame.loc[:123, "a"] -= 0.5
    frame.loc[518:, "a"] -= 0.5
    arms = jaxseg.segment(frame, per_panel=True).to_frame("arms")
    assert arms.filter(call="loss").select("chromosome", "arm").rows() == [("1", "p"), ("19", "q")]
    assert len(arms) == 6
    arms = jaxseg.segment(frame, per_panel=True, arms={"1": 50e6}).to_frame("arms")
    assert arms["arm"].to_list() == ["p", "q", None, None]


def test_a_loss_inside_a_gene_shows(rng):
    y = rng.normal(0, 0.05, (2200, 2))
    y[1240:1245, 1] -= 1
    genes = np.where((np.arange(2200) >= 1220) & (np.arange(2200) < 1270), "RB1", "-")
    found = jaxseg.segment(table(y, AUTOSOMES, gene=genes), per_panel=True).to_frame("genes")
    assert found["call"].to_list() == ["neutral", "loss"]
    assert_allclose(found["mean"], [0, -0.1], atol=0.02)


def test_noisy_cells_take_the_breakpoint_of_their_clone(rng):
    y = rng.normal(0, 1.5, (2400, 120))
    y[:300, :90] -= 0.5
    y[:, :90] += rng.normal(0, 0.5, (2400, 1))
    found = own(jaxseg.segment(table(y, AUTOSOMES[:4]), 0, per_panel=True))
    assert sum(len(x) == 1 and abs(x[0] - 300) < 50 for x in found[:90]) >= 80
    assert sum(map(bool, found[90:])) <= 2


def test_a_seg_file_gives_the_regions_and_genes_of_its_cohort(rng, tmp_path, run):
    y = rng.normal(0, 0.1, (2200, 20))
    for sample in range(9):
        y[850 - rng.integers(2, 40) : 855 + rng.integers(2, 40), sample] -= 0.8
    (bed := tmp_path / "genes.bed").write_text("9\t50000\t55000\tCDKN2A\n1\t0\t5000\tOTHER\n")
    made = segmented(y, genes=bed)
    made.save(seg := tmp_path / "all.seg")
    read = jaxseg.segment(seg, genes=bed)
    for name, columns in {
        "regions": ["chromosome", "start", "end", "call", "carriers", "genes"],
        "genes": ["gene", "panel", "call"],
        "segments": ["panel", "chromosome", "start", "end", "n_probes", "mean"],
    }.items():
        assert read.to_frame(name)[columns].equals(made.to_frame(name, threshold=0.2)[columns])
    assert run("segment", seg, "--genes", bed, "--table", "regions", "--output", "r.csv")[0] == 0
    assert pd.read_csv("r.csv").genes.tolist() == ["CDKN2A"]
    with pytest.raises(ValueError, match="n_changes does not apply"):
        jaxseg.segment(seg, 3)
    seg.write_text(seg.read_text().replace("s1\t", "s0\t"))
    with pytest.raises(ValueError, match="segments of 's0' overlap"):
        jaxseg.segment(seg)


def test_healthy_arrays_with_waves_and_wild_values_have_few_calls_and_no_purity(rng):
    wave = signal.lfilter([1], [1, -0.97], rng.normal(0, 0.015, (11_000, 1)), axis=0)
    result = segmented(0.12 * rng.standard_t(3, (11_000, 5)) + wave * np.linspace(0.2, 1.8, 5))
    assert result.to_frame("samples")["purity"].is_null().all()
    assert (result.to_frame("segments")["call"] != "neutral").sum() <= 5


@pytest.mark.parametrize(("noise", "options"), [(0, {}), (0.2, {"baseline": 4})])
def test_copy_numbers_as_input_come_back(noise, options, rng):
    copies = np.array([4] * 14 + [6, 6, 5, 5, 3, 3, 2, 2])
    y = rng.normal(copies.repeat(100), noise)[:, None]
    assert segmented(y, **options).to_frame("segments")["copy_number"].to_list() == list(copies)


def test_alleles_go_to_the_sample_that_their_column_names(rng):
    baf = rng.normal([0.5, 0.8], 0.03, (2200, 2))
    named = table(baf, AUTOSOMES).rename(columns={"s0": "s1_BAF", "s1": "s0_BAF"})
    segments = segmented(rng.normal(0, 0.1, (2200, 2)), baf=named).to_frame("segments")
    assert set(segments.filter(segments["allelic_imbalance"] > 0.3)["panel"]) == {"s0"}


@pytest.mark.parametrize(
    "text",
    [
        "ID chrom loc.start loc.end num.mark seg.mean\n1 a 1 1 900 9 0.9\n2 a 2 1 900 9 1.1\n",
        "Sample Chromosome Start End Segment_Mean\na chr1 1 900 0.9\na chr2 1 900 1.1\n",
        "@HD VN:1.6\nCONTIG START END LOG2_COPY_RATIO_POSTERIOR_50 MINOR_ALLELE_FRACTION\n"
        "1 1 900 0.9 0.499\n2 1 900 1.1 0.499\n",
    ],
)
def test_seg_files_as_other_tools_write_them(text, tmp_path):
    (path := tmp_path / "a.seg").write_text(text.replace(" ", "\t"))
    rows = jaxseg.segment(path).to_frame("segments").select("panel", "mean", "call").rows()
    assert rows == [("a", 0.9, "gain"), ("a", 1.1, "gain")]


def test_a_seg_file_is_read_by_its_headings(tmp_path):
    columns = {"ID": ["a", "b"], "chrom": [1.0, 23.0], "loc.start": 1, "loc.end": 9000}
    frame = pd.DataFrame(columns | {"num.mark": 90, "seg.mean": [0.5, -0.25]})
    path = tmp_path / "cohort.seg"
    frame.iloc[:, ::-1].to_csv(path, sep="\t", index=False)
    segments = jaxseg.segment(path).to_frame("segments")
    assert segments["panel", "chromosome", "mean"].rows() == [("a", "1", 0.5), ("b", "23", -0.25)]
    frame.drop(columns="seg.mean").to_csv(path, sep="\t", index=False)
    with pytest.raises(ValueError, match=r"a column named seg\.mean"):
        jaxseg.segment(path)


def test_a_short_loss_is_called_in_a_pure_tumour_as_in_a_flat_genome(rng):
    flat = rng.normal(0, 0.2, (2200, 1))
    flat[np.arange(650, 2200, 100)[:, None] + np.arange(4)] -= 0.8
    tumour = flat + np.repeat([-1, 0.585, 0], [300, 300, 1600])[:, None]
    short = (
        segmented(y).to_frame("segments").filter(pl.col("n_probes") < 10) for y in (flat, tumour)
    )
    in_flat, in_tumour = (x.filter(call="loss")["chromosome"].to_list() for x in short)
    assert in_tumour == in_flat
    assert len(in_flat) > 8  # of 16
