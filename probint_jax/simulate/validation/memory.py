"""Refuses an output that cannot fit, before any work is done."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

from ...engine import Job
from ...model.state import Structure


class _TooLarge(MemoryError, ValueError):
    pass


def check_output_fits(job: Job, members: int, structure: Structure) -> None:
    times = len(job.saves.times)
    needed = members * (times * structure.size + 2) * structure.dtype.itemsize
    if needed > _available_bytes():
        raise _TooLarge(
            f"{members:,} members × {times:,} times × {structure.size:,} components need "
            f"{needed / 1e9:,.1f} GB, but there are {_available_bytes() / 1e9:,.1f} GB of memory. "
            "Keep fewer times with `save_at`, or use `summarize`, which stores no paths."
        )


def check_firings_fit(job: Job, members: int, firings: int) -> None:
    needed = members * firings * job.scheme.structure.dtype.itemsize
    if 2 * needed > _available_bytes():
        raise _TooLarge(
            f"The times of up to {firings:,} firings in {members:,} members need "
            f"{needed / 1e9:,.1f} GB. Record only the first of them, with `Event(..., most=1000)`."
        )


@functools.cache
def _available_bytes() -> float:
    """The least of the limits that this system reveals: machine, container and device."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
