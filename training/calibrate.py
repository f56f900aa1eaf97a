"""The null distribution of the log odds of any change, from fresh simulations."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from scipy.optimize import minimize

from jaxseg._detect import inputs, network, posterior, significance, sketch
from jaxseg._detect.grid import Grid
from training import examples, noise, objective
from training.train import THREADS

SERIES = 40_000
_WALKS = 1 / 20  # as many again, of a group of their own
_FAINT_WALK = len(objective.GROUPS)
_LEVEL = 0.05
_RIDGE = 60.0  # towards the fit to all kinds, or errors would set the maximum
_FEWEST = 10  # exceedances, below which a tail probability is extrapolated
_EXTRAPOLATED = 100.0  # log odds


def faint_walks(weights: network.Weights, series: int, seed: int) -> np.ndarray:
    """Score random walks under noise, which of all faint drifts look the most like a step."""
    rng = np.random.default_rng([seed, 2])

    def scores() -> list:
        n, d = np.exp(rng.uniform(np.log([32, 1]), np.log([1024, 65]))).astype(int)
        excess = float(noise.excess_variance(rng.uniform(noise.FAINTEST, noise.PLAIN), d))
        step = np.sqrt(3 * excess) / (n / 16)
        y = rng.normal(size=(n, d)) + step * rng.normal(size=(n, d)).cumsum(axis=0)
        given = inputs.named_inputs(sketch.of_values(y), None, np.False_)[1]
        grid = Grid(int(n), np)
        believed = posterior.of(given, network.judged(weights, given, grid), grid)
        return [n, d, _FAINT_WALK, *believed.log_odds]

    with np.errstate(all="ignore"):
        return np.array([scores() for _ in range(round(series * _WALKS))]).reshape(-1, 6)


def scored(weights: network.Weights, series: int, seed: int) -> np.ndarray:
    """Return n, d, the group and the three log odds of about so many series without a change."""
    outputs = jax.jit(objective.outputs, compiler_options=examples.options())

    def of_batch(job: tuple[examples.Source, int]) -> np.ndarray:
        batch = examples.batch(job[0].shape, (seed, 1, job[1]), 0.0)
        columns = (
            batch.inputs.rows,
            batch.panels,
            objective.groups(batch),
            outputs(weights, batch).log_odds,
        )
        return np.column_stack(columns)[np.asarray(batch.is_allowed).sum(axis=1) >= 3]

    total = sum(source.share for source in examples.SOURCES)
    jobs = [
        (source, number)
        for source in examples.SOURCES
        for number in range(round(series * source.share / total / examples.count(source.shape)))
    ]
    with ThreadPoolExecutor(THREADS) as pool:
        return np.vstack([*pool.map(of_batch, jobs), faint_walks(weights, series, seed)])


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
    log_p = np.log(p)
    return np.append(excess, excess[-1] + _EXTRAPOLATED), np.append(
        log_p, log_p[-1] - _EXTRAPOLATED
    )


def _table(terms: np.ndarray, log_odds: np.ndarray, groups: list[np.ndarray]) -> tuple:
    is_null = np.any(groups, axis=0)
    common = _quantile_regression(terms[is_null], log_odds[is_null])
    rest = log_odds - terms @ common
    quantiles = common + [_quantile_regression(terms[rows], rest[rows]) for rows in groups]
    excess = log_odds - np.max(terms @ quantiles.T, axis=1)
    return quantiles, *_tail([excess[rows] for rows in groups])


def fitted(scores: np.ndarray) -> dict[str, np.ndarray]:
    """Return the tables that `significance.p_values` reads, one for each hypothesis."""
    n, d, group, any_change, moved, not_drifted = scores.T
    terms = significance.size_terms(n, d)
    members = {name: group == i for i, name in enumerate(objective.GROUPS)}
    without_drift = members | {"faint drift": members["white"]}
    tables = (
        _table(terms, any_change, list(without_drift.values())),
        _table(terms, moved, list(without_drift.values())),
        _table(terms, not_drifted, [*members.values(), group == _FAINT_WALK]),
    )
    quantiles, excess, log_p = zip(*tables, strict=True)
    repeated = [np.resize(x, quantiles[-1].shape) for x in quantiles]  # which moves no maximum
    return {"quantiles": np.array(repeated), "excess": np.array(excess), "log p": np.array(log_p)}
