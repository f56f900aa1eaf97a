"""Sums over repetitions that add across batches, and the statistics that follow from them."""

from typing import Any

import numpy as np

from jaxseg._simulation.model import Model


def tally(found: np.ndarray, models: Model) -> np.ndarray:
    """Add up (repetitions, variants, widths, outputs) as hits and powers 0 to 4 of the error."""
    truth = np.asarray(models.changes, float)[:, None, :]
    found = np.sort(np.where(found == -1, np.inf, found), axis=-1)  # -1 pads an output
    valid, count = np.isfinite(found), truth.shape[-1]
    hit = np.all(found[..., count:] == np.inf, axis=-1, keepdims=True) & (found.shape[-1] >= count)
    if found.shape[-1] >= count:
        right = np.abs(np.rint(found[..., :count]) - truth) == models.jitter
        hit &= right.all(axis=-1, keepdims=True)
    error, term = np.where(valid, found - models.n // 2, 0), valid.astype(float)
    sums = [np.broadcast_to(hit, found.shape).sum(axis=0)]
    for _ in range(5):
        sums.append(term.sum(axis=0))
        term = term * error
    return np.stack(sums, axis=-1)


def statistics(sums: np.ndarray, repetitions: int, origin: int) -> dict[str, Any]:
    hits, count = sums[:2]
    with np.errstate(divide="ignore", invalid="ignore"):
        m1, m2, m3, m4 = sums[2:] / count
        second, fourth = np.maximum(m2 - m1**2, 0), m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        std, accuracy = np.sqrt(second * count / (count - 1)), hits / repetitions
        return {
            "accuracy": accuracy,
            "accuracy_se": np.sqrt(accuracy * (1 - accuracy) / repetitions),
            "mean": origin + m1,
            "mean_se": std / np.sqrt(count),
            "std": std,
            "std_se": np.sqrt(np.maximum(fourth - second**2, 0) / count) / (2 * std)
            if std
            else 0.0,
            "failures": repetitions - int(count),
            "repetitions": repetitions,
        }
