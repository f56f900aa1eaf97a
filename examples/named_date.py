"""Did unemployment in US counties break in 2009, and by how much?

    python examples/named_date.py us_county_unemployment_annual.csv

The table has a row for each year and a column for each county, from the Bureau of Labor Statistics'
Local Area Unemployment Statistics. Without a file, simulated counties stand in.
"""

import sys

import numpy as np

import jaxseg
from jaxseg import simulate

YEAR = 2009

if len(sys.argv) > 1:
    panel = jaxseg.read_panel(sys.argv[1])
else:
    model = simulate.Model(29, 300, changes=19, jump=3.0, ar=0.6, factors=1, loadings=0.5)
    panel = jaxseg.Panel(6 + np.asarray(simulate.draw(0, model)), labels=list(range(1990, 2019)))
at = [int(label) for label in panel.labels].index(YEAR)

# The date is named in advance, so nothing is searched for. Counties move together and slowly, and
# the interval allows for both.
result = jaxseg.segment(panel, at=at)
(low, high), changed = result.mean_jump_intervals[0], result.changed[0]
print(f"From {YEAR} on, the mean differs by {result.mean_jumps[0]:.2f} ({low:.2f} to {high:.2f}).")
print(f"{changed.sum():,} of {result.n_panels:,} counties changed. Those that moved most:")
print(
    result.to_frame("panels").drop_nulls().top_k(5, by="jump").select("panel", "jump", "jump_error")
)
result.plot("mean", path="named_date.png")

complete = panel.values[:, ~np.isnan(panel.values).any(axis=0)]
test = jaxseg.cusum_test(0, complete, at=at, block=3)
print(f"Permuting blocks of three years gives p = {test.p_value:.3f} for a lasting change there.")
assert changed.mean() > 0.5
