import numpy as np
import pandas as pd

AUTOSOMES = [str(number) for number in range(1, 23)]


def table(y, chromosomes=("chr1",), width=1000, **more):
    """Return samples s0, s1, ... on bins of a `width`, with chromosomes of equal length."""
    size = len(y) // len(chromosomes)
    ends = width * np.tile(np.arange(1, size + 1), len(chromosomes))
    sites = {"chrom": np.repeat(chromosomes, size), "start": ends - width + 1, "end": ends}
    return pd.DataFrame(sites | more | {f"s{j}": x for j, x in enumerate(y.T)})


def own(result):
    breaks = result.change_points[result.is_boundary]
    return [np.setdiff1d(x, breaks).tolist() for x in result.panel_change_points]
