"""How a run is laid out. That changes its speed and memory, and its results only by rounding."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..backend.xla.device import targets_cpu, visible_devices
from ..model.members import has_rows
from .member.job import Job, Members

# The numbers that a reverse pass may store before it recomputes in place of storing.
MAX_STORED = 2**22
# A GPU takes no longer for this many members than for fewer.
MIN_ON_A_GPU = 2**13
# The host hands each thread at least this many tiles, which evens out their work.
TILES_A_THREAD = 4


class Limits(NamedTuple):
    """The most that one tile may hold on a kind of device.

    Attributes:
        states, matrices, saves: The numbers in its states, its Newton matrices and its saves.
    """

    members: int
    states: int
    matrices: int
    saves: int


# In plain JAX a tile should fit the cache, and all its members wait for the slowest.
FOR_XLA_ON_A_CPU = Limits(256, 2**15, 2**24, 2**23)
FOR_A_CPU_KERNEL = Limits(2**14, 2**22, 2**36, 2**19)
FOR_AN_ACCELERATOR = Limits(2**20, 2**24, 2**30, 2**27)


class Plan(NamedTuple):
    """The static choices for a run.

    Attributes:
        tile, tiles: The members that run together, and the tiles in one call on one device.
        recomputes: Whether reverse mode runs each tile again, in place of storing it.
    """

    devices: tuple[jax.Device, ...]
    tile: int
    tiles: int = 1
    recomputes: bool = False

    @property
    def batch(self) -> int:
        """The number of members in one call."""
        return len(self.devices) * self.tiles * self.tile


def devices_for(members: int) -> tuple[jax.Device, ...]:
    if members > 1:
        return tuple(visible_devices())
    return tuple(visible_devices()[:1] if jax.process_count() == 1 else jax.local_devices()[:1])


def plan_of_program(job: Job, members: Members) -> Plan:
    """The plan for a run that is part of the user's own program."""
    widest = _widest_tile(job, FOR_XLA_ON_A_CPU if targets_cpu() else FOR_AN_ACCELERATOR)
    widest *= thread_count(visible_devices())
    # Only a run that needs several tiles is worth spreading.
    devices = devices_for(_ceil(members.size, widest))
    share = _ceil(members.size, len(devices))
    tiles = _ceil(share, widest)
    saved = share * job.scheme.structure.size * len(job.saves.times)
    return Plan(devices, _ceil(share, tiles), tiles, tiles > 1 and saved > MAX_STORED)


def plan_of_calls(
    job: Job, wanted: int, devices: tuple[jax.Device, ...], lanes: int | None
) -> Plan:
    """The plan for a run that the host drives, through XLA or through a kernel with these `lanes`.

    The tile is a power of two, so that other runs can use any program that depends on it.
    """
    is_cpu, threads = devices[0].platform == "cpu", thread_count(devices)
    share = _ceil(wanted, len(devices) * threads * (TILES_A_THREAD if lanes and threads > 1 else 1))
    if lanes:
        least = lanes * (1 if job.scheme.structure.size > 32 else 4)
        return Plan(
            devices, max(min(power_above(share), _widest_tile(job, FOR_A_CPU_KERNEL)), least)
        )
    widest = _widest_tile(job, FOR_XLA_ON_A_CPU if is_cpu else FOR_AN_ACCELERATOR)
    if job.has_own_steps:
        share = min(share, 32) if is_cpu else max(share, MIN_ON_A_GPU)
    return Plan(devices, min(power_above(share), widest))


def thread_count(devices: Sequence[jax.Device]) -> int:
    """The number of host threads that drive a run: on a lone CPU device, one for each core."""
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _widest_tile(job: Job, limits: Limits) -> int:
    size = job.scheme.structure.size
    unknowns = job.scheme.method.coupled_stages * size
    own = size * len(job.saves.times) + _own_points(job) + job.recorded_steps
    own += sum(job.scheme.event_capacities)
    fits = min(
        limits.members,
        limits.states // size,
        limits.matrices // (unknowns**2 if 0 < unknowns <= 1000 else 1),
        limits.saves // own,
    )
    return 2 ** int(math.log2(max(fits, 1)))


def _own_points(job: Job) -> int:
    """About how many numbers a member's own mesh takes, if it has one."""
    if not has_rows(job.stops):
        return 0
    return 8 * (len(job.mesh.times) + sum(map(np.size, jax.tree.leaves(job.stops.jumps))))


def power_above(count: int) -> int:
    """The least power of two that is at least `count`."""
    return 1 << (count - 1).bit_length()


def _ceil(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)
