"""Text that a spreadsheet would run stays text, and different names stay different."""

import pandas as pd

import jaxseg


def test_a_name_and_its_escaped_form_can_stand_together(tmp_path, rng):
    frame = pd.DataFrame(rng.normal(size=(30, 3)), columns=["=a", "'=a", "'b"])
    jaxseg.segment(frame).save(tmp_path / "means.csv")
    assert list(pd.read_csv(tmp_path / "means.csv"))[-3:] == ["'=a", "''=a", "'b"]
