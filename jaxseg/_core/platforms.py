"""The switch between a form for a CPU and a form for an accelerator.

It is a primitive, so that a form is traced only when a program is lowered for its platform.
`lax.platform_dependent` traces and batches both, and an accelerator's forms are unrolled.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxseg._core.forms import alike

switch = Primitive("by_platform")
switch.multiple_results = True


class _Forms(NamedTuple):
    """Two functions of flat operands, of which the first `results` only give the results' types."""

    sequential: Callable[..., list]
    parallel: Callable[..., list]
    results: int


def by_platform(
    *args: Any, sequential: Callable[..., Any], parallel: Callable[..., Any], like: Any
) -> Any:
    """Run the loop that suits a CPU's caches, or the few wide steps that fill a GPU.

    Args:
        *args: All arrays that the forms use. They must close over none that is traced.
        sequential: The form for a CPU.
        parallel: The form for any other device.
        like: Arrays with the results' shapes and types.
    """
    templates, layout = jax.tree.flatten(like)
    given, structure = jax.tree.flatten(args)

    def flat(form: Callable[..., Any]) -> Callable[..., list]:
        @jax.enable_x64(jax.enable_x64.value)  # as it is now, not as it will be at lowering
        def run(*operands: Any) -> list:
            outputs = form(*jax.tree.unflatten(structure, operands[len(templates) :]))
            return alike(jax.tree.leaves(outputs), operands)

        return run

    forms = _Forms(flat(sequential), flat(parallel), len(templates))
    return jax.tree.unflatten(layout, switch.bind(*alike([*templates, *given]), forms=forms))


def both_traced(*args: Any, sequential: Callable[..., Any], parallel: Callable[..., Any]) -> Any:
    """Switch as `by_platform` does, for forms that JAX must look into, to transpose them."""
    return lax.platform_dependent(*args, cpu=sequential, default=parallel)


def _run(*operands: Any, forms: _Forms) -> list:
    with jax.disable_jit(False):
        return jax.jit(lambda *x: switch.bind(*x, forms=forms))(*operands)


def _jvp(primals: Sequence, tangents: Sequence, *, forms: _Forms) -> tuple[list, list]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Any) -> list:
        given = dict(enumerate(primals)) | dict(zip(moving, values, strict=True))
        return both_traced(*given.values(), sequential=forms.sequential, parallel=forms.parallel)

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def _batch(lanes: Any, operands: Sequence, axes: Sequence, *, forms: _Forms) -> tuple[list, list]:
    if all(axis is None for axis in axes):
        return switch.bind(*operands, forms=forms), [None] * forms.results
    templates = [
        jnp.broadcast_to(x, (lanes.size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[: forms.results], axes, strict=False)
    ]
    first = [0] * forms.results
    mapped = (jax.vmap(form, (*first, *axes[forms.results :])) for form in forms[:2])
    forms = _Forms(next(mapped), next(mapped), forms.results)
    return switch.bind(*templates, *operands[forms.results :], forms=forms), first


def lowering(form: str) -> Callable[..., Any]:
    return mlir.lower_fun(lambda *operands, forms: getattr(forms, form)(*operands))


switch.def_impl(_run)
switch.def_abstract_eval(lambda *operands, forms: list(operands[: forms.results]))
mlir.register_lowering(switch, lowering("parallel"))
mlir.register_lowering(switch, lowering("sequential"), platform="cpu")
ad.primitive_jvps[switch] = _jvp
batching.fancy_primitive_batchers[switch] = _batch
