"""The size of each program exported for CUDA. This needs no GPU, and runs nothing."""

import re

import jax
import jax.numpy as jnp
import numpy as np

import jaxseg
from benchmarks.common import row, table

PROGRAMS = {
    "cusum": lambda y, s: jaxseg.cusum(y),
    "soft_change_location": jaxseg.soft_change_location,
    "detect": lambda y, s: jaxseg.detect(y).probabilities,
    "gram": lambda y, s: jaxseg.gram(y),
    "group_fused_lasso": lambda y, s: jaxseg.group_fused_lasso(y, s).signal,
    "lasso_path": lambda y, s: jaxseg.lasso_path(y, signals=True).signals,
    "penalty_for_changes": lambda y, s: jaxseg.penalty_for_changes(y, 10).penalty,
    "group_fused_lars": lambda y, s: jaxseg.group_fused_lars(y, 10).penalties,
    "least_squares": lambda y, s: jaxseg.least_squares(y, 10).cost,
    "penalized_least_squares": lambda y, s: jaxseg.penalized_least_squares(y, s).cost,
    "change_probabilities": lambda y, s: jaxseg.change_probabilities(y, 10, s),
}


def operations(function):
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((2143, 57), ()))
    program = jax.export.export(jax.jit(function), platforms=["cuda"])(*shapes).mlir_module()
    return f"{len(re.findall(r'stablehlo[.][a-z]', program)):,}"


table("Operations in the programs for CUDA, 2143 x 57", "function", "value", "with its gradient")
for name, function in PROGRAMS.items():
    both = jax.value_and_grad(lambda y, s, function=function: jnp.sum(function(y, s) ** 2))
    row(f"`{name}`", operations(function), operations(both))
