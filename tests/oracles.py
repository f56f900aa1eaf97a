"""The paper's formulas written plainly, brute force, and test data. None of it uses jaxseg."""

import itertools

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.special import softmax


def panels(n, d, changes=(), jump=1.0, seed=0, ma=0.0, ar=0.0, factor=0.0):
    """Return noise of unit variance, with jumps of one size and random sign."""
    rng = np.random.default_rng(seed)
    y = rng.standard_normal((n + 50, d))
    y = (lfilter([1, ma], [1, -ar], y, axis=0) if ma or ar else y)[50:]
    y /= np.sqrt(1 + (ma + ar) ** 2 / (1 - ar**2))
    y += factor * np.outer(rng.standard_normal(n), rng.standard_normal(d))
    for u in changes:
        y[u:] += jump * rng.choice([-1, 1], d)
    return y


def standard(n):
    share = np.arange(1, n) / n
    return (share * (1 - share)) ** -0.5


def cusum(y, w):
    y = np.asarray(y, float).reshape(len(y), -1)
    return w**2 * np.sum(np.cumsum(y - y.mean(axis=0), axis=0)[:-1] ** 2, axis=1)


def forms(covariance):
    n = len(covariance)
    a = (np.tri(n - 1, n) - np.arange(1, n)[:, None] / n) / np.sqrt(n)
    return np.diagonal(a @ covariance @ a.T)


def stationary(autocovariances, n):
    return toeplitz(np.pad(autocovariances, (0, n))[:n])


def exact(covariance):
    return np.sqrt(np.diagonal(covariance).mean() / forms(covariance))


def cost(y, change_points):
    return sum(np.sum((part - part.mean(axis=0)) ** 2) for part in np.split(y, change_points))


def best_partition(y, k, min_size=1, candidates=None):
    n = len(y)
    choices = itertools.combinations(range(1, n) if candidates is None else candidates, k)
    allowed = (list(u) for u in choices if np.diff([0, *u, n]).min() >= min_size)
    return min(allowed, key=lambda u: cost(y, u))


def best_penalized(y, penalty, min_size=1):
    """Try every start of the last segment, with no pruning."""
    best = {0: (-penalty, [])}
    for end in range(min_size, len(y) + 1):
        best[end] = min(
            (value + penalty + cost(y[start:end], []), [*points, start])
            for start, (value, points) in best.items()
            if end - start >= min_size
        )
    return best[len(y)][1][1:]


def change_probabilities(y, k, temperature, candidates=None):
    choices = [*itertools.combinations(range(1, len(y)) if candidates is None else candidates, k)]
    chances = softmax([-cost(y, u) / temperature for u in choices])
    return np.bincount(np.ravel(choices), np.repeat(chances, k), len(y))[1:]


def lasso(y, penalty, w):
    """Return the minimum and the fit, from an interior point method."""
    import cvxpy

    fit = cvxpy.Variable(y.shape)
    variation = cvxpy.norm(fit[1:] - fit[:-1], axis=1) @ (1 / w)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(y - fit) / 2 + penalty * variation))
    return problem.solve("CLARABEL"), fit.value


def assert_optimal(y, result, penalty, w, tolerance):
    """Check the KKT conditions, whose dual is the running sum of the residuals."""
    fit, is_change = np.asarray(result.signal, float), np.asarray(result.is_change)
    dual, steps = np.cumsum(fit - y, axis=0), np.diff(fit, axis=0)
    dual, left_over = dual[:-1] * (w / penalty)[:, None], dual[-1] * w.min() / penalty
    assert result.converged
    assert np.abs(left_over).max() < tolerance
    assert np.linalg.norm(dual, axis=1).max() < 1 + tolerance
    assert not steps[~is_change].any()
    directions = steps[is_change] / np.linalg.norm(steps[is_change], axis=1, keepdims=True)
    np.testing.assert_allclose(np.sum(dual[is_change] * directions, axis=1), 1, atol=tolerance)


def lars(y, k, w):
    """Run group LARS on the explicit design, and find each entry by bisection."""
    n = len(y)
    design = np.tri(n, n - 1, -1) * w
    design, residual = design - design.mean(axis=0), y - y.mean(axis=0)
    size = np.linalg.norm(design.T @ residual, axis=1)
    active, penalties = [int(size.argmax())], [size.max()]
    while len(active) < k:
        move = design[:, active] @ np.linalg.lstsq(design[:, active], residual)[0]
        low, high = 0.0, 1.0
        for _ in range(60):
            step = (low + high) / 2
            size = np.linalg.norm(design.T @ (residual - step * move), axis=1)
            size[active] = 0
            low, high = (low, step) if size.max() > (1 - step) * penalties[-1] else (step, high)
        residual = residual - step * move
        active.append(int(size.argmax()))
        penalties.append(size.max())
    return np.array(active) + 1, penalties


def slope(function, point, direction, step=1e-6):
    """Return a central difference."""
    ahead, behind = (
        function(*(x + sign * step * dx for x, dx in zip(point, direction, strict=True)))
        for sign in (1, -1)
    )
    return (ahead - behind) / (2 * step)
