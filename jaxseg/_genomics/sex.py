"""Each sample's sex, and so the level of its X and Y that is neither gain nor loss."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxseg._core.means import segment_means
from jaxseg._genomics import bins
from jaxseg._genomics.baseline import Baseline
from jaxseg._input.panel import Genome, listing
from jaxseg._input.sources import Source

AUTOSOME, X, Y, PSEUDOAUTOSOMAL = range(4)
HALF = -0.35  # log2 ratios: arrays show one copy in two as about -0.45, and not as -1
ABSENT = -2.5
_HALF_OF_READS = -0.85
_DOUBLE = 0.6
_SPELLINGS = {"male": True, "m": True, "xy": True, "female": False, "f": False, "xx": False}
_FIRST_PAR = 2_781_479  # the last base of a human X's first pseudo-autosomal region, in GRCh38
_SECOND_PAR = {155_270_560: 154_931_044, 156_040_895: 155_701_383}  # its first, by X's length


class Karyotype(NamedTuple):
    kinds: np.ndarray  # of each row
    neutral: np.ndarray  # (kinds, d): the log2 ratio to the baseline, or NaN for a woman's Y
    is_male: np.ndarray
    notes: tuple[str, ...]


def _sex_chromosomes(rows: dict[str, np.ndarray], is_sex_given: bool) -> tuple[str, str]:
    """Return the names of X and Y: 23 and 24, unless more numbers speak of another species."""
    if rows.keys() & {"x", "y"} or "23" not in rows:
        return "x", "y"
    is_last = max(int(name) for name in rows if name.isdecimal()) <= 24
    is_long = len(rows["23"]) > 1.5 * len(rows.get("22", rows["23"]))
    return ("23", "24") if is_last or is_long or is_sex_given else ("x", "y")


def kinds_of_rows(genome: Genome, is_sex_given: bool) -> np.ndarray:
    rows = dict(bins.chromosomes(genome))
    kinds = np.zeros(len(genome.chromosome), np.int8)
    x, y = _sex_chromosomes(rows, is_sex_given)
    if not any(name[:1].isdigit() for name in rows.keys() - {x, y}):
        return kinds
    on_x, on_y = (rows.get(name, np.zeros(0, int)) for name in (x, y))
    kinds[on_x] = X
    kinds[on_y] = Y
    if len(on_x) and genome.start is not None and genome.end is not None:
        bases = genome.start[on_x]
        builds = [first for length, first in _SECOND_PAR.items() if 1e8 < bases.max() <= length]
        if builds:
            kinds[on_x[(genome.end[on_x] <= _FIRST_PAR) | (bases >= builds[0])]] = PSEUDOAUTOSOMAL
    return kinds


def _given(sex: Any, names: Sequence[Any]) -> dict[int, bool]:
    if sex is None:
        return {}
    if not isinstance(sex, Mapping):
        each = [sex] * len(names) if isinstance(sex, str) else list(sex)
        if len(each) != len(names):
            raise ValueError(f"sex has {len(each)} entries for {len(names)} samples; give one each")
        sex = dict(zip(names, each, strict=True))
    numbers = {str(name): panel for panel, name in enumerate(names)}
    unknown = [name for name in sex if str(name) not in numbers]
    if unknown:
        raise ValueError(f"sex names {listing(unknown)}, but the samples are {listing(names)}")
    wrong = [value for value in sex.values() if str(value).lower() not in _SPELLINGS]
    if wrong:
        raise ValueError(f'sex must be "male" or "female", got {wrong[0]!r}')
    return {numbers[str(name)]: _SPELLINGS[str(value).lower()] for name, value in sex.items()}


def _levels(block: np.ndarray, kinds: np.ndarray, is_log: bool) -> np.ndarray:
    """Return the quartiles of X, and the median of Y, as log2 ratios to the autosomes' median."""

    def quartiles(rows: np.ndarray) -> np.ndarray:
        if not len(rows):
            return np.full((3, block.shape[1]), np.nan)
        lengths = np.array([len(x) for x in np.array_split(rows, min(len(rows), 20))])
        means = np.sort(segment_means(block[rows].astype(float), lengths), axis=0)
        ranks = np.array([[0.25], [0.5], [0.75]]) * np.sum(means == means, axis=0)
        return np.take_along_axis(means, ranks.astype(int), axis=0)

    rest, x, y = (quartiles(np.flatnonzero(kinds == kind)) for kind in (AUTOSOME, X, Y))
    levels = np.vstack([x, y[1]])
    with np.errstate(all="ignore"):
        return levels - rest[1] if is_log else np.log2(np.maximum(levels / rest[1], 1e-3))


def _middle(levels: np.ndarray, otherwise: float) -> float:
    known = levels[~np.isnan(levels)]
    return float(np.median(known)) if len(known) else otherwise


def karyotype(source: Source, baseline: Baseline, sex: Any) -> Karyotype | None:
    """Infer what was not given. A man has one X, unless he has no Y, or as much Y as X."""
    names = range(source.d or 0) if source.names is None else source.names
    given = _given(sex, names)
    if source.genome is None or not source.repeatable:
        return None
    rows = kinds_of_rows(source.genome, bool(given))
    if not rows.any() and len(given) < len(names):
        return None
    blocks = source.read(max(2**22 // source.n, 1))
    low, x, high, y = np.hstack([_levels(block, rows, baseline.is_log) for block in blocks])
    has_y = Y in rows
    male = ((high < HALF) & ~(y < ABSENT)) | ((y > ABSENT / 2) & (y > low - 0.5))
    if _middle(x[~male], 0) > _DOUBLE:  # one X is then at the baseline, in a man who lost his Y too
        male |= (x < -HALF) & ~(y < ABSENT)
    male[list(given)] = list(given.values())
    # Against a male reference it is a woman's X that is off the baseline.
    man = _middle(x[male], -1)
    his_y = _middle(y[male], -1)
    woman = _middle(x[~male], 0)
    has_full_x = man > HALF / 2 and (his_y > HALF or not has_y)
    by_male = woman > _DOUBLE or (has_full_x and (male.all() or woman > -HALF))
    neutral = np.zeros((4, len(male)))
    one_x = np.clip(man, -1.15, HALF if baseline.is_log else _HALF_OF_READS)
    neutral[X] = np.where(male, one_x * (not by_male), min(woman, 1) * by_male)
    neutral[Y] = np.where(male, np.clip(his_y, -1.15, 0), np.nan)
    men = listing([names[panel] for panel in np.flatnonzero(male).tolist()], 3)
    how = "as given" if len(given) == len(male) else "inferred from X and Y; sex (--sex) sets it"
    said = (
        f"sex, {how}: {male.sum():,} male{f' ({men})' * bool(men)} and {np.sum(~male):,} female. "
        "A man's single X and Y are neutral"
    )
    return Karyotype(rows, neutral, male, (said,))
