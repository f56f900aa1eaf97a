"""A matrix of panels with its labels."""

import dataclasses
import re
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Genome:
    """Where each row lies, sorted. Coordinates are 1-based and inclusive, or None if unknown."""

    chromosome: np.ndarray
    start: np.ndarray | None
    end: np.ndarray | None
    breaks: np.ndarray  # the first row of each chromosome or arm after the first
    gene: np.ndarray | None = None  # each row's entry in a column of genes
    arm: np.ndarray | None = None  # each row's, if they were given


@dataclasses.dataclass(frozen=True)
class Panel:
    """What `read_panel` understood. `segment` takes it as it is.

    Attributes:
        values: The (n, d) matrix, in position order, with NaN for missing values.
        labels: The label of each row, or None if the rows are only numbered.
        names: The name of each panel, or None if they are only numbered.
        genome: The rows' chromosomes and coordinates, if they have any.
        notes: How the input was read.
        covariates: An (n,) array for each column named in `covariates`, and GC content as "gc".
        weights: The (n, d) relative precision of each value, if the files give one.
        order: The input's row for each position, if its rows had to be sorted.
        baf: The (n, d) B-allele frequencies, if the files give them.
        times: Each row's date, as `datetime64`, or its numeric position, if the table has either.
    """

    values: np.ndarray
    labels: Sequence[Any] | None = None
    names: Sequence[Any] | None = None
    genome: Genome | None = None
    notes: tuple[str, ...] = ()
    covariates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    weights: np.ndarray | None = None
    order: np.ndarray | None = None
    baf: np.ndarray | None = None
    times: np.ndarray | None = None

    def __repr__(self) -> str:
        n, d = self.values.shape
        return "; ".join((f"Panel: {n} positions x {d} panels", *self.notes))


def bare(name: Any) -> str:
    """Return a chromosome's name without its prefix, and UCSC's chrM as Ensembl's MT."""
    return re.sub("^m$", "mt", re.sub(r"^chr(om(osome)?)?_?", "", str(name).lower()))


def listing(items: Sequence[Any], most: int = 6) -> str:
    shown = ", ".join(repr(str(item)[:60]) for item in items[:most])
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def fingerprint(row: np.ndarray, label: str | None = None) -> str:
    """Return what tells an input by its first row."""
    values = np.where(row == row, row, np.inf).astype(float)
    return f"{zlib.crc32(values.tobytes() + (label or '').encode()):08x}"
