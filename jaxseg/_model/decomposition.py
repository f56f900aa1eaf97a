"""From observations to the best account of them."""

import numpy as np

from jaxseg._core.standardize import LEADERS, contrasts
from jaxseg._model import directions, search
from jaxseg._model.components import Component, Components, Design, centred, levels, squares
from jaxseg._model.evidence import Evidence
from jaxseg._model.observations import Observations
from jaxseg._model.variance import fitted_variances, rough_variances

DILUTING = 32  # panels, from which a change in one of them can be lost in the pool
# Past this, where each panel gets a search of its own, the common changes come from one pool.
# Taking factors and leading panels out of it would cost thrice as much as all those searches.
_POOLED_VALUES = 2**20
_SMALL_ROWS = 2**13  # past this, even a few panels are pooled unless they have a factor


def _pools(seen: Observations) -> list[tuple[Component, np.ndarray]]:
    """Return pools of panels with like noise, each with its leading panels."""
    if seen.leaders is not None:
        return [(Component(seen.steps, seen.panels, seen.restarts), seen.leaders)]
    x, pools = levels(seen.steps), []
    for group in directions.persistence_groups(x):
        steps = seen.steps if len(group) == len(x) else seen.steps[group]
        whole = group if seen.whole is None else group[seen.whole[group]]
        leaders = centred(x[whole[: len(whole) * (len(group) >= DILUTING)]])
        if len(leaders):
            scores = np.abs(leaders @ contrasts(x.shape[1]).T).max(axis=1) / np.sqrt(
                squares(leaders.T)
            )
            leaders = leaders[np.argsort(-scores)[:LEADERS]]
        pools.append((Component(steps, len(group), seen.restarts), leaders))
    return pools


def _pilot(design: Design, pool: Component, rounds: int = 5) -> Evidence:
    data = rough_variances(Components.of(design, [pool]))
    fit = search.polish(Evidence(data, search.many_changes(data)), rounds, waves=False)
    return fit.under(fitted_variances(fit))


def best_account(seen: Observations, design: Design, per_panel: bool) -> tuple[Evidence, int]:
    """Return the fit that the objective prefers, and the number of factors in its noise."""
    if per_panel and seen.steps.size > _POOLED_VALUES and len(seen.steps) > 1:
        fit = _pilot(design, Component(seen.steps, seen.panels, seen.restarts), 2)
        return search.significant(fit), directions.count_factors(fit)
    parts: list[Component] = []
    pilot, factors = None, 0
    for pool, leaders in _pools(seen):
        if len(pool.steps) == 1:
            parts.append(Component(pool.steps, 1, pool.restarts))
            continue
        pilot = _pilot(design, pool)
        count = directions.count_factors(pilot)
        few = (
            not seen.is_wide and pool.panels <= directions.MOST_FACTORS and design.n <= _SMALL_ROWS
        )
        plain = not few and not count and directions.jumps_are_ordinary(pilot)
        own = [pool] if plain else directions.separate(pool, pilot, few)
        cancels = pilot.account.shapes[0, 2] > 0.9  # which the ranks of a leader would not
        if pool.panels >= DILUTING and len(leaders) and not cancels:
            own += directions.outstanding(leaders, own, pilot)
        parts, factors = parts + own, factors + count
    if pilot and len(parts) == 1 and parts[0] is pool and search.is_plain(pilot):
        return search.best(search.polish(pilot), None), factors

    data = rough_variances(Components.of(design, parts))
    start, none = search.many_changes(data), None
    first = search.polish(Evidence(data, start), 5, waves=False)
    if not search.is_plain(first):
        none = search.polish(Evidence(data, data.account()), steps=False).account
        if none.frequencies != start.frequencies:  # the season comes first, or steps would trace it
            start = start.but(frequencies=none.frequencies, terms=none.without_trend().terms)
            first = search.polish(Evidence(data, start), 5, waves=False)
    fit = search.polish(first.under(fitted_variances(first)))
    return search.best(fit, None if search.is_plain(fit) else none or data.account()), factors
