"""Finding the lines of the pooled periodogram, and fitting them."""

import functools

import numpy as np
from jaxtyping import Float

from jaxseg._core.eager import Array, grouped, largest
from jaxseg._core.forms import matmul, namespace

_LINES = 8
_FEWEST_CYCLES = 3.3
_REACH = 16  # ordinates on each side that give the background, which is 4 to 8 Fourier frequencies


def spectral_lines(
    steps: Float[Array, "n m"], times: Array, longest: int = 0
) -> Float[Array, "2 lines"]:
    """Return the frequencies of the sharpest peaks, and for each a weight from 0 (noise) to 1.

    Under a trace, times that outrun the rows must stay below `longest`.
    """
    xp, dtype = namespace(steps), steps.dtype
    span = (times := times.round().astype(np.int32))[-1] + 1
    length = int(span) if xp is np else max(len(steps), longest)
    most = max(1 << (length - 1).bit_length(), _LINES)
    spectrum = xp.fft.rfft(grouped("add", steps, times, length).T, 2 * most)
    # The grid is set by the rows that are there, so that padding does not move it.
    half = 2 << ((2 << np.arange(30, dtype=np.int32)) < span).sum()
    index = xp.arange(-_REACH, most + 1 + _REACH)
    folded = xp.maximum(half - abs(half - abs(index)), 1)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=0)[folded * (most // half)]
    power = xp.log(power / xp.sin(np.pi / 2 * (folded / half).astype(dtype)) ** 2 + 1e-3)
    near, index = [power[i : i + most + 1] for i in range(2 * _REACH + 1)], index[_REACH:-_REACH]
    excess = near[_REACH] - sum(near) / len(near)
    # Laurent and Massart's (2000) bound for the largest of `span` chi-square variables, whose
    # degrees of freedom show in their spread.
    freedom = 0.33 + (0.8 / (abs(excess).mean(where=index <= half) + 1e-3)) ** 2
    tail = (xp.log(span.astype(dtype)) + 3) / xp.minimum(freedom, 8)
    excess -= xp.log(1.6 + xp.sqrt(2 * tail) + 1.5 * tail)
    peak = near[_REACH] >= functools.reduce(xp.maximum, near[_REACH - 3 : _REACH + 4])
    peak &= (index <= half) & (index / (2 * half) * span >= _FEWEST_CYCLES) & (span >= 12)
    best = largest(excess := xp.where(peak, excess, -1), _LINES)
    left, top, right = (power[best + _REACH + shift] for shift in (-1, 0, 1))
    vertex = ((right - left) / xp.maximum(2 * (2 * top - left - right), 1e-3)).clip(-0.5, 0.5)
    return xp.stack([(best + vertex) / (2 * half), (3 * excess[best]).clip(0, 1)]).astype(dtype)


def seasonal_steps(steps: Array, weights: Array, times: Array, lines: Array) -> Array:
    """Fit the steps of sinusoids by weighted least squares. Their amplitudes may drift linearly."""
    xp, (frequencies, gates), t = namespace(steps), lines, times.astype(steps.dtype)
    phase = 2 * np.pi * (frequencies[:, None] * t - xp.floor(frequencies[:, None] * t))
    size = (gates / xp.sin(np.pi * xp.maximum(frequencies, 1e-6)))[:, None]
    waves = xp.vstack([size * xp.sin(phase), size * xp.cos(phase)])
    # Time itself keeps a trend out of the fit.
    basis = xp.vstack([waves, (t / xp.maximum(t[-1], 1) - 0.5) * waves, t])
    basis = xp.diff(basis, prepend=basis[:, :1])
    weighted, ridge = basis * weights, 1e-3 * weights.sum() + 0.1
    normal = matmul(weighted, basis.T) + ridge * xp.eye(len(basis), dtype=steps.dtype)
    return matmul(basis[:-1].T, xp.linalg.solve(normal, matmul(weighted, steps))[:-1])
