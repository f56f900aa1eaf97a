"""Summaries of earlier versions: their sums in today's form, and what those cannot show."""

from typing import Any

import numpy as np

from jaxseg._input.panel import listing
from jaxseg._method import accumulate

_RESTARTING = 0.05  # of the panels: fewer that enter or leave at once do no harm


def no_losses(n: int) -> accumulate.Sums:
    """Return zeros for the counts of what earlier versions lost, which add as all sums do."""
    return {
        "restarts": np.zeros(n - 1),  # panels that version 1 or 2 bridged up to each split
        "unranked": np.zeros(()),  # panels that had no chance to be among the leaders
    }


def _from_version_1(stored: Any) -> accumulate.Sums:
    """Derive the sums of steps from the squared distances between rows that version 1 held."""
    old = {name: stored[name].astype(np.float64) for name in stored if name != "header"}
    pairs = old["pairs"]
    n = len(old["row_sums"])
    distances = old["distances"] * old["usable"] / np.maximum(pairs, 1)
    rows = np.diagonal(pairs) > 0
    if not pairs.all() and pairs.any():
        distances[pairs == 0] = distances[pairs > 0].mean()
        np.fill_diagonal(distances, 0)
        nearest = np.maximum.accumulate(np.where(rows, np.arange(n), rows.argmax()))
        distances = distances[np.ix_(nearest, nearest)]
    steps = -np.diff(np.diff(distances, axis=0), axis=1) / 2
    if old["gaps"]:  # distances over different panels need not be those of any points
        values, vectors = np.linalg.eigh(steps)
        steps = vectors * np.maximum(values, 0) @ vectors.T
    observed = np.diagonal(pairs)
    # A step between rows with different panels is partly the difference between those panels.
    # Scattered gaps affect all steps alike, so only what exceeds the usual turnover counts.
    restarts = (observed[1:] + observed[:-1] - 2 * np.diagonal(pairs, 1)) * (rows[1:] & rows[:-1])
    restarts = np.where(restarts > 2 * np.median(restarts), restarts, 0)
    new = {"steps": steps, "observed": observed, "restarts": restarts, "unranked": old["count"]}
    return accumulate.empty(n, ["steps"]) | old | new


def converted(version: int, stored: Any) -> Any:
    return _from_version_1(stored) if version == 1 else stored


def losses(sums: accumulate.Sums) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """Return the splits that cannot be tested, and notes on all that was lost."""
    splits = tuple((np.flatnonzero(sums["restarts"] > _RESTARTING * sums["usable"]) + 1).tolist())
    notes = []
    if sums["unranked"]:
        notes.append(
            f"{int(sums['unranked']):,} panels come from a summary of version 1, which cannot "
            "show a change in very few of them; summarize them again for that"
        )
    if splits:
        notes.append(
            "a summary of an earlier release cannot show a change where many panels enter or "
            f"leave, as at {listing(splits)}; summarize them again for that"
        )
    return splits, tuple(notes)
