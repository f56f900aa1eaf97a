"""Find the points where many series change their mean together."""

from jaxseg._cli import interrupt as _interrupt  # noqa: F401

# isort: split
from jaxseg import online, simulate, theory, weights
from jaxseg._cusum.permutation import CusumTest, cusum_test
from jaxseg._cusum.statistic import (
    cusum,
    gram,
    locate_change,
    partial_sum_variance,
    soft_change_location,
)
from jaxseg._detect.detect import Detection, detect
from jaxseg._fits.estimate import Noise
from jaxseg._input.inputs import read_panel
from jaxseg._input.panel import Panel
from jaxseg._lasso.group_fused import (
    LassoPath,
    LassoResult,
    PenaltySearch,
    group_fused_lasso,
    lasso_path,
    max_penalty,
    penalty_for_changes,
)
from jaxseg._lasso.lars import LarsResult, group_fused_lars
from jaxseg._lasso.learn import LearnedPenalty, learn_penalty
from jaxseg._monitor.monitor import Alarm, Monitor
from jaxseg._partitions.least_squares import (
    LeastSquaresResult,
    PenalizedResult,
    change_probabilities,
    least_squares,
    least_squares_path,
    penalized_least_squares,
)
from jaxseg._partitions.posterior import ChangePosterior, change_posterior, posterior_from_scores
from jaxseg._segment.result import Segmentation
from jaxseg._segment.segment import segment
from jaxseg._summary.summary import Summary

__version__ = "0.4.0"
__all__ = [
    "Alarm",
    "ChangePosterior",
    "CusumTest",
    "Detection",
    "LarsResult",
    "LassoPath",
    "LassoResult",
    "LearnedPenalty",
    "LeastSquaresResult",
    "Monitor",
    "Noise",
    "Panel",
    "PenalizedResult",
    "PenaltySearch",
    "Segmentation",
    "Summary",
    "change_posterior",
    "change_probabilities",
    "cusum",
    "cusum_test",
    "detect",
    "gram",
    "group_fused_lars",
    "group_fused_lasso",
    "lasso_path",
    "learn_penalty",
    "least_squares",
    "least_squares_path",
    "locate_change",
    "max_penalty",
    "online",
    "partial_sum_variance",
    "penalized_least_squares",
    "penalty_for_changes",
    "posterior_from_scores",
    "read_panel",
    "segment",
    "simulate",
    "soft_change_location",
    "theory",
    "weights",
]
