"""The names of the tables and the plots, which can be had without importing what makes them."""

from typing import Literal

Table = Literal[
    "changes",
    "segments",
    "means",
    "panels",
    "carriers",
    "frequency",
    "regions",
    "genes",
    "arms",
    "samples",
    "corrected",
    "clones",
    "consensus",
]
Plot = Literal["heatmap", "panels", "frequency", "mean", "path"]
