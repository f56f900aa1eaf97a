"""A result as text and as JSON."""

import dataclasses
import datetime
import math
import re
from typing import Any

import numpy as np

from jaxseg._core.terms import spoken
from jaxseg._input.panel import listing
from jaxseg._output.findings import Findings
from jaxseg._output.sizes import Size, sizes

JSON_VERSION = 1
_MOST_LISTED = 30
_MOST_OUTLIERS = 10
_MOST_SHARED = 5
_MOST_MOVERS = 3
_MOST_RUNS = 4  # of a confidence set that are printed


def plain(label: Any) -> Any:
    """Return a label as a number or text, with a date at midnight as just its day."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, datetime.datetime) and label.time() == datetime.time():
        label = label.date()
    if isinstance(label, float):
        return label if math.isfinite(label) else None
    return label if label is None or isinstance(label, int) else str(label)


def as_dict(result: Findings) -> dict[str, Any]:
    sets = result.confidence_sets
    p_values = result.p_values
    of_panels = result.panel_change_points
    return {
        "version": JSON_VERSION,
        "method": result.method,
        "n_positions": result.n_positions,
        "n_panels": result.n_panels,
        "change_points": result.change_points.tolist(),
        "labels": list(map(plain, result.labels)),
        "is_boundary": result.is_boundary.tolist(),
        "p_value": result.estimate.p_value,
        "drift_p_value": result.estimate.drift_p_value,
        "p_values": None if p_values is None else list(map(plain, p_values)),
        "confidence_sets": None if sets is None else [points.tolist() for points in sets],
        "confidence_labels": None
        if sets is None
        else [[plain(result.row_labels[u]) for u in x] for x in sets],
        "noise": result.estimate.noise and dataclasses.asdict(result.estimate.noise),
        "penalty": result.estimate.penalty,
        "weights_fell_back": result.estimate.weights_fell_back,
        "notes": list(result.notes),
        "change": result.request.subject,
        "covariates": list(result.covariate_names),
        "trend": result.estimate.trend,
        "periods": list(result.estimate.periods),
        "outlier_rows": result.estimate.outlier_rows.tolist(),
        "panel_change_points": None
        if of_panels is None
        else [points.tolist() for points in of_panels],
    }


def set_as_text(result: Findings, points: np.ndarray, most: int | None = None) -> str:
    """Return change points by their labels. Only neighbours are joined, as "a to b"."""
    genome = result.source.genome  # without coordinates, a label is only a chromosome
    rows = range(result.n_positions) if genome and genome.start is None else result.row_labels
    runs = np.split(points, np.flatnonzero(np.diff(points) > 1) + 1)
    each = [" to ".join(dict.fromkeys(str(plain(rows[u])) for u in run[[0, -1]])) for run in runs]
    if most is None or len(each) <= most:
        return ", ".join(each)
    return f"{len(points)} of the rows from {plain(rows[points[0]])} to {plain(rows[points[-1]])}"


def _p(value: float) -> str:
    if math.isnan(value):
        return "given"
    return "< 1e-12" if value < 1e-12 else f"{value:.2g}"


def _movers(result: Findings, size: Size) -> str:
    each = zip(size.movers[:_MOST_MOVERS], size.jumps, strict=False)
    names = [
        f"{'panel ' * (result.source.names is None)}{str(plain(result.panel_names[panel]))[:24]} "
        f"{'up' if jump > 0 else 'down'} {abs(jump):.3g}"
        for panel, jump in each
    ]
    return ", ".join(names) + " (this panel alone)" * (result.n_panels > 1 and size.is_alone)


def _rows(result: Findings) -> list[list[str]]:
    changes = np.flatnonzero(~result.is_boundary)
    sets = result.confidence_sets
    shown = changes[:_MOST_LISTED]
    columns = {"change": [str(result.change_points[i]) for i in shown]}
    if result.source.labels is not None:
        columns["label"] = [str(plain(result.labels[i])) for i in shown]
    if sets is not None and result.p_values is not None:
        title = f"{100 * result.request.confidence:g}% set"
        columns[title] = [set_as_text(result, sets[i], _MOST_RUNS) for i in shown]
        columns["p-value"] = [_p(result.p_values[i]) for i in shown]
        if result.has_effects:
            columns["panels changed"] = [f"{result.effects.changed[i].sum():,}" for i in shown]
    if result.has_effects and len(shown):
        each = sizes(result, shown)
        columns["size"] = [f"{x.typical:.2g} sd" if x.typical < 100 else "> 100 sd" for x in each]
        columns["moved most"] = [_movers(result, size) for size in each]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))] if len(changes) else []


def headline(result: Findings) -> str:
    if result.method == "given":
        return f"The given segments of {result.n_panels:,} samples"
    count = int(np.sum(~result.is_boundary))
    change = result.request.subject
    kind = f" of {change}" * (change != "mean")
    return (
        f"{count or 'No'} common change{'s' * (count > 1)}{kind} in "
        f"{result.n_positions:,} positions x {result.n_panels:,} panels (method {result.method})"
    )


def _place(result: Findings, row: int) -> str:
    return str(row) + (f" ({plain(result.row_labels[row])})" * (result.source.labels is not None))


def _background(result: Findings) -> list[str]:
    """Return lines on what was fitted besides the changes."""
    estimate = result.estimate
    names = result.covariate_names
    terms = ["a common trend" if result.n_panels > 1 else "a trend"] * estimate.trend
    for period in estimate.periods:
        length = f"{period:g} {'rows' if result.request.times is None else 'steps'}"
        tick = result.request.tick
        terms.append(f"a season of {length}" + (f" ({spoken(period * tick)})" if tick else ""))
    terms += [f"the covariate{'s' * (len(names) > 1)} {listing(names)}"] * bool(names)
    lines = [f"Also fitted: {'; '.join(terms)}"] * bool(terms)
    rows = estimate.outlier_rows
    if len(rows):
        more = f" and {len(rows) - _MOST_OUTLIERS} more" * (len(rows) > _MOST_OUTLIERS)
        shown = ", ".join(_place(result, row) for row in rows[:_MOST_OUTLIERS])
        lines.append(f"Outlier rows, where the panels leave and come straight back: {shown}{more}")
    return lines


def own_headline(result: Findings) -> str:
    changes = result.own_changes
    places = len(np.unique(changes.change_point))
    if not places:
        return "Panels' own changes: none"
    return (
        f"Panels' own changes: {len(changes.panel):,} at {places:,} place{'s' * (places > 1)}, "
        f"in {len(np.unique(changes.panel)):,} of {len(result.panel_names):,} panels"
    )


def _own(result: Findings) -> list[str]:
    """Return lines on the panels' own changes, with the places that most of them share."""
    if result.profiles is None:
        return []
    changes = result.own_changes
    lines = [own_headline(result)]
    places, counts = np.unique(changes.change_point, return_counts=True)
    for i in np.sort(np.argsort(-counts, kind="stable")[:_MOST_SHARED]):
        names = [
            plain(result.panel_names[p]) for p in changes.panel[changes.change_point == places[i]]
        ]
        lines.append(f"  {_place(result, places[i])} in {listing(names, 3)}")
    more = len(places) - _MOST_SHARED
    if more > 0:
        lines.append(f'  and {more:,} more places, which the table "carriers" lists')
    return lines


