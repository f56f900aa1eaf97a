"""Which panels changed: a t-test of each panel's contrast against that panel's own residuals."""

import numpy as np
from scipy import special

from jaxseg._analysis.auto.variogram import Variogram
from jaxseg._analysis.auto.windows import response


def scores(
    x: np.ndarray, means: np.ndarray, counts: np.ndarray, edges: np.ndarray, noise: Variogram
) -> tuple[np.ndarray, ...]:
    """Return t for each change and panel, and each panel's log roughness and residual count.

    The roughness is the ratio of squared steps to squared residuals, over its expectation. It
    shows a panel to be more or less persistent than the typical one.
    """
    blend, gamma = noise.blend, noise.values
    residuals = x - np.repeat(means, np.diff(edges), axis=0)
    steps, inner = np.diff(residuals, axis=0), edges[1:-1] - 1
    across, steps[inner] = np.nan_to_num(steps[inner]), 0
    pairs = len(steps) - len(inner)
    if counts.sum(axis=0).min() < len(x):
        pairs = pairs - np.isnan(steps).sum(axis=0)
        residuals, steps = np.nan_to_num(residuals, copy=False), np.nan_to_num(steps, copy=False)
    squares, step_squares = (np.einsum("ij,ij->j", v, v) for v in (residuals, steps))
    expected, step_expected = (
        np.sum(2 * noise.table[counts] / np.maximum(counts, 1), axis=0),
        2 * gamma[1] * pairs,
    )
    left, right = counts[:-1], counts[1:]
    contrast = np.diff(means, axis=0) * response(left, right, blend) + (1 - blend) * across
    # Gaps undo the cancelling of negatively correlated neighbours.
    broken = 1 - pairs / np.maximum(np.maximum(counts - 1, 0).sum(axis=0), 1)
    variance = noise.cautious_variance(left, right) + 2 * broken * max(
        gamma[1] - gamma[2], 0
    ) * response(left, right, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        level = (blend * squares + (1 - blend) * step_squares) / (
            blend * expected + (1 - blend) * step_expected
        )
        rounding = (1e-14 * np.abs(np.nan_to_num(means)).max(axis=0) * len(x)) ** 2
        t = contrast / np.sqrt(variance * level + rounding)
        roughness = np.log(step_squares / step_expected / (squares / expected))
    return (
        t,
        np.where(np.isfinite(roughness), roughness, np.nan),
        np.maximum(counts - 1, 0).sum(axis=0),
    )


def _redundancy(noise: Variogram) -> float:
    """Return the factor by which dependence left in the residuals lowers their freedom."""
    gamma = noise.values[: noise.reach + 2]
    covariance = noise.blend * (gamma[noise.reach] - gamma[:-1]) + (1 - noise.blend) * np.diff(
        [gamma[1], *gamma], 2
    )
    return float(np.clip(2 * np.sum((covariance / covariance[0]) ** 2) - 1, 1, 10))


def to_p_values(
    t: np.ndarray, roughness: np.ndarray, residuals: np.ndarray, edges: np.ndarray, noise: Variogram
) -> None:
    """Turn t into two-sided p-values in place.

    Each panel's roughness is shrunk towards the typical one by as much as its spread over panels
    is sampling error, and what stays uncertain comes off the degrees of freedom.
    """
    rho = min(abs(noise.correlation), 0.9) * np.sign(noise.correlation)
    freedom = np.maximum(residuals, 1.0)
    error, known = (1 + rho) / (1 - rho) / freedom, ~np.isnan(roughness)
    excess = max(np.var(roughness[known]) - error[known].mean(), 0) if known.sum() > 1 else 0
    trust = excess / (excess + error)
    shift, doubt = trust * np.nan_to_num(roughness), trust * error
    for change, (left, right) in enumerate(
        zip(np.diff(edges)[:-1], np.diff(edges)[1:], strict=True)
    ):
        power = 1 - (1 - noise.blend) / response(left, right, noise.blend)
        degrees = 1 / (_redundancy(noise) / freedom + 2 * power**2 * doubt)
        t[change] = 2 * special.stdtr(degrees, -np.abs(t[change]) * np.exp(power * shift))


def discoveries(p: np.ndarray, rate: float) -> np.ndarray:
    """Apply Benjamini and Hochberg's procedure to the panels that have a p-value."""
    small = np.sort(p[p <= rate])
    passed = small[small <= rate * np.arange(1, len(small) + 1) / max(np.sum(~np.isnan(p)), 1)]
    return p <= (passed[-1] if len(passed) else -1)
