"""Where work runs, what crosses to a device, and how results behave in JAX."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseg
from jaxseg import online, simulate
from jaxseg._method import accumulate
from jaxseg._runtime import limits, route, transfer
from tests.gpu.conftest import HAS_GPU
from tests.oracles import panels

Y = panels(40, 700, [25], 0.8)


@pytest.fixture
def crossed(accelerator, monkeypatch):
    """Make `Y` large data on a machine with an accelerator, and list the blocks that cross."""
    widths, put = [], transfer.Transfer._put

    def counted(self, block):
        widths.append(block.shape[1])
        return put(self, block)

    monkeypatch.setattr(transfer.Transfer, "_put", counted)
    monkeypatch.setattr(transfer, "BLOCK_BYTES", 2**16)
    monkeypatch.setattr(route, "ACCELERATED_FROM", Y.size)
    with jax.default_device(accelerator):
        yield widths


def test_large_data_crosses_once_and_small_data_not_at_all(crossed):
    jaxseg.segment(Y[:, 1:])
    jaxseg.segment(Y, device="cpu")
    assert crossed == []
    result = jaxseg.segment(Y)
    assert result.means.shape == (2, 700)
    assert (sum(crossed), len(crossed)) == (700, 4)
    assert pickle.loads(pickle.dumps(result)).change_points.tolist() == [25]


def test_data_larger_than_the_card_goes_through_in_blocks(crossed, monkeypatch):
    monkeypatch.setattr(transfer, "free_memory", lambda _: Y.nbytes / 2)
    assert_allclose(jaxseg.segment(Y).means, [Y[:25].mean(0), Y[25:].mean(0)])
    assert sum(crossed) == 2 * 700


def test_an_array_on_the_accelerator_stays_there(crossed, x64):
    assert_allclose(jaxseg.segment(jnp.asarray(Y)).means, [Y[:25].mean(0), Y[25:].mean(0)])
    assert crossed == []


@pytest.mark.parametrize("options", [{"change": "slope"}, {"change": "variance"}, {"period": 8}])
def test_single_panels_get_the_same_results_there(options, crossed, rng):
    y = np.where(rng.random(Y.shape) < 0.02, np.nan, Y * np.repeat([1, 3], [25, 15])[:, None])
    there, here = (jaxseg.segment(y, 1, device=device, **options) for device in (None, "cpu"))
    assert crossed
    for name in ("means", "jumps", "fitted"):
        assert_allclose(getattr(there, name), getattr(here, name), atol=1e-9)
    # These depend on the noise's correlation, which is estimated in float32.
    assert_allclose(there.panel_p_values, here.panel_p_values, rtol=1e-3)


def test_a_bad_value_is_named_there(crossed):
    y = Y.copy()
    y[3, 650] = np.inf
    with pytest.raises(ValueError, match="row 3, column 650"):
        jaxseg.segment(y)


def test_a_full_card_is_explained(crossed, monkeypatch):
    def full(*_):
        raise jax.errors.JaxRuntimeError(
            "RESOURCE_EXHAUSTED: Out of memory while trying to allocate"
        )

    monkeypatch.setattr(accumulate, "quick", full)
    with pytest.raises(MemoryError, match=r'ran out of memory.*device="cpu"'):
        jaxseg.segment(Y)


CALLS = {
    "segment": lambda device: jaxseg.segment(Y, device=device),
    "Summary": lambda device: jaxseg.Summary(Y, device=device),
    "Monitor": lambda device: jaxseg.Monitor(panels(40, 3), device=device),
    "monte_carlo": lambda device: simulate.monte_carlo(0, simulate.Model(), device=device),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_device_that_is_not_there_gets_a_remedy(name):
    with pytest.raises(ValueError, match='"cpu", "gpu" or one of'):
        CALLS[name]("cuda:0")
    if not HAS_GPU:
        with pytest.raises(ValueError, match=r"no GPU.*'cuda' extra"):
            CALLS[name]("gpu")


def test_small_host_data_does_not_even_start_jax():
    program = (
        "import numpy as np, jaxseg; from jax._src import xla_bridge\n"
        "y = np.random.default_rng(0).normal(size=(100, 500)) + (np.arange(100) >= 60)[:, None]\n"
        "for x in (y, y[:, :50]): print(jaxseg.segment(x).change_points)\n"
        "print(xla_bridge.backends_are_initialized())"
    )
    said = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert said.split() == ["[60]", "[60]", "False"]


def test_the_command_line_keeps_its_programs(tmp_path):
    np.save(tmp_path / "y.npy", Y[:, :3])
    command = [sys.executable, "-m", "jaxseg", "segment", "y.npy", "--device", "cpu"]
    command += ["--method", "lars", "--changes", "1"]
    settings = {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    first, second = (
        subprocess.run(
            command, cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True
        )
        for _ in range(2)
    )
    assert first.stdout == second.stdout != ""
    assert ["cache hit for 'jit_lars" in run.stderr for run in (first, second)] == [False, True]


RESULTS = {
    "cusum": lambda y: jaxseg.cusum(y, "estimated"),
    "group_fused_lasso": lambda y: jaxseg.group_fused_lasso(y, 2.0),
    "lasso_path": lambda y: jaxseg.lasso_path(y, np.array([2.0])),
    "penalty_for_changes": lambda y: jaxseg.penalty_for_changes(y, 1),
    "group_fused_lars": lambda y: jaxseg.group_fused_lars(y, 1),
    "least_squares": lambda y: jaxseg.least_squares(y, 1),
    "penalized_least_squares": lambda y: jaxseg.penalized_least_squares(y, 9.0),
    "change_posterior": lambda y: jaxseg.change_posterior(y, 1.0, 1.0, 0.1),
    "detect": jaxseg.detect,
    "online": lambda y: online.update(online.init(y), y[0]),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_stays_on_its_device_and_its_type_survives_export(name):
    y = jax.device_put(Y[:, :3].astype(np.float32), jax.devices("cpu")[3])
    result = RESULTS[name](y)
    assert {x.device for x in jax.tree.leaves(result)} == {y.device}
    exported = jax.export.export(jax.jit(RESULTS[name]))(jax.ShapeDtypeStruct(y.shape, y.dtype))
    assert jax.export.deserialize(exported.serialize()).out_tree == jax.tree.structure(result)


@pytest.mark.parametrize("name", ["detect", "group_fused_lasso", "penalized_least_squares"])
def test_free_host_memory_limits_no_traced_work(name, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 0)
    shapes = jax.eval_shape(RESULTS[name], jax.ShapeDtypeStruct((100, 10**7), np.float32))
    assert shapes.is_change.shape == (99,)


def test_each_block_keeps_its_own_precision(crossed):
    y, times = (Y + 1e6).astype(np.float32), np.arange(40) // 2
    options = {"times": times, "average_repeats": True}
    there, here = (jaxseg.segment(y, 1, device=device, **options) for device in (None, "cpu"))
    assert_allclose(there.means, here.means, rtol=1e-12)


def test_a_sharded_array_is_measured_on_an_accelerator(accelerator):
    mesh = jax.make_mesh((2,), ("panels",), devices=jax.devices("cpu")[2:4])
    y = jax.device_put(Y.astype(np.float32), jax.NamedSharding(mesh, jax.P(None, "panels")))
    found = jaxseg.segment(y, 1, method="cusum", device=accelerator)
    assert_allclose(found.means, [Y[:25].mean(0), Y[25:].mean(0)], atol=1e-6)


def test_a_copy_of_a_monitor_stays_on_its_kind_of_device(accelerator):
    with jax.default_device(accelerator):
        for device in (accelerator, jax.devices("cpu")[0]):
            monitor = pickle.loads(pickle.dumps(jaxseg.Monitor(panels(40, 3), device=device)))
            assert monitor._packed.starts.device == device


def test_a_monitor_works_inside_set_mesh():
    y = panels(300, 3, [250], 4.0)
    expected = jaxseg.Monitor(y[:200]).update(y[200:])
    with jax.set_mesh(jax.make_mesh((2,), ("panels",), devices=jax.devices("cpu")[:2])):
        assert jaxseg.Monitor(y[:200]).update(y[200:]) == expected != []


def test_float64_may_be_enabled_inside_a_trace():
    @jax.jit
    def precise(y):
        with jax.enable_x64(True):
            return jaxseg.cusum(y.astype(jnp.float64)).astype(jnp.float32)

    assert_allclose(precise(Y.astype(np.float32)), jaxseg.cusum(Y), rtol=1e-4)
