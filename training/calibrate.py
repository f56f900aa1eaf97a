"""The null distribution of the network's log odds of any change, from fresh simulations."""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from jaxseg._detect import network, significance
from jaxseg._detect.statistics import Features
from training import examples, noise, workers

BATCHES = 2000
_LEVEL = 0.05
_RIDGE = 40.0  # towards the fit to all kinds, by cross-validation, or errors would set the maximum
_FEWEST = 10  # exceedances, below which a tail probability is extrapolated


def _scored(folder: Path, number: int) -> np.ndarray:
    """Return n, d, the kind of noise, and the log odds of each kind of change that is absent."""
    batch, weights = examples.batch((1, number), null=True), dict(np.load(folder / "weights.npz"))
    each = zip(*batch.features, strict=True)
    each = (Features(a.astype(np.float32), b.astype(np.float32), live) for a, b, live in each)
    outputs = np.array([network.logits(weights, x)[:, 1] for x in each])
    odds = np.log(np.sum(np.exp(outputs.clip(-60, 60)) * batch.allowed[..., None], axis=1) + 1e-20)
    odds = np.where(batch.known & ~batch.labels.any(axis=1), odds, np.nan)
    return np.column_stack([batch.features.live.sum(axis=1), batch.panels, batch.noise, odds])


def _quantile_regression(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Minimize the smoothed pinball loss (Koenker and Bassett 1978), with a ridge on the slopes."""

    def loss(b: np.ndarray) -> float:
        pinball = 0.1 * np.logaddexp(0, 10 * (y - x @ b)) - _LEVEL * (y - x @ b)
        return pinball.sum() + _RIDGE * b**2 @ x.var(axis=0)

    return minimize(loss, np.zeros(x.shape[1])).x


def _tail(groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest quantile in any group at falling tail probabilities.

    Past the simulations p falls as 1 / odds, as Markov's inequality has it for a Bayes factor.
    """
    p = np.append([1, 0.8, 0.6], np.geomspace(0.4, _FEWEST / np.median(list(map(len, groups))), 12))
    excess = np.max([np.quantile(x, 1 - p) for x in groups], axis=0)
    return np.append(excess, excess[-1] + 80), np.append(np.log(p), np.log(p[-1]) - 80)


def fitted(scored: np.ndarray) -> dict[str, np.ndarray]:
    """Return the table that `significance.p_values` reads."""
    terms, tables = significance.size_terms(scored[:, 0], scored[:, 1]), []
    for odds in scored[:, 3:].T:
        groups = [(scored[:, 2] == kind) & ~np.isnan(odds) for kind in range(len(noise.KINDS))]
        common = _quantile_regression(terms[known := ~np.isnan(odds)], odds[known])
        rest = odds - terms @ common
        quantiles = common + [_quantile_regression(terms[rows], rest[rows]) for rows in groups]
        excess = odds - np.max(terms @ quantiles.T, axis=1)
        tables.append((quantiles, *_tail([excess[rows] for rows in groups])))
    return dict(
        zip(("quantiles", "excess", "log p"), map(np.array, zip(*tables, strict=True)), strict=True)
    )


def calibrate(folder: Path, batches: int = BATCHES) -> dict[str, np.ndarray]:
    return fitted(np.vstack(list(workers.results(_scored, folder, range(batches)))))
