"""Tables whose rows or columns lie along chromosomes."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxseg._input.options import option
from jaxseg._input.panel import Genome, Panel, bare, listing
from jaxseg._input.tables.hints import reduced
from jaxseg._input.tables.table import Table, groups

_AFTER_AUTOSOMES = {"x": 1, "y": 2, "mt": 3}
_UNITS = ("", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix")
_ROMAN = [tens + units for tens in ("", "x", "xx") for units in _UNITS]
_PLAIN = r"(\d\d?[LR]?|[IVX]+|[YM]|MT|Mito|MtDNA)$"  # names without "chr"
_PREFIXED = r"(?i)^chr([\d_]|[xymzw]$|mt$|un|[ivx]+$)[\w.]*$"
_LOCI = (
    r"(?i)^(chr[\w.]+?):([\d,]+)(?:(?:[-–_]|\.\.)([\d,]+))?(?::?[-+*])?$",
    r"(?i)^(chr[a-z\d]+)[-_.](\d+)(?:[-_.](\d+))?$",
    r"(?i)^(\d\d?|[xym]|mt):([\d,]+)[-–]([\d,]+)$",
    r"(?i)^(\d\d?|[xym]|mt):(\d{3,})()$",
)
SEGMENTED = {"segmean", "segmentmean", "segmedianlogr", "meanlog2copyratio"}
_GC = re.compile("(pct|percent)?gc(content|pct|percent|perc|frac|fraction|ratio)?")
_MAPPABILITY = re.compile("[ub]?map|mapp?ability|mapscore")
_GENE = re.compile("(hugo|hgnc)symbol|genes?(name|symbol)?")
_BAF = re.compile("baf|ballelefreq(uency)?")
_OF_THE_BIN = re.compile("map|mappability|width|length|bases|blacklist|valid|ideal|rmask|strand")
# The signal in one sample's file, best first, and what its tools write beside that.
_SIGNALS = (
    "log2|log2copyratio|log2ratio|log2tnratiocorrected",
    ".*(logrratio|logr|lrr)",
    "copy|ratio",
    "(mean|average|avg)(coverage|depth)",
    "counts?|reads|readcount|depth|coverage",
)
_BESIDE = re.compile(
    ".*(depth|weight|spread|reads|counts?|corgc|cormap|state|baf|ballelefreq|copynumber|status)|[xyr]"
    r"|(min|max|median|normali[sz]ed|subclone)(coverage|ratio|cn|population)|z|zscore|pct\d+x"
    r"|genotype|uncertaintyofgt"
)


class Sites(NamedTuple):
    """Where each row lies: 1-based and inclusive."""

    chromosome: pl.Series
    start: np.ndarray | None
    end: np.ndarray | None
    arm: pl.Series | None = None
    gene: pl.Series | None = None

    def places(self) -> np.ndarray:
        """Return each row's rank along the genome."""
        codes, rows = groups(self.chromosome)
        names = self.chromosome.gather(rows).to_list()
        roman = bool({"i", "ii", "iii", "iv", "v"} & set(map(bare, names)))
        rank = np.argsort(sorted(range(len(names)), key=lambda i: _natural(names[i], roman)))[codes]
        within = np.arange(len(rank)) if self.start is None else self.start
        keys = pl.Series(rank * (within.max() + 1) + within)
        return keys.rank("dense").to_numpy().astype(int) - 1

    def genome(self, rows: np.ndarray) -> Genome:
        names = self.chromosome.gather(rows)
        parts = [names] if self.arm is None else [names, self.arm.gather(rows)]
        start, end = (None if x is None else x[rows] for x in (self.start, self.end))
        codes, first = groups(names)
        breaks = np.flatnonzero(np.diff(groups(*parts)[0] if parts[1:] else codes)) + 1
        gene = None if self.gene is None else self.gene.gather(rows).fill_null("").to_numpy()
        arm = None if self.arm is None else self.arm.gather(rows).fill_null("").to_numpy()
        return Genome(names.gather(first).to_numpy()[codes], start, end, breaks, gene, arm)


