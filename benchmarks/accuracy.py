"""How often each tool returns exactly the true change points."""

import os
import warnings

import jaxseg
from benchmarks import peers
from benchmarks.common import row, table
from benchmarks.scenarios import AWKWARD, CHANGES, NONE, data

REPETITIONS = int(os.environ.get("REPETITIONS", 30))
warnings.simplefilter("ignore")

table(
    f"Exact recovery in {REPETITIONS} runs",
    "design",
    "jaxseg",
    "skchange",
    "ruptures, told the count",
    "fastcpd",
)
for name, model in ({f"none, {name}": model for name, model in NONE.items()} | CHANGES).items():
    truth = model.changes.tolist()
    tools = {
        "jaxseg": lambda y: jaxseg.segment(y).change_points,
        "skchange": lambda y: peers.skchange(peers.prepared(y)),
        "ruptures": (lambda y, u=truth: peers.ruptures(peers.prepared(y), len(u)))
        if truth
        else None,
        # It inverts a d x d covariance, which wide data leave singular.
        "fastcpd": (lambda y: peers.fastcpd(peers.prepared(y))) if model.d < model.n else None,
    }
    sets = list(data(model, REPETITIONS))
    row(
        name,
        *(
            f"{sum(list(find(y)) == truth for y in sets) / REPETITIONS:.2f}" if find else "n/a"
            for find in tools.values()
        ),
    )

table(f"Awkward designs in {REPETITIONS} runs", "design", "jaxseg", "skchange", "on z-scores")
for name, design in AWKWARD.items():
    finders = (
        lambda y: jaxseg.segment(y).change_points,
        lambda y: peers.skchange(peers.prepared(y)),
        lambda y: peers.skchange(peers.z_scores(y)),
    )
    row(name, *(f"{design.share_right(find, REPETITIONS):.2f}" for find in finders))
