import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxseg
from tests.oracles import panels

Y = panels(24, 60, [8, 17], 2.0)


def marked(axes):
    (lines,) = (part for part in axes.collections if part.get_label() == "change")
    return [segment[0, 0] + 0.5 for segment in lines.get_segments()]


def test_the_heat_map_shows_dates_changes_and_the_statistic(tmp_path):
    result = jaxseg.segment(pd.DataFrame(Y, pd.date_range("2020-01-01", periods=24)))
    top, bottom = result.plot(path=tmp_path / "a.png").axes[:2]
    assert top.images[0].get_array().shape == (60, 24)
    assert marked(top) == marked(bottom) == [8, 17]
    assert_allclose(bottom.lines[0].get_ydata(), result.statistic)
    assert bottom.get_xticklabels()[0].get_text() == "2020-01-01"
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_of_many_panels_the_heat_map_keeps_those_that_changed():
    y = panels(24, 20_000)
    y[12:, 5000:5040] += 30
    image = jaxseg.segment(y, 1).plot().axes[0].images[0].get_array()
    assert len(image) <= 400
    assert np.sum(image[:, 12:].min(axis=1) > 0.7) >= 40


def test_a_summary_draws_its_statistic_alone():
    (axes,) = jaxseg.segment(jaxseg.Summary(Y)).plot().axes
    assert marked(axes) == [8, 17]


def test_chosen_panels_show_their_fits():
    result = jaxseg.segment(Y)
    axes = result.plot("panels", panels=[3, 40]).axes[1]
    assert_allclose(axes.lines[0].get_ydata(), Y[:, 40])
    assert_allclose(axes.patches[0].get_data().values, result.means[:, 40])
    with pytest.raises(ValueError, match="no panel is named 'x'"):
        result.plot("panels", panels=["x"])


def test_frequencies_along_the_genome():
    frame = pd.DataFrame(0.01 * panels(120, 4), columns=list("abcd"))
    frame.loc[60:] += [1, 1, 1, -1]
    frame["chrom"] = np.repeat(["1", "X"], 60)
    (axes,) = jaxseg.segment(frame).plot("frequency").axes
    assert [patch.get_data().values.tolist() for patch in axes.patches] == [[0, 0.75], [0, -0.25]]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["1", "X"]


@pytest.mark.xdist_group("lasso")
@pytest.mark.slow
def test_the_lasso_path_starts_at_the_cusum_estimate():
    y = panels(24, 3, [8, 17])
    lines = jaxseg.segment(y, 2, method="lasso").plot("path").axes[0].collections[0]
    assert lines.get_segments()[0][0, 0] + 0.5 == jaxseg.locate_change(y)
