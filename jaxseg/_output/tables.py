"""A result as tidy frames."""

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
import polars as pl

from jaxseg._genomics.calls import Calls
from jaxseg._output import calls, coordinates, samples
from jaxseg._output.choices import Table
from jaxseg._output.findings import Findings
from jaxseg._output.report import plain, set_as_text
from jaxseg._runtime import checks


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
    sets = result.confidence_sets
    if sets is not None:
        columns |= {
            "earliest": np.array([x[0] for x in sets], int),
            "latest": np.array([x[-1] for x in sets], int),
            "p_value": result.p_values,
        }
        if result.has_effects:
            columns["n_changed"] = result.effects.changed.sum(axis=1)
            low, high = result.mean_jump_intervals.T
            columns |= {
                "mean_jump": result.effects.mean.jumps,
                "mean_jump_low": low,
                "mean_jump_high": high,
            }
        columns["confidence_set"] = pl.Series(
            [set_as_text(result, x) for x in sets], dtype=pl.String
        )
    return pl.DataFrame(columns, nan_to_null=True)


def _places(result: Findings, each: Sequence[np.ndarray]) -> dict[str, Any]:
    """Return the columns that place the segments between each set of edges, one after another."""
    first = np.concatenate([x[:-1] for x in each])
    stop = np.concatenate([x[1:] for x in each])
    genome = result.source.genome
    if genome is None:
        ends = {"first": _labels(result, first), "last": _labels(result, stop - 1)}
        return {"start": first, "stop": stop} | ends
    placed = (coordinates.of_segments(genome, edges) for edges in each)
    names, start, end = map(np.concatenate, zip(*placed, strict=True))
    return {"chromosome": names.tolist(), "start": start, "end": end, "n_probes": stop - first}


def frequency(result: Findings, threshold: float | None) -> pl.DataFrame:
    edges, gained, lost = calls.shares(result, threshold)
    columns = _places(result, [edges]) | {"gained": gained, "lost": lost}
    return pl.DataFrame(columns, nan_to_null=True)


def segments(result: Findings, threshold: float | None) -> pl.DataFrame:
    if result.source.genome is None:
        return pl.DataFrame(_places(result, [result.edges]))
    return frequency(result, threshold)


def own_segments(result: Findings, threshold: float | None, names: pl.Series) -> pl.DataFrame:
    """Return a row for each panel and each segment of its own in which it has a value."""
    profiles = result.profiles or []
    panel = np.repeat(np.arange(len(profiles)), [len(profile.means) for profile in profiles])
    counts = np.concatenate([profile.counts for profile in profiles])
    columns = {"panel": names.gather(panel)} | _places(
        result, [profile.edges for profile in profiles]
    )
    columns["n_probes" if result.source.genome else "n_values"] = counts
    columns["mean"] = np.concatenate([profile.means for profile in profiles])
    if result.calls:
        signs = [calls.of(result, panel, threshold)[1] for panel in range(len(profiles))]
        columns["call"] = calls.words(np.concatenate(signs))
    imbalances = [profile.imbalance.values for profile in profiles if profile.imbalance]
    if imbalances:
        columns["allelic_imbalance"] = pl.Series(np.concatenate(imbalances), nan_to_null=True)
    if result.calls:
        columns["standard_error"] = _joined(profiles, "errors")
        columns |= _copy_numbers(result.calls, bool(imbalances))
    return pl.DataFrame(columns).filter(counts > 0)


def _joined(each: Sequence[Any], field: str) -> pl.Series:
    return pl.Series(np.concatenate([getattr(x, field) for x in each]), nan_to_null=True)


def _copy_numbers(each: Sequence[Calls], has_alleles: bool) -> dict[str, pl.Series]:
    copies = _joined(each, "copies").cast(pl.Int64)
    minor = _joined(each, "minor").cast(pl.Int64)
    return {
        "p_value": _joined(each, "p_values"),
        "copy_number": copies,
        **({"major": copies - minor, "minor": minor} if has_alleles else {}),
        "amplified": _joined(each, "is_amplified"),
        "deep_deletion": _joined(each, "is_deep_deletion"),
    }


