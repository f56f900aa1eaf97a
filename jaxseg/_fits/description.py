"""Trend, season, noise and outlier rows: plain fits to the panels' sketch, given the changes."""

import dataclasses

import numpy as np

from jaxseg._core import terms
from jaxseg._core.means import products, squares
from jaxseg._detect.periods import Periods
from jaxseg._detect.sketch import Sketch
from jaxseg._detect.standardize import noise_scale
from jaxseg._detect.views import effective_panels
from jaxseg._fits.estimate import Estimate, Noise, Request
from jaxseg._fits.factors import factors
from jaxseg._fits.panel_tests import WALK, autocorrelation
from jaxseg._fits.panels import Structure

_PLAIN = 3.0  # times what noise gives; a fainter trend or wave is not reported
_SHORT = 16  # rows: a long-run variance from n of them can be too small by this over n
_FAINT = 0.07  # an autocorrelation below this is not worth a name
_SHARP = 3  # plain harmonics, from which a season may have any shape
_UNRESOLVED = 0.4  # cycles over all rows, within which two frequencies count as one
_SAMPLED_ROWS = 2**14  # that describe the noise
_NEIGHBOURS = 6  # steps on each side, whose median an outlier's are set against


def _chi_square_bound(panels: float, log_odds: np.ndarray) -> np.ndarray:
    """Return what the mean of so many squared normal values seldom exceeds."""
    return 1 + 2 * np.sqrt(log_odds / panels) + 2 * log_odds / panels


def _lagged(x: np.ndarray, lag: int) -> np.ndarray:
    return products(x[lag:], x[: len(x) - lag])


def _tolerance(structure: Structure, covariates: np.ndarray, seen: np.ndarray) -> float:
    """Return the share of the trend that the covariates, fitted with it, do not mimic."""
    within = dataclasses.replace(structure, covariates=covariates).terms_within(seen)
    known = within[:, : len(covariates)]
    trend = within[:, len(covariates)]
    rest = trend - known @ np.linalg.lstsq(known, trend)[0]
    return float(rest @ rest / (trend @ trend + 1e-300))


def _information(seen: np.ndarray, structure: Structure) -> np.ndarray:
    """Return the share of the evidence for a trend and for each wave that each column's gaps leave.

    Its completed values follow the fit, and so overstate its terms and understate its noise.
    """
    rows = seen.any(axis=1)
    share = seen[rows].mean(axis=0)
    if share.min() == 1:
        return np.ones(1)
    plain = dataclasses.replace(structure, trend=False, frequencies=())
    line = np.where(np.column_stack([seen, rows]), structure.terms[:1].T, np.nan)
    spreads = np.nansum(plain.fit(line).residuals ** 2, axis=0)
    return share * np.vstack(
        [spreads[:-1] / (spreads[-1] + 1e-300), *[share] * len(structure.frequencies)]
    )


def _plain_terms(
    x: np.ndarray,
    information: np.ndarray,
    structure: Structure,
    covariates: np.ndarray | None,
    panels: float,
    is_pool: bool,
) -> np.ndarray:
    """Say whether the trend and each wave stand out from AR(1) noise, pooled or in one column."""
    fit = structure.fit(x)
    frequencies = np.array([0, *structure.frequencies])
    seen = ~np.isnan(x[:, 0])
    residuals = fit.residuals[seen]
    n = len(residuals)
    total = squares(residuals) + 1e-6
    lagged = _lagged(residuals, 1)
    rho = np.append(lagged / total, lagged.sum() / total.sum())  # of each column, and of them all
    rho = np.clip(rho + np.maximum(rho, 0) * 5 * len(fit.means) / n, -0.5, 1 - 1 / n)  # unbiased
    overall_rho = rho[-1]
    rho = rho[:-1]
    interval = np.ptp(terms.elapsed(structure.times, len(x))) / (len(x) - 1)
    angles = 2 * np.pi * np.minimum(frequencies * interval, 0.5)[:, None]
    spectrum = (1 - rho**2) / abs(1 - rho * np.exp(1j * angles)) ** 2
    variance = total / max(n - len(fit.means) - len(structure.terms), 1)
    spectrum *= variance
    gains = squares(structure.terms_within(seen))[:, None] * fit.coefficients**2
    gains = np.vstack([gains[0], (gains[1::2] + gains[2::2]) / 2])  # a wave is a cosine and a sine
    gains *= information
    if covariates is not None:
        gains[0] *= _tolerance(structure, covariates, seen)
    searched = np.log(np.where(frequencies > 0, n, 1)) + 4
    pooled = gains.sum(axis=1) / spectrum.sum(axis=1)
    alone = (gains / spectrum).max(axis=1) > 2 * _chi_square_bound(1, searched + np.log(panels))
    if is_pool:
        # Its columns are principal components, and that of all panels' slowest noise looks like a
        # trend. So the sum must show one too, by more than an estimated correlation can explain.
        long_run = variance.sum() * (1 + overall_rho) / (1 - overall_rho)
        bound = _chi_square_bound(panels, searched[0]) * (1 + _SHORT / n)
        alone[0] = gains[0].sum() / long_run > (bound if alone[0] else max(bound, _PLAIN))
    return alone | (pooled > np.maximum(_chi_square_bound(panels, searched), _PLAIN))


