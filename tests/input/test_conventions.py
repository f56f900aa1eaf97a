"""What formats declare of their own values, and habits of those who publish tables."""

import io
import unicodedata

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import rdata
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaxseg import read_panel
from tests.input.test_genomes import BED, CHROM, END, SAMPLES, START, Y, assert_cohort, tsv

VALUES = np.random.default_rng(5).uniform(10, 40, (12, 3)).round(1)
DAYS = pd.date_range("2020-01-30", periods=12, name="date")
FRAME = pd.DataFrame(VALUES, DAYS, list("abc"))


def netcdf(folder, values, about=None, **time):
    time = {"units": "days since 2020-01-30"} | time
    stored = xarray.Dataset({"v": (("site", "when"), values.T, about)})
    stored = stored.assign_coords(when=("when", np.arange(12.0), time))
    stored.to_netcdf(folder / "a.nc", engine="scipy", encoding={"v": {"_FillValue": None}})
    return read_panel(folder / "a.nc")


@pytest.mark.parametrize(
    ("kind", "bad", "about"),
    [
        ("f4", 9.96921e36, {}),
        ("f8", 77, {"valid_max": 50.0}),
        ("i2", -32767, {"scale_factor": 0.1}),
        ("i2", 600, {"scale_factor": 0.1, "valid_range": np.array([0, 500], "i2")}),
    ],
)
def test_netcdf_values_outside_the_valid_range_are_missing(kind, bad, about, tmp_path):
    stored, expected = (VALUES / about.get("scale_factor", 1)).round(3).astype(kind), VALUES.copy()
    stored[3, 1], expected[3, 1] = bad, np.nan
    assert_allclose(netcdf(tmp_path, stored, about).values, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("calendar", "third"), [("noleap", "2020-02-01"), ("360_day", "2020-02-02")]
)
def test_time_in_another_calendar_is_known_by_its_units(calendar, third, tmp_path):
    panel = netcdf(tmp_path, VALUES, calendar=calendar)
    assert_allclose(panel.values, VALUES)
    assert panel.labels[2].startswith(third)


@pytest.mark.parametrize(
    ("index", "first"),
    [(DAYS.tz_localize("+05:30"), "2020-01-30 00:00"), (DAYS.to_period("D"), "2020-01-30")],
    ids=["half an hour", "periods"],
)
def test_pandas_times_in_parquet(index, first, read):
    panel = read(FRAME.set_axis(index).to_parquet(), "a.parquet")
    assert_allclose(panel.values, VALUES)
    assert str(panel.labels[0]).startswith(first)


def test_partitioned_parquet_and_an_arrow_table(tmp_path):
    FRAME.reset_index().melt("date", var_name="id").to_parquet(tmp_path / "a", partition_cols="id")
    for data in (tmp_path / "a", pa.Table.from_pandas(FRAME.reset_index())):
        panel = read_panel(data)
        assert_allclose(panel.values, VALUES)
        assert list(panel.names) == list("abc")


def test_what_rs_classes_hold(read, monkeypatch):
    def convert(_, classes):
        counts = np.array([1047, -(2**63), 5], np.int64).view(float)
        seconds, tokyo = 1577836800.0 + 86400 * np.arange(3), {"tzone": np.array(["Asia/Tokyo"])}
        frame = {"at": classes["POSIXct"](seconds, tokyo), "n": classes["integer64"](counts, {})}
        series = classes["xts"](VALUES[:3], {"index": seconds, "class": np.array(["xts", "zoo"])})
        return {"frame": pd.DataFrame(frame), "series": series}

    rdata.unparser.unparse_fileobj(
        file := io.BytesIO(), rdata.conversion.convert_python_to_r_data(1)
    )
    monkeypatch.setattr(rdata.conversion, "convert", convert)
    frame, series = (read(file.getvalue(), "a.rds", sheet=name) for name in ("frame", "series"))
    assert_array_equal(frame.values[:, 0], [1047, np.nan, 5])
    assert [str(x.labels[0]) for x in (frame, series)] == [
        "2020-01-01 09:00:00",
        "2020-01-01 00:00:00",
    ]


def test_anndatas_other_matrices_and_its_newer_frames(tmp_path):
    data = anndata.AnnData(VALUES, layers={"twice": 2 * VALUES})
    data.obsm["few"] = sparse.csr_matrix(VALUES[:, :2])
    data.write_h5ad(path := tmp_path / "a.h5ad")
    for given in (data, path):
        assert_allclose(read_panel(given, sheet="twice").values, 2 * VALUES)
        assert_allclose(read_panel(given, sheet="obsm/few").values, VALUES[:, :2])
    with h5py.File(path, "r+") as file:
        del file["var"]
        file["var/columns"], file["var/column_0"] = [b"index"], [b"x", b"y", b"z"]
        file["var"].attrs["df:index"] = 0
    assert list(read_panel(path).names) == list("xyz")


