"""Several devices in one process, and two processes."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseg
from jaxseg._detect import sketch
from jaxseg._method import accumulate
from jaxseg._runtime import sharding
from tests.oracles import panels

Y = panels(24, 1001, [8, 17], 0.6)


@pytest.fixture
def mesh():
    return jax.sharding.Mesh(np.reshape(jax.devices("cpu"), (2, 4)), ("a", "b"))


@pytest.mark.parametrize("options", [{}, {"method": "cusum"}, {"weights": "banded"}])
def test_panels_need_not_divide_evenly(mesh, options):
    spread, alone = jaxseg.segment(Y, mesh=mesh, **options), jaxseg.segment(Y, **options)
    assert spread.n_panels == 1001
    assert_allclose(spread.statistic, alone.statistic, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("kernel", [*accumulate.KERNELS.values(), accumulate.GAPPED_STEPS])
def test_only_n_squared_numbers_cross_between_devices(mesh, kernel):
    block = jax.ShapeDtypeStruct((24, 80_000), np.float32)
    program = sharding.spread(kernel, sharding.local_devices(mesh)).lower(block).compile().as_text()
    moves = re.findall(r"= (.*?) (?:all-\w+|collective-\w+|reduce-scatter)[\w-]*\(", program)
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(moves))
    sizes = [np.prod(json.loads(f"[{shape}]")) for shape in shapes]
    assert 0 < sum(sizes) <= 2 * 24**2 + mesh.size * sketch.LEADERS * 25


def on_loopback():
    """Return a command prefix that keeps gloo, which binds the host's name, off the network."""
    if socket.gethostbyname(socket.gethostname()).startswith("127."):
        return []
    rename = (
        "import os, socket, sys; socket.sethostname('localhost'); "
        "os.execv(sys.argv[1], sys.argv[1:])"
    )
    prefix = ["unshare", "--user", "--map-root-user", "--uts", sys.executable, "-c", rename]
    if sys.platform != "linux" or subprocess.run([*prefix, sys.executable, "-V"]).returncode:
        pytest.skip("the host's name is not on loopback, and it cannot be set in a namespace")
    return prefix


def test_two_processes_then_a_bad_file_then_a_lost_worker(tmp_path):
    for rank, part in enumerate(np.split(Y, [400], axis=1)):
        np.save(tmp_path / f"part{rank}.npy", part)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    workers = [
        subprocess.Popen(
            [
                *on_loopback(),
                sys.executable,
                "-m",
                "tests.segment.worker",
                str(rank),
                str(port),
                tmp_path,
            ],
            stdout=subprocess.PIPE,
            cwd=Path(__file__).parents[2],
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=90)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()
    first, second = ([json.loads(x) for x in re.findall("^said (.*)", o, re.M)] for o in outputs)
    alone = jaxseg.segment(Y)
    for count, statistic, _ in (first[0], second[0]):
        assert count == 1001
        assert_allclose(statistic, alone.statistic, rtol=1e-6, atol=1e-4)
    assert_allclose(np.hstack([first[0][2], second[0][2]]), alone.means)
    assert "process 1 could not read" in first[1]
    assert "no such file" in second[1]
    model = jaxseg.simulate.Model(n=12, d=4, changes=[5])
    with jax.enable_x64(False):
        study = jaxseg.simulate.monte_carlo(0, model, "standard", repetitions=9)
    assert first[2] == second[2] == study["mean"].item()
    assert "was lost" in first[3]
