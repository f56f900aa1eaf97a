"""What `segment` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxseg._fits.effects import Effects
from jaxseg._fits.estimate import Noise
from jaxseg._output import report, sizes
from jaxseg._output.choices import Plot, Table
from jaxseg._output.findings import Findings
from jaxseg._runtime import limits
from jaxseg._runtime.files import PathArg

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Segmentation:
    """The common changes of a panel matrix: how many, where, how sure, and in which panels.

    Printing it gives a summary. What needs a test is None for the named methods. For data on
    disk, the results for single panels are computed when one of them is first asked for. It can be
    pickled to pass between processes, without the LASSO's path or data on disk. To keep it, `save`.

    Attributes:
        change_points: The number of rows before each change, so that `np.split` gives the
            segments. The ends of chromosomes are among them.
        labels: The label of the first row after each change.
        is_boundary: Whether each change point is the given end of a chromosome or an arm.
        p_value: The p-value of "no common change": the level did not move, except as stationary
            noise or plain wandering moves it. Below about 0.005 it is extrapolated.
        drift_p_value: That of "the level did not move, or only drifted faintly". Where this is
            large and `p_value` small, the level moved, but perhaps not in a step.
        p_values: Each change's own p-value, adjusted for the search. NaN if it was given.
        confidence_sets: For each change, the likeliest change points near it.
        panel_change_points: With `per_panel`, each panel's own changes, chromosome ends included.
        change: What changes: "mean", "slope", "variance", "regression", "covariance" or
            "distribution".
        outlier_rows: Rows at which the panels leave together and come straight back.
        has_trend: Whether a trend was fitted.
        periods: The length of each season that was fitted: in rows, or for uneven rows in the
            steps of time that a note names.
        noise: The `Noise` that was found.
        penalty: The LASSO's penalty.
        weights_fell_back: Whether standard weights replaced an estimate that was not positive.
        method: The method that was run.
        n_positions: n.
        n_panels: d.
        row_labels: The label of every row, in the order in which they were segmented.
        panel_names: The name of every panel.
        notes: How the input was read, and anything else to know.
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        estimate = findings.estimate
        self.method: str = findings.method
        self.change: str = findings.request.subject
        self.n_positions: int = findings.n_positions
        self.n_panels: int = findings.n_panels
        self.change_points: np.ndarray = findings.change_points
        self.panel_change_points: list[np.ndarray] | None = findings.panel_change_points
        self.is_boundary: np.ndarray = findings.is_boundary
        self.row_labels: Sequence[Any] = findings.row_labels
        self.panel_names: Sequence[Any] = findings.panel_names
        self.labels: list[Any] = findings.labels
        self.p_value: float | None = estimate.p_value
        self.drift_p_value: float | None = estimate.drift_p_value
        self.p_values: np.ndarray | None = findings.p_values
        self.confidence_sets: list[np.ndarray] | None = findings.confidence_sets
        self.outlier_rows: np.ndarray = estimate.outlier_rows
        self.has_trend: bool = estimate.trend
        self.periods: tuple[float, ...] = estimate.periods
        self.noise: Noise | None = estimate.noise
        self.penalty: float | None = estimate.penalty
        self.weights_fell_back: bool = estimate.weights_fell_back
        self.notes: tuple[str, ...] = findings.notes

    def _tested(self) -> Effects:
        if self.p_value is None:
            raise ValueError(
                f'method="{self.method}" has no noise model to test panels with; use method="auto"'
            )
        return self._findings.effects

    @property
    def statistic(self) -> np.ndarray:
        """For each u from 1 to n-1: t(u), or for "auto" the probability of a change at u."""
        return self._findings.statistic

    @property
    def means(self) -> np.ndarray:
        """Each segment's mean in each panel, in the data's units or NaN if unobserved: (k+1, d).

        A trend, a season and covariates are fitted with them, and held at their average. Values
        count by their weights, if the files give any. These are the common segments; each panel's
        own are in `to_frame`.
        """
        return self._findings.effects.means

    @property
    def estimates(self) -> np.ndarray:
        """Each segment's mean, slope per step or standard deviation, as `change` says: (k+1, d)."""
        return self._findings.effects.estimates

    @property
    def jumps(self) -> np.ndarray:
        """The estimate after each change less the one before it: (k, d)."""
        return self._findings.effects.jumps

    @property
    def jump_errors(self) -> np.ndarray:
        """The standard error of each jump, under the panel's serial dependence: (k, d).

        The places are taken as known. It is widened as Student's t would, so that a jump plus or
        minus 1.96 of these is a 95% interval.
        """
        return self._tested().jump_errors

    @property
    def mean_jumps(self) -> np.ndarray:
        """The mean over the panels of each change's jumps: (k,)."""
        return self._findings.effects.mean.jumps

    @property
    def mean_jump_intervals(self) -> np.ndarray:
        """Their intervals at the level `confidence`, or NaN for changes of variance: (k, 2).

        They come from the mean of the panels' residuals, and so allow for common factors.
        """
        self._tested()
        return self._findings.mean_jump_intervals

    @property
    def coefficients(self) -> np.ndarray:
        """Each panel's coefficient for each covariate, with any of its own last: (p, d).

        Along a genome it is the slope of the straight line that is nearest to the fitted curve.
        """
        findings = self._findings
        shared = findings.effects.coefficients[: len(findings.covariate_names)]
        if findings.screen.slopes is not None:
            shared = findings.screen.slopes
        return (
            np.vstack([shared, findings.own_terms.coefficients]) if findings.own_terms else shared
        )

    @property
    def fitted(self) -> np.ndarray:
        """The fit at every row, with any trend, season and covariates: (n, d)."""
        limits.require_memory(
            8 * self.n_positions * self.means.shape[1], "the fitted matrix", "use means"
        )
        curves = self._findings.effects.curves(slice(None))
        own_terms = self._findings.own_terms
        return curves + own_terms.fitted() if own_terms else curves

    @property
    def panel_p_values(self) -> np.ndarray:
        """The p-value of "this panel did not jump at this change": (k, d).

        At a change that is not itself significant, it allows for the search for the place.
        """
        return self._tested().p_values

    @property
    def changed(self) -> np.ndarray:
        """Whether each panel jumped at each change, at the false discovery rate `fdr`: (k, d)."""
        return self._tested().changed

    @property
    def set_aside(self) -> list[Any]:
        """The names of the panels that are constant or have fewer than three values."""
        return [
            self.panel_names[panel]
            for panel in np.flatnonzero(self._findings.effects.aside).tolist()
        ]

    def select(
        self,
        *,
        min_jump: float | None = None,
        min_share: float | None = None,
        top: int | None = None,
    ) -> "Segmentation":
        """Return a result with only the changes worth reporting, and the means between them.

        Args:
            min_jump: Keep a change if a panel that changed jumps this far, in the units of `jumps`.
            min_share: Keep it only if this share of the panels changed, and jumped that far.
            top: Of those, keep so many of the largest, by the root mean square of the panels' jumps
                in units of their noise.
        """
        chosen = sizes.selected(self._findings, min_jump, min_share, top)
        if chosen.source.in_memory:
            chosen.effects  # noqa: B018
        return Segmentation(chosen)

    def to_frame(
        self, table: Table = "changes", *, threshold: float | None = None
    ) -> "pl.DataFrame":
        """Return a tidy Polars frame.

        Args:
            table: "changes" has a row for each change, and "segments" one for each segment.
                "means" adds a column for each panel to "segments". "panels" has a row for each
                change and panel, and "frequency" the shares gained and lost. With `per_panel`,
                "segments" and "means" have a row for each panel's own segment, "panels" one for
                its own change, and "carriers" one for each place with the panels that change there.
                A genome also has "regions" for recurrent gains and losses, "genes" for each gene in
                each sample, "clones" for each sample's clone, "consensus" for their profiles,
                "arms" for each arm in each sample, "corrected" for the signal that was segmented,
                and with `per_panel`, "samples" for each one's purity and ploidy.
            threshold: The log2 ratio of a mean to the baseline that counts as a gain or a loss. By
                default a sample's own segments are called from their errors and its purity, and
                common segments at 0.2.
        """
        from jaxseg._output import tables

        return tables.frame(self._findings, table, threshold)

    def to_dict(self) -> dict[str, Any]:
        """Return what `jaxseg segment --json` prints: all but the panels' means and tests."""
        return report.as_dict(self._findings)

    def summary(self) -> str:
        """Return the text that `jaxseg segment` prints."""
        return report.as_text(self._findings)

    __str__ = __repr__ = summary

    def save(
        self,
        path: PathArg,
        table: Table = "means",
        *,
        threshold: float | None = None,
        log2: bool = False,
    ) -> None:
        """Write a file atomically, and never over an input.

        Args:
            path: Its ending sets the format: .json, .seg, .bed, .npy (`means`), or .csv, .tsv or
                .parquet for a table. With `per_panel`, .seg and .bed are of the own segments.
            table: Which table, as for `to_frame`.
            threshold: As for `to_frame`.
            log2: Write a .seg file as log2 ratios to the baseline, and not in the data's units.
        """
        from jaxseg._output import export

        export.save(self._findings, path, table, threshold, log2)

    def plot(
        self,
        kind: Plot = "heatmap",
        *,
        panels: Sequence[Any] | None = None,
        region: str | None = None,
        threshold: float | None = None,
        path: PathArg | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the result, and return the Matplotlib figure.

        Args:
            kind: "heatmap" shows all panels with the changes and their confidence sets, above the
                statistic. "panels" shows a few with their fits, "frequency" the share gained and
                lost, "mean" the mean over panels with its band, and "path" the LASSO's changes by
                penalty. With `per_panel`, the first three show each panel's own segments.
            panels: The names or numbers of the panels to show, in order. The default is those
                that jump most.
            region: The part to show: "chr8", "chr8:100M-140M" or a gene, or without a genome the
                first and last row, as "100-199".
            threshold: As for `to_frame`.
            path: A .png, .svg or .pdf file to write as well.
            ax: Axes of your own to draw in. They take the heat map without the statistic, or one
                panel.
        """
        from jaxseg._output.plots.kinds import draw

        return draw(self._findings, kind, panels, region, threshold, path, ax)
