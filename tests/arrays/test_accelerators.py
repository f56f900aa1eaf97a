"""What can be checked of a GPU or TPU without one: the exported programs, and their forms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxseg
from jaxseg import simulate, theory, weights
from jaxseg._method import accumulate

N = 24
ON_DATA = {
    "cusum": jaxseg.cusum,
    "locate_change": jaxseg.locate_change,
    "soft_change_location": jaxseg.soft_change_location,
    "gram": jaxseg.gram,
    "max_penalty": jaxseg.max_penalty,
    "estimated": weights.estimated,
    "banded": lambda y: weights.banded(y, (0, 12), "auto"),
    "select_bandwidth": weights.select_bandwidth,
    "from_differences": weights.from_differences,
    "group_fused_lasso": lambda y: jaxseg.group_fused_lasso(y, y[0, 0]),
    "fista": lambda y: jaxseg.group_fused_lasso(y, 1.0, solver="fista"),
    "lasso_path": jaxseg.lasso_path,
    "detect": lambda y: jaxseg.detect(jnp.tile(y, 2), mask=y[:, 0] > 0),
    "penalty_for_changes": lambda y: jaxseg.penalty_for_changes(y, 2),
    "group_fused_lars": lambda y: jaxseg.group_fused_lars(y, 2),
    "least_squares": lambda y: jaxseg.least_squares(y, 2),
    "least_squares_path": lambda y: jaxseg.least_squares_path(y, 2),
    "penalized_least_squares": lambda y: jaxseg.penalized_least_squares(y, y[0, 0]),
    "change_posterior": lambda y: jaxseg.change_posterior(y, 1.0, 2.0, 0.1),
    "change_probabilities": lambda y: jaxseg.change_probabilities(y, 2, 1.0, row_weights=y[:, 0]),
}
ON_PARAMETERS = {
    "partial_sum_variance": lambda y: jaxseg.partial_sum_variance(y[:, :N]),
    "exact": lambda y: (weights.exact(y[:, :N]), weights.exact(y[0], N)),
    "closed forms": lambda y: (weights.ma1(N, y[0, 0]), weights.weighted(N, y[0, 1])),
    "smooth": lambda y: weights.smooth(y[0]),
    "theory": lambda y: (
        theory.critical_function(N, 9, y[0, 0], "exact", theory.ma1_variance(N, y[0, 1])),
        theory.consistency_bound(N, 17, y[0, 2]),
        theory.limit_bound_quarter(y[1]),
    ),
    "draw": lambda y: simulate.draw(
        0, simulate.Model(N, 9, 5, y[0, 0], covariance=y[:, :N], factors=2, loadings=1.0)
    ),
}


def assert_portable(function, shape):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])
    program = exported(jax.ShapeDtypeStruct(shape, np.float32)).mlir_module()
    assert not re.search("callback|infeed|outfeed", "".join(re.findall("custom_call.*", program)))
    for product in re.findall(r"stablehlo\.(?:dot|convolution).*", program):
        assert "HIGHEST, HIGHEST" in product
    return program


def with_gradient(function):
    def total(y):
        results = function(y)
        real = [x for x in jax.tree.leaves(results) if jnp.issubdtype(x.dtype, jnp.floating)]
        return sum(map(jnp.sum, real), 0.0), results

    return jax.grad(total, has_aux=True)


@pytest.mark.parametrize("name", ON_DATA | ON_PARAMETERS)
def test_it_exports_with_its_gradient(name):
    assert_portable(with_gradient((ON_DATA | ON_PARAMETERS)[name]), (N, 60))


@pytest.mark.slow
def test_every_stage_for_long_data_exports():
    assert_portable(with_gradient(ON_DATA["group_fused_lasso"]), (2000, 3))


def test_very_wide_data_exports():
    assert_portable(with_gradient(ON_DATA["group_fused_lasso"]), (N, 10**5))


@pytest.mark.parametrize("kernel", [*accumulate.KERNELS.values(), accumulate.GAPPED_STEPS])
def test_the_passes_of_segment_export(kernel):
    assert_portable(kernel, (N, 60))


def test_the_check_catches_a_rounded_product():
    with pytest.raises(AssertionError, match="HIGHEST"):
        assert_portable(lambda y: y @ y.T, (N, 60))


def test_the_cusum_has_no_loop():
    assert "while" not in assert_portable(with_gradient(jaxseg.cusum), (100, 10**6))
