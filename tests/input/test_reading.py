"""One small table, saved in many ways, must always read as the same panel."""

import datetime
import gzip

import anndata
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xarray
from numpy.testing import assert_allclose

import jaxseg
from jaxseg import read_panel

NAMES = ["Zürich", "Bern", "St Gallen"]
DATES = [datetime.date(2019 + month // 12, month % 12 + 1, 15) for month in range(7, 19)]
VALUES = np.random.default_rng(0).uniform(-500, 3000, (12, 3)).round(2)
VALUES[4, 1] = np.nan
FRAME = pd.DataFrame(VALUES, pd.DatetimeIndex(DATES, name="date"), NAMES)


def rows(date="%Y-%m-%d", number="{:.2f}".format, missing=""):
    body = [
        [day.strftime(date), *(missing if np.isnan(x) else number(x) for x in row)]
        for day, row in zip(DATES, VALUES, strict=True)
    ]
    return [["date", *NAMES], *body]


def text(table=None, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in table or rows())


def german(x):
    return f"{x:,.2f}".translate(str.maketrans(",.", ".,"))


def long_rows(header, position):
    cells = [(day, name, x) for name in NAMES for day, x in zip(DATES, FRAME[name], strict=True)]
    return [header] + [[*position(day), name, str(x)] for day, name, x in cells if x == x]


def assert_same(panel):
    assert_allclose(panel.values, VALUES)
    assert list(panel.names) == NAMES


SAVED = {
    "clean": text(),
    "tabs": text(separator="\t"),
    "gzip": gzip.compress(text().encode()),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text(separator="\t", end="\r\n").encode("utf-16"),
    "UTF-16 unmarked": text().encode("utf-16-be"),
    "code page": text().encode("cp1252"),
    "old Mac": text(end="\r"),
    "padded": text([[f"{cell:>14}" for cell in row] for row in rows(missing="NA")], ""),
    "quoted": text([[f'"{cell}"' for cell in row] for row in rows()]),
    "decimal commas": text(rows(number=german), ";"),
    "thousands": text(rows(number='"{:,.2f}"'.format)),
    "spaced thousands": text(rows(number=lambda x: f"{x:,.2f}".replace(",", "\u202f"))),
    "declared separator": "sep=;\n" + text(separator=";"),
    "titles": "Rents by city\nSource: survey 2020,,,\n\n" + text() + "\nNote: provisional data\n",
    "totals": text() + "Total,1.5,2.5,3.5\n",
    "comments": "# made up\n" + text(),
    "empty rows": text(end="\n,,,\n\n"),
    "trailing separators": text(end=",\n"),
    "R's row names": text([NAMES, *rows()[1:]]),
    "upper case": text([["DATE", *NAMES], *rows("%d-%b-%Y")[1:]]),
    "newest first": text(rows()[:1] + rows()[:0:-1]),
    "newest first, day first": text(rows()[:1] + rows("%d.%m.%Y")[:0:-1]),
    "newest first, in words": text(rows()[:1] + rows("%B %Y")[:0:-1]),
    "shuffled": text(rows()[:1] + sorted(rows("%m/%d/%Y")[1:])),
    "across": text(list(zip(["city", *NAMES], *rows()[1:], strict=True))),
    "long": text(long_rows(["date", "city", "rent"], lambda day: [str(day)])),
    "long, year and month": text(
        long_rows(["Year", "Month", "city", "rent"], lambda day: [str(day.year), f"{day:%b}"])
    ),
} | {f"missing {x}": text(rows(missing=x)) for x in ("NA", "n/a", "NaN", "#N/A", "NULL", "-", "..")}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_really_saved(form, read):
    assert_same(read(SAVED[form]))


def test_no_header(read):
    assert_allclose(read(text(rows()[1:])).values, VALUES)
    assert_allclose(read(text([row[1:] for row in rows()[1:]])).values, VALUES)


@pytest.mark.parametrize("heading", ["year", "Position", "", "index"])
def test_a_position_column_is_never_a_panel(heading, read):
    body = [[str(2001 + i), *row[1:]] for i, row in enumerate(rows()[1:])]
    panel = read(text([[heading, *NAMES], *body]))
    assert_same(panel)
    assert panel.labels[0] == "2001"


def test_numbers_beside_the_times_describe_the_panel(read):
    across = zip(["city", *NAMES], ["lat", "47.4", "46.9", "47.4"], *rows()[1:], strict=True)
    assert_same(panel := read(text(list(across))))
    assert "left out: 'lat'" in repr(panel)


def test_it_says_what_it_understood(read):
    said = repr(read(SAVED["newest first"]))
    assert all(
        x in said
        for x in ("12 positions x 3 panels", "from 'date'", "panels: 'Zürich'", "reversed")
    )


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (text(rows(missing="broken")), "line 6, column 'Bern': 'broken'", {"missing": "broken"}),
        (text(rows(missing="inf")), "line 6, column 'Bern'", {"missing": "inf"}),
        ("a;b\n1.234;2.345\n3.456;4.567\n", "--decimal", {"decimal": ","}),
        (
            "date,a\n01/02/2020,1.5\n03/01/2020,2.5\n02/03/2020,3.5\n",
            "--date-format",
            {"date_format": "%d/%m/%Y"},
        ),
        (
            "date,city,a,b\n2020-01,x,1.5,2.5\n2020-02,x,2.5,1.5\n"
            "2020-01,y,3.5,2.5\n2020-02,y,1.5,0.5\n",
            "--value",
            {"value": "b"},
        ),
        ("name,1,2,3\nx,0.5,1.5,2.5\ny,1.5,0.5,2.5\n", "--layout", {"layout": "columns"}),
    ],
)
def test_doubt_names_the_option_that_settles_it(content, message, options, read):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert np.isfinite(read(content, **options).values).mean() > 0.9


