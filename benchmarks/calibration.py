"""Whether the default method's levels hold: the test, the location sets and the discoveries."""

import os

import numpy as np

import jaxseg
from benchmarks.common import row, table
from benchmarks.scenarios import HARDER, NONE, data, design

REPETITIONS = int(os.environ.get("REPETITIONS", 1000))
FEWER = max(REPETITIONS // 4, 1)

table("False alarms at the 5% level", "noise, without a change", "runs", "rejected")
for designs, runs in ((NONE, REPETITIONS), (HARDER, FEWER)):
    for name, model in designs.items():
        row(
            name,
            runs,
            f"{np.mean([jaxseg.segment(y).p_value <= 0.05 for y in data(model, runs)]):.1%}",
        )

table(
    f"95% location sets in {FEWER} runs",
    "design",
    "exact",
    "covered",
    "median size",
    "detected",
    "covered, if detected",
)
for name, model in {
    "jump 0.08": design(100, 2000, 40, 0.08),
    "jump 0.12": design(100, 2000, 40, 0.12),
    "jump 0.08, MA(-1)": design(100, 2000, 40, 0.08, phi=-1.0),
    "jump 0.15, AR(0.5)": design(100, 2000, 40, 0.15, ar=0.5),
    "jump 0.12, strong factor": design(100, 2000, 40, 0.12, factors=1, loadings=0.7),
    "3000 x 20, jump 0.15": design(3000, 20, 1000, 0.15),
    "200 x 1, jump 1": design(200, 1, 80, 1.0),
}.items():
    results, u = [jaxseg.segment(y, 1) for y in data(model, FEWER)], model.changes[0]
    sets = [result.confidence_sets[0] for result in results]
    exact = np.mean([result.change_points[0] == u for result in results])
    untold = [jaxseg.segment(y).confidence_sets for y in data(model, FEWER)]
    detected = [any(u in x for x in found) for found in untold if found]
    row(
        name,
        f"{exact:.0%}",
        f"{np.mean([u in x for x in sets]):.1%}",
        f"{np.median(list(map(len, sets))):g}",
        f"{len(detected) / FEWER:.0%}",
        f"{np.mean(detected):.0%}" if detected else "",
    )

table(
    f"Discoveries at a 5% rate in {FEWER} runs; a tenth of the panels jump by 1.5",
    "noise",
    "false discovery rate",
    "power",
)
for name, (n, d, fields) in {
    "independent": (100, 2000, {}),
    "MA(-1)": (100, 2000, {"phi": -1.0}),
    "AR(0.5)": (100, 2000, {"ar": 0.5}),
    "strong factor": (100, 2000, {"factors": 1, "loadings": 0.7}),
    "t(4), unequal scales, 10% missing": (100, 2000, {"tails": 4, "spread": 1.0, "missing": 0.1}),
    "3000 x 20, AR(0.5)": (3000, 20, {"ar": 0.5}),
}.items():
    truth = np.arange(d) % 10 == 0
    called = np.array(
        [
            jaxseg.segment(y, 1).changed[0]
            for y in data(design(n, d, 2 * n // 5, 1.5 * truth, **fields), FEWER)
        ]
    )
    false = np.mean(called[:, ~truth].sum(axis=1) / np.maximum(called.sum(axis=1), 1))
    row(name, f"{false:.1%}", f"{called[:, truth].mean():.0%}")
