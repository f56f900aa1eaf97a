"""A result as text and as JSON."""

import dataclasses
import datetime
import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxseg._analysis.result import Segmentation

JSON_VERSION = 1
_MOST_LISTED = 30


def plain(label: Any) -> Any:
    """Return a label as a number or text, with a date at midnight as just its day."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, datetime.datetime) and label.time() == datetime.time():
        label = label.date()
    if isinstance(label, float):
        return label if math.isfinite(label) else None
    return label if label is None or isinstance(label, int) else str(label)


def as_dict(result: "Segmentation") -> dict[str, Any]:
    sets, p_values = result.confidence_sets, result.p_values
    return {
        "version": JSON_VERSION,
        "method": result.method,
        "n_positions": result.n_positions,
        "n_panels": result.n_panels,
        "change_points": result.change_points.tolist(),
        "labels": list(map(plain, result.labels)),
        "is_boundary": result.is_boundary.tolist(),
        "p_value": result.p_value,
        "p_values": None if p_values is None else list(map(plain, p_values)),
        "confidence_sets": None if sets is None else [points.tolist() for points in sets],
        "noise": result.noise and dataclasses.asdict(result.noise),
        "penalty": result.penalty,
        "weights_fell_back": result.weights_fell_back,
        "notes": list(result.notes),
    }


def _p(value: float) -> str:
    return "< 1e-12" if value < 1e-12 else f"{value:.2g}"


def _rows(result: "Segmentation") -> list[list[str]]:
    found, sets = np.flatnonzero(~result.is_boundary), result.confidence_sets
    shown = found[:_MOST_LISTED]
    columns = {"change": [str(result.change_points[i]) for i in shown]}
    if result._source.labels is not None:
        columns["label"] = [str(plain(result.labels[i])) for i in shown]
    if sets is not None and result.p_values is not None:
        genome = result._source.genome  # without coordinates, a label is only a chromosome
        rows = range(result.n_positions) if genome and genome.start is None else result.row_labels
        ends = [dict.fromkeys(str(plain(rows[u])) for u in sets[i][[0, -1]]) for i in shown]
        columns[f"{100 * result._confidence:g}% set"] = [" to ".join(pair) for pair in ends]
        columns["p-value"] = [_p(result.p_values[i]) for i in shown]
        if result._has_effects:
            columns["panels changed"] = [f"{result.changed[i].sum():,}" for i in shown]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))] if len(found) else []


def as_text(result: "Segmentation") -> str:
    count = int(np.sum(~result.is_boundary))
    lines = [
        f"{count or 'No'} common change{'s' * (count > 1)} in {result.n_positions:,} positions x "
        f"{result.n_panels:,} panels (method {result.method})"
    ]
    rows = _rows(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if count > _MOST_LISTED:
        lines.append(f"  and {count - _MOST_LISTED} more, which the JSON and the tables list")
    if result.p_value is not None:
        lines.append(f"p-value of no common change: {_p(result.p_value)}")
    if result.penalty is not None:
        lines.append(f"Penalty: {result.penalty:.6g}")
    if result.noise:
        lines.append(f"Noise: {result.noise}")
    lines += [f"Note: {note}" for note in result.notes]
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line) for line in lines)
