import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxseg
from tests import oracles
from tests.oracles import panels
from tests.output.conftest import SAMPLES

ENDS = [50, 90, 91]


def found(result):
    assert result.change_points[result.is_boundary].tolist() == ENDS
    return result.change_points[~result.is_boundary].tolist()


@pytest.mark.parametrize("method", ["auto", "lars", "least_squares"])
def test_chromosomes_are_sorted_and_segmented_apart(cohort, method):
    count = None if method == "auto" else 2
    result = jaxseg.segment(cohort.sample(frac=1, random_state=0), count, method=method)
    assert found(result) == [20, 101]
    assert result.labels == ["chr1:21000", "chr2:1000", "chr10:1000", "chrX:1000", "chrX:11000"]
    assert result.set_aside == ["flat"]


@pytest.mark.parametrize("solver", ["auto", "fista"])
@pytest.mark.slow
def test_the_lasso_is_that_of_each_chromosome_alone(cohort, solver):
    expected, y = [], cohort[SAMPLES].to_numpy()
    for start, stop in ((0, 50), (50, 90), (91, 120)):
        fit = oracles.lasso(y[start:stop], 0.3, np.ones(stop - start - 1))[1]
        steps = np.linalg.norm(np.diff(fit, axis=0), axis=1)
        expected += (start + 1 + np.flatnonzero(steps > 1e-5)).tolist()
    assert found(jaxseg.segment(cohort, penalty=0.3, weights="simple", solver=solver)) == expected


def test_a_level_on_one_chromosome_moves_nothing(cohort):
    cohort.loc[cohort.chromosome == "chr2", SAMPLES[:3]] += 3
    assert found(jaxseg.segment(cohort)) == [20, 101]
    assert 50 in jaxseg.segment(cohort, chromosomes=False).change_points


def test_arms(cohort, tmp_path):
    bands = tmp_path / "cytoBand.txt"
    bands.write_text("chr2\t0\t15000\tp11\tacen\nchr2\t15000\t99000\tq11\tacen\n")
    for arms in ({"2": 15_000}, bands):
        result = jaxseg.segment(cohort, arms=arms)
        assert result.change_points[result.is_boundary].tolist() == [50, 65, 90, 91]
    bands.write_text("chrom,centromere\nchr1,unknown\nchr2,1.5e4\n")
    with pytest.raises(ValueError, match="line 2: 'unknown'"):
        jaxseg.segment(cohort, arms=bands)


def test_igv_copy_number_files(cohort, tmp_path):
    table = cohort.rename(columns={"chromosome": "Chromosome", "position": "PhysicalPosition"})
    table.insert(0, "SNP", [f"rs{i}" for i in range(120)])
    (path := tmp_path / "a.cn").write_text(
        "#type=COPY_NUMBER\n" + table.to_csv(sep="\t", index=False)
    )
    result = jaxseg.segment(path)
    assert (found(result), result.panel_names) == ([20, 101], SAMPLES)


def test_cnvkit_files_join_on_their_bins(cohort, tmp_path):
    for drop, sample in enumerate(SAMPLES):
        bins = {"gene": "-", "log2": cohort[sample], "chromosome": cohort.chromosome, "depth": 9.5}
        bins = pd.DataFrame(bins | {"start": cohort.position - 1000, "end": cohort.position})
        bins.drop(index=60 + drop).to_csv(tmp_path / f"{sample}.cnr", sep="\t", index=False)
    for given in (tmp_path, sorted(tmp_path.iterdir()), str(tmp_path / "*.cnr")):
        result = jaxseg.segment(given)
        assert (found(result), result.panel_names) == ([20, 101], SAMPLES)
    result.save(tmp_path / "a.bed")
    assert (tmp_path / "a.bed").read_text().splitlines()[:2] == [
        "chr1\t0\t20000\tgained=0;lost=0",
        "chr1\t20000\t50000\tgained=0.5;lost=0.25",
    ]


@pytest.mark.slow
def test_seg_files_never_overlap_and_cnvkit_takes_them(cohort, tmp_path):
    cohort.loc[18:21, "position"] = 19_000  # the change falls inside a repeated position
    cohort.loc[5, SAMPLES] = cohort.loc[90, "c"] = np.nan
    jaxseg.segment(cohort).save(tmp_path / "all.seg")
    seg = pd.read_csv(tmp_path / "all.seg", sep="\t")
    assert list(seg) == ["ID", "chrom", "loc.start", "loc.end", "num.mark", "seg.mean"]
    assert seg.ID.value_counts(sort=False).tolist() == [6, 6, 5, 6]
    assert seg.iloc[:2, 2:5].to_numpy().tolist() == [[1000, 18_999, 19], [19_000, 50_000, 30]]
    assert_allclose(seg["seg.mean"][:2], [cohort.a[:20].mean(), cohort.a[20:50].mean()])
    command = [sys.executable, "-m", "cnvlib.cnvkit", "import-seg", "all.seg", "-d", "out"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    imported = pd.read_csv(tmp_path / "out" / "a.cns", sep="\t")
    assert imported.start[:2].tolist() == [999, 18_999]
    assert_allclose(imported.log2, seg["seg.mean"][:6], atol=1e-5)


def test_winsorizing_keeps_a_wild_value_out_of_the_mean(cohort):
    cohort.loc[30, "a"] = -8
    plain, tamed = jaxseg.segment(cohort), jaxseg.segment(cohort, winsorize=2.5)
    assert found(plain) == found(tamed) == [20, 101]
    assert plain.means[1, 0] < 0.55
    assert_allclose(tamed.means[1, 0], 0.8, atol=0.03)


def test_genomic_output_needs_a_genome(tmp_path):
    with pytest.raises(ValueError, match="chromosome column"):
        jaxseg.segment(panels(24, 60)).save(tmp_path / "a.seg")


@pytest.mark.parametrize("name", ["lymphoma.csv", "cervical_wilting.txt", "bladder_gflseg.csv.gz"])
def test_real_segments_tile_the_genome(data, name):
    result = jaxseg.segment(data / name)
    segments = result.to_frame("segments")
    assert segments["n_probes"].sum() == result.n_positions
    for _, part in segments.group_by("chromosome"):
        assert (part["start"] <= part["end"]).all()
        assert (part["end"][:-1] < part["start"][1:]).all()


def test_chr1_and_1_are_one_chromosome(tmp_path):
    for name, prefix in (("a", "chr"), ("b", "")):
        bins = {
            "chromosome": [f"{prefix}{c}" for c in "11X"],
            "start": [0, 9, 0],
            "end": [9, 20, 9],
        }
        pd.DataFrame(bins | {"log2": [0.1, 0.2, 0.3]}).to_csv(tmp_path / f"{name}.cnr", sep="\t")
    panel = jaxseg.read_panel(tmp_path)
    assert panel.labels == ["chr1:1", "chr1:10", "chrX:1"]
    assert not np.isnan(panel.values).any()


def test_a_bed_file_is_zero_based(cohort, tmp_path):
    cohort.insert(1, "start", cohort["position"] - 1000)
    cohort.to_csv(tmp_path / "bins.bed", sep="\t", header=False, index=False)
    genome = jaxseg.read_panel(tmp_path / "bins.bed").genome
    assert (genome.start[:2].tolist(), genome.end[:2].tolist()) == ([1, 1001], [1000, 2000])
