"""Tables whose rows lie along chromosomes, and CNVkit's files of one sample each."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxseg._input.options import ReadOptions, option
from jaxseg._input.panel import Genome, Panel, listing
from jaxseg._input.tables import numbers, text
from jaxseg._input.tables.table import Table, role_of

_AFTER_AUTOSOMES = {"x": 1, "y": 2, "m": 3, "mt": 3}


class Sites(NamedTuple):
    chromosome: np.ndarray
    start: np.ndarray | None
    end: np.ndarray | None
    arm: np.ndarray | None

    def take(self, rows: np.ndarray) -> "Sites":
        return Sites(self.chromosome[rows], *(None if x is None else x[rows] for x in self[1:]))


def _bare(name: Any) -> str:
    return re.sub(r"^chr(om(osome)?)?_?", "", str(name).lower())


def _natural(name: str) -> tuple[Any, ...]:
    bare = _bare(name)
    group = 0 if bare.isdecimal() else _AFTER_AUTOSOMES.get(bare, 4)
    return group, re.sub(r"\d+", lambda digits: digits[0].zfill(20), bare), name


def _one_spelling(names: pl.Series) -> pl.Series:
    """Write "chr1" and "1" alike, as whichever comes first."""
    first: dict[str, str] = {}
    distinct = names.drop_nulls().unique(maintain_order=True)
    return names.replace(distinct, [first.setdefault(_bare(name), name) for name in distinct])


def columns(table: Table, roles: dict[str, list[int]], options: ReadOptions) -> dict[str, int]:
    """Return the columns that place a row in the genome, by role: none without a chromosome."""
    if table.is_bed and len(table.is_text) > 3:
        return {"chromosome": 0, "start": 1, "end": 2}
    chromosome = roles["chromosome"] or [
        c
        for c in np.flatnonzero(table.is_text[:4]).tolist()
        if table.text(c).str.contains(r"(?i)^chr[\w.]+$").all()
    ]
    if not chromosome:
        if options.arms is not None:
            raise ValueError("arms need a column named chromosome and one named position")
        return {}
    found = {"chromosome": chromosome[0]} | {
        r: roles[r][0] for r in ("start", "end", "arm") if roles[r]
    }
    found |= dict(zip(("start", "end"), table.find(options.position), strict=False))
    # Coordinates under another heading: large whole numbers straight after the chromosome.
    for role, after in (("start", "chromosome"), ("end", "start")):
        column = found.get(after, len(table.is_text)) + 1
        if role not in found and column < table.numbers.shape[1] - 1:
            x = table.numbers[:, column][~np.isnan(table.numbers[:, column])]
            if (
                len(x)
                and np.all(x % 1 == 0)
                and np.median(x) > 1000
                and np.any(table.numbers[:, -1] % 1 > 0)
            ):
                found[role] = column
    return found


def locate(table: Table, found: dict[str, int]) -> tuple[Table, Sites, np.ndarray]:
    """Return the table without unplaced rows, their sites, and each row's rank along the genome."""
    placing = [found[role] for role in ("start", "end") if role in found]
    for column in placing:
        x, cells = table.numbers[:, column], table.text(column)
        odd = (
            (x % 1 > 0)
            | (x < 0)
            | np.isinf(x)
            | (np.isnan(x) & cells.str.contains(r"(?i)[^na/.-]").fill_null(False).to_numpy())
        )
        if odd.any():
            row = int(odd.argmax())
            raise ValueError(
                f"{table.where(row)}, column {table.name(column)!r}: {cells[row]!r} is not a "
                f"position in base pairs; mend it, or set {option('ignore', table.name(column))}"
            )
    names = table.text(found["chromosome"])
    placed = ~names.fill_null("NA").is_in(["NA"]).to_numpy() & ~np.isnan(
        table.numbers[:, placing]
    ).any(axis=1)
    if not placed.all():
        if not placed.any():
            raise ValueError("no row has both a chromosome and a position")
        table.notes.append(f"dropped {np.sum(~placed)} rows without a chromosome or position")
        rows, whole = np.flatnonzero(placed), table
        table = dataclasses.replace(
            whole,
            numbers=whole.numbers[rows],
            text=lambda column: whole.text(column).gather(rows),
            where=lambda row: whole.where(rows[row]),
            objects=None,
        )
        names = names.gather(rows)
    names = _one_spelling(names)
    ordered = sorted(names.unique(), key=_natural)
    rank = names.replace_strict(ordered, range(len(ordered))).to_numpy()
    start, end = (
        table.numbers[:, found[r]].astype(np.int64) if r in found else None
        for r in ("start", "end")
    )
    if start is not None and (
        table.is_bed or table.name(found["start"]).lower() == "chromstart"  # BED's own name
    ):
        start = start + 1
    if start is None:
        end, keys = None, [np.arange(len(rank)), rank]
    else:
        end = start if end is None else np.maximum(end, start)
        keys = [start, rank]
    order = np.lexsort(keys)
    place = np.empty(len(rank), int)
    place[order] = np.cumsum(
        np.any([np.diff(key[order], prepend=key[order[0]]) != 0 for key in keys], axis=0)
    )
    arm = table.text(found["arm"]).fill_null("").to_numpy() if "arm" in found else None
    return table, Sites(names.to_numpy(), start, end, arm), place