def _noise(residuals: np.ndarray, lengths: np.ndarray, panels: float, pooled: bool) -> Noise:
    x = residuals if pooled else residuals / (np.sqrt(squares(residuals)) + 1e-9)
    total = squares(x).sum() + 1e-30
    white = x[1:] - _lagged(x, 1).sum() / total * x[:-1]
    white = white if pooled else white / (np.sqrt(squares(white)) + 1e-9)
    gram = white.T @ white
    if not pooled and len(white) > 4 * len(gram):
        # In units of each panel's own noise, whose unequal shares would else pass for factors.
        unit = np.sqrt(np.diagonal(np.linalg.inv(gram + 0.01 * np.eye(len(gram)))))
        gram = gram * np.outer(unit, unit)
        x = x * unit
    loadings = factors(gram, len(white), panels)
    rest = x - np.dot(x @ loadings, loadings.T) if loadings.size else x
    if squares(rest).sum() > 1e-6 * total:
        x = rest
    observed = np.array([_lagged(x, lag).sum() for lag in (1, 2)]) / (squares(x).sum() + 1e-30)
    first, decay = autocorrelation(observed, lengths)
    second = first * decay if first > _FAINT else observed[1] + len(lengths) / lengths.sum()
    names = {
        "like a random walk": min(first, decay) > WALK,
        "uncorrelated": max(abs(first), abs(second)) < _FAINT,
        "AR(1)": abs(second - first**2) < min(_FAINT, abs(second)),
        "MA(1)": abs(second) < _FAINT,
        "with a slow drift": decay > 0.9,
        "ARMA(1, 1)": True,
    }
    steps = np.diff(x, axis=0) / np.sqrt(squares(x).sum() / len(x) + 1e-30)
    worth = effective_panels(steps, np.array(panels))
    return Noise(max(names, key=names.__getitem__), first, loadings.shape[1], float(worth))


def _outliers(steps: np.ndarray, panels: float, alpha: float) -> np.ndarray:
    """Return the rows whose steps out and back are both far larger than those around them."""
    if len(steps) < 3:
        return np.zeros(0, int)
    sizes = squares(steps.T)
    # The first and the last row are set against their two nearest.
    out = np.vstack([-steps[:2].sum(0), steps])
    back = np.vstack([-steps, steps[-2:].sum(0)])
    size = np.minimum(squares(out.T), squares(back.T))
    bound = np.log(len(steps) / alpha)
    bound = 0.75 * _chi_square_bound(panels, bound) + 1
    rows = np.flatnonzero(size > bound * max(np.median(sizes), min(sizes.mean(), panels)))
    first = np.minimum(rows - _NEIGHBOURS, len(sizes) - 2 * _NEIGHBOURS).clip(0)
    near = sizes[first[:, None] + np.arange(min(2 * _NEIGHBOURS, len(sizes)))]
    out = out[rows].T
    back = back[rows].T
    returns = (out * back).sum(axis=0) > 0.6 * np.sqrt(squares(out) * squares(back))
    return rows[returns & (size[rows] > bound * np.median(near, axis=1))]


