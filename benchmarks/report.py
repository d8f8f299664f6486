"""Timing, and the printing of tables."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

OUT = Path("out")


class Timing(NamedTuple):
    first: float
    median: float


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def typical_seconds(call: Callable[[], Any]) -> float:
    """A quick call is repeated, so that it too is timed with warm caches."""
    times = [seconds(call)]
    while sum(times) < 0.1:
        times.append(seconds(call))
    return statistics.median(times)


def time_in_turn(calls: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Timing]:
    """Each call's first time, and its median over rounds in which all calls take turns."""
    first = {name: seconds(call) for name, call in calls.items()}
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            samples[name].append(typical_seconds(call))
    return {name: Timing(first[name], statistics.median(samples[name])) for name in calls}


def use_one_core() -> None:
    """Call this before JAX starts its threads."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    device = jax.devices()[0]
    hardware = f"{(models or [platform.processor()])[0]}, {os.cpu_count()} cores"
    hardware = hardware if device.platform == "cpu" else device.device_kind
    return f"JAX {jax.__version__}, Python {platform.python_version()}, {hardware}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, a row as soon as it is ready."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def output_path(name: str) -> Path:
    OUT.mkdir(exist_ok=True)
    return OUT / name