def _centromeres(arms: Any) -> dict[str, int]:
    """Read the last base of each p arm from a mapping, a two-column file or UCSC's cytoBand."""
    if isinstance(arms, Mapping):
        return {_bare(name): int(position) for name, position in arms.items()}
    rows = text.split(text.load(arms), ReadOptions(), [])
    cells, starts = rows.cells.str.strip_chars(), np.cumsum(rows.lengths) - rows.lengths
    values = numbers.parse(cells, rows.separator, None, ())[0]
    found: dict[str, int] = {}
    for start, length, line in zip(starts.tolist(), rows.lengths, rows.lines, strict=True):
        row = cells.slice(start, length).to_list()
        if len(row) < 2 or not any(row) or role_of(row[0]) == "chromosome":
            continue
        if not np.isfinite(position := values[start + 1]):
            raise ValueError(
                f"{arms}, line {line}: {row[1]!r} is not a position in base pairs; "
                "each line must start with a chromosome and a position"
            )
        if len(row) < 4 or row[3].startswith("q"):
            found[_bare(row[0])] = int(min(position, found.get(_bare(row[0]), position)))
    return found


def panel(
    values: np.ndarray, names: Any, sites: Sites, options: ReadOptions, notes: list[str]
) -> Panel:
    chromosome, start, end, arm = sites
    if options.arms is not None:
        centromeres = _centromeres(options.arms)
        distinct, index = np.unique(chromosome, return_inverse=True)
        if start is None or not centromeres.keys() & set(map(_bare, distinct)):
            raise ValueError(
                "arms must give a position on some of the chromosomes "
                f"{listing(distinct.tolist())}, and the data must have positions"
            )
        arm = start > np.array([centromeres.get(_bare(name), 0) for name in distinct])[index]
    opens = chromosome[1:] != chromosome[:-1]
    if options.chromosomes:
        notes.append(
            f"{opens.sum() + 1} chromosomes, each {'' if arm is None else 'arm '}segmented on its "
            "own"
        )
        opens = opens if arm is None else opens | (arm[1:] != arm[:-1])
    labels = (
        chromosome.tolist()
        if start is None
        else [f"{c}:{s}" for c, s in zip(chromosome, start, strict=True)]
    )
    genome = (
        Genome(chromosome, start, end, np.flatnonzero(opens) + 1) if options.chromosomes else None
    )
    return Panel(values, labels, names, genome, tuple(notes))


def join_samples(paths: Sequence[Path], tables: Sequence[Table]) -> tuple[pl.DataFrame, list[str]]:
    """Join CNVkit .cnr files on their bins, whose starts are 0-based. Also name the samples."""
    names = [re.sub(r"(?i)\.cnr(\.gz)?$", "", path.name) for path in paths]
    names = names if len(set(names)) == len(names) else [str(path) for path in paths]
    site, bins = ["chromosome", "start", "end"], []
    for sample, (path, table) in enumerate(zip(paths, tables, strict=True)):
        try:
            chromosome, *rest = table.find([*site, "log2"])
        except ValueError as error:
            raise ValueError(
                f"{path} is not a CNVkit .cnr file, and other tables are read singly: {error}"
            ) from None
        table.require_numbers(rest, (), f"{path}: ")
        start, end, log2 = table.numbers[:, rest].T
        frame = pl.DataFrame(
            {"chromosome": table.text(chromosome), "start": start + 1, "end": end, "log2": log2}
        )
        bins.append(frame.with_columns(sample=sample, copy=pl.int_range(pl.len()).over(site)))
    rows = pl.concat(bins)
    rows = rows.with_columns(_one_spelling(rows["chromosome"]))
    rows = rows.with_columns(row=pl.struct(*site, "copy").rank("dense") - 1)
    values = np.full((rows["row"].n_unique(), len(paths)), np.nan)
    values[rows["row"].to_numpy(), rows["sample"].to_numpy()] = rows["log2"].to_numpy()
    sites = rows.unique("row").sort("row").select(site)
    return sites.hstack(pl.DataFrame(values, orient="row")), names
