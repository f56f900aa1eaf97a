"""Every array function under every JAX transform, beside a plain loop.

Each function is reduced to one number. A transform returns that number for each of two problems,
and as many of its derivatives along a line as it computes. Everything is traced with strict rank
and dtype promotion.
"""

import contextlib
import dataclasses
import functools
import itertools
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxseg
from jaxseg import theory, weights
from jaxseg._core import passes
from jaxseg._runtime.placement import array_function
from tests.oracles import panels, standard


class Size(NamedTuple):
    n: int
    d: int
    has_row_weights: bool


SHORT, WIDE, WEIGHTED_WIDE = Size(12, 4, True), Size(12, 24, False), Size(20, 24, True)
TILED = Size(270, 2, False)  # two working sets, and several tiles
LONG = Size(1100, 2, True)  # also two sizes of Hessian, and compensated sums
BLOCKS = Size(8, 70_002, False)  # sums over several blocks of panels, and a remainder
LARGE = Size(258, 260, False)  # a Gram matrix factored by its eigenvectors
HUGE = Size(10, 209_730, False)  # passes in overlapping blocks of panels
TALL = Size(514, 2, False)  # a Gram matrix in strips


def lasso(y, s, w, m, **options):
    return jaxseg.group_fused_lasso(y, s, w, row_weights=m, **options)


@array_function
def in_blocks(y, s, w, m):
    """The LASSO's passes over very wide data, without a solver to compile between them."""
    row = np.arange(len(y))
    hat = jax.nn.softmax(s * jnp.append(w, s)[None, :] * (1.0 + (row[:, None] >= 4)))
    return jnp.mean(passes.mix_rows(hat, y, row[1:] == 4) ** 2, axis=1), passes.step_sizes(y)


def one_change(y, s, w, m):
    return (
        jaxseg.cusum(y, w, row_weights=m),
        jaxseg.locate_change(y, row_weights=m),
        jaxseg.soft_change_location(y, s, "estimated", row_weights=m),
        jaxseg.max_penalty(y, w, row_weights=m),
    )


def posterior(y, s, w, m):
    found = jaxseg.change_posterior(y, s, 2 * s, s / 20, row_weights=m)
    return jnp.exp(found.log_probabilities), found.log_evidence


def weighting(y, s, w, m):
    n, covariances = len(y), jnp.stack([2 + s, s])
    return (
        jaxseg.partial_sum_variance(jaxseg.gram(y)),
        weights.estimated(y),
        weights.banded(y, (0, 8), "auto"),
        weights.from_differences(y),
        weights.smooth(w),
        weights.exact(covariances, n),
        weights.ma1(n, s),
        weights.weighted(n, s / 4),
    )


def formulas(y, s, w, m):
    n, variance = len(y), theory.ma1_variance(len(y), s)
    ratio = theory.noise_to_change_ratio(n, s, y[0])
    return (
        theory.critical_function(n, 4, ratio, w, variance),
        theory.critical_peak(n, 4, ratio, w),
        theory.spurious_locations(n, w, variance),
        theory.gives_perfect_estimation(variance),
        theory.consistency_bound(n, 9, s / 4),
        theory.limit_bound(0.6, s / 4),
        theory.limit_bound_quarter(0.7 + s / 8),
    )


