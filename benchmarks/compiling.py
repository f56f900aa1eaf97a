"""The LASSO's first and later calls beside release 0.1.0, each case in a fresh process."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxseg
from benchmarks.common import Timed, bladder, compare, speed_table, stepped, timed

ROOT, RELEASE = Path(__file__).parents[1], "37cd4e7"
PROBLEMS = {
    "bladder": lambda: bladder()[1],
    "100 x 10,000": lambda: stepped(100, 10**4, 4)[0],
    "100,000 x 10": lambda: stepped(10**5, 10, 10)[0],
}


def solve(y, penalty):
    return jaxseg.group_fused_lasso(y, penalty).signal


gradient = jax.grad(lambda y, penalty: jnp.sum(solve(y, penalty) ** 2))
CALLS = {"call": (solve, 2), "under jit": (jax.jit(solve), 2), "gradient": (jax.jit(gradient), 2.5)}


def measure(problem, call):
    """Time one case with whichever jaxseg is on the path."""
    jax.config.update("jax_enable_x64", True)
    y = PROBLEMS[problem]()
    share = np.arange(1, len(y)) / len(y)
    sums = np.linalg.norm(np.cumsum(y - y.mean(axis=0), axis=0)[:-1], axis=1)
    penalty = 120.0 if problem == "bladder" else np.max(sums / np.sqrt(share * (1 - share))) / 5
    x = jax.block_until_ready(jnp.asarray(y))
    found = timed(lambda: CALLS[call][0](x, float(penalty)), 15)
    return found._replace(value=np.sum(np.asarray(found.value) ** 2, axis=1)[::20].tolist())


def in_process(source, *case):
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (source, ROOT)))}
    command = [sys.executable, "-P", "-m", "benchmarks.compiling", *case]
    return json.loads(subprocess.check_output(command, env=os.environ | paths))


def main(release):
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "jaxseg"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(release, filter="data")
    speed_table("Compiling the LASSO, float64")
    for problem in PROBLEMS:
        for call, (_, target) in CALLS.items():
            ours, old = (Timed(*in_process(source, problem, call)) for source in (ROOT, release))
            np.testing.assert_allclose(ours.value, old.value, rtol=1e-6)
            first = ours._replace(seconds=ours.first)
            compare(f"{problem}, {call}: first", first, "0.1.0", old.first, faster=target)
            compare(f"{problem}, {call}: warm", ours, "0.1.0", old.seconds, slower=1)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(*sys.argv[1:])))
    else:
        with tempfile.TemporaryDirectory() as folder:
            main(folder)
