"""What a heading suggests of its column. The values have the last word."""

import re
from typing import Any, NamedTuple

# Headings in lower-case letters and digits. Those after the bar are borne by measurements too.
_HEADINGS = {
    "chromosome": "chr chrs chrom chroms chromosome chromosomes chromosom chromosomename chrname "
    "chromname chrno chrnum chrid seqnames seqname seqid contig scaffold |",
    "start": "start startpos startposition startbp locstart chromstart position pos medianbp "
    "physicalposition maploc basepair coordinate posbp positionbp | bp",
    "place": "location |",
    "end": "end endpos endposition endbp locend chromend stop |",
    "arm": "arm |",
    "year": "year yr years yyyy jahr annee année año anno fiscalyear | yy ano jaar år",
    "half": "half halfyear semester halbjahr |",
    "quarter": "quarter qtr quartal trimestre kwartaal |",
    "month": "month monat mois mes mese maand | mon mo mm mth mnth",
    "week": "week woche semaine semana weekofyear isoweek epiweek | wk kw",
    "day": "day dayofmonth dayofyear doy yday jday julianday | dy dd da tag jour dia día dag",
    "hour": "hour stunde heure hora uur | hr hh",
    "minute": "minute | min mn mi",
    "second": "| second sec ss",
    "weekday": "weekday dayofweek wday |",
    "time": "date dates time timestamp datetime period datum fecha observationdate timeperiod "
    "yearmonth timepoint | t step visit wave cycle round trial session frame epoch ts times timems "
    "timesec seconds minutes hours days weeks months elapsed depth",
    "row": "index row rowid rownames rowname rownumber obs unnamed0 unnamed01 indexlevel0 level0 |",
    "panel": "id panel series sample name code fips fipscode unit entity variable sampleid "
    "seriesid panelid probe probeid snp gene clone patient subject |",
}
_NOISE = re.compile(r"\(.*\)|\[.*\]|[\W_]")


class Hint(NamedTuple):
    role: str
    is_sure: bool


ROLES = tuple(_HEADINGS)
_HINTS = {
    name: Hint(role, is_sure)
    for role, names in _HEADINGS.items()
    for is_sure, part in zip((True, False), names.split("|"), strict=True)
    for name in part.split()
}


def reduced(heading: Any) -> str:
    text = str(heading).lower()
    return text if text.isalnum() else _NOISE.sub("", text)


def hint(heading: Any) -> Hint | None:
    return _HINTS.get(reduced(heading))


def role_of(heading: Any) -> str | None:
    suggested = hint(heading)
    return suggested.role if suggested else None
