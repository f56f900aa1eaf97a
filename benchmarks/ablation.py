"""What each mechanism of the default method is worth: the scores with each taken out in turn."""

import os
import sys
from unittest import mock

import numpy as np

import jaxseg
from benchmarks import labelled
from benchmarks.common import row, table
from benchmarks.scenarios import AWKWARD

REPETITIONS = int(os.environ.get("REPETITIONS", 8))
WITHOUT = {
    "nothing": ("search.SURE", 15.0),
    "the trend": ("evidence.TREND_COST", 1e9),
    "the season": ("season.MOST_FREQUENCIES", 0),
    "persistence groups": ("directions.GROUP_WIDTH", 1e9),
    "factors": ("directions.separate", lambda pool, *_: [pool]),
    "leading panels": ("directions.outstanding", lambda *_: []),
    "loud stretches": ("variance.STRETCH_COST", 1e9),
    "loud rows": ("variance._FAINT", 2.0),
    "doubt of calm rows": ("variance.DOUBT", 0.0),
    "the floor on calm stretches": ("variance.QUIETEST", 1e-3),
    "a pool's kurtosis": ("variance.POOL_KURTOSIS", 0.0),
    "the start with many changes": ("start.START_GAIN", 1e9),
    "the rival without changes": ("search._against_noise", lambda fit, _: fit),
    "rivals with one change more or less": ("search._challenged", lambda _: None),
    "the price of memory": ("spectrum.MEMORY_COST", 0.0),
    "the refund of alpha": ("evidence.REFUND", 0.0),
    "the cheap first change": ("evidence.FIRST_COST", 20.0),
    "doubt of long-run variances": ("evidence.UNSURE", 0.0),
    "the floor under drift": ("evidence.VISIBLE", 0.0),
    "gradual changes as one": ("changes.gradual_as_one", lambda _, changes: changes),
    "the test of a dominant movement": ("method.dominant", lambda *_: []),
}


def find(y):
    return jaxseg.segment(y).change_points


every = list(labelled.load())
table(
    "Each mechanism taken out", "without", "awkward designs", "real series", "false alarms", "power"
)
for name in sys.argv[1:] or WITHOUT:
    with mock.patch(f"jaxseg._model.{WITHOUT[name][0]}", WITHOUT[name][1]):
        figures = [np.mean([design.share_right(find, REPETITIONS) for design in AWKWARD.values()])]
        if every:
            figures.append(labelled.by_group(every, lambda series: find(series.y))["mean"])
            figures.extend(labelled.shuffled(every, find, REPETITIONS))
    row(name, *(f"{figure:.2f}" for figure in figures))
