"""What each program would launch and hold on an H100. It needs JAX's CUDA plugin, but no GPU."""

import re
import sys
import time

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks import workloads
from benchmarks.common import row

CARD = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
}
TARGET = (
    f"gpu_device_info {{ {' '.join(f'{key}: {value}' for key, value in CARD.items())} }} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info { major: 9 } runtime_version { major: 13 }"
)
UNTUNED = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
KERNEL = re.compile(r" (?:fusion|custom-call|copy|sort|triangular-solve|cholesky|fft)\(")


def launches(program):
    """Count kernels through loops, with one turn where the data decide, and the longest branch."""
    blocks = {}
    for block in program.split("\n\n"):
        if named := re.search(r"^(?:ENTRY )?%([\w.-]+) \(", block, re.M):
            blocks["ENTRY" if named[0].startswith("ENTRY") else named[1]] = block.splitlines()

    def count(line):
        if body := re.search(r" while\(.*body=%([\w.-]+)", line):
            turns = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            return int(turns[1] if turns else 1) * within(body[1])
        if branches := re.search(r"branch_computations=\{(.*?)\}", line):
            return max(within(name.strip(" %")) for name in branches[1].split(","))
        if called := re.search(r" call\(.*to_apply=%([\w.-]+)", line):
            return within(called[1])
        return bool(KERNEL.search(line))

    def within(name):
        return sum(map(count, blocks[name]))

    return within("ENTRY")


try:
    card = topologies.get_topology_desc("h100", "cuda", target_config=TARGET, topology="1x1x1")
except RuntimeError:
    print("To count programs, install jax-cuda13-pjrt and jax-cuda13-plugin, and ptxas.")
    sys.exit()
place = jax.NamedSharding(jax.sharding.Mesh(np.array(card.devices), "card"), jax.P())
print(f"\n### Programs compiled for an H100, by JAX {jax.__version__}\n")
row("work", "launches", "scratch, in inputs", "compiling, CPU seconds")
row(*["---"] * 4)
for work in workloads.ALL:
    start = time.process_time()
    y = jax.ShapeDtypeStruct(work.shape, np.float32, sharding=place)
    program = jax.jit(work.function).lower(y).compile(UNTUNED)
    seconds, memory = time.process_time() - start, program.memory_analysis()
    scratch = memory.temp_size_in_bytes / memory.argument_size_in_bytes
    row(work.title, f"{launches(program.as_text()):,}", f"{scratch:.3g}", f"{seconds:.1f}")
