"""What XLA and `ptxas` make of a program for an H100. It needs JAX's CUDA plugin, and no GPU."""

import functools
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from probint_jax.backend.kernel import cuda

_H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84929347584
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 9 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""


class Counts(NamedTuple):
    """Our kernels, XLA's own, the loops that the host runs, and the worst kernel's resources.

    The last two are None without `ptxas`.
    """

    kernels: int
    others: int
    host_loops: int
    seconds: float
    registers: int | None
    spilled_bytes: int | None


@functools.cache
def h100() -> jax.Device:
    options = {"platform": "cuda", "target_config": _H100, "topology": "1x1x1"}
    return topologies.get_topology_desc(**options).devices[0]


def counts_of(function: Callable, *arguments: np.ndarray) -> Counts:
    mesh = jax.sharding.Mesh([h100()], "device")
    start, place = time.process_time(), jax.sharding.NamedSharding(mesh, jax.P())
    kinds = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in arguments]
    with jax.default_device(h100()), mock.patch.object(cuda, "called", wraps=cuda.called) as called:
        text = jax.jit(function).trace(*kinds).lower().compile().as_text()
    seconds, codes = time.process_time() - start, [x.args[0].code for x in called.call_args_list]
    used = list(map(_assembled, codes)) if shutil.which("ptxas") else []
    registers, spills = map(max, zip(*used, strict=True)) if used else (None, None)
    counts = (len(re.findall(x, text)) for x in ("xla.gpu.ptx", r" fusion\(", r" while\("))
    return Counts(*counts, seconds, registers, spills)


def _assembled(code: str) -> tuple[int, int]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(code)
        command = ["ptxas", "-v", "-arch=sm_90", "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    found = (re.findall(x, log) for x in (r"Used (\d+) registers", r"(\d+) bytes spill stores"))
    return tuple(max(map(int, x)) for x in found)
