"""The paper's limits and bounds, for a fixed n as the number of panels grows.

Vectors run over i = 1, ..., n-1. `variance` is V(i)^2, by default that of uncorrelated noise.
"""

from jaxseg._theory.limits import (
    boundary,
    change_profile,
    consistency_bound,
    critical_function,
    critical_peak,
    gives_perfect_estimation,
    limit_bound,
    limit_bound_quarter,
    ma1_variance,
    noise_to_change_ratio,
    spurious_locations,
    uncorrelated_variance,
)
from jaxseg._theory.planning import Plan, plan

__all__ = [
    "Plan",
    "boundary",
    "change_profile",
    "consistency_bound",
    "critical_function",
    "critical_peak",
    "gives_perfect_estimation",
    "limit_bound",
    "limit_bound_quarter",
    "ma1_variance",
    "noise_to_change_ratio",
    "plan",
    "spurious_locations",
    "uncorrelated_variance",
]
