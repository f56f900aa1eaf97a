"""The accumulated summary of a cohort of panels, and its file format."""

import dataclasses
import math
import zipfile
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import Mesh

from jaxseg._fits.estimate import Request
from jaxseg._genomics import baseline, correction
from jaxseg._input.inputs import open_source
from jaxseg._input.sources import Source
from jaxseg._method import accumulate, known_terms, timing
from jaxseg._runtime import archives, checks, files, limits, sharding
from jaxseg._runtime.route import Device, choose
from jaxseg._summary import stand_ins, versions
from jaxseg._summary.rows import Rows

VERSION = 4
# A Gram matrix gives d < n panels up to a rotation, which independent component analysis can undo
# from about d^2 rows.
_RECOVERABLE = 4
_STATISTICS: tuple[accumulate.Statistic, ...] = ("moments", "steps")


class Summary:
    """All that `segment` needs of any number of panels, in O(n^2) numbers.

    Summaries add: sites can each summarize their own cohort, and share only that. `segment`
    takes one in place of the data, and gives everything but the results for single panels.

    With more than 64 panels, it gives what the panels themselves would. For that it holds the eight
    with the largest CUSUM, but only in memory: see `save`.

    Args:
        data: The first panels, as anything that `segment` reads. Leave it out to start empty.
        device: As for `segment`, for every update.
        **options: As for `update`.

    Example:
        >>> y = np.random.default_rng(0).normal(size=(30, 400)) + (np.arange(30) >= 20)[:, None]
        >>> merged = jaxseg.Summary(y[:, :100]).merge(jaxseg.Summary(y[:, 100:]))
        >>> merged.n_panels, jaxseg.segment(merged).change_points.tolist()
        (400, [20])
    """

    def __init__(self, data: Any = None, *, device: Device = None, **options: Any) -> None:
        choose(device, 0)  # so that a wrong one is refused at once
        self._device = device
        self._sums: accumulate.Sums = {}
        self._rows = Rows()
        self._inputs: tuple[Path, ...] = ()
        if data is not None:
            self.update(data, **options)

    @property
    def n_positions(self) -> int:
        return len(self._sums.get("row_sums", ()))

    @property
    def n_panels(self) -> int:
        return int(self._sums.get("count", 0))

    def __repr__(self) -> str:
        return f"Summary of {self.n_positions} positions x {self.n_panels} panels"

    def update(
        self,
        data: Any,
        *,
        covariates: Any = None,
        times: Any = None,
        device: Device = None,
        mesh: Mesh | None = None,
        progress: bool = True,
        **options: Any,
    ) -> Self:
        """Add panels in place. If anything fails, the summary is as it was.

        Later rows of the same panels would be taken for more panels; for those, use `Monitor`.

        Args:
            data: More panels over the same positions, as anything that `segment` reads.
            covariates: As for `segment`, which then allows for them, as it does for GC content.
            times: As for `segment`.
            device: As for `segment`.
            mesh: As for `segment`.
            progress: As for `segment`.
            **options: As for `read_panel`.
        """
        added = Summary()
        options, covariates, times = known_terms.as_reading_options(options, covariates, times)
        with jax.enable_x64(True):
            source = sharding.agreed(lambda: open_source(data, options, progress), mesh)
            known = known_terms.named(covariates, source)
            if source.genome and known:
                source = known_terms.resolved(source, Request(), covariates, None)[0]
                source = correction.unbiased(source, baseline.of(source, None))[0]
            added._rows = Rows.of(source, timing.times_of(source, times), known)
            self._require_same_length(source.n)
            self._rows.merged(added._rows)  # so that a long pass is not made in vain
            route = choose(
                device or self._device, source.n * (source.d or np.inf), source.on_device, mesh
            )
            source = dataclasses.replace(source, repeatable=False).sent_to(route.accelerator)
            with route.entered():
                added._sums = accumulate.over_panels(source, _STATISTICS, mesh)
            added._sums |= versions.no_losses(source.n)
            added._inputs = source.paths
        vars(self).update(vars(self.merge(added)))
        return self

    def _require_same_length(self, n: int) -> None:
        if self._sums and n != self.n_positions:
            raise ValueError(
                f"the new panels have {n} positions and the summary has {self.n_positions}; "
                "give all panels the same rows, with NaN where one is not observed"
            )

    def merge(self, other: "Summary") -> "Summary":
        """Return the summary of both cohorts, and leave each as it is."""
        if not isinstance(other, Summary):
            raise TypeError(
                f"merge takes a Summary, not {type(other).__name__}; use update for data"
            )
        if other._sums:
            self._require_same_length(other.n_positions)
        both = Summary(device=self._device)
        both._sums = accumulate.add(self._sums, other._sums)
        both._rows = self._rows.merged(other._rows)
        both._inputs = self._inputs + other._inputs
        return both

    def save(self, path: files.PathArg, *, allow_recoverable: bool = False) -> None:
        """Write a versioned .npz file that holds no panel's values, atomically and without pickle.

        Of the eight panels with the largest CUSUM it keeps the means between the changes that
        this summary shows. So a change in very few panels survives, but p-values move a little.

        Args:
            path: The file.
            allow_recoverable: Save even so few panels that the sums give them away: up to
                2 sqrt(n) of them.
        """
        target = files.check_output(path, (), self._inputs)
        n = self.n_positions
        usable = int(self._sums.get("usable", 0))
        if 0 < usable**2 <= _RECOVERABLE * n and not allow_recoverable:
            raise ValueError(
                f"so few panels ({usable} over {n} positions) could be recovered from "
                f"their sums; add panels up to {math.isqrt(_RECOVERABLE * n) + 1}, or if the data "
                "may be shared, pass allow_recoverable=True (--allow-recoverable)"
            )
        header, arrays = self._rows.stored()
        header["positions"] = n
        if self.n_panels:
            arrays["leaders"] = stand_ins.leaders(contents(self))
        archives.save(target, "Summary", VERSION, header, self._sums | arrays)

    @classmethod
    def load(cls, path: files.PathArg) -> Self:
        """Read what `save` wrote."""
        summary = cls()
        archives.load(path, "Summary", VERSION, summary._restore)
        return summary

    def _restore(self, header: dict[str, Any], stored: Any) -> None:
        n = checks.whole(header["positions"], "positions", 0, limits.MAX_GRAM_ROWS)
        if n:
            stored = versions.converted(header["version"], stored)
        zeros = accumulate.empty(n, _STATISTICS) | versions.no_losses(n) if n else {}
        for name, zero in zeros.items():
            self._sums[name] = np.asarray(stored[name], np.float64)
            if self._sums[name].shape != zero.shape or not np.isfinite(self._sums[name]).all():
                raise ValueError(f"{name} has the wrong shape or is not finite")
        self._rows = Rows.restored(n, header, stored)


def contents(summary: Summary) -> accumulate.Opened:
    """Return a summary's positions, as a source that has no panels to read, and its sums."""
    if not summary.n_panels:
        raise ValueError("the summary is empty; update it with some panels first")
    untestable, notes = versions.losses(summary._sums)
    source = Source(
        summary.n_positions,
        summary.n_panels,
        np.dtype(float),
        lambda _: iter(()),
        repeatable=False,
        labels=summary._rows.labels,
        breaks=np.array(summary._rows.breaks, int),
        covariates=summary._rows.covariates,
        times=summary._rows.times,
        is_genome=summary._rows.is_genome,
        notes=notes,
    )
    return accumulate.Opened(source, summed=summary._sums, untestable=untestable)


def is_saved(path: Path) -> bool:
    """Say whether a file is meant as a summary: by its first entry, or as a damaged archive."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        damaged = path.suffix.lower() == ".npz" and not zipfile.is_zipfile(path)
        return damaged or file.read(40)[30:] == b"header.npy"
