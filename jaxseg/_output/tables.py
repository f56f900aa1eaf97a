"""A result as tidy frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from jaxseg._output.findings import Findings
from jaxseg._output.report import plain
from jaxseg._runtime import checks

TABLES = ("changes", "segments", "means", "panels")


def _series(labels: Sequence[Any]) -> pl.Series:
    if isinstance(labels, range):
        return pl.Series(np.arange(len(labels)))
    return pl.Series(list(map(plain, labels)), strict=False)


def _labels(result: Findings, rows: Any) -> pl.Series:
    return _series([result.row_labels[row] for row in (0, *rows)])[1:]


def changes(result: Findings) -> pl.DataFrame:
    columns: dict[str, Any] = {
        "change_point": result.change_points,
        "label": _labels(result, result.change_points),
    }
    if result.is_boundary.any():
        columns["is_boundary"] = result.is_boundary
    if (sets := result.confidence_sets) is not None:
        columns |= {
            "earliest": np.array([x[0] for x in sets], int),
            "latest": np.array([x[-1] for x in sets], int),
            "p_value": result.p_values,
        }
        if result.has_effects:
            columns["n_changed"] = result.effects.changed.sum(axis=1)
    return pl.DataFrame(columns, nan_to_null=True)


def coordinates(result: Findings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each segment's chromosome, first base and last base. No two segments overlap.

    Where probes overlap or share a position, the earlier segment ends just before the later one.
    Without positions, the probes of a chromosome are numbered from 1.
    """
    genome, edges = result.source.genome, result.edges
    if genome is None:
        raise ValueError(
            "genomic output needs a table with a chromosome column; write .csv or .json instead"
        )
    names, first = genome.chromosome[edges[:-1]], edges[:-1]
    opens = np.append(True, names[1:] != names[:-1])
    if genome.start is None or genome.end is None:
        origin = np.maximum.accumulate(np.where(opens, first, 0))
        return names, first - origin + 1, edges[1:] - origin
    start, end = np.maximum(genome.start[first], 1), np.maximum.reduceat(genome.end, first)
    for i in np.flatnonzero(~opens):
        start[i] = max(start[i], start[i - 1] + 1)
        end[i - 1] = min(end[i - 1], start[i] - 1)
    return names, start, np.maximum(end, start)


def shares(result: Findings, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the shares of observed panels with a mean above the threshold, and below minus it."""
    checks.scalar(threshold, "threshold", lambda x: x >= 0, "non-negative")
    observed = np.sum(~np.isnan(result.effects.means), axis=1)
    observed = np.where(observed, observed, np.nan)
    return np.sum(result.effects.means > threshold, axis=1) / observed, np.sum(
        result.effects.means < -threshold, axis=1
    ) / observed


def segments(result: Findings, threshold: float) -> pl.DataFrame:
    edges = result.edges
    columns: dict[str, Any]
    if result.source.genome is None:
        columns = {
            "start": edges[:-1],
            "stop": edges[1:],
            "first": _labels(result, edges[:-1]),
            "last": _labels(result, edges[1:] - 1),
        }
    else:
        (names, start, end), (gained, lost) = coordinates(result), shares(result, threshold)
        columns = {
            "chromosome": names.tolist(),
            "start": start,
            "end": end,
            "n_probes": np.diff(edges),
            "gained": gained,
            "lost": lost,
        }
    return pl.DataFrame(columns, nan_to_null=True)


def distinct_names(result: Findings, taken: Sequence[str] = ()) -> list[str]:
    """Return the panels' names as text, numbering any that would repeat."""
    seen = dict.fromkeys(taken)
    for name in (str(plain(name)) for name in result.panel_names):
        unique, copy = name, 1
        while unique in seen:
            unique = f"{name}.{(copy := copy + 1)}"
        seen[unique] = None
    return list(seen)[len(taken) :]


def means(result: Findings, threshold: float) -> pl.DataFrame:
    frame = segments(result, threshold)
    values = pl.DataFrame(
        result.effects.means, distinct_names(result, frame.columns), orient="row", nan_to_null=True
    )
    return frame.hstack(values)


def panels(result: Findings) -> pl.DataFrame:
    k, d = len(result.change_points), result.effects.means.shape[1]
    change, panel = np.divmod(np.arange(k * d), d)
    columns = {
        "change_point": result.change_points[change],
        "label": _labels(result, result.change_points).gather(change),
        "panel": _series(result.panel_names).gather(panel),
        "before": result.effects.estimates[:-1].ravel(),
        "after": result.effects.estimates[1:].ravel(),
        "jump": result.jumps.ravel(),
    }
    if result.is_tested:
        columns |= {
            "p_value": result.effects.p_values.ravel(),
            "changed": result.effects.changed.ravel(),
        }
    return pl.DataFrame(columns, nan_to_null=True)


def frame(result: Findings, table: str, threshold: float) -> pl.DataFrame:
    checks.choice(table, "table", TABLES)
    if table in ("changes", "panels"):
        return changes(result) if table == "changes" else panels(result)
    return (segments if table == "segments" else means)(result, threshold)
