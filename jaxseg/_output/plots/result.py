"""Pictures of a segmentation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, ScalarFormatter

from jaxseg._model.means import segment_means
from jaxseg._output import calls
from jaxseg._output.findings import Findings
from jaxseg._output.plots import canvas
from jaxseg._output.plots.canvas import GAIN, INK, LOSS, SET, literal
from jaxseg._output.report import headline, plain
from jaxseg._runtime import blocks, checks
from jaxseg._runtime.files import PathArg

KINDS = ("heatmap", "panels", "frequency", "path")
_PIXELS_ACROSS, _PIXELS_DOWN, _MOST_NAMED, _MOST_PANELS = 1200, 400, 25, 12


def _position_axis(axes: Axes, result: Findings) -> None:
    """Row i is drawn at i, so that a change at u falls at u - 1/2."""
    n, genome = result.n_positions, result.source.genome
    axes.set_xlim(-0.5, n - 0.5)
    if genome is not None:
        edges = np.flatnonzero(np.r_[True, genome.chromosome[1:] != genome.chromosome[:-1], True])
        ticks: dict[float, str] = {}
        last = -np.inf
        for name, middle in zip(
            genome.chromosome[edges[:-1]], (edges[1:] + edges[:-1] - 1) / 2, strict=True
        ):
            if middle - last > n * len(name := literal(name).removeprefix("chr")) / 110:
                ticks[middle], last = name, middle
        axes.set_xticks(list(ticks), list(ticks.values()), fontsize=8)
        axes.set_xlabel("chromosome")
    elif result.source.labels is not None:
        rows = [int(x) for x in MaxNLocator(8, integer=True).tick_values(0, n - 1) if 0 <= x < n]
        axes.set_xticks(rows, [literal(plain(result.row_labels[row])) for row in rows], fontsize=9)
    else:
        axes.set_xlabel("position")


def _mark(axes: Axes, result: Findings, sets: bool = True) -> None:
    found, span = ~result.is_boundary, axes.get_xaxis_transform()
    width = 1.3 if found.sum() < 30 else 0.4
    axes.vlines(
        result.change_points[found] - 0.5,
        0,
        1,
        INK,
        linestyles="dashed" if width > 1 else "solid",
        linewidth=width,
        transform=span,
        label="change",
    )
    axes.vlines(result.change_points[~found] - 0.5, 0, 1, "0.55", linewidth=1.2, transform=span)
    if sets and result.confidence_sets and found.any():
        points = np.unique(
            np.concatenate(
                [x for x, real in zip(result.confidence_sets, found, strict=True) if real]
            )
        )
        runs = [
            (run[0] - 1, len(run))
            for run in np.split(points, np.flatnonzero(np.diff(points) > 1) + 1)
        ]
        axes.broken_barh(
            runs,
            (0, 1),
            transform=span,
            color=SET,
            alpha=0.45,
            linewidth=0,
            label=f"{result.request.confidence:.0%} confidence set",
        )


def _columns(result: Findings, wanted: np.ndarray) -> np.ndarray:
    """Read some panels, given in rising order, in one pass."""
    source, parts, start = result.source, [], 0
    for block in source.blocks(
        blocks.block_width(source.n, result.n_panels, source.dtype), "reading panels"
    ):
        low, high = np.searchsorted(wanted, [start, start + block.shape[1]])
        parts.append(block[:, wanted[low:high] - start].astype(float))
        start += block.shape[1]
    return np.concatenate(parts, axis=1)


def _most_changed(result: Findings, count: int) -> np.ndarray:
    scores = np.abs(result.jumps) if not result.is_tested else -result.effects.p_values
    score = np.fmax.reduce(scores[~result.is_boundary], axis=0, initial=-np.inf)
    count = min(count, len(score))
    return np.sort(np.argpartition(-score, count - 1)[:count])


def _chosen(result: Findings, panels: Sequence[Any]) -> np.ndarray:
    names, found = result.panel_names, []
    for panel in [panels] if isinstance(panels, str | int) else panels:
        if panel not in names and panel not in range(len(names)):
            raise ValueError(
                f"no panel is named {panel!r}; give one of panel_names, or a number from 0"
            )
        found.append(names.index(panel) if panel in names else panel)
    return np.unique(found).astype(int)


def _coarse(x: np.ndarray) -> np.ndarray:
    return segment_means(
        x, np.diff(np.linspace(0, len(x), min(len(x), _PIXELS_ACROSS) + 1).astype(int))
    )


def _heat(picture: Figure, axes: Axes, result: Findings, panels: Sequence[Any] | None) -> None:
    d, genomic = result.effects.means.shape[1], result.source.genome is not None
    shown = np.arange(d) if panels is None else _chosen(result, panels)
    if panels is None and d > _PIXELS_DOWN:
        shown = np.union1d(
            _most_changed(result, _PIXELS_DOWN // 4),
            np.linspace(0, d - 1, 3 * _PIXELS_DOWN // 4).astype(int),
        )
    x = np.ma.masked_invalid(_coarse(_columns(result, shown)))
    title = "panels" if len(shown) == d or panels else f"{len(shown)} of {d:,} panels"
    if not genomic:
        spread = np.ma.masked_equal(x.std(axis=0), 0)
        x, jumps = (x - x.mean(axis=0)) / spread, (result.jumps[:, shown] / spread).filled(0)
        if len(jumps) and len(shown) > _MOST_NAMED:
            jumps = np.nan_to_num(jumps)
            order = np.argsort(-jumps[np.argmax(np.sum(jumps**2, axis=1))], kind="stable")
            x, shown, title = x[:, order], shown[order], f"{title}, by their jump"
    limit = float(np.quantile(np.abs(x.compressed()), 0.98)) if x.count() else 0
    colours = colormaps["RdBu_r"].with_extremes(bad="0.85")
    extent = (-0.5, result.n_positions - 0.5, len(shown) - 0.5, -0.5)
    image = axes.imshow(
        x.T,
        colours,
        vmin=-(limit or 1),
        vmax=limit or 1,
        aspect="auto",
        extent=extent,
        interpolation="nearest",
    )
    picture.colorbar(
        image, ax=axes, pad=0.01, aspect=30, label="value" if genomic else "standard deviations"
    )
    named = len(shown) <= _MOST_NAMED
    axes.set_yticks(
        range(len(shown) * named),
        [literal(result.panel_names[panel]) for panel in shown[: len(shown) * named]],
        fontsize=8,
    )
    axes.set_ylabel("" if named else title)
    _mark(axes, result, sets=False)


def _heatmap(result: Findings, panels: Sequence[Any] | None) -> Figure:
    picture = canvas.figure(10, 5.8 if result.source.repeatable else 2.8)
    if result.source.repeatable:
        top, axes = picture.subplots(2, sharex=True, height_ratios=[3, 1])
        _heat(picture, top, result, panels)
    else:
        top = axes = picture.subplots()
    statistic = result.statistic
    starts = np.unique(
        np.linspace(0, len(statistic), 4 * _PIXELS_ACROSS, endpoint=False).astype(int)
    )
    axes.plot(
        starts + 0.5,
        np.maximum.reduceat(statistic, starts),
        color=LOSS,
        linewidth=1.2 if len(statistic) < 600 else 0.7,
    )
    axes.set_ylabel("gain over noise" if result.method == "auto" else "t(i)")
    _mark(axes, result)
    _position_axis(axes, result)
    if not result.is_boundary.all():
        picture.legend(
            *axes.get_legend_handles_labels(),
            loc="outside lower right",
            ncols=2,
            frameon=False,
            fontsize=9,
        )
    top.set_title(headline(result), loc="left", fontsize=11)
    return picture


def _panels(result: Findings, panels: Sequence[Any] | None) -> Figure:
    shown = _most_changed(result, 5) if panels is None else _chosen(result, panels)
    checks.whole(len(shown), "the number of panels to plot", 1, _MOST_PANELS)
    picture, n = canvas.figure(10, 0.8 + 1.3 * len(shown)), result.n_positions
    rows = picture.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    drawn = slice(None, None, max(n // 20_000, 1))
    for axes, panel, values in zip(rows, shown, _columns(result, shown).T, strict=True):
        axes.plot(
            np.arange(n)[drawn],
            values[drawn],
            ".",
            color="0.5",
            markersize=5 if n < 300 else 1.5,
            rasterized=True,
        )
        axes.stairs(
            result.effects.means[:, panel],
            result.edges - 0.5,
            baseline=None,
            color=GAIN,
            linewidth=1.5,
            zorder=3,
        )
        axes.set_title(literal(result.panel_names[panel]), loc="left", fontsize=9, pad=2)
        axes.vlines(
            result.change_points[result.is_boundary] - 0.5,
            0,
            1,
            "0.8",
            linewidth=0.8,
            transform=axes.get_xaxis_transform(),
        )
    _position_axis(rows[-1], result)
    return picture


def _frequency(result: Findings, threshold: float) -> Figure:
    picture = canvas.figure(10, 3.4)
    axes, (edges, *shares) = picture.subplots(), calls.shares(result, threshold)
    gained, lost = np.nan_to_num(shares)
    axes.stairs(
        gained,
        edges - 0.5,
        fill=True,
        color=GAIN,
        label=f"gained (mean above {threshold:g})",
    )
    axes.stairs(
        -lost, edges - 0.5, fill=True, color=LOSS, label=f"lost (mean below -{threshold:g})"
    )
    axes.vlines(
        result.change_points[result.is_boundary] - 0.5, -1, 1, "0.8", linewidth=0.8, zorder=0
    )
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.set(ylim=(-1, 1), ylabel="share of samples")
    axes.yaxis.set_major_formatter(lambda share, _: f"{abs(share):.0%}")
    picture.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    _position_axis(axes, result)
    return picture


def change_sets(
    axes: Axes, penalties: np.ndarray, is_change: np.ndarray, places: np.ndarray
) -> None:
    """Draw each position over the penalties at which it is a change."""
    step, row = np.nonzero(is_change)
    edges = np.exp(
        np.interp(np.arange(len(penalties) + 1) - 0.5, np.arange(len(penalties)), np.log(penalties))
    )
    axes.vlines(
        places[row],
        edges[step + 1],
        edges[step],
        LOSS,
        linewidth=2.5 if is_change.shape[1] < 300 else 0.8,
    )
    axes.set(yscale="log", ylabel="penalty")
    axes.yaxis.set_major_formatter(ScalarFormatter())
    axes.yaxis.set_minor_formatter(
        ScalarFormatter() if penalties.max() < 30 * penalties.min() else NullFormatter()
    )


def _path(result: Findings) -> Figure:
    if result.estimate.path is None:
        raise ValueError('the path is drawn for method="lasso", on data that is not constant')
    picture = canvas.figure(10, 4)
    axes = picture.subplots()
    change_sets(axes, *result.estimate.path(), np.arange(result.n_positions - 1) + 0.5)
    if result.estimate.penalty:
        axes.axhline(result.estimate.penalty, color=INK, linestyle="dashed", linewidth=1)
    axes.set_title(
        "The LASSO's changes by penalty; dashed: the penalty used", loc="left", fontsize=11
    )
    _position_axis(axes, result)
    return picture


def draw(
    result: Findings,
    kind: str,
    panels: Sequence[Any] | None,
    threshold: float,
    path: PathArg | None,
) -> Figure:
    checks.choice(kind, "kind", KINDS)
    if kind in ("heatmap", "panels"):
        picture = (_heatmap if kind == "heatmap" else _panels)(result, panels)
    else:
        picture = _frequency(result, threshold) if kind == "frequency" else _path(result)
    if path is not None:
        canvas.save(picture, path, result.source.paths)
    return picture