# Functions of the data y, a number s, weights w and row weights m, and the sizes to try them at.
FUNCTIONS = {
    "one change": (one_change, SHORT, WIDE, LONG),
    "sums": (lambda y, s, w, m: (jaxseg.cusum(y, w), jaxseg.gram(y)), BLOCKS, TALL),
    "weights": (weighting, WIDE),
    "theory": (formulas, SHORT),
    "group_fused_lasso": (lasso, LARGE, WEIGHTED_WIDE, LONG, TILED, LONG),
    "passes": (in_blocks, HUGE),
    "fista": (functools.partial(lasso, solver="fista"), SHORT),
    "lasso_path": (
        lambda y, s, w, m: jaxseg.lasso_path(
            y, jnp.stack([2 * s, s]), w, row_weights=m, signals=True
        ),
        WIDE,
    ),
    "penalty_for_changes": (
        lambda y, s, w, m: jaxseg.penalty_for_changes(y, 2, w, row_weights=m),
        SHORT,
    ),
    "group_fused_lars": (lambda y, s, w, m: jaxseg.group_fused_lars(y, 3, w), SHORT, WIDE),
    "least_squares": (lambda y, s, w, m: jaxseg.least_squares(y, 2, row_weights=m), TILED, SHORT),
    "least_squares_path": (lambda y, s, w, m: jaxseg.least_squares_path(y, 2, min_size=2), WIDE),
    "penalized_least_squares": (
        lambda y, s, w, m: jaxseg.penalized_least_squares(y, 9 * s, row_weights=m),
        TILED,
        WEIGHTED_WIDE,
    ),
    "change_posterior": (posterior, SHORT, WIDE, TILED),
    "change_probabilities": (
        lambda y, s, w, m: jaxseg.change_probabilities(y, 2, 30 * s, row_weights=m),
        TILED,
        WEIGHTED_WIDE,
    ),
}


def as_number(function):
    def number(point):
        result = function(*point)
        if hasattr(result, "gap"):  # these two depend on the order of the arithmetic
            result = dataclasses.replace(result, gap=None, iterations=None)
        leaves = [x.astype(float) for x in jax.tree.leaves(result)]
        return sum(jnp.sum(x * np.cos(np.arange(x.size)).reshape(x.shape)) for x in leaves)

    return number