TRACKS = {
    "one.igv": "#track coords=1\n" + tsv(BED | {"start": START, "feature": "f"} | SAMPLES),
    "columns.igv": "#columns chr=5 start=6 data=2-4 #coords=1\n"
    + tsv({"rank": Y[:, 0] + 1} | SAMPLES | {"where": CHROM, "at": START}),
    "named.bed": tsv(BED | {"name": np.arange(16) + 7} | SAMPLES, header=False),
    "inner.bed.txt": tsv(BED | SAMPLES, header=False),
    "genotypes.tsv": "#" + tsv({"CHR": CHROM, "POS": START, "GT": "1|1"} | SAMPLES),
    "tracks.wig": "".join(
        f"track type=wiggle_0 name={name}\n"
        + "".join(
            f"variableStep chrom={c}\n{s} {x}\n" for c, s, x in zip(CHROM, START, y, strict=True)
        )
        for name, y in SAMPLES.items()
    ),
}


@pytest.mark.parametrize("name", TRACKS)
def test_a_tracks_directives(name, read):
    assert_cohort(read(TRACKS[name], name))


def test_cnvkits_coverage_holds_depths(read):
    sites = {"chromosome": CHROM, "start": START - 1 + 7, "end": END, "gene": "-"}
    panel = read(tsv(sites | {"depth": Y[:, 0], "log2": np.log2(Y[:, 0])}), "a.cnn")
    assert_allclose(panel.values[:, 0], Y[:, 0])
    assert panel.genome.start[0] == 8


@pytest.mark.parametrize(
    "names", ["chrIV chrV chrIX chrX chrXI chrM", "2L 2R 3L 4 X", "I II V X MtDNA", "1 2 X chrM"]
)
def test_chromosomes_come_in_their_own_order(names, read):
    rows = [f"{c}\t{s}\t{s + 5000}\t0.5\n" for c in names.split()[::-1] for s in (5000, 10000)]
    assert read("".join(rows), "a.bedgraph").genome.chromosome[::2].tolist() == names.split()


def test_chrm_is_mt(read):
    panel = read("chrom\tpos\ta\nchrM\t1\t0.1\nMT\t2\t0.2\nchrM\t3\t0.4\n")
    assert panel.genome.breaks.tolist() == []


def lines(row, head=""):
    return head + "".join(row(day, x) + "\n" for day, x in zip(DAYS, VALUES, strict=True))


TABLES = {
    "sales.cn.csv": FRAME.to_csv(),
    "station first.txt": lines(
        lambda day, x: f" 260,{day:%Y%m%d}, {x[0]}, {x[1]}, {x[2]}", "# S,D,a,b,c\n"
    ),
    "remarks.txt": lines(
        lambda day, x: f"{day.date()}  {x[0]}  {x[1]}#  {x[2]}*" + "  Provisional" * (day.day > 8),
        "date  a  b  c\n",
    ),
    "metadata.csv": "Series,a,b,c\nUnit:,%,%,%\nMultiplier:,1,1,1\nCurrency:,NA,NA,NA\n"
    + "Identifier:,x/a,x/b,x/c\nSource:,p,q,r\n"
    + FRAME.to_csv(header=False),
}


@pytest.mark.parametrize("name", TABLES)
def test_published_tables(name, read):
    assert_allclose(read(TABLES[name], name).values, VALUES)


def test_no_break_spaces_and_rs_quoted_table(read):
    assert read("a\tb\n1\xa0512,5\t1\u202f471,25\n2,5\t3\n").values.tolist() == [
        [1512.5, 1471.25],
        [2.5, 3],
    ]
    quoted = '"81" "82"\n' + "".join(f'"{i + 1}" {a} {b}\n' for i, (a, b, _) in enumerate(Y))
    assert_array_equal(read(quoted).values, Y[:, :2])


def test_a_code_stays_where_it_is_an_ordinary_reading(read):
    frame = FRAME.assign(c=np.resize([999, 1003, 996, 1008], 12))
    frame.iloc[[2, 5], :2] = 999
    values = read(frame.reset_index()).values
    assert np.isnan(values[[2, 5], :2]).all()
    assert_array_equal(values[:, 2], frame.c)
    frame.iloc[:4, 0] = -1
    assert "missing='-1'" in " ".join(read(frame.reset_index()).notes)


