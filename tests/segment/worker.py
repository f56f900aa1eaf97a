"""One process of a job on the loopback: python -m tests.segment.worker RANK PORT FOLDER."""

import json
import os
import sys

import jax

import jaxseg

rank, address, folder = int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}", sys.argv[3]
jax.config.update("jax_platforms", "cpu")
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, heartbeat_timeout_seconds=10
)
mesh = jax.make_mesh((jax.device_count(),), ("panels",))


def report(data):
    try:
        result = jaxseg.segment(data, mesh=mesh, progress=False)
        said = [result.n_panels, result.statistic.tolist(), result.means.tolist()]
    except (OSError, ValueError) as error:
        said = str(error)
    print("said", json.dumps(said), flush=True)


def study():
    model = jaxseg.simulate.Model(n=12, d=4, changes=[5])
    table = jaxseg.simulate.monte_carlo(0, model, "standard", repetitions=9, mesh=mesh)
    print("said", table["mean"].item(), flush=True)


if rank:  # each process calls from lines of its own, as users' programs may
    report(f"{folder}/part1.npy")
    report(f"{folder}/absent.npy")
    study()
    os._exit(1)
report(f"{folder}/part0.npy")
report(f"{folder}/part0.npy")
study()
report(f"{folder}/part0.npy")
os._exit(0)
