"""The variance of each row, the weight of the tails, and a pool's effective number of panels."""

import numpy as np
from scipy import fft, ndimage

from jaxseg._model.components import NO_ROWS, Components, block_sums, centred, levels, squares
from jaxseg._model.merging import merged, squares_saved
from jaxseg._model.scan import Scan

STRETCH_COST = 3.0  # times log n, in squared deviations, for a change in variance
OVERLAP = 1.5  # its factor for second differences, which share their rows
DOUBT = 0.75  # how much of a single row's calm is disbelieved, as a power
QUIETEST = 0.5  # of the mean variance: a calm stretch must not make every ripple a change
POOL_KURTOSIS = 4.0  # dependent panels have heavier joint tails than their effective number says
CHOSEN_KURTOSIS = 1.0  # and so do panels that were picked for standing out
DAMPED = 0.5  # of an MA root. With none of it, short segments would seem calmer than long ones.
WINDOW = 5  # rows, most of which must be loud for a stretch to be
ROUGH_WINDOW = 11  # the same before changes are known, since two close ones make four loud rows
_FAINT = 0.15  # a share of the rows' spread that is too small to model
_CLIP = 3.5  # deviations, past which a row is left to be an outlier
_BLOCKS = 128  # that long series are summed into, to find their lowest frequencies
_SAMPLE = 128  # rows, whose 8,000 pairs give the effective number of panels to a few percent


