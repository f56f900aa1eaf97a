"""UCSC's wiggle format, as HMMcopy's readCounter writes it. Its coordinates are 1-based."""

import re

import numpy as np
import polars as pl

DECLARATION = r"(?m)^((?:fixed|variable)Step\s.*\bchrom=.*)"


def _track(text: str) -> pl.DataFrame:
    parts = re.split(DECLARATION, re.sub(r"(?m)^(#|track\b|browser\b).*", "", text))
    blocks = []
    for declaration, body in zip(parts[1::2], parts[2::2], strict=True):
        said = dict(re.findall(r"(\w+)=(\S+)", declaration))
        try:
            values = np.array(body.replace("NA", "nan").split(), float)
            if declaration.startswith("fixed"):
                start = int(said["start"]) + int(said.get("step", 1)) * np.arange(len(values))
            else:
                start, values = values.reshape(-1, 2).T
            end = start + int(said.get("span", 1)) - 1
            sites = {"start": start.astype(float), "end": end.astype(float), "signal": values}
            blocks.append(pl.DataFrame({"chrom": said["chrom"]} | sites))
        except (KeyError, ValueError, OverflowError) as error:
            raise ValueError(
                f"the block {declaration.strip()!r} is not in wiggle format ({error}); mend it"
            ) from None
    return pl.concat(blocks)


def frame(text: str) -> pl.DataFrame:
    """Return the sites with a column for each track, or one if the tracks share no site."""
    parts = [x for x in re.split(r"(?m)^(?=track\b)", text) if re.search(DECLARATION, x)]
    tracks = list(map(_track, parts))
    site = ["chrom", "start", "end"]
    if len(parts) == 1 or not pl.concat(tracks).select(site).is_duplicated().any():
        return pl.concat(tracks)
    said = (re.match(r'track.*?\bname=(?:"([^"]*)"|(\S+))', part) for part in parts)
    names = [name and (name[1] or name[2]) for name in said]
    if len({*names, *site} - {None}) < len(names) + len(site):
        names = [f"track {i + 1}" for i in range(len(parts))]
    named = (x.with_columns(track=pl.lit(name)) for x, name in zip(tracks, names, strict=True))
    return pl.concat(named).pivot("track", index=site, values="signal", aggregate_function="mean")
