"""Shared fixtures. Compiling dominates the run time, so tests reuse a few shapes."""

import gc
import json
import os
from importlib.metadata import version
from pathlib import Path

# The tests run in parallel processes, which BLAS's own threads would only slow down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if version("jax").startswith(("0.8.", "0.9.", "0.10.")):  # the older emitters compile twice as fast
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )

import jax
import numpy as np
import pytest

gc.set_threshold(100_000)  # tracing makes millions of objects, and few cycles
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".pytest_cache/xla"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)

DATA = Path(__file__).parents[2] / "shared" / "data"
weak_case = pytest.mark.xfail(
    reason="see 'Where it is weak' in docs/default-method.md", strict=True
)


@pytest.fixture(autouse=True)
def optimization(request):
    """Most programs here run once on small data, so machine code is optimized only if marked."""
    wanted = request.node.get_closest_marker("optimized")
    jax.config.update("jax_disable_most_optimizations", not wanted)


@pytest.fixture(autouse=True)
def collected():
    """JAX's caches hold millions of objects, which no later collection need go through again."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    """Run in float32 as JAX does by default, and again in float64."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def rtol(dtype):
    return 2e-4 if dtype is np.float32 else 1e-9


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the real data sets are not in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def reference(data):
    return json.loads((data / "reference.json").read_text())


@pytest.fixture(scope="session")
def bladder(data, reference):
    """The profiles as one matrix, their chromosome ends, and other programs' results on them."""
    table = np.loadtxt(data / "bladder_gflseg.csv.gz", delimiter=",", skiprows=1)
    ends = np.flatnonzero(np.diff(table[:, 0])) + 1
    return table[:, 1:], ends, reference["bladder_gflseg.csv.gz"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Call the command line in an empty folder, and return its status, output and errors."""
    from jaxseg._cli.main import main

    def call(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return call