@functools.cache
def problems(size):
    """Return two problems, and a direction to move each in."""
    (n, d, has_row_weights), rng = size, np.random.default_rng(0)
    y = np.stack([panels(n, d, [n // 3, n - 3], seed=seed) for seed in range(2)])
    w, m = standard(n) * rng.uniform(0.8, 1.2, (2, n - 1)), rng.uniform(0.5, 2, (2, n))
    m[0, -1] = m[1, 2] = 0
    s = np.array([0.7, 1.3])
    points = y, s, w, m if has_row_weights else None
    return points, jax.tree.map(lambda x: (x != 0) * rng.normal(size=x.shape), points)


def dot(a, b):
    """Return an inner product for each problem."""
    products = jax.tree.leaves(jax.tree.map(jnp.multiply, a, b))
    return sum(jnp.sum(x, axis=range(1, x.ndim)) for x in products)


def reverse(batched):
    def run(points, directions):
        values, pull_back = jax.vjp(batched, points)
        return values, dot(*pull_back(jnp.ones_like(values)), directions)

    return run


def forward(batched):
    return lambda points, directions: jax.jvp(batched, (points,), (directions,))


def vmap_of_jvp_of_grad(f):
    def run(points, directions):
        (values, first), (_, second) = jax.vmap(forward(jax.value_and_grad(f)))(points, directions)
        return values, dot(first, directions), dot(second, directions)

    return run


def grad_of_jvp_of_scan(f):
    def scanned(points):
        batches = jax.tree.map(lambda x: x[:, None], points)
        return lax.map(jax.checkpoint(jax.vmap(f)), batches)[:, 0]

    def run(points, directions):
        slopes = reverse(lambda points: forward(scanned)(points, directions)[1])
        return None, *slopes(points, directions)

    return run


def mesh(kind):
    return jax.make_mesh((2, 2), ("batch", "panels"), (kind, kind), devices=jax.devices("cpu")[:4])


def grad_of_shard_map(f):
    split = PartitionSpec("batch")
    return reverse(
        jax.shard_map(jax.vmap(f), mesh=mesh(AxisType.Auto), in_specs=split, out_specs=split)
    )


def exported_grad_of_vmap(f):
    def run(*arguments):
        export = jax.export.export(jax.jit(reverse(jax.vmap(f))), platforms=["cpu", "cuda"])
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        return jax.export.deserialize(export(*shapes).serialize()).call(*arguments)

    return run


def shard_explicitly(x):
    spec = PartitionSpec("batch", None, "panels") if x.ndim == 3 else PartitionSpec("batch")
    return jax.device_put(x, NamedSharding(mesh(AxisType.Explicit), spec))


# How to transform the function, and where to put its arguments. Compiling takes the time, so
# transforms share a program.
TRANSFORMS = {
    "export of grad of vmap": (exported_grad_of_vmap, np.asarray),
    "vmap of jvp of grad": (vmap_of_jvp_of_grad, np.asarray),
    "grad of shard_map": (grad_of_shard_map, np.asarray),
    "grad of jvp of scan of checkpoint of vmap": (grad_of_jvp_of_scan, np.asarray),
    "grad of vmap on explicit axes": (lambda f: reverse(jax.vmap(f)), shard_explicitly),
}


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def compiled(function, *arguments):
    """Optimising these programs would take far longer than running them."""
    quick = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        quick["xla_cpu_use_fusion_emitters"] = False
    with strictly():
        return jax.jit(function).lower(*arguments).compile(quick)


@functools.cache
def plain_loop(name, size, step=1e-6):
    """Return the values, and central differences of them and of the gradients."""
    points, directions = problems(size)
    one = compiled(
        jax.value_and_grad(as_number(FUNCTIONS[name][0])), jax.tree.map(lambda x: x[0], points)
    )

    def at(t):
        moved = jax.tree.map(lambda x, dx: x + t * dx, points, directions)
        results = [one(jax.tree.map(lambda x, i=i: x[i], moved)) for i in range(2)]
        values, gradients = jax.tree.map(lambda *x: np.stack(x), *results)
        return np.stack([values, dot(gradients, directions)])

    return at(0)[0], *(at(step) - at(-step)) / (2 * step)


def cases():
    """Each function meets every transform, and its sizes take turns."""
    for name, (_, *sizes) in FUNCTIONS.items():
        for transform, size in zip(TRANSFORMS, itertools.cycle(sizes)):
            label = f"{name}, {transform}, {size.n} x {size.d}"
            yield pytest.param(name, transform, size, id=label, marks=pytest.mark.xdist_group(name))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "transform", "size"), list(cases()))
def test_a_transform_agrees_with_a_plain_loop(name, transform, size, x64):
    wrap, place = TRANSFORMS[transform]
    arguments = jax.tree.map(place, problems(size))
    found = compiled(wrap(as_number(FUNCTIONS[name][0])), *arguments)(*arguments)
    for ours, expected, rtol in zip(
        found, plain_loop(name, size), (1e-8, 1e-4, 1e-3), strict=False
    ):
        assert np.isfinite(expected).all()
        if ours is not None:
            assert_allclose(ours, expected, rtol=rtol, atol=rtol / 10)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize(
    "function", [jaxseg.cusum, jaxseg.gram, lambda y: jaxseg.group_fused_lasso(y, 1.0).signal]
)
def test_sharded_panels_are_summed_where_they_lie(function, kind):
    layout = NamedSharding(mesh(kind), PartitionSpec(None, "panels"))
    y = jax.ShapeDtypeStruct((12, 200_000), np.float32, sharding=layout)
    program = compiled(function, y).as_text()
    moves = re.findall(r"= (.*?) (?:all-\w+|collective-\w+|reduce-scatter)[\w-]*\(", program)
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(moves))
    assert 0 < sum(np.prod([*map(int, shape.split(","))]) for shape in shapes) <= 2 * 12**2


def test_a_transfer_guard_lets_device_arrays_pass_and_reports_the_rest_as_itself():
    y = panels(12, 4, [5], 3.0).astype(np.float32)
    on_device = jnp.asarray(y)
    with jax.transfer_guard("disallow"):
        found = jaxseg.locate_change(on_device), jaxseg.group_fused_lasso(on_device, 1.0).converged
        with pytest.raises(Exception, match="Disallowed host-to-device transfer"):
            jaxseg.cusum(y)
    assert found == (5, True)
