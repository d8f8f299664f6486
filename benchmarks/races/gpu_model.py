"""What a program would cost on an H100, counted in the code that XLA compiles for one.

It needs JAX's CUDA plugin, and no GPU. The counts are a model, and not a timing. A loop of unknown
length counts as `turns` turns, and a branch as its cheapest side.
"""

import functools
import math
import re
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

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
_FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all")
}
_PARTIAL_READS = {"dynamic-slice", "slice", "gather"}
# These work in place, and write only the operand at this position. Where XLA must keep the old
# array it adds a copy, which counts in full.
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}
_MOVES = {
    *(*_FREE, *_PARTIAL_READS, "broadcast", "dynamic-update-slice", "concatenate", "reshape"),
    *("transpose", "copy", "iota", "pad", "real", "imag", "complex", "bitcast-convert"),
}


class Cost(NamedTuple):
    """Kernels, waits for the host, bytes read and written, and elementwise operations."""

    launches: float = 0
    round_trips: float = 0
    bytes: float = 0
    arithmetic: float = 0


class _Line(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: list[str]
    text: str


_Block = dict[str, _Line]


@functools.cache
def h100() -> jax.Device:
    options = {"platform": "cuda", "target_config": _H100, "topology": "1x1x1"}
    return topologies.get_topology_desc(**options).devices[0]


def compiled_text(function: Callable, *arguments: np.ndarray) -> tuple[str, float]:
    """Also the seconds of processor time that tracing and compiling took."""
    mesh = jax.sharding.Mesh([h100()], "device")
    start, place = time.process_time(), jax.sharding.NamedSharding(mesh, jax.P())
    kinds = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in arguments]
    with jax.default_device(h100()):
        text = jax.jit(function).trace(*kinds).lower().compile().as_text()
    return text, time.process_time() - start


def cost_of(text: str, turns: int = 1) -> Cost:
    return Cost(*_total(_parsed(text), "ENTRY", turns))


def _parsed(text: str) -> dict[str, _Block]:
    blocks: dict[str, _Block] = {}
    instruction = re.compile(r"\s+(?:ROOT )?%?([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(?:, |$)")
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%?([\w.\-]+) \(.*\{$", line):
            block = blocks["ENTRY" if head[1] else head[2]] = {}
        elif found := instruction.match(line):
            block[found[1]] = _Line(*found.groups()[:3], re.findall(r"%([\w.\-]+)", found[4]), line)
    return blocks


def _total(blocks: dict[str, _Block], name: str, turns: int) -> np.ndarray:
    return sum((_of_line(blocks, name, x, turns) for x in blocks[name].values()), np.zeros(4))


def _of_line(blocks: dict[str, _Block], name: str, line: _Line, turns: int) -> np.ndarray:
    def called(key: str) -> str:
        return re.search(rf"{key}=%?([\w.\-]+)", line.text)[1]

    total, round_trip = functools.partial(_total, blocks, turns=turns), np.array(Cost(0, 1))
    match line.operation:
        case "while":
            if known := re.search(r'known_trip_count":\{"n":"(\d+)"', line.text):
                return total(called("body")) * int(known[1])
            # The loop around the time loop is that over a member's passes, of which most take one.
            is_outer = any(_is_open_loop(x) for x in blocks[called("body")].values())
            count = 1 if is_outer and name == "ENTRY" else turns
            tests = (total(called("condition")) + round_trip) * (count + 1)
            return total(called("body")) * count + tests
        case "conditional":
            names = re.findall(r"%([\w.\-]+)", line.text.split("), ", 1)[1].split("metadata=")[0])
            return min((total(x) for x in names if x in blocks), key=lambda x: x[2]) + round_trip
        case "call" | "async-start":
            return total(called("to_apply" if line.operation == "call" else "calls"))
        case "fusion" | "fusion-start":
            return np.array(_of_kernel(blocks, blocks[called("calls")]))
        case _ if line.operation in _FREE or line.operation.endswith("-done"):
            return np.zeros(4)
    shapes = [line.shape, *(blocks[name][x].shape for x in line.operands)]
    return np.array(Cost(1, 0, sum(map(_bytes, shapes))))


def _is_open_loop(line: _Line) -> bool:
    return line.operation == "while" and "known_trip_count" not in line.text


def _of_kernel(blocks: dict[str, _Block], block: _Block) -> Cost:
    """A kernel reads only the rows that it slices, and writes only those that it updates."""
    moved = sum(_read(block, x) for x in block.values() if x.operation == "parameter")
    root = list(block.values())[-1]
    for line in [block[name] for name in root.operands] if root.operation == "tuple" else [root]:
        while line.operation == "bitcast":
            line = block[line.operands[0]]
        update = _UPDATES.get(line.operation)
        moved += _bytes(line.shape if update is None else block[line.operands[update]].shape)
    return Cost(1, 0, moved, _operations(blocks, block))


def _operations(blocks: dict[str, _Block], block: _Block) -> int:
    def of_line(line: _Line) -> int:
        sizes = [count for _, count in _arrays(line.shape)]
        if line.operation != "reduce-window":
            return sum(sizes)
        inner = blocks[re.search(r"to_apply=%?([\w.\-]+)", line.text)[1]]
        return sizes[0] * _operations(blocks, inner)

    return sum(of_line(x) for x in block.values() if x.operation not in _MOVES)


def _read(block: _Block, parameter: _Line) -> int:
    whole, parts = _bytes(parameter.shape), 0
    for user, via in _users(block, parameter.name):
        if user.operands[0] != via or user.operation not in {*_PARTIAL_READS, *_UPDATES}:
            return whole
        parts += _bytes(user.shape) * (user.operation in _PARTIAL_READS)
    return min(whole, parts)


def _users(block: _Block, name: str) -> Iterator[tuple[_Line, str]]:
    for line in block.values():
        if name in line.operands:
            yield from _users(block, line.name) if line.operation == "bitcast" else [(line, name)]


def _arrays(shape: str) -> Iterator[tuple[int, int]]:
    for kind, lengths in re.findall(r"(pred|[a-z]+\d+)\[([\d,]*)\]", shape):
        width = 1 if kind == "pred" else int(re.search(r"\d+", kind)[0]) // 8
        yield width, math.prod(int(x) for x in lengths.split(",") if x)


def _bytes(shape: str) -> int:
    return sum(width * count for width, count in _arrays(shape))