def _natural(name: str, roman: bool) -> tuple[Any, ...]:
    """Order numbered chromosomes and a fly's arms first, then X, Y and MT, then the rest."""
    key = str(_ROMAN.index(bare(name))) if roman and bare(name) in _ROMAN else bare(name)
    group = 0 if re.fullmatch(r"\d+[a-z]?", key) else _AFTER_AUTOSOMES.get(key, 4)
    return group, re.sub(r"\d+", lambda digits: digits[0].zfill(20), key), name


def sites(
    names: pl.Series, start: np.ndarray | None, end: np.ndarray | None, zero_based: bool | None
) -> Sites:
    """Write "chr1", "1" and "1.0" alike, and count from 1. Bins may show their own base."""
    first: dict[str, str] = {}
    codes, rows = groups(names)
    distinct = names.gather(rows).str.replace(r"^(\d+)\.0$", "$1")
    names = pl.Series([first.setdefault(bare(n), n) for n in distinct]).gather(codes)
    if start is None:
        return Sites(names, None, None)
    if zero_based is None and end is not None:
        abutting = (start[1:] == end[:-1]) & (start[1:] % 10 == 0) & (end[1:] > start[1:])
        zero_based = bool(np.any((start == 0) & (end > 0)) or 2 * abutting.sum() >= len(start))
    start = start.astype(np.int64) + bool(zero_based)
    return Sites(names, start, start if end is None else np.maximum(end.astype(np.int64), start))


def loci(labels: pl.Series) -> Sites | None:
    """Read labels such as chr1:1-100, if all are."""
    for pattern in (pattern for pattern in _LOCI if re.match(pattern, labels[0] or "")):
        if labels.str.contains(pattern).fill_null(False).all():
            names, *bases = labels.str.extract_groups(pattern).struct.unnest()
            start, end = (x.str.replace_all(",", "").cast(pl.Float64, strict=False) for x in bases)
            if (start < 1e12).fill_null(False).all():
                return sites(names, start.to_numpy(), end.fill_null(start).to_numpy(), None)
    return None


def _are_bases(table: Table, column: int, chromosome: int) -> bool:
    """Say whether a column holds large whole numbers that are no counts."""
    if column >= len(table.columns) - 1 or not table.is_whole(column):
        return False
    x = table.numbers[:, column]
    same = np.diff(table.groups([chromosome])[0]) == 0
    rising = same.sum() >= 4 and np.mean(np.diff(x)[same] > 0) > 0.9
    return bool(np.mean(x > 1000) > 0.5 and (rising or not table.is_whole(table.columns[-1])))


def _is_chromosome(table: Table, column: int) -> bool:
    if column + 2 >= len(table.columns) + table.is_text[column]:
        return False
    if not table.has_stray[column] and not table.is_whole(column):
        return False
    names = table.text(column)
    if not re.match(f"(?i)chr|{_PLAIN}", names[0] or ""):
        return False
    names = names.unique()
    if table.is_text[column] and names.str.contains(_PREFIXED).all():
        return True
    if not (names.str.contains(f"^{_PLAIN}").all() and _are_bases(table, column + 1, column)):
        return False
    # Plain numbers could be panels, unless X is among them or each row has a start and an end.
    start, end = table.numbers[:, column + 1 : column + 3].T
    binned = _are_bases(table, column + 2, column) and np.all(end > start)
    return bool(binned or ("X" in names and "1" in names) or "chr" in table.name(column).lower())


def columns(table: Table, hinted: dict[str, list[int]], given: list[int]) -> dict[str, int]:
    """Return the columns that place a row in the genome, by role: none without a chromosome."""
    declared = table.site and len(table.columns) > max(*table.site, len(table.site))
    if declared and not hinted["chromosome"]:
        return dict(zip(("chromosome", "start", "end"), table.site, strict=False))
    leading = table.columns[:4]
    chromosome = hinted["chromosome"] or [c for c in leading if _is_chromosome(table, c)]
    located = {"chromosome": chromosome[0]} if chromosome else {}
    if chromosome:
        named = hinted | {"start": hinted["start"] or hinted["place"]}
        located |= {role: named[role][0] for role in ("start", "end", "arm") if named[role]}
        located |= dict(zip(("start", "end"), given, strict=False))
        if "start" not in located and _are_bases(table, chromosome[0] + 1, chromosome[0]):
            located["start"] = chromosome[0] + 1
        after = located.get("start", len(table.columns)) + 1
        if "end" not in located and _are_bases(table, after, chromosome[0]):
            lengths = table.numbers[:, after] - table.numbers[:, after - 1]
            located |= {} if np.mean(lengths < 0) > 0.01 else {"end": after}
    if "start" not in located:
        for column in given[:1] or leading:
            if table.is_text[column] and loci(table.text(column).head(20)):
                return {"locus": column}
    return located


