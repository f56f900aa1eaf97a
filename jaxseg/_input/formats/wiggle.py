"""UCSC's wiggle format, as HMMcopy's readCounter writes it. Its coordinates are 1-based."""

import re

import numpy as np
import polars as pl

DECLARATION = r"(?m)^((?:fixed|variable)Step\s+chrom=.*)"


def frame(text: str) -> pl.DataFrame:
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
            blocks.append(
                pl.DataFrame(sites).select(pl.lit(said["chrom"]).alias("chrom"), pl.all())
            )
        except (KeyError, ValueError, OverflowError) as error:
            raise ValueError(
                f"the block {declaration.strip()!r} is not in wiggle format ({error}); mend it"
            ) from None
    return pl.concat(blocks)
