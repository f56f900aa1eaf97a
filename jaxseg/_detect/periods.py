"""Finding seasons in the pooled periodogram: a whole period of any shape, and spectral lines."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxseg._core.eager import Array, grouped, largest
from jaxseg._core.forms import divide, matmul, namespace, root
from jaxseg._detect.frame import Frame

LINES = 8
_FEWEST_CYCLES = 3.3  # of a line
_FEWEST_REPEATS = 2.8  # of a profile
_MULTIPLES = 8  # of a period, at which the autocorrelation is read
_REACH = 16  # ordinates on each side that give the background, which is 4 to 8 Fourier frequencies
_LARGEST_STEP = 3.0  # typical norms, so that a few jumps cannot outweigh a season


class Periods(NamedTuple):
    period: Int[Array, ""]  # of the profile by phase, or 0 for none
    frequencies: Float[Array, " lines"]  # of sinusoids, from the sharpest peak down
    strengths: Float[Array, " lines"]  # from 0, for noise, to 1

    @classmethod
    def none(cls, like: Array) -> "Periods":
        xp = namespace(like)
        return cls(xp.zeros((), np.int32), *xp.zeros((2, LINES), like.dtype))


def _whole_period(power: Array, span: Array, rows: Array, panels: Array, most: int) -> Array:
    """Return the period at whose multiples the steps correlate most, if beyond chance.

    That correlation is the share of the steps' variance which a profile by phase would explain.
    """
    xp = namespace(power)
    covariances = xp.fft.irfft(power)[: len(power) - 1].astype(power.dtype)
    lag = xp.arange(len(covariances))
    overlaps = (1 - lag / span).clip(0).astype(power.dtype)
    terms = xp.stack([divide(covariances, covariances[0]) * (lag < span), overlaps])
    periods = xp.arange(2, max(most, 3))
    multiples = periods * xp.arange(1, _MULTIPLES + 1)[:, None]
    total, overlap = terms[:, multiples.clip(0, len(lag) - 1)].sum(axis=1)
    # The steps of a smooth series correlate at every lag, and those of a season not on average.
    sums = terms.cumsum(axis=1)
    last = (multiples[-1] + periods // 2).clip(0, len(lag) - 1)
    around = divide(*(sums[:, last] - sums[:, periods // 2]))
    share = divide(total, overlap) - around.clip(0)
    error = 1.3 / xp.sqrt(panels * rows**2 / span * overlap + 1e-6)
    repeats = span / periods
    is_plain = (share > xp.maximum(5 * error, 0.04)) & (repeats >= _FEWEST_REPEATS)
    # A multiple of the period explains as much, but takes more noise with it.
    gain = share - 2.5 * error - 0.25 * (1.05 - share) / xp.maximum(repeats - 1, 1)
    gain = xp.where(is_plain & (periods <= rows), gain, 0)
    return xp.where(gain.max() > 0, periods[gain.argmax()], 0).astype(np.int32)


def _spectral_lines(power: Array, span: Array) -> tuple[Array, Array]:
    """Return the frequencies of the sharpest peaks, and their strengths."""
    xp = namespace(power)
    dtype = power.dtype
    most = len(power) - 1
    # The grid is set by the rows that are there, so that padding does not move it.
    half = 2 << ((2 << np.arange(30, dtype=np.int32)) < span).sum()
    index = xp.arange(-_REACH, most + 1 + _REACH)
    folded = xp.maximum(half - abs(half - abs(index)), 1)
    differencing = xp.sin(np.pi / 2 * (folded / half).astype(dtype)) ** 2
    power = xp.log(power[folded * (most // half)] / differencing + 1e-3)
    near = [power[i : i + most + 1] for i in range(2 * _REACH + 1)]
    index = index[_REACH:-_REACH]
    excess = near[_REACH] - sum(near) / len(near)
    # Laurent and Massart's (2000) bound for the largest of `span` chi-square variables, whose
    # degrees of freedom show in their spread.
    freedom = 0.33 + (0.8 / (abs(excess).mean(where=index <= half) + 1e-3)) ** 2
    tail = (xp.log(span.astype(dtype)) + 3) / xp.minimum(freedom, 8)
    excess -= xp.log(1.6 + xp.sqrt(2 * tail) + 1.5 * tail)
    is_peak = near[_REACH] >= functools.reduce(xp.maximum, near[_REACH - 3 : _REACH + 4])
    is_peak &= (index <= half) & (index / (2 * half) * span >= _FEWEST_CYCLES) & (span >= 12)
    excess = xp.where(is_peak, excess, -1)
    best = largest(excess, LINES)
    left, top, right = (power[best + _REACH + shift] for shift in (-1, 0, 1))
    vertex = ((right - left) / xp.maximum(2 * (2 * top - left - right), 1e-3)).clip(-0.5, 0.5)
    return ((best + vertex) / (2 * half)).astype(dtype), (3 * excess[best]).clip(0, 1)


def _stairs(steps: Float[Array, "n m"], norms: Float[Array, " n"], frame: Frame) -> Array:
    """Return 1 at the jumps if they carry the level ever further one way, as no season does."""
    xp = namespace(steps)
    is_jump = frame.inner * (frame.step_weights(norms) < 0.9)
    by_jumps = matmul(is_jump, steps)
    between = matmul(frame.inner - is_jump, steps)
    ways = xp.stack([by_jumps, between, by_jumps + between])
    jumped, glided, net = root(matmul(ways**2, frame.shares))
    is_one_way = (jumped > 0.7 * matmul(is_jump, norms)) & (is_jump.sum() >= 3)
    return is_jump * (is_one_way & (net > glided))  # a sawtooth glides back


def found_in(steps: Float[Array, "n m"], frame: Frame, panels: Array, longest: int) -> Periods:
    """Search the steps, which are worth so many independent `panels`.

    Under a trace, times that outrun the rows must stay below `longest`.
    """
    xp = namespace(steps)
    norms = frame.norms(steps)
    limit = _LARGEST_STEP * frame.typical(norms)
    weights = (frame.inner - _stairs(steps, norms, frame)) * limit / xp.maximum(norms, limit)
    steps = (steps - divide(matmul(weights, steps), weights.sum())) * weights[:, None]

    ticks = frame.times.round().astype(np.int32)
    span = ticks[-1] + 1
    length = int(span) if xp is np else max(len(steps), longest)
    size = 2 * max(1 << (length - 1).bit_length(), LINES)
    spectrum = xp.fft.rfft(grouped("add", steps, ticks, length).T, size)
    power = matmul(frame.shares * frame.panels, spectrum.real**2 + spectrum.imag**2)
    most = min(int(length / _FEWEST_REPEATS), len(steps)) + 1
    period = _whole_period(power, span, frame.inner.sum() + 1, panels, most)
    return Periods(period, *_spectral_lines(power, span))