def locate(table: Table, located: dict[str, int]) -> tuple[Table, Sites]:
    """Return the table without its unplaced rows, and the sites of the others."""
    column = located.get("locus")
    if column is not None:
        cells = table.text(column)
        placed = loci(cells)
        if placed is None:
            odd = ~cells.str.contains("|".join(_LOCI)).fill_null(False).to_numpy()
            table.refuse(column, odd if odd.any() else ~odd, "a locus written like the others")
        assert placed is not None
        return table, placed
    bases = [located[role] for role in ("start", "end") if role in located]
    for column in bases:
        x = table.numbers[:, column]
        odd = (np.floor(x) < x) | (x < 0) | (x > 1e12)
        if table.has_stray[column]:
            words = table.text(column).str.contains(r"(?i)[^na/.-]").fill_null(False)
            odd |= np.isnan(x) & words.to_numpy()
        table.refuse(column, odd, "a position in base pairs")
    kept = (table.text(located["chromosome"]).fill_null("NA") != "NA").to_numpy()
    kept = kept & ~np.isnan(table.numbers[:, bases]).any(axis=1)
    if not kept.all():
        if not kept.any():
            raise ValueError("no row has both a chromosome and a position")
        table.notes.append(f"dropped {np.sum(~kept)} rows without a chromosome or position")
        table = table.take(np.flatnonzero(kept))
    start, end = (table.numbers[:, located[r]] if r in located else None for r in ("start", "end"))
    is_bed = "start" in located and reduced(table.name(located["start"])) == "chromstart"
    placed = sites(table.text(located["chromosome"]), start, end, is_bed or table.zero_based)
    return table, placed._replace(arm=table.text(located["arm"]) if "arm" in located else None)


def refuse_segments(table: Table) -> None:
    if len(table.columns) < 30 and SEGMENTED & {reduced(name) for name in table.names or ()}:
        raise ValueError(SEGMENTS)


def refuse_allele_counts(table: Table, columns: list[int]) -> None:
    """A pileup has several counts for each sample, which would pass for as many samples."""
    has_alleles = {"ref", "alt"} <= {reduced(name) for name in table.names or ()}
    if (
        has_alleles
        and len(columns) > 1
        and all(map(table.is_whole, columns))
        and table.numbers[:, columns].max() > 2
    ):
        raise ValueError(
            "the file holds counts of each allele, several for each sample; give log ratios and "
            f"B-allele frequencies, or name the columns to segment with {option('value', 'COLUMN')}"
        )


SEGMENTS = (
    "the file holds segments, which are a result; give the bins that they were made from, pass "
    f"it to segment as a .seg file, or name a column with {option('value', 'COLUMN')}"
)


def bias_columns(table: Table, columns: list[int]) -> dict[str, int]:
    """Return the columns of GC content and of mappability, by those names."""
    biases: dict[str, int] = {}
    for column in columns:
        heading = table.name(column).lower()
        if "g" in heading or "map" in heading:
            x = table.numbers[:, column]
            is_share = not np.any((x > 100) | ((x < 0) & (x != -1)))  # HMMcopy's -1 is unknown
            name = bias_name(heading)
            if is_share and name:
                biases.setdefault(name, column)
    return biases


def bias_name(heading: str) -> str | None:
    if _GC.fullmatch(reduced(heading)):
        return "gc"
    return "mappability" if _MAPPABILITY.fullmatch(reduced(heading)) else None


def gene_column(table: Table, columns: list[int]) -> int | None:
    return next((c for c in columns if _GENE.fullmatch(reduced(table.name(c)))), None)


