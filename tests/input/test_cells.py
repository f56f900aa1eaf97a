"""Flags, codes, and rows that are no data."""

import contextlib
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.input.test_reading import NAMES, SAVED, VALUES, assert_same, rows, text


@pytest.mark.parametrize("flag", [" p", " bep", "r", " (P)", "*", " [e]"])
def test_flags(flag, read):
    assert_same(panel := read(text(rows(number=lambda x: f"{x}{flag}", missing=": c"))))
    assert "dropped the flags of 35 numbers" in repr(panel)


@pytest.mark.parametrize("scale", ["k", "M", " bn", " B", " m"])
def test_a_scale_is_no_flag(scale, read):
    with pytest.raises(ValueError, match="line 6, column 'Bern'"):
        read(text(rows(missing=f"1.5{scale}")))


@pytest.mark.parametrize(
    "row",
    [
        ["", "mm", "°C", "%"],
        ["units", "francs", "francs", "euros"],
        ["Transform:", *"552"],
        ["", *"---"],
    ],
)
def test_a_row_under_the_header(row, read):
    assert_same(read(text([rows()[0], row, *rows()[1:]])))


def test_a_first_row_with_a_broken_date_is_no_row_of_codes(read):
    with pytest.raises(ValueError, match="line 2, column 'date': 'August' is not a date"):
        read(text().replace("2019-08-15", "August"))


def test_a_name_may_start_with_a_hash_but_a_date_may_not(read):
    assert read(SAVED["across"].replace("Bern", "#2")).names == [NAMES[0], "#2", NAMES[2]]
    assert_same(read(text() + "#2021-01-15,1,2,3\n# note, a, b, c\n"))
    assert_same(read(SAVED["long"] + "#2021-01-15,Bern,3\n"))


def test_a_second_table(read):
    yearly = "\nBy year\nyear,a,b\n2019,1.5,2.5\n2020,3.5,4.5\n"
    assert_same(panel := read(text() + yearly))
    assert "second table at line 16; skip_rows=15" in repr(panel)
    assert read(text() + yearly, skip_rows=15).names == ["a", "b"]
    assert_same(read(SAVED["across"] + "\nIn euros\n" + SAVED["across"]))
    for unclear in (text() + text(), text(rows()[:4]) + "\n" + text()):
        with pytest.raises(ValueError, match="second table"):
            read(unclear)
    assert_same(read(text() + text(), header=True))


def test_a_code_far_from_the_rest(read):
    def coded(code, **options):
        table = rows(missing=code)
        table[1][2] = table[2][2] = code
        return read(text(table), **options)

    assert np.isnan((panel := coded("-99999")).values).sum() == 3
    assert "-99999 is far from the rest" in repr(panel)
    assert coded("-99999", missing="NA").values[0, 1] == -99999
    assert "set missing='-77777'" in repr(coded("-77777"))
    assert_allclose((panel := coded("999")).values[3], VALUES[3])
    assert panel.values[0, 1] == 999
    assert "far from" not in repr(panel)


def mutated(seed):
    rng = random.Random(seed)
    raw = rng.choice(SEEDS)
    raw = bytearray(raw if isinstance(raw, bytes) else raw.encode())
    for _ in range(rng.choice([1, 1, 2, 5, 20])):
        at, other = rng.randint(0, len(raw)), rng.randint(0, len(raw))
        at = rng.choice([at, at, at % 40])
        raw[at : at + rng.choice([0, 0, 1, 3, 30, len(raw)])] = rng.choice(
            [rng.choice(PIECES).encode(), rng.randbytes(1), raw[other : other + 40], b""]
        )
    return bytes(raw)


PIECES = [
    *',;\t\n"#: -.',
    "\n\n",
    "inf",
    "1e999",
    "NA",
    "chr1",
    "2020",
    "Q1",
    "year",
    "gc",
    "٣",
    "9" * 30,
]
SEEDS = [
    *SAVED.values(),
    "chrom\tstart\tend\tgc\tlog2\tweight\n"
    + "".join(f"chr1\t{i}000\t{i + 1}000\t.4\t.{i}\t1\n" for i in range(9)),
    "bin,a,b\n" + "".join(f"chr2:{i}01-{i + 1}00,.{i},1\n" for i in range(9)),
    "year,month,day,hour,a\n" + "".join(f"2020,1,{i // 3 + 1},{i % 3},.{i}\n" for i in range(9)),
    "j,k,y\n" + "".join(f"s{i // 4},{i % 4},.{i}\n" for i in range(12)),
    "site,2019,,2020,\n,H1,H2,H1,H2\na,1,2,3,4\nb,5,6,7,8\n",
    "fixedStep chrom=1 start=1 step=10 span=10\n1\n2\nvariableStep chrom=2\n5 1\n9 2\n",
]


def test_any_text_ends_in_a_panel_or_a_value_error(read):
    shapes = []
    for seed in range(400):
        with contextlib.suppress(ValueError):
            shapes.append(read(mutated(seed)).values.shape)
    assert 40 < len(shapes) < 360
