"""The serial dependence of a component's noise, and its choice by Whittle's likelihood.

A shape (pole, slow, fast) says that the differences of the noise follow the ARMA(1, 2) model
(1 - pole B) x = (1 - slow B)(1 - fast B) e. With slow = 1 the noise itself is a stationary
ARMA(1, 1); below 1 it has a random walk in it.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import fft

from jaxseg._model.components import WHITE, Components

POLE_COST = 0.3  # positive autocorrelation is so common that it is nearly free
MEMORY_COST = 1.5  # for persistence in a factor beside a pool, times 1 + log(components)

_FREE = np.array(
    [[0, 0, 0], [1, 0, 0], [0, 0, 1], [1, 0, 1], [0, 1, 0], [1, 1, 0], [1, 1, 1]], bool
)
_EDGE = 3.8  # tanh of it is 0.999, the nearest that a root comes to the unit circle
# Taming wild values leaves a little roughness near large jumps, so no noise is taken for smoother
# than an MA root of -0.9 makes it.
_LOWEST = np.array([-_EDGE, -1.5, -1.5])
DIFFERENCED = np.array([0.0, 1.0, np.tanh(_EDGE)])
_SIGN = np.array([-1.0, 1.0, 1.0])
_ROOTS = np.tanh(np.linspace(-2.4, 3.2, 15))
_FAMILIES = [
    np.array(
        list(itertools.product(*(_ROOTS if f else [w] for f, w in zip(free, WHITE, strict=True))))
    )
    for free in _FREE
]
_GRID = np.maximum(np.concatenate(_FAMILIES), np.tanh(_LOWEST))
_STARTS = np.cumsum([0, *map(len, _FAMILIES)])


def _factors(shape: np.ndarray, x: np.ndarray) -> np.ndarray:
    root = shape[..., None]
    return (1 - root) ** 2 + root * x


def _density(shape: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the spectral density at x = 2 - 2 cos(frequency)."""
    factors = _factors(shape, x)
    return factors[..., 1, :] * factors[..., 2, :] / (factors[..., 0, :] * x)


class Bands(NamedTuple):
    """Fourier frequencies, pooled on a logarithmic scale from either end."""

    size: int
    starts: np.ndarray
    x: np.ndarray
    inverse: np.ndarray  # of each density on the grid
    log_density: np.ndarray