def baf_columns(table: Table, columns: list[int]) -> list[int]:
    """Return the columns of B-allele frequencies, unless there are no others."""
    headings = {c: table.name(c).lower() for c in columns}
    named = [c for c, x in headings.items() if "b" in x and _BAF.search(reduced(x))]
    fractions = [c for c in named if not np.any(np.abs(table.numbers[:, c] - 0.5) > 0.75)]
    return fractions if len(fractions) < len(columns) else []


def paired(table: Table, signals: list[int], baf: list[int]) -> list[int]:
    """Return each signal's column of frequencies: by the sample's name, or else in order."""
    stems = {_BAF.sub("", reduced(table.name(c))): c for c in baf}
    sample_names = [
        re.sub("log2(ratio)?|logr(ratio)?|lrr", "", reduced(table.name(c))) for c in signals
    ]
    if len(set(sample_names)) == len(sample_names) and set(sample_names) <= set(stems):
        return [stems[name] for name in sample_names]
    return baf if len(baf) == len(signals) else []


def samples(table: Table, placed: Sites, columns: list[int]) -> tuple[list[int], int | None]:
    """Return those columns that hold a sample's signal, and the column of their weights."""
    names = {c: reduced(table.name(c)) for c in columns}
    kept = [c for c in columns if not _OF_THE_BIN.fullmatch(names[c])]
    same = np.flatnonzero(np.diff(groups(placed.chromosome[:200])[0]) == 0)
    if placed.start is not None and placed.end is not None and len(same) >= 3:
        # A position along the whole genome takes the same steps as that along a chromosome.
        steps = np.diff(table.numbers[:201, kept], axis=0)[same]
        base_steps = np.sort(
            [np.diff(placed.start[:201])[same], np.diff(placed.end[:201])[same]], axis=0
        )
        follows = np.all(
            (steps >= base_steps[0, :, None] - 1) & (steps <= base_steps[1, :, None] + 1), axis=0
        )
        if np.median(np.abs(base_steps)) > 10:
            kept = np.array(kept, int)[~follows].tolist()
    for pattern in map(re.compile, _SIGNALS):
        signals = [c for c in kept if pattern.fullmatch(names[c])]
        rest = (names[c] for c in set(kept) - set(signals))
        if signals and (table.is_sample or all(map(_BESIDE.fullmatch, rest))):
            weight = next((c for c in kept if names[c] == "weight"), None)
            return signals, weight if len(signals) == 1 else None
    return kept or columns, None


def finished(panel: Panel, centromeres: Mapping[str, int] | None, apart: bool) -> Panel:
    """Label the rows, and split the chromosomes at their centromeres, or else not at all."""
    genome = panel.genome
    if genome is None:
        if centromeres is not None:
            raise ValueError("arms need a column named chromosome and one named position")
        return panel
    names = pl.Series(genome.chromosome.tolist())
    start = genome.start
    breaks = genome.breaks
    codes, rows = groups(names)
    if centromeres is not None:
        distinct = genome.chromosome[rows].tolist()
        if start is None or not centromeres.keys() & set(map(bare, distinct)):
            raise ValueError(
                f"arms must give a position on some of the chromosomes {listing(distinct)}, and "
                "the data must have positions"
            )
        beyond = start > np.array([centromeres.get(bare(name), 0) for name in distinct])[codes]
        breaks = np.flatnonzero(np.diff(2 * codes + beyond)) + 1
        is_known = np.array([bare(name) in centromeres for name in distinct])[codes]
        genome = dataclasses.replace(genome, arm=np.select([~is_known, beyond], ["", "q"], "p"))
    count = f"{len(rows)} chromosome" + "s" * (len(rows) > 1)
    arms = len(breaks) >= len(rows)
    note = f"{count}, each {'arm ' * arms}segmented on its own"
    labels = (names if start is None else names + ":" + pl.Series(start).cast(str)).to_list()
    if not apart:
        return dataclasses.replace(panel, labels=labels, genome=None)
    genome = dataclasses.replace(genome, breaks=breaks)
    return dataclasses.replace(panel, labels=labels, genome=genome, notes=(*panel.notes, note))
