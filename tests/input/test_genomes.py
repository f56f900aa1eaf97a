"""Coordinates as each tool writes them, and one file for each sample."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxseg import read_panel

RNG = np.random.default_rng(2)
CHROM, START = np.repeat(["chr1", "chr2"], 8), np.tile(np.arange(8) * 10_000 + 1, 2)
END, Y, GC = START + 9999, RNG.poisson(100, (16, 3)), RNG.uniform(0.3, 0.6, 16).round(3)
LOCI = [f"{c}:{s}-{e}" for c, s, e in zip(CHROM, START, END, strict=True)]
SAMPLES = dict(zip("abc", Y.T, strict=True))
BED = {"chr": CHROM, "start": START - 1, "end": END}
BINS = BED | {"start": START}


def tsv(columns, header=True):
    return pd.DataFrame(columns).to_csv(sep="\t", index=False, header=header)


def assert_cohort(panel):
    assert_allclose(panel.values, Y)
    assert_array_equal(panel.genome.start, START)
    assert panel.genome.breaks.tolist() == [8]


COHORTS = {
    "loci.tsv": tsv({"bin": LOCI} | SAMPLES),
    "loci_across.tsv": pd.DataFrame(Y.T, list("abc"), LOCI).iloc[:, ::-1].to_csv(),
    "loci_from_r.tsv": tsv(
        {"bin": [x.replace(":", "_").replace("-", "_") for x in LOCI]} | SAMPLES
    ),
    "no_header.txt": tsv(BED | SAMPLES, False),
    "no_header_or_prefix.txt": tsv(BED | {"chr": np.repeat([1, 2], 8)} | SAMPLES, False),
    "other_headings.tsv": tsv(
        {"Chr_hg19": np.repeat([1, 2], 8), "from": START, "to": END} | SAMPLES
    ),
    "cumulative.tsv": tsv(BINS | {"along": START + np.repeat([0, 80_000], 8)} | SAMPLES),
    "deeptools.tab": "#'chr'\t'start'\t'end'\t'a'\t'b'\t'c'\n" + tsv(BED | SAMPLES, False),
    "a.igv": tsv(BED | {"Feature": RNG.permutation(16)} | SAMPLES),
    "a.cn": tsv({"SNP": LOCI, "Chromosome": CHROM, "PhysicalPosition": START - 1} | SAMPLES),
    "penncnv.txt": tsv(
        {"Name": LOCI, "Chr": CHROM, "Position": START}
        | {
            f"{k}.{x}": y
            for k in "abc"
            for x, y in (("Log R Ratio", SAMPLES[k]), ("B Allele Freq", GC))
        }
    ),
}


@pytest.mark.parametrize("name", COHORTS)
def test_a_cohort_in_one_file(name, read):
    assert_cohort(read(COHORTS[name], name))


def wiggle(y):
    return "".join(
        f"fixedStep chrom=chr{k + 1} start=1 step=10000 span=10000\n"
        + "".join(f"{x}\n" for x in part)
        for k, part in enumerate(np.split(y, 2))
    )


def gatk(column):
    bins = {"CONTIG": CHROM, "START": START, "END": END}
    return lambda y: (
        "@HD\tVN:1.6\n" + "@SQ\tSN:1\tLN:9\n" * 300 + "@RG\tID:x\tSM:z\n" + tsv(bins | {column: y})
    )


WRITERS = {
    "cnr": lambda y: tsv(BED | {"gene": "-", "depth": y * 2.5, "log2": y, "weight": GC}),
    "denoisedCR.tsv": gatk("LOG2_COPY_RATIO"),
    "counts.tsv": gatk("COUNT"),
    "correctedDepth.txt": lambda y: tsv(BINS | {"log2_TNratio_corrected": y}),
    "cna.seg": lambda y: tsv(
        BINS | {"s.copy.number": 2, "s.event": "NEUT", "s.logR": y, "s.logR_Copy_Number": GC}
    ),
    "tsv": lambda y: tsv(
        BINS | {"reads": y + 1, "gc": GC, "map": 0.9, "valid": True, "cor.gc": GC, "copy": y}
    ),
    "wig": wiggle,
    "regions.bed.gz": lambda y: tsv(BED | {"name": LOCI, "depth": y}, False),
    "txt": lambda y: tsv(
        {
            "Name": LOCI,
            "Chr": CHROM,
            "Position": START,
            "s.GType": "AA",
            "s.Log R Ratio": y,
            "s.B Allele Freq": GC,
        }
    ),
    "bedGraph": lambda y: 'track type=bedGraph name="a b"\n' + tsv(BED | {"y": y}, False),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_one_file_for_each_sample(ending, tmp_path):
    for name, y in SAMPLES.items():
        raw = WRITERS[ending](y).encode()
        (tmp_path / f"{name}.{ending}").write_bytes(gzip.compress(raw) if "gz" in ending else raw)
    assert_cohort(panel := read_panel(tmp_path / "*"))
    assert panel.names == list("abc")
    assert list(panel.covariates) == ["gc", "mappability"] * (ending == "tsv")
    assert (panel.weights is None) == (ending != "cnr")
    assert_allclose(read_panel(tmp_path / f"b.{ending}").values, Y[:, 1:2])


def test_weights_and_gc_follow_their_bins(tmp_path):
    for k, (name, y) in enumerate(SAMPLES.items()):
        frame = pd.DataFrame(BED | {"log2": y, "gc": GC, "weight": GC + k}).drop(index=k)
        (tmp_path / f"{name}.cnr").write_text(tsv(frame[::-1]))
    panel, present = read_panel(tmp_path), 1 - np.eye(16, 3)
    assert_allclose(panel.values, np.where(present, Y, np.nan))
    assert_allclose(panel.weights, present * (GC[:, None] + np.arange(3)))
    assert_allclose(panel.covariates["gc"], GC)
    assert "missing from 'a.cnr', 'b.cnr', 'c.cnr'" in repr(panel)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (BINS | {"end": END - 5, "y": GC}, "bins of .*b.tsv disagree .* only 0 of 16"),
        (BINS | {"y": GC, "z": GC}, "b.tsv has 2 columns of values"),
        ({"y": GC}, "b.tsv has no chromosome"),
        (BINS | {"y": [*GC[1:], "?!"]}, "b.tsv: line 17"),
    ],
)
def test_files_that_cannot_be_joined(other, message, tmp_path):
    (tmp_path / "a.tsv").write_text(tsv(BINS | {"y": GC}))
    (tmp_path / "b.tsv").write_text(tsv(other))
    with pytest.raises(ValueError, match=message):
        read_panel(tmp_path / "*.tsv")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\n  \n"])
def test_what_a_file_declares_is_read_however_its_lines_end(read, newline):
    counts, track = (WRITERS[x](Y[:, 0]).replace("\n", newline) for x in ("counts.tsv", "wig"))
    assert read(counts).names == ["z"]
    assert_allclose(read("\ufeff" + track).values, Y[:, :1])


def test_gc_content_is_no_sample_but_a_sample_may_be_called_gc(read):
    assert_cohort(panel := read(tsv(BINS | {"GC": GC} | SAMPLES)))
    assert_allclose(panel.covariates["gc"], GC)
    assert read(tsv(BINS | {"GC": GC - 0.5, "count": GC} | SAMPLES)).names == [
        "GC",
        "count",
        *"abc",
    ]


@pytest.mark.parametrize(
    "gaps",
    [
        "Chr\tStart\tEnd\tGapType\nchr2\t100\t900\ttelomere\nchr2\t30000\t30001\tcentromere\n",
        "9\tchr2\t500\t900\t1\tN\t400\tcontig\tno\n23\tchr2\t30000\t30001\t2\tN\t1\tcentromere\tno\n",
    ],
)
def test_arms_from_a_table_of_gaps(gaps, read, tmp_path):
    (tmp_path / "gaps").write_text(gaps)
    assert read(tsv(BINS | SAMPLES), arms=tmp_path / "gaps").genome.breaks.tolist() == [8, 11]


@pytest.mark.parametrize(("name", "column"), [("a.seg", "median"), ("a.txt", "Segment_Mean")])
def test_segments_are_no_input(name, column, read):
    with pytest.raises(ValueError, match="holds segments"):
        read(tsv(BINS | {column: GC}), name)