@functools.lru_cache(16)
def bands(n_steps: int) -> Bands:
    top = fft.next_fast_len(-(-n_steps // 2), True)
    half = np.unique(np.geomspace(1, max(top / 2, 1), 14).round().astype(int))
    starts = np.union1d(half, top + 1 - half[::2])
    middle = np.minimum(starts + (np.diff(starts, append=top + 1) - 1) / 2, top - 0.25)
    x = 2 - 2 * np.cos(middle * np.pi / top)
    inverse = 1 / _density(_GRID, x)
    return Bands(2 * top, starts, x, inverse, -np.log(inverse))


def cost(shapes: np.ndarray, n: int, data: Components) -> np.ndarray:
    """Return the penalty on (..., components, 3) shapes: none at home, else BIC's for each root."""
    pole, slow, fast = shapes[..., 0], shapes[..., 1], shapes[..., 2]
    bic = np.log(n) / 2
    # A faint slow part can stand in for a change, so it pays for all the values that fit it.
    wander = bic + np.log(data.effective) / 2
    roots = np.where(pole > 0, POLE_COST, bic * (pole < 0)) + (slow != 1) * wander
    roots += (fast != 0) * np.where(pole > 0.5, wander, bic) + data.reluctance
    # A change pays for the choice among components, so the memory that rivals it must too.
    beside_pool = (data.panels == 1) & (data.panels > 1).any()
    roots += MEMORY_COST * (1 + np.log(len(data))) * beside_pool * memory(shapes)
    return np.any(shapes != data.home, axis=-1) * roots


def _refined(
    shapes: np.ndarray, power: np.ndarray, weight: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Take Gauss-Newton steps in arctanh(root), in every component and family at once."""
    for _ in range(3):
        factors = _factors(shapes, x)
        ratio = power * x * factors[..., 0, :] / (factors[..., 1, :] * factors[..., 2, :])
        ratio /= (weight * ratio).sum(-1, keepdims=True)
        slope = (2 * shapes[..., None] - 2 + x) / factors
        slope *= ((1 - shapes**2) * _SIGN * _FREE)[..., None]
        slope -= slope @ weight[..., None]
        weighted = slope * weight[:, :, None]
        hessian = weighted @ slope.swapaxes(-1, -2)
        hessian += np.eye(3) * (1e-4 * hessian + 1e-9)
        step = np.linalg.solve(hessian, weighted @ (ratio - 1)[..., None])[..., 0]
        step /= np.maximum(np.abs(step).max(-1, keepdims=True) / 0.4, 1)
        moved = np.clip(np.arctanh(shapes * _FREE) + step, _LOWEST, _EDGE)
        shapes = np.where(_FREE, np.tanh(moved), shapes)
    return shapes


def refit(
    shape: np.ndarray,
    periodogram: tuple[np.ndarray, np.ndarray],
    freedom: np.ndarray,
    lengths: np.ndarray,
    data: Components,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each component's best shape, and what it gains over the present one.

    Args:
        shape: The present shapes, (components, 3).
        periodogram: That of the innovations under them, and its expectation.
        freedom: Each component's number of independent values.
        lengths: Those of the segments, whose means have taken up the lowest frequencies.
        data: The components.
    """
    n = int(lengths.sum())
    _, starts, x, inverse, log_density = bands(n - 1)
    power, weight = (np.add.reduceat(part, starts, axis=1) for part in periodogram)
    weight = np.maximum(weight, 1e-3)
    power /= weight
    if len(lengths) > 1:
        weight *= (
            1 - lengths / n @ np.sinc(lengths[:, None] * np.arccos(1 - x / 2) / 2 / np.pi) ** 2
        )
    weight /= weight.sum(1, keepdims=True)
    power /= np.maximum((weight * power).sum(1, keepdims=True), 1e-300)
    power = np.maximum(power, 1e-9) * _density(shape, x)

    loss = np.log((weight * power) @ inverse.T) + weight @ log_density.T
    nearest = [a + loss[:, a:b].argmin(1) for a, b in itertools.pairwise(_STARTS)]
    power, weight = power[:, None], weight[:, None]
    shapes = _refined(_GRID[np.transpose(nearest)], power, weight, x)
    shapes = np.concatenate([shape[:, None], data.home[:, None], shapes], axis=1)
    density = _density(shapes, x)
    loss = np.log((weight * power / density).sum(-1)) + (weight * np.log(density)).sum(-1)
    loss = freedom[:, None] / 2 * loss + cost(shapes.swapaxes(0, 1), n, data).T
    loss[:, 0] -= 0.1  # a tie goes to the present shape, so that the search comes to rest
    return shapes[np.arange(len(shape)), loss.argmin(1)], loss[:, 0] - loss.min(1)


def memory(shapes: np.ndarray) -> np.ndarray:
    """Rate from 0 to 1 how well each noise could imitate a change."""
    pole, slow, fast = shapes[..., 0], shapes[..., 1], shapes[..., 2]
    return np.where(slow < 1, 1, np.clip((pole - fast * (fast < 0.9)) / 0.7, 0, 1))


def describe(shape: np.ndarray, n: int, segments: int = 1) -> tuple[str, float]:
    """Return the usual name of a shape, and the correlation of neighbours in n rows of it.

    A drift has no variance of its own, so it is taken over the length of a usual segment.
    """
    pole, slow, fast = shape
    drifts = slow < 1 or pole > 0.99
    n = max(n // segments, min(n, 16)) if drifts else n
    x = 2 - 2 * np.cos(np.linspace(np.pi / n, np.pi, min(4 * n, 4096)))
    density = _density(shape, x)
    correlation = float(density @ (1 - x / 2) / density.sum())
    faint = 0.1  # a root below this is not worth a name
    if drifts:
        return "like a random walk" if correlation > 0.8 else "with a slow drift", correlation
    if abs(pole - fast) < faint / 2 and pole < 0.5:
        return "uncorrelated", correlation
    if min(abs(pole), abs(fast)) < faint:
        return "AR(1)" if abs(pole) > abs(fast) else "MA(1)", correlation
    return "ARMA(1, 1)", correlation
