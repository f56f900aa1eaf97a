"""From observations to the best account of them."""

import numpy as np

from jaxseg._core.standardize import LEADERS, contrasts
from jaxseg._model import directions, search, season
from jaxseg._model.components import LONG, Component, Components, Design, centred, squares
from jaxseg._model.descent import advanced, descent, polish
from jaxseg._model.directions import Factors
from jaxseg._model.evidence import Evidence
from jaxseg._model.observations import Observations
from jaxseg._model.start import many_changes
from jaxseg._model.variance import fitted_variances, rough_variances

DILUTING = 32  # panels, from which a change in one of them can be lost in the pool
# Past this, where each panel gets a search of its own, the common changes come from one pool.
# Taking factors and leading panels out of it would cost thrice as much as all those searches.
_POOLED_VALUES = 2**20
_ROUGH_ROUNDS = 2  # which give the noise of long data well enough to find its factors
_PILOT_ROUNDS = 7  # in which the spare changes of the start are gone, if they ever are
_FIRST_ROUNDS = 5, 3  # for short and for long data, before the rows' variances are fitted
ROWS_PER_PANEL = 10  # with fewer, the principal components of a few panels are mostly chance
_SMALL_ROWS = 2**13  # past this, even a few panels are pooled unless they have a factor


def _leaders(x: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return those of the `whole` series that have the largest CUSUM."""
    energy = squares(x.T) - x.sum(axis=1) ** 2 / x.shape[1]
    scores = np.abs(x @ contrasts(x.shape[1]).T).max(axis=1) / np.sqrt(np.maximum(energy, 1e-300))
    return centred(x[np.flatnonzero(whole)[np.argsort(-scores[whole])[:LEADERS]]])


def _pools(seen: Observations) -> list[tuple[Component, np.ndarray]]:
    """Return pools of panels with like noise, each with its leading panels."""
    everything = Component(seen.steps, seen.panels, seen.restarts)
    if seen.leaders is not None:
        return [(everything, seen.leaders)]
    groups, pools = directions.persistence_groups(everything.levels), []
    whole = np.ones(len(seen.steps), bool) if seen.whole is None else seen.whole
    for group in groups:
        pool = Component(seen.steps[group], len(group), seen.restarts) if groups[1:] else everything
        diluting = len(group) >= DILUTING
        pools.append((pool, _leaders(pool.levels, whole[group]) if diluting else pool.levels[:0]))
    return pools


def _pilot(design: Design, pool: Component, rough: bool = False) -> tuple[Evidence, Factors]:
    """Fit one pool, and count its factors. If it has any, its noise is all that is wanted."""
    data = rough_variances(Components.of(design, [pool]))
    fits = descent(fit := Evidence(data, many_changes(data)), waves=False)
    fit = advanced(fit, fits, _ROUGH_ROUNDS)
    factors = Factors.of(fit) if rough or design.n >= LONG else None
    if not (rough or (factors and factors.directions)):
        fit = advanced(fit, fits, _PILOT_ROUNDS - _ROUGH_ROUNDS)
    fit = fit.under(fitted_variances(fit))
    return fit, factors or Factors.of(fit)


def _parts(
    pool: Component, leaders: np.ndarray, pilot: Evidence, factors: Factors, wide: bool
) -> list[Component]:
    few = not wide and pool.panels <= directions.MOST_FACTORS
    few = few and ROWS_PER_PANEL * pool.panels <= pilot.n <= _SMALL_ROWS
    plain = not few and not factors.directions and directions.jumps_are_ordinary(pilot)
    parts = [pool] if plain else directions.separate(pool, pilot, few)
    cancels = pilot.account.shapes[0, 2] > 0.9  # which the ranks of a leader would not
    if pool.panels >= DILUTING and len(leaders) and not cancels:
        parts += directions.outstanding(leaders, parts, pilot)
    return parts


def _searched(data: Components) -> Evidence:
    start, none, rounds = many_changes(data), None, _FIRST_ROUNDS[data.design.n >= LONG]
    first = polish(Evidence(data, start), rounds, waves=False)
    if not search.is_plain(first):
        none = season.retuned(polish(Evidence(data, data.account()), steps=False))
        if none.frequencies != start.frequencies:  # the season comes first, or steps would trace it
            start = start.but(frequencies=none.frequencies, terms=none.without_trend().terms)
            first = polish(Evidence(data, start), rounds, waves=False)
            first = Evidence(data, season.retuned(first))
    fit = polish(first.under(fitted_variances(first)))
    return search.best(fit, None if search.is_plain(fit) else none or data.account())


def best_account(seen: Observations, design: Design, per_panel: bool) -> tuple[Evidence, int]:
    """Return the fit that the objective prefers, and the number of factors in its noise."""
    if per_panel and seen.steps.size > _POOLED_VALUES and len(seen.steps) > 1:
        fit, factors = _pilot(design, Component(seen.steps, seen.panels, seen.restarts), rough=True)
        return search.significant(fit), factors.common
    parts: list[Component] = []
    pilot, common = None, 0
    for pool, leaders in _pools(seen):
        if len(pool.steps) == 1:
            parts.append(Component(pool.steps, 1, pool.restarts))
            continue
        pilot, factors = _pilot(design, pool)
        parts += _parts(pool, leaders, pilot, factors, seen.is_wide)
        common += factors.common
    if pilot and len(parts) == 1 and parts[0] is pool and search.is_plain(pilot):
        return search.best(polish(pilot), None), common
    return _searched(rough_variances(Components.of(design, parts))), common
