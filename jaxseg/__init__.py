"""Find the points where many series change their mean together."""

from jaxseg import weights
from jaxseg._arrays.lasso import (
    LassoPath,
    LassoResult,
    PenaltySearch,
    group_fused_lasso,
    lasso_path,
    max_penalty,
    penalty_for_changes,
)
from jaxseg._arrays.learn import LearnedPenalty, learn_penalty
from jaxseg._arrays.several import (
    LarsResult,
    LeastSquaresResult,
    group_fused_lars,
    least_squares,
    least_squares_path,
)
from jaxseg._arrays.single import (
    cusum,
    gram,
    locate_change,
    partial_sum_variance,
    soft_change_location,
)