def _unattributed(result: Findings) -> list[str]:
    if result.p_values is None or not result.has_effects:
        return []
    silent = (result.p_values <= result.request.alpha) & ~result.effects.changed.any(axis=1)
    return [
        f"at {listing(result.change_points[silent].tolist()).replace(chr(39), '')} no panel is "
        "significant alone: the evidence is spread over many panels, or over too few rows"
    ] * bool(silent.any())


def _advice(result: Findings) -> list[str]:
    if result.p_values is None or result.profiles or not result.has_effects or result.n_panels < 3:
        return []
    few = result.effects.changed[~result.is_boundary].sum(axis=1) <= max(result.n_panels / 10, 1)
    text = "single panels have changes of their own; per_panel=True (--per-panel) finds them"
    return [text] * bool(few.sum() >= max(len(few) / 2, 3) and result.request.subject == "mean")


def as_text(result: Findings) -> str:
    count = int(np.sum(~result.is_boundary))
    lines = [headline(result)]
    rows = _rows(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if count > _MOST_LISTED:
        lines.append(f"  and {count - _MOST_LISTED} more, which the JSON and the tables list")
    p_value = result.estimate.p_value
    if p_value is not None:
        lines.append(f"p-value of no common change: {_p(p_value)}")
        drift = result.estimate.drift_p_value or 0
        if p_value <= result.request.alpha < drift:
            lines.append(
                f"The {result.request.subject} moved, but a faint drift could look the same "
                f"(p-value {_p(drift)})"
            )
        candidate = result.estimate.candidate
        if candidate is not None:
            lines.append(f"Strongest candidate: {_place(result, candidate)}, p-value {_p(p_value)}")
    lines += _own(result) + _background(result)
    if result.estimate.penalty is not None:
        lines.append(f"Penalty: {result.estimate.penalty:.6g}")
    if result.estimate.noise:
        lines.append(f"Noise: {result.estimate.noise}")
    lines += [f"Note: {note}" for note in (*result.notes, *_unattributed(result), *_advice(result))]
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line) for line in lines)
