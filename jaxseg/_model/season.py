"""Finding a season, one frequency at a time, as a peak in the innovations' periodogram."""

import functools

import numpy as np
from scipy import ndimage

from jaxseg._model import spectrum
from jaxseg._model.components import Account, squares
from jaxseg._model.evidence import WAVE_COST, gain
from jaxseg._model.likelihood import Fit, power

FEWEST_CYCLES = 3.5  # with fewer, a wave cannot be told from a few changes
MOST_FREQUENCIES = 12
FAINTEST = 1.5  # times the noise at its frequency; a pool would show far fainter misfits as waves
_TUNING = 0.03  # of a cycle over all rows: the step at which a frequency is tried on either side
_REACH = 4  # such steps, past which a parabola no longer fits the likelihood
_NEIGHBOURS = 13  # frequencies, whose median a peak must stand above


def with_new_frequency(fit: Fit, account: Account) -> Account | None:
    """Add the strongest wave that is left in the fit to an account, if it pays for itself."""
    data, panels, totals = fit.data, fit.data.effective[:, None], fit.scale * fit.freedom
    batches = [data.design.spread(whitened.innovations) for whitened in fit.whitened]
    n = batches[0].shape[-1] + 1
    size = spectrum.bands(n - 1).size
    found = (
        fit.periodogram[0]
        if n == fit.n
        else np.vstack(
            [power(x, totals[s], size) for x, s in zip(batches, data.spans, strict=True)]
        )
    )
    lowest = int(np.ceil(FEWEST_CYCLES * size / n))
    given = data.design.frequencies is not None
    if given or found.shape[1] <= lowest + 2 or len(account.frequencies) >= MOST_FREQUENCIES:
        return None

    def total(ratio: np.ndarray) -> np.ndarray:
        return np.maximum(gain(ratio, 2 * panels) - data.selection, 0).sum(axis=0)

    # Half of a wave's power is lost between two Fourier frequencies.
    enough = np.log(n) / 2 + 1
    if total(found[:, lowest:]).max() < enough:
        return None
    floor = np.array([ndimage.median_filter(x, _NEIGHBOURS, mode="mirror") for x in found])
    floor = floor / (1 - 1 / 9 / panels) ** 3  # from the median to the mean
    # The model's noise is trusted unless the neighbours are louder, or so much quieter that the
    # waves themselves must have been taken for noise.
    trusted = np.minimum(np.where(panels > 1, FAINTEST, 1), 4 * floor + 1e-3)
    floor = np.maximum(0.8 * floor, trusted)
    gains = total((found / floor)[:, lowest:])
    if gains.max() < enough:
        return None
    peak = lowest + gains.argmax()
    near = np.minimum((peak + np.linspace(-0.75, 0.75, 31)) / size, 0.5)
    wave, turn = (np.exp(2j * np.pi * np.arange(n - 1) * f) for f in (near[0], 0.05 / size))
    ratio = np.empty((len(data), len(near)))
    for i in range(np.argmax(near) + 1):
        parts = wave.view(float).reshape(-1, 2)
        ratio[:, i:] = np.concatenate([squares(x @ parts) for x in batches]).sum(1)[:, None]
        wave *= turn
    ratio /= (totals * floor[:, peak])[:, None]
    best = total(ratio).argmax()
    net = (gain(ratio, 2 * panels) - data.selection)[:, best] - WAVE_COST
    known = any(abs(near[best] - other) < 1 / n for other in account.frequencies)
    if known or net[net > 0].sum() <= np.log(n) + 1:
        return None
    frequencies = (*account.frequencies, float(near[best]))
    return account.but(frequencies=frequencies, terms=np.column_stack([account.terms, net > 0]))


def retuned(fit: Fit) -> Account:
    """Move each frequency to the likelihood's peak, now that the noise is known.

    It was found under noise that had to stand in for it, and a small error leaves a beat.
    """
    account, step = fit.account, _TUNING / fit.n
    if fit.data.design.frequencies is not None:
        return account
    tuned, here = np.array(account.frequencies), fit.log_likelihood().sum()

    def gain_at(i: int, frequency: float) -> float:
        moved = (*account.frequencies[:i], frequency, *account.frequencies[i + 1 :])
        return Fit(fit.data, account.but(frequencies=moved)).log_likelihood().sum() - here

    for i, frequency in enumerate(account.frequencies):
        below, above = gain_at(i, frequency - step), gain_at(i, frequency + step)
        slope, bend = (above - below) / 2, max(-below - above, 1e-9)
        move = np.clip(slope / bend, -_REACH, _REACH)
        if move * slope > 1 and frequency < 0.5 - _REACH * step:
            # A strong wave's peak is too sharp for a parabola, and most periods are whole.
            tried = frequency + step * move, frequency + step * move / 2, 1 / round(1 / frequency)
            tuned[i] = max(tried, key=functools.partial(gain_at, i))
    return account.but(frequencies=tuple(tuned.tolist()))


def harmonics(periods: tuple[float, ...]) -> tuple[float, ...]:
    """Return the frequencies that make up seasons of any shape with these periods."""
    each = (k / p for p in periods for k in range(1, min(int(p // 2), MOST_FREQUENCIES) + 1))
    return tuple(sorted({round(frequency, 12) for frequency in each}))


def periods(frequencies: tuple[float, ...], n: int) -> list[float]:
    """Return the periods of which these frequencies are harmonics, whole where they may be."""
    found: list[float] = []
    for frequency in sorted(frequencies):
        orders = [max(round(frequency * period), 1) for period in found]
        if all(abs(frequency - k / p) > 1.5 / n for k, p in zip(orders, found, strict=True)):
            whole = round(1 / frequency)
            found.append(
                whole if abs(frequency - 1 / whole) < 0.25 / n else round(1 / frequency, 1)
            )
    return found