def test_names_in_two_unicode_forms_are_one_panel(read):
    long = FRAME.set_axis(["Zürich", "b", "c"], axis=1).reset_index().melt("date")
    long.loc[:3, "variable"] = unicodedata.normalize("NFD", "Zürich")
    assert_allclose(read(long).values, VALUES)


def written(folder, name, *lines):
    (folder / name).write_text("\n".join(lines) + "\n")
    return read_panel(folder / name)


def test_units_and_multiples_in_cells(tmp_path):
    rows = [
        f"{2000 + i},{i}.5 kW,{i + 1}.25{'KM'[i % 2]},{i} {'ms' if i else 's'},{i}M"
        for i in range(9)
    ]
    panel = written(tmp_path, "a.csv", "year,power,volume,mixed,name", *rows)
    assert list(panel.names) == ["power", "volume"]
    assert_allclose(panel.values[:2], [[0.5, 1250], [1.5, 2_250_000]])
    assert "left out: 'mixed', 'name'" in panel.notes
    rows = [f"{i * 5 % 7}.25M,{i * 3 % 5}" for i in range(9)]
    assert_allclose(written(tmp_path, "b.csv", "volume,x", *rows).values[1], [5_250_000, 3])


def test_months_after_a_point_and_days_after_a_year(tmp_path):
    rows = [f"{1999 + i // 12}.{i % 12 + 1:02d},{np.sin(i):.3f}" for i in range(8, 30)]
    assert list(written(tmp_path, "a.csv", "Date,x", *rows).labels[:2]) == ["1999-09", "1999-10"]
    days = pd.date_range("2019-12-20", periods=50)
    rows = [f"{day:%y%b%d},{np.sin(i):.3f}".upper() for i, day in enumerate(days)]
    assert_array_equal(written(tmp_path, "b.csv", "day,x", *rows).times, days)


@pytest.mark.parametrize(
    ("heading", "signal"),
    [
        ("length,mean_coverage,max_coverage,read_count", 1),
        ("Ratio,MedianRatio,CopyNumber,zscore", 0),
    ],
)
def test_one_samples_several_measures_are_one_panel(heading, signal, tmp_path, rng):
    x = rng.uniform(1, 2, (30, 4)).round(3)
    rows = [f"chr1,{1 + 100 * i},{100 * i + 100},{','.join(map(str, x[i]))}" for i in range(30)]
    panel = written(tmp_path, "a.csv", "chrom,start,end," + heading, *rows)
    assert_allclose(panel.values, x[:, [signal]])


def test_a_genomes_minus_one_is_missing_among_ratios_and_not_among_log_ratios(tmp_path, rng):
    for x, missing in ((rng.uniform(0.5, 2, 30), 4), (rng.uniform(-0.5, 2, 30), 0)):
        x[:4] = -1
        rows = [f"chr1,{1000 * i + 1},{value:.3f}" for i, value in enumerate(x)]
        assert np.isnan(written(tmp_path, "a.csv", "chrom,pos,s", *rows).values).sum() == missing


@pytest.mark.parametrize(
    ("name", "lines", "cause"),
    [
        ("a.jsonl", ["[1, 2.5]", "[2, 3.5]", "[1, 0]"], "JSON"),
        (
            "a.csv",
            [
                "Chromosome,Position,Ref,Alt,R,A",
                *(f"1,{9 * i},A,G,{i % 7},9" for i in range(1, 20)),
            ],
            "counts of each allele",
        ),
    ],
)
def test_what_would_be_misread_is_refused(name, lines, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        written(tmp_path, name, *lines)


def test_an_empty_column_is_no_panel(read):
    panel = read(
        "day,a,spare,b\n" + "".join(f"2024-01-0{i},{i}.5,,{9 - i}.1\n" for i in range(1, 6))
    )
    assert panel.names == ["a", "b"]
    assert "left out: 'spare'" in panel.notes


@pytest.mark.parametrize("names", [[7, 3, 9, 3, 1, 8, 2], [4, 2, 7, 1, 3, 6, 5]])
def test_the_fourth_column_of_a_bed_file_is_a_name(names, read):
    lines = (f"chr1\t{100 * i}\t{100 * i + 100}\t{x}\t0.{i + 1}\n" for i, x in enumerate(names))
    assert read("".join(lines), "a.bed").values.tolist() == [[(i + 1) / 10] for i in range(7)]