def _completed(x: np.ndarray, rows: np.ndarray, structure: Structure) -> np.ndarray:
    """Put in each column's own gaps its fit, and an AR(1) forecast of its residual.

    The description is of sums over columns, and takes no test of a change from them.
    """
    if not np.isnan(x[rows]).any():
        return x
    fit = structure.fit(x)
    fitted = np.nan_to_num(structure.curves(np.nan_to_num(fit.means), fit.slopes, fit.coefficients))
    residuals = np.nan_to_num(fit.residuals)
    rho = np.clip(_lagged(residuals, 1) / (squares(residuals) + 1e-9), 0, 1)
    row = np.arange(len(x))[:, None]
    last = np.maximum.accumulate(row * (x == x))
    completed = np.full_like(x, np.nan)
    completed[rows] = (fitted + np.take_along_axis(residuals, last, 0) * rho ** (row - last))[rows]
    return completed


def _frequencies_to_try(cycles: Periods, span: float, values: int) -> np.ndarray:
    """Return the harmonics of the profile, and the spectral lines that are none of them."""
    lines = cycles.frequencies[cycles.strengths > 0].astype(float)
    profile = (float(cycles.period),) * bool(cycles.period)
    harmonics = np.array(terms.harmonics(profile, terms.affordable_harmonics(values)))
    distances = abs(lines[:, None] - harmonics).min(axis=1, initial=1)
    return np.append(harmonics, lines[distances * span > _UNRESOLVED])


def _with_whole_profile(tried: np.ndarray, is_plain: np.ndarray, period: float) -> list[float]:
    """Return the plain frequencies, and all of a sharp season's: its faint ones add up."""
    multiples = np.round(tried * period).astype(int)
    is_harmonic = (multiples > 0) & np.isclose(tried * period, multiples, rtol=0, atol=1e-6)
    shown = multiples[is_plain & is_harmonic]
    if len(shown) >= _SHARP:
        is_plain = is_plain | (is_harmonic & (multiples % np.gcd.reduce(shown) == 0))
    return tried[is_plain].tolist()


def described(
    estimate: Estimate,
    sketch: Sketch,
    values: np.ndarray | None,
    edges: np.ndarray,
    cycles: Periods,
    request: Request,
) -> Estimate:
    """Add to an estimate what is left between its changes.

    Args:
        estimate: The changes.
        sketch: The panels, less their covariates.
        values: The panels as they are, if the sketch has them all, with their wild values.
        edges: Of the segments.
        cycles: Where to look for a season.
        request: Whose periods, if any, are fitted whatever else is found.
    """
    n = edges[-1]
    panels = float(sketch.usable)
    rows = np.flatnonzero(sketch.observed)
    is_pool = bool(sketch.pooled)
    span = np.ptp(terms.elapsed(request.times, n)) + 1
    columns = sketch.pool if is_pool else sketch.panels
    is_used = columns.any(axis=0)
    seen = sketch.seen[:, -columns.shape[1] :] if is_pool else sketch.seen[:, : columns.shape[1]]
    lines = _frequencies_to_try(cycles, span, seen.size if seen.all() else columns.size)
    seen = np.broadcast_to(seen, columns.shape)[:, is_used]
    is_sloped = request.change == "slope"
    tried = Structure(edges, None, True, tuple(lines), sloped=is_sloped, times=request.times)
    x = _completed(np.where(seen, columns[:, is_used].astype(float), np.nan), rows, tried)
    is_tried = request.trend or len(lines)
    trend, *waves = (
        _plain_terms(x, _information(seen, tried), tried, request.covariates, panels, is_pool)
        if is_tried
        else [False]
    )
    trend = bool(trend) and request.trend
    plain = _with_whole_profile(lines, np.array(waves, bool), float(cycles.period))
    periods, frequencies = terms.seasons(plain, request.periods or (), span, request.tick)
    fit = dataclasses.replace(tried, trend=trend, frequencies=frequencies).fit(x)
    lengths = np.diff(np.unique(np.searchsorted(rows, edges).clip(0, _SAMPLED_ROWS)))
    noise = _noise(fit.residuals[rows[:_SAMPLED_ROWS]], lengths, panels, is_pool)
    moves = np.diff(fit.residuals[rows], axis=0)
    if values is not None:
        raw = np.diff(values[rows][:, is_used], axis=0)
        scale = noise_scale(np.nan_to_num(raw), np.sum(raw == raw, axis=0))
        moves += np.nan_to_num(raw / scale - np.diff(x[rows], axis=0), posinf=0, neginf=0)
    moves *= np.sqrt(noise.effective_panels / panels)
    return dataclasses.replace(
        estimate,
        noise=noise,
        outlier_rows=rows[_outliers(moves, noise.effective_panels, request.alpha)],
        trend=trend,
        periods=periods,
        frequencies=frequencies,
    )
