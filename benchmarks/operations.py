"""The operations and sequential steps of each program for CUDA. It needs no GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

import jaxseg
from benchmarks.common import row, table

TURNS = 10  # of a loop whose length depends on the data
PROGRAMS = {
    "cusum": lambda y, s: jaxseg.cusum(y),
    "detect": lambda y, s: jaxseg.detect(y).probabilities,
    "group_fused_lasso": lambda y, s: jaxseg.group_fused_lasso(y, s).signal,
    "group_fused_lars": lambda y, s: jaxseg.group_fused_lars(y, 10).penalties,
    "least_squares": lambda y, s: jaxseg.least_squares(y, 10).cost,
    "penalized_least_squares": lambda y, s: jaxseg.penalized_least_squares(y, s).cost,
    "change_probabilities": lambda y, s: jaxseg.change_probabilities(y, 10, s),
}


def steps(jaxpr):
    """Count the turns of innermost loops, in the branch for an accelerator or else the longest."""
    total = 0
    for equation in jaxpr.eqns:
        inner = list(map(steps, jaxprs_in_params(equation.params)))
        inner = inner[-1:] if equation.params.get("branches_platforms") else inner
        turns = {"scan": equation.params.get("length"), "while": TURNS}.get(equation.primitive.name)
        total += max(inner, default=0) if turns is None else turns * max(1, *inner)
    return total


table(
    "Programs for CUDA, 16,384 x 57",
    "function",
    "operations",
    "sequential steps",
    "with its gradient",
)
shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((16_384, 57), ())]
for name, function in PROGRAMS.items():
    both = jax.value_and_grad(lambda y, s, function=function: jnp.sum(function(y, s) ** 2))
    program = jax.export.export(jax.jit(function), platforms=["cuda"])(*shapes).mlir_module()
    counts = [steps(jax.make_jaxpr(f)(*shapes).jaxpr) for f in (function, both)]
    row(f"`{name}`", *(f"{x:,}" for x in (len(re.findall(r"stablehlo[.][a-z]", program)), *counts)))