def test_options(read):
    assert_same(read(text(rows(missing="-999")), missing="-999"))
    assert_same(read(text().encode("cp437"), encoding="cp437"))
    assert_same(read("1,2,3,4\n5,6,7,8\n" + text(), skip_rows=2))
    assert read(text(), ignore="bern").names == ["Zürich", "St Gallen"]
    assert read(text(), value=[4, "Bern"]).names == ["St Gallen", "Bern"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no column holds numbers"),
        (text()[:-20], "line 13 has"),
        (text() + "2021-01-15,1,2,3,4\n", "line 14 has 5 cells"),
        (text() + "Later,1,2,3\n", "'Later' is not a date"),
        ("date,a\n2020-01,about 1\n2020-02,2.5\n2020-03,1.5\n2020-04,1\n", "line 2, column 'a'"),
        (SAVED["across"].replace("2020-01-15", "winter"), "'winter' is not a time"),
        (SAVED["long"] + "2019-08-15,Bern,1.5\n", "repeats a position for 'Bern'"),
        (SAVED["gzip"][:-30], "truncated"),
        (b"PK\x03\x04 cut short", "workbook"),
        (b"PAR1 cut short", "Parquet"),
        (bytes(range(256)), "binary"),
    ],
)
def test_a_broken_file_is_never_misread(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["A cover"])
    sheet = book.create_sheet("Rents")
    for row in (["Rents by city"], [], ["date", *NAMES]):
        sheet.append(row)
    for day, row in zip(DATES, VALUES, strict=True):
        sheet.append([day, *(x if x == x else None for x in row)])
    book.save(path := tmp_path / "rents.xlsx")
    assert_same(panel := read_panel(path))
    assert panel.labels[0] == "2019-08-15"
    with pytest.raises(ValueError, match="'Rents'"):
        read_panel(path, sheet="rent")


POLARS = pl.DataFrame({"date": DATES} | dict(zip(NAMES, VALUES.T, strict=True)))
ARRAY = xarray.DataArray(VALUES.T, {"city": NAMES, "time": FRAME.index.values})


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        FRAME[::-1].reset_index(),
        FRAME.T,
        FRAME.astype("Float64"),
        FRAME.reset_index().melt("date", var_name="city"),
        POLARS,
        POLARS.lazy(),
        ARRAY,
        ARRAY.to_dataset(name="rent"),
    ],
    ids=lambda table: type(table).__name__,
)
def test_objects_keep_their_labels(table):
    assert_same(panel := read_panel(table))
    assert pd.Timestamp(panel.labels[1]) == pd.Timestamp(DATES[1])


def test_parquet_and_npy(tmp_path):
    POLARS.write_parquet(tmp_path / "a.parquet")
    assert_same(read_panel(tmp_path / "a.parquet"))
    np.save(tmp_path / "a.npy", VALUES.T)
    assert_allclose(read_panel(tmp_path / "a.npy", layout="columns").values, VALUES)


def test_anndata_with_coordinates_on_its_variables():
    sites = {"chromosome": ["chr1"] * 5 + ["chr2"] * 7, "start": 1000 * np.arange(1, 13)}
    cells = anndata.AnnData(
        VALUES.T, pd.DataFrame(index=NAMES), pd.DataFrame(sites, list("abcdefghijkl"))
    )
    assert_same(panel := read_panel(cells))
    assert (panel.labels[5], panel.genome.breaks.tolist()) == ("chr2:6000", [5])


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("bladder_gflseg.csv.gz", (2143, 57)),
        ("lymphoma.csv", (3091, 21)),
        ("cervical_wilting.txt", (4127, 5)),
        ("us_county_unemployment_annual.csv", (29, 3222)),
        ("us_state_unemployment_2018_2020.csv", (36, 51)),
        ("apple_mobility.csv", (93, 395)),
        ("worldbank_gdp.csv", (59, 264)),
    ],
)
def test_real_files_need_no_options(data, name, shape):
    assert read_panel(data / name).values.shape == shape


def test_the_bureaus_workbook(data):
    assert "2020-04" in jaxseg.segment(data / "bls_states.xlsx", value="rate").labels