def corrected(result: Findings) -> pl.DataFrame:
    """Return the signal that was segmented, as a table that can be read again."""
    genome = coordinates.genome_of(result)
    if not result.source.repeatable:
        raise ValueError("this result no longer has its data; export it where it is segmented")
    start, end = coordinates.of_rows(genome)
    frame = pl.DataFrame({"chromosome": genome.chromosome.tolist(), "start": start, "end": end})
    values = result.source.load(2, "the corrected signal")
    names = distinct_names(result, frame.columns)
    return frame.hstack(pl.DataFrame(values, names, orient="row", nan_to_null=True))


def distinct_names(result: Findings, taken: Sequence[str] = ()) -> list[str]:
    """Return the panels' names as text, numbering any that would repeat."""
    seen = dict.fromkeys(taken)
    for name in (str(plain(name)) for name in result.panel_names):
        unique = name
        copy = 1
        while unique in seen:
            copy = copy + 1
            unique = f"{name}.{(copy)}"
        seen[unique] = None
    return list(seen)[len(taken) :]


def means(result: Findings, threshold: float | None) -> pl.DataFrame:
    frame = segments(result, threshold)
    values = pl.DataFrame(
        result.effects.means, distinct_names(result, frame.columns), orient="row", nan_to_null=True
    )
    return frame.hstack(values)


def panels(result: Findings) -> pl.DataFrame:
    k = len(result.change_points)
    d = result.effects.means.shape[1]
    change, panel = np.divmod(np.arange(k * d), d)
    columns = {
        "change_point": result.change_points[change],
        "label": _labels(result, result.change_points).gather(change),
        "panel": _series(result.panel_names).gather(panel),
        "before": result.effects.estimates[:-1].ravel(),
        "after": result.effects.estimates[1:].ravel(),
        "jump": result.effects.jumps.ravel(),
    }
    if result.is_tested:
        columns |= {
            "p_value": result.effects.p_values.ravel(),
            "changed": result.effects.changed.ravel(),
            "jump_error": result.effects.jump_errors.ravel(),
        }
    return pl.DataFrame(columns, nan_to_null=True)


def own_changes(result: Findings) -> pl.DataFrame:
    changed = result.own_changes
    columns = {
        "change_point": changed.change_point,
        "label": _labels(result, changed.change_point),
        "panel": _series(result.panel_names).gather(changed.panel),
        "before": changed.before,
        "after": changed.after,
        "jump": changed.after - changed.before,
    }
    return pl.DataFrame(columns, nan_to_null=True)


def carriers(result: Findings) -> pl.DataFrame:
    names = pl.Series(distinct_names(result)).gather(result.own_changes.panel)
    return (
        own_changes(result)
        .with_columns(panel=names)
        .group_by("change_point", "label", maintain_order=True)
        .agg(
            n_carriers=pl.len().cast(pl.Int64),
            n_up=(pl.col("jump") > 0).sum().cast(pl.Int64),
            n_down=(pl.col("jump") < 0).sum().cast(pl.Int64),
            carriers=pl.col("panel").str.join(";"),
        )
    )


def _of_cohort(result: Findings, table: str, threshold: float | None) -> pl.DataFrame:
    from jaxseg._output import clones, recurrence  # SciPy is slow to import

    if table == "regions":
        return recurrence.region_table(result, threshold, distinct_names(result))
    numbers = clones.numbers_of(result)
    if table == "clones":
        return pl.DataFrame({"panel": _series(result.panel_names), "clone": numbers})
    return clones.consensus(result, numbers, threshold)


def frame(result: Findings, table: str, threshold: float | None) -> pl.DataFrame:
    checks.choice(table, "table", get_args(Table))
    match table:
        case "changes":
            return changes(result)
        case "carriers":
            return carriers(result)
        case "frequency":
            return frequency(result, threshold)
        case "corrected":
            return corrected(result)
        case "genes":
            return samples.gene_table(result, threshold, _series(result.panel_names))
        case "arms":
            return samples.arm_table(result, threshold, _series(result.panel_names))
        case "samples":
            return samples.sample_table(result, threshold, _series(result.panel_names))
        case "regions" | "clones" | "consensus":
            return _of_cohort(result, table, threshold)
        case "panels":
            return panels(result) if result.profiles is None else own_changes(result)
    if result.profiles is not None:
        return own_segments(result, threshold, _series(result.panel_names))
    return (segments if table == "segments" else means)(result, threshold)
