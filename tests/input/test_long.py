"""A long table is told by its structure, whatever its columns are called."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxseg import read_panel

Y = np.random.default_rng(1).normal(size=(10, 3)).round(3)
DAYS = list(pd.date_range("2020-01-01", periods=10).strftime("%Y-%m-%d"))


def long(position, times, panel, names, **more):
    columns = {panel: np.repeat(names, 10), position: list(times) * 3}
    return pd.DataFrame(columns | more | {"y": Y.T.ravel()})


TABLES = {
    "a location": long("TIME", DAYS, "LOCATION", list("abc")),
    "a numbered location": long("tijd", range(10), "location", [7, 8, 9]),
    "years under any name": long("vuosi", range(2001, 2011), "maa", [4, 5, 6]),
    "steps under any name": long("k", np.arange(10) / 2, "who", list("abc")),
    "uneven identifiers": long("k", range(1, 11), "who", [101, 205, 317]),
    "an identifier by its name": long("k", range(1, 11), "store_id", [1, 2, 3]),
    "periods under any name": long("k", [f"t{i}" for i in range(10)], "who", list("abc")),
    "constant columns": long("date", DAYS, "shop", [1, 2, 3], scale=0, unit="kg", note=np.nan),
    "what describes the panel": long(
        "date", DAYS, "s", list("abc"), lat=np.repeat([1.5, 2, 3], 10)
    ),
    "row numbers": long("k", range(10), "who", list("abc")).reset_index(names=""),
}


@pytest.mark.parametrize("kind", TABLES)
def test_the_grid_is_found(kind, read):
    frame = TABLES[kind]
    by_time = frame.iloc[np.arange(30).reshape(3, 10).T.ravel()]
    for panel in (read(frame), read(by_time), read_panel(frame)):
        assert_allclose(panel.values, Y)
        assert "values from 'y'" in repr(panel)


def test_two_numberings_need_the_position(read):
    frame = long("k", range(1, 11), "j", [1, 2, 3])
    with pytest.raises(ValueError, match="either of 'j', 'k' could hold the positions"):
        read(frame)
    for options in ({"position": "k"}, {"panel": "j"}):
        assert_allclose(read(frame, **options).values, Y)


@pytest.mark.parametrize("other", ["value", "cost"])
def test_several_measures_need_the_value(other, read):
    frame = long("date", DAYS, "shop", [1, 2, 3], **{other: Y.ravel()})
    with pytest.raises(ValueError, match=f"'{other}', 'y'; choose one with value"):
        read(frame)
    assert_allclose(read(frame, value="y").values, Y)


def test_a_value_beside_its_bounds(read):
    frame = long("date", DAYS, "shop", list("abc"), lower=Y.ravel())
    assert_allclose(read(frame.rename(columns={"y": "Value"})).values, Y)


def test_spellings_of_one_name(read):
    frame = long("date", DAYS, "shop", ["New York", "b", "B"])
    frame.loc[0, "shop"] = "new  york."
    assert_allclose((panel := read(frame)).values, Y)
    assert panel.names == ["New York", "b", "B"]
    assert "'new  york.', 'New York' are taken for one panel" in panel.notes


@pytest.mark.parametrize("names", [list("abc"), [7, 8, 9]])
def test_a_name_written_once_for_its_rows(names, read):
    frame = long("date", DAYS, "shop", names).astype({"shop": str})
    frame.loc[frame.index % 10 > 0, "shop"] = ""
    assert_allclose((panel := read(frame)).values, Y)
    assert panel.names == list(map(str, names))


def test_covariates_follow_the_positions(read):
    heat = np.arange(10.0) ** 2 % 7
    frame = long("date", DAYS, "shop", list("abc"), heat=np.tile(heat, 3))
    wide = pd.DataFrame({"date": DAYS, "heat": heat, "a": Y[:, 0]})
    for table in (frame, wide):
        panel = read(table[::-1], covariates="heat")
        assert_allclose(panel.covariates["heat"], heat)
        assert_allclose(panel.values[:, -1 if table is frame else 0], Y[:, 0])
    frame.loc[4, "heat"] = 99
    for name, message in (("heat", "line 6"), ("cold", "no column"), ("date", "holds no numbers")):
        with pytest.raises(ValueError, match=message):
            read(frame, covariates=[name], value="y")