def _effective(x: np.ndarray, most: float, near: int = 0) -> float:
    """Return tr(S)^2 / tr(S^2) for the covariance S of the columns, from pairs `near` apart."""
    at = np.arange(0, x.shape[1], -(-x.shape[1] // _SAMPLE))
    sample = x[:, at]
    gram, apart = sample.T @ sample, np.abs(at[:, None] - at) > near
    norms = np.diagonal(gram)
    return float(np.clip(norms @ apart @ norms / max(np.sum(gram**2 * apart), 1e-300), 1, most))


def _slowest(x: np.ndarray, left_out: np.ndarray) -> np.ndarray:
    """Return the Fourier coefficients of the lowest frequencies in (series, n) values."""
    n = x.shape[1]
    size = n // _BLOCKS  # these frequencies pass through block sums almost whole
    low = fft.rfft(block_sums(x, size) if size > 1 else np.delete(x, left_out, axis=1))
    return low[:, 1 : 1 + min(max((n + 1) // 10, 4), 16)].view(float)


def _is_uneven(x: np.ndarray, cost: float) -> bool:
    """Say whether any run of rows stands out enough for a search to be worth making."""
    sums = levels(centred(x))
    for size in 2 ** np.arange(2, np.log2(x.shape[1]), dtype=int):
        step = max(size // 4, 1)
        runs = np.hstack([sums[:, size::step] - sums[:, :-size:step], sums[:, -1 - size, None]])
        if np.abs(runs).max() ** 2 > cost * size * (1 - size / x.shape[1]):
            return True
    return False


def _stretches(
    energy: np.ndarray, effective: np.ndarray, rough: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return a step function for each component's energy, and the mean of what is not wild."""
    count, n = energy.shape
    window, overlap = (ROUGH_WINDOW, OVERLAP) if rough else (WINDOW, 1)
    x = np.cbrt(energy)  # which makes a chi-square variable nearly normal
    middle = np.maximum(np.median(x, axis=1, keepdims=True), 1e-9)
    spread = 1.048 * np.median(np.abs(np.diff(x)), axis=1, keepdims=True) / middle
    spread = np.maximum(spread, 0.9 * np.sqrt(2 / 9 / effective[:, None]))
    local = ndimage.median_filter(x.ravel(), window, mode="mirror").reshape(x.shape)
    x = np.minimum(x, np.maximum(local, middle) * (1 + 3 * spread))
    even = np.log(x + spread * x.mean(axis=1, keepdims=True))
    # Its own noise is measured where it is loud, and at a lag that neighbours do not share.
    weights, moves = local[:, 3:] + 1e-9, (even[:, 3:] - even[:, :-3]) ** 2 / 2
    noise = np.sqrt(np.sum(weights * moves, axis=1) / weights.sum(axis=1))[:, None]
    even /= np.clip(noise, 0.8 * spread / (1 + spread), 1.5 * spread / (1 + spread))
    ends, cost = n * np.arange(1, count), STRETCH_COST * np.log(max(n, 100)) * overlap
    splits = (
        merged(even.reshape(-1, 1), squares_saved, ends, cost, x.size // 5, 4)
        if _is_uneven(even, cost)
        else NO_ROWS
    )
    starts, tamed = np.union1d(splits, [0, *ends]).astype(int), x * x * x
    lengths = np.diff(starts, append=x.size)
    level = np.repeat(np.add.reduceat(tamed.ravel(), starts) / lengths, lengths).reshape(x.shape)
    mean = tamed.mean(axis=1, keepdims=True)
    return np.maximum(level / mean, 1e-6), mean


def _borrowed_stretches(
    energy: np.ndarray, effective: np.ndarray, rough: bool
) -> tuple[np.ndarray, np.ndarray]:
    """One series shows little of its variance, so it starts from the main pool's if that fits."""
    if len(energy) == 1 or effective.max() <= 4:
        return _stretches(energy, effective, rough)
    main = np.arange(len(energy)) == effective.argmax()
    stretch, mean = np.ones(energy.shape), np.ones((len(energy), 1))
    pooled, mean[main] = _stretches(energy[main], effective[main], rough)
    pooled = np.maximum(pooled, 1e-2)
    fits = np.log((energy / pooled).mean(axis=1)) + np.log(pooled).mean() < 0
    stretch[main | fits] = pooled
    own, mean[~main] = _stretches((energy / stretch)[~main], effective[~main], rough)
    stretch[~main] *= own
    return stretch, mean


def _row_factor(energy: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the loudness that components share in each row, shrunk by its sampling error."""
    panels = weights.sum()
    x = np.cbrt(weights @ energy / panels)
    middle = max(float(np.median(x)), 1e-9)
    spread = max(1.48 * np.median(np.abs(x - middle)), 1e-9)
    real = max(1 - (1 + 2 / np.sqrt(len(x))) * 2 / 9 / panels / spread**2, 0) * (panels > 2)
    if real < _FAINT:
        return np.ones(len(x))
    reach = np.exp(min(_CLIP * spread / middle, 20))
    tamed = np.clip(x, middle / reach, middle * reach) ** 3
    return 1 + real * (tamed / tamed.mean() - 1)


def _weighted(
    data: Components, energy: np.ndarray, rows: np.ndarray, effective: np.ndarray, tails: bool
) -> Components:
    """Fit the rows' variances to the energy that each has beside its neighbours."""
    if len(rows) < 6:
        return data.but(effective=effective)
    energy = energy[:, rows] + data.floor[:, None]
    energy /= energy.mean(axis=1, keepdims=True)
    stretch, mean = _borrowed_stretches(energy, effective, not tails)
    energy /= stretch * mean
    shared = _row_factor(energy, effective * (data.chosen_from == data.chosen_from.min()))
    after = np.minimum(np.searchsorted(rows, np.arange(data.design.n)), len(rows) - 1)
    level = np.maximum(stretch[:, after], stretch[:, np.maximum(after - 1, 0)])
    level[:, rows] = stretch * shared
    level /= level.mean(axis=1, keepdims=True)
    level[np.ptp(level, axis=1) == 0] = 1
    variance = np.maximum(level, QUIETEST)
    # Two calm rows side by side must not vouch for each other, or they would pass for a segment.
    variance[:, rows] = np.maximum(
        variance[:, rows], level[:, rows] / np.minimum(shared, 1) ** DOUBT
    )
    weight = level / variance

    kurtosis = POOL_KURTOSIS * (1 / effective - 1 / data.panels)
    if tails:
        used = weight[:, rows]
        left = energy / shared * used
        left /= (left.sum(axis=1) / used.sum(axis=1))[:, None]
        fourth = (left**2).mean(axis=1) / (used**2).mean(axis=1) / (1 + 2 / effective)
        error = 2.8 / effective / np.sqrt(len(rows))
        kurtosis += np.maximum(fourth - 1 - error, 0)
    kurtosis = np.maximum(kurtosis, CHOSEN_KURTOSIS * (data.chosen_from > 1))
    return data.but(variance=variance, weight=weight, effective=effective, kurtosis=kurtosis)


def rough_variances(data: Components) -> Components:
    """Estimate from second differences, before anything is known of the mean or the noise."""
    effective, energies = data.effective.copy(), []
    for batch, span in zip(data.batches, data.spans, strict=True):
        energy = squares(batch)
        if len(batch) > 1:
            directions = batch[:, 0] / np.sqrt(np.maximum(energy, 1e-300))
            effective[span] = _effective(directions, data.panels[span.start], near=3)
        energies.append(np.hstack([energy[:, :1], squares(np.diff(batch)) / 2, energy[:, -1:]]))
    return _weighted(data, np.concatenate(energies), np.arange(data.design.n), effective, False)


def fitted_variances(fit: Scan) -> Components:
    """Estimate from each row's distance to what the others predict for it."""
    data, account = fit.data, fit.account
    rows, effective = np.delete(np.arange(fit.n), account.outliers), data.effective.copy()
    for whitened, span in zip(fit.whitened, data.spans, strict=True):
        x, most = whitened.innovations[:, 0], data.panels[span.start]
        if len(x) > 1 and fit.scale[span.start] > data.floor[span.start]:
            effective[span] = _effective(x, most)
            if len(rows) >= 24:  # changes live at low frequencies, where panels may agree more
                spent = np.concatenate([data.edges(account.changes)[1:-1], account.outliers]) - 1
                slow = 1.3 * _effective(_slowest(x, np.maximum(spent, 0)), most)
                effective[span] = np.minimum(effective[span], slow)
    if account.shapes[:, 2].any():  # a root near the unit circle would smear a loud stretch
        fit = Scan(data, account.but(shapes=account.shapes * [1, 1, DAMPED]))
        misjudged = [account.changes - 1, account.changes]  # by the new fit
        rows = np.setdiff1d(rows, misjudged)
    energy = fit.row_ratio * data.variance * fit.scale[:, None]
    return _weighted(data, energy, rows, effective, True)
