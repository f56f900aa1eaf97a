"""Real series with known changes, and the scores of a tool on them."""

from typing import NamedTuple

import numpy as np

from benchmarks.common import DATA


class Series(NamedTuple):
    group: str
    y: np.ndarray
    truths: list  # one array for each person who labelled it
    margin: int

    @property
    def count(self):
        return int(np.median(list(map(len, self.truths))))


def load():
    for path in sorted(DATA.glob("labelled/*.npz")):
        with np.load(path) as z:
            truths = [z["truth"][z["labeller"] == who] for who in range(z["labellers"])]
            yield Series(str(z["group"]), z["y"].astype(float), truths, int(z["margin"]))


def matched(truth, found, margin):
    """Count the true changes that have a found one of their own nearby."""
    left = np.array(found, float)
    for u in np.sort(truth):
        if len(left) and np.abs(left - u).min() <= margin:
            left = np.delete(left, np.abs(left - u).argmin())
    return len(found) - len(left)


def score(series, found):
    """Return F1, or for an event, whose other changes are unknown, whether it is among a few.

    A series without a change scores 1 if none is found.
    """
    if series.group == "none":
        return float(len(found) == 0)
    start = [0] * (series.group == "single series")  # as in the Turing Change Point benchmark
    truths, found = [np.union1d(x, start) for x in series.truths], np.union1d(found, start)
    recall = np.mean([matched(x, found, series.margin) / len(x) for x in truths if len(x)])
    if series.group == "events":
        return recall if len(found) <= max(8, len(series.y) / 15) else 0
    precision = matched(np.unique(np.concatenate(truths)), found, series.margin) / max(
        len(found), 1
    )
    return 2 * precision * recall / (precision + recall) if recall else 0


def by_group(all_series, find):
    """Return the mean score of `find(series)` in each group, and the mean of those."""
    scores = [(series.group, score(series, find(series))) for series in all_series]
    groups = sorted({group for group, _ in scores})
    means = {name: np.mean([x for group, x in scores if group == name]) for name in groups}
    return means | {"mean": np.mean(list(means.values()))}


def shuffled(all_series, find, repetitions):
    """Return the false alarms on rows in random order, and the power for a change put into them."""
    rng, outcomes = np.random.default_rng(0), []
    for series in (s for s in all_series if s.y.shape[1] >= 20 and 50 <= len(s.y) < 200):
        for _ in range(repetitions):
            y = series.y[rng.permutation(len(series.y))[:120], :2000]
            (n, d), alarm = y.shape, len(find(y)) > 0
            moved = rng.permutation(d) < max(d // 10, 5)
            y[2 * n // 5 :] += moved * np.nanstd(y, axis=0) * rng.choice([-1, 1], d)
            found = find(y)
            outcomes.append((alarm, len(found) == 1 and abs(found[0] - 2 * n // 5) <= 2))
    return np.mean(outcomes, axis=0)
