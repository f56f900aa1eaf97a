"""The horizontal axis of a result's pictures: rows, time, or base pairs along a genome."""

import itertools
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxseg._core.means import segment_means
from jaxseg._input.panel import Genome
from jaxseg._output import coordinates
from jaxseg._output.findings import Findings
from jaxseg._output.plots.canvas import literal
from jaxseg._output.region import parse
from jaxseg._output.report import plain

PIXELS = 800  # no more than the axes have, so that no column of an image is skipped
_CHARACTERS = 115  # of a tick label's font, across the axis
_LINES = 4  # on which chromosomes' names are staggered
_UNITS = "Y", "M", "D", "m", "s", "ms", "us"  # to which dates are written
_GAP = 4  # mean distances between probes, beyond which a probe says nothing


class Axis:
    """Where the rows are drawn. Chromosomes lie end to end, each from its first probe to its last.

    Attributes:
        rows: The rows that are shown.
        centres: The place of each row.
        splits: The place of each change point from 0 to n, between the rows on either side.
        limits: The ends of the axis.
    """

    def __init__(self, result: Findings, region: str | None) -> None:
        self._result = result
        n = result.n_positions
        genome = result.source.genome
        first, stop, bases = parse(region, n, genome, result.screen.genes)
        self.rows = slice(first, stop)
        self.centres = np.arange(n, dtype=float)
        self.splits = np.arange(n + 1) - 0.5
        self._reach = np.full(n, 0.5)
        self._times = times = result.request.times
        if genome is not None:
            self._lay_out(genome)
        elif times is not None:
            self.centres = times
            self._reach = np.full(n, _GAP / 2 * np.ptp(times) / n)
            self.splits = np.r_[times[0] - 0.5, (times[1:] + times[:-1]) / 2, times[-1] + 0.5]
        low, high = self.splits[[first, stop]]
        if bases is not None:
            low = bases[0] - 0.5
            high = bases[1] + 0.5
        self.limits: tuple[float, float] = (low, high)

    def _lay_out(self, genome: Genome) -> None:
        (start, end) = coordinates.of_rows(genome)
        names = genome.chromosome
        self._ends = ends = np.flatnonzero(np.r_[True, names[1:] != names[:-1], True])
        low = start[ends[:-1]] - 0.5
        high = np.maximum.reduceat(end, ends[:-1]) + 0.5
        bounds = np.append(0, np.cumsum(high - low))
        # The first chromosome that is shown keeps its own coordinates.
        shown = np.searchsorted(ends, self.rows.start, "right") - 1
        bounds += low[shown] - bounds[shown]
        shift = np.repeat(bounds[:-1] - low, np.diff(ends))
        self.centres = np.maximum.accumulate((start + end) / 2 + shift)
        self.splits[1:-1] = (self.centres[1:] + self.centres[:-1]) / 2
        self.splits[ends] = bounds
        self._reach = np.maximum((end - start + 1) / 2, _GAP * np.ptp(bounds) / len(start))

    def within(self, change_points: np.ndarray) -> np.ndarray:
        """Say which change points lie between rows that are shown."""
        return (change_points > self.rows.start) & (change_points < self.rows.stop)

    def pixels(self, x: np.ndarray, highest: bool = False) -> np.ndarray:
        """Return the mean or the `highest` row of `x` in even steps of the axis, or NaN in gaps."""
        centres = self.centres[self.rows]
        x = x[self.rows]
        is_even = self._result.source.genome is None and self._times is None
        count = min(len(x), PIXELS) if is_even else PIXELS
        grid = np.linspace(*self.limits, count + 1)
        middles = (grid[1:] + grid[:-1]) / 2
        held = np.searchsorted(centres, grid[1:-1])
        nearest = np.clip(np.searchsorted(self.splits[self.rows], middles) - 1, 0, len(x) - 1)
        image = x[nearest]
        image[np.abs(centres[nearest] - middles) > self._reach[self.rows][nearest]] = np.nan
        lengths = np.diff(held, prepend=0, append=len(x))
        counts = lengths[lengths > 0]
        image[lengths > 0] = (
            np.fmax.reduceat(x, counts.cumsum() - counts) if highest else segment_means(x, counts)
        )
        return image

    def divide(self, axes: Axes, colour: str = "0.8") -> None:
        """Draw the ends of chromosomes, and more faintly those of arms."""
        breaks = self._result.source.breaks[self.within(self._result.source.breaks)]
        if len(breaks):
            ends = self._ends if self._result.source.genome else breaks
            styles: Any = ["solid" if end else "dotted" for end in np.isin(breaks, ends)]
            span = axes.get_xaxis_transform()
            axes.vlines(self.splits[breaks], 0, 1, colour, styles, linewidth=0.6, transform=span)

    def label(self, axes: Axes) -> None:
        axes.set_xlim(*self.limits)
        result = self._result
        genome = self._result.source.genome
        if genome is None and result.source.labels is None:
            axes.set_xlabel("position")
        elif result.request.tick and result.source.times is not None:
            self._date(axes, result.source.times)
        elif genome is None:
            self._number(axes, result.source.times)
        elif self.within(self._ends).any():
            self._name_chromosomes(axes, genome)
        else:
            size, unit = self._unit(genome)
            axes.xaxis.set_major_formatter(lambda x, _: f"{x / size:,.10g}")
            name = _short(genome.chromosome[self.rows.start])
            axes.set_xlabel(f"chromosome {name} ({unit})")

    def _date(self, axes: Axes, times: np.ndarray) -> None:
        """Put the ticks on the starts of years, months, days or hours."""
        days = dates.date2num(times[self.rows])
        locator = dates.AutoDateLocator(minticks=4, maxticks=9)
        ticks = np.array(locator.tick_values(*dates.num2date(days[[0, -1]])))
        ticks = ticks[(ticks >= days[0]) & (ticks <= days[-1])]
        stamps = np.array([x.replace(tzinfo=None) for x in dates.num2date(ticks)], "M8[us]")
        coarsest = next(x for x in _UNITS if np.all(stamps == stamps.astype(f"M8[{x}]")))
        names = [str(x).replace("T", "\n") for x in stamps.astype(f"M8[{coarsest}]")]
        axes.set_xticks(np.interp(ticks, days, self.centres[self.rows]), names, fontsize=9)

    def _number(self, axes: Axes, times: np.ndarray | None) -> None:
        """Put the ticks on round numbers, of the positions if they are numbers and else of rows."""
        rows = np.arange(self.rows.start, self.rows.stop)
        x = rows if times is None or times.dtype.kind == "M" else times[rows]
        ticks = np.array(MaxNLocator(8, integer=True).tick_values(x[0], x[-1]))
        ticks = ticks[(ticks >= x[0]) & (ticks <= x[-1])]
        labels = self._result.row_labels
        names = [literal(plain(labels[int(i)])) if x is rows else f"{i:.10g}" for i in ticks]
        axes.set_xticks(np.interp(ticks, x, self.centres[rows]), names, fontsize=9)

    def _unit(self, genome: Genome) -> tuple[float, str]:
        if genome.start is None:
            return 1, "probes"
        width = self.limits[1] - self.limits[0]
        return (1e6, "Mb") if width >= 1e6 else (1e3, "kb") if width >= 1e3 else (1, "bp")

    def _name_chromosomes(self, axes: Axes, genome: Genome) -> None:
        """Put each name on the first line that has room for it, the longest chromosomes first."""
        width = self.limits[1] - self.limits[0]
        ticks = {}
        lines: list[list[tuple[float, float]]] = [[] for _ in range(_LINES)]
        spans = list(itertools.pairwise(self._ends))
        for first, stop in sorted(spans, key=lambda s: self.splits[s[0]] - self.splits[s[1]]):
            name = _short(genome.chromosome[first])
            middle = self.splits[[first, stop]].mean()
            half = (len(name) + 0.2) * width / _CHARACTERS / 2
            for depth, line in enumerate(lines):
                if all(abs(middle - other) >= half + room for other, room in line):
                    line.append((middle, half))
                    ticks[middle] = "\n" * depth + name
                    break
        axes.set_xticks(sorted(ticks), [ticks[x] for x in sorted(ticks)], fontsize=8)
        size, unit = self._unit(genome)
        left = len(spans) - len(ticks)
        crowded = f"; {left:,} short ones have no room for a name" * bool(left)
        axes.set_xlabel(f"chromosome ({width / size:,.0f} {unit} in all{crowded})")


def _short(name: str) -> str:
    return literal(name.removeprefix("chr"))
