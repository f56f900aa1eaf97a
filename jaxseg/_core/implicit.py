"""Giving the solution of an equation its derivative, in a way that holds at every order.

`jax.custom_jvp` is not enough. When JAX differentiates a `scan` it hoists the loop's invariants,
and drops custom rules as it does so. A second derivative then takes the solution for a constant,
with no error. A primitive keeps its rule.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_T = TypeVar("_T")
_solution = Primitive("implicit_solution")
_solution.multiple_results = True


def with_derivative(rule: Callable[[_T, Any, Any], _T], solution: _T, parameters: Any) -> _T:
    """Return `solution`, whose tangent is `rule(solution, parameters, their tangents)`.

    The solution must have been computed from the parameters, so that it is batched if they are.
    """
    outputs, structure = jax.tree.flatten(solution)
    given, layout = jax.tree.flatten(parameters)

    def flat(solution_leaves: list, given: list, tangents: list) -> list:
        arguments = (jax.tree.unflatten(layout, leaves) for leaves in (given, tangents))
        return jax.tree.leaves(rule(jax.tree.unflatten(structure, solution_leaves), *arguments))

    outputs = _solution.bind(*jax.lax.stop_gradient(outputs), *given, rule=flat, count=len(outputs))
    return jax.tree.unflatten(structure, outputs)


def _identity(*operands: Any, rule: Callable[..., list], count: int) -> list:
    return list(operands[:count])


def _jvp(primals: Sequence, tangents: Sequence, *, rule: Callable[..., list], count: int) -> tuple:
    solution = _solution.bind(*primals, rule=rule, count=count)
    return solution, rule(
        solution, [*primals[count:]], [*map(ad.instantiate_zeros, tangents[count:])]
    )


def _batch(_: Any, operands: Sequence, axes: Sequence, *, rule: Callable, count: int) -> tuple:
    solution_axes = [*axes[:count]]
    rest = [*axes[count:]]
    if any(axis is not None for axis in axes):
        rule = jax.vmap(rule, (solution_axes, rest, rest), solution_axes)
    return _solution.bind(*operands, rule=rule, count=count), solution_axes


_solution.def_impl(_identity)
_solution.def_abstract_eval(_identity)
mlir.register_lowering(_solution, lambda _, *operands, **params: _identity(*operands, **params))
ad.primitive_jvps[_solution] = _jvp
batching.fancy_primitive_batchers[_solution] = _batch
