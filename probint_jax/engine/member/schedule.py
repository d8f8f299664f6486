"""What happens at each point of the mesh."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ...backend import HostOrDevice
from ...checks import array_module, is_traced
from ...stepping.mesh import first_users
from .draws import draw_counts
from .job import Job

# If a member's states at all points are more numbers than this, reverse mode recomputes them.
MAX_STORED = 2**15


class Point(NamedTuple):
    """One turn of the loop, or arrays of them. Nobody reads what follows the last point.

    Attributes:
        counter: Keys the step's noise.
        moves: Whether the next step has a counter of its own.
        slot: The row in which the state is saved. It is past the last if nobody wants it.
    """

    number: Array
    start: Array
    size: Array
    counter: Array
    moves: Array
    slot: Array


class Schedule(NamedTuple):
    """The points, and the row that each save reads.

    Where reverse mode is to keep only the start of each segment, they are segments × turns.
    """

    points: Point
    save_slots: HostOrDevice | None


def saved_rows(job: Job) -> int:
    """The number of slots in which a member in lockstep saves states."""
    return min(len(job.saves.times), len(job.mesh.times))


def draw_shapes(job: Job) -> tuple[tuple[int, ...], ...]:
    """The shapes of the arrays in one member's `GivenDraws`."""
    run, step, bridge = draw_counts(job.scheme)
    slots = 0 if job.saves.offsets is None else saved_rows(job)
    return (run,), (max(len(job.mesh.times) - 1, 1), step), (slots, bridge)


def build_schedule(job: Job, may_reverse: bool) -> Schedule:
    mesh, (slots, save_slots), count = job.mesh, _slots(job), len(job.mesh.times)
    numbers: np.ndarray = np.arange(count, dtype=np.int32)
    if may_reverse and count * job.scheme.structure.size > MAX_STORED:
        length = math.isqrt(count)
        numbers = np.arange(count + -count % length, dtype=np.int32).reshape(-1, length)
    is_point, places = numbers < count, np.minimum(numbers, count - 1)

    def picked(values: HostOrDevice, filler: int | None = None) -> Array:
        xp = array_module(values)
        found = xp.asarray(values)[places]
        return found if filler is None else xp.where(is_point, found, found.dtype.type(filler))

    moves = array_module(mesh.counters).diff(mesh.counters, append=mesh.counters[-1:]) > 0
    columns = map(picked, (mesh.steps.start, mesh.steps.size, mesh.counters, moves))
    points = Point(numbers, *columns, picked(slots, saved_rows(job)))  # type: ignore[call-arg, arg-type]
    return Schedule(points, save_slots)


def _slots(job: Job) -> tuple[HostOrDevice, HostOrDevice | None]:
    """The slot of each mesh point, and of each save unless save i is in slot i."""
    points, count = job.saves.points, len(job.mesh.times)
    if points is None or len(points) > count:
        return np.arange(count, dtype=np.int32), points
    slots = first_users(points, count)
    in_order = not is_traced(points) and np.array_equal(slots[points], np.arange(len(points)))
    return slots, None if in_order else slots[points]
