"""What happens at each point of the mesh, cut into the segments that the loop scans."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..checks import is_traced
from ..stepping.mesh import first_users
from .draws import draw_counts
from .job import Job


class Point(NamedTuple):
    """One turn of the loop, or arrays of them. Nobody reads what follows the last point.

    Attributes:
        counter: Keys the step's noise.
        moves: Whether the next step has a counter of its own.
        slot: The row in which the state is saved. The last row takes what nobody wants.
    """

    number: Array
    start: Array
    size: Array
    counter: Array
    moves: Array
    slot: Array


class Schedule(NamedTuple):
    """The points as segments × steps, and the row that each save reads."""

    points: Point
    save_slots: Array | None


def saved_rows(job: Job) -> int:
    return min(len(job.saves.times), len(job.mesh.times))


def draw_shapes(job: Job) -> tuple[tuple[int, ...], ...]:
    """The shapes of the arrays in one member's `GivenDraws`."""
    run, step, bridge = draw_counts(job.scheme)
    slots = 0 if job.saves.offsets is None else saved_rows(job)
    return (run,), (max(len(job.mesh.times) - 1, 1), step), (slots, bridge)


def build_schedule(job: Job, segments: int, length: int) -> Schedule:
    mesh, count = job.mesh, len(job.mesh.times)

    def padded(values: Any, filler: int | None = None) -> Any:
        xp, extra = jnp if is_traced(values) else np, segments * length - count
        values = xp.asarray(values)
        tail = xp.full(extra, values[-1] if filler is None else filler, values.dtype)
        return xp.concatenate([values, tail]).reshape(segments, length)

    slots, save_slots = _slots(job)
    xp = jnp if is_traced(mesh.counters) else np
    points = Point(
        np.arange(segments * length, dtype=np.int32).reshape(segments, length),  # type: ignore[arg-type]
        padded(mesh.steps.start),
        padded(mesh.steps.size),
        padded(mesh.counters),
        padded(xp.diff(mesh.counters, append=mesh.counters[-1:]) > 0),
        padded(slots, saved_rows(job)),
    )
    return Schedule(points, save_slots)


def _slots(job: Job) -> tuple[Any, Any]:
    """The slot of each mesh point, and of each save unless save i is in slot i."""
    points, count = job.saves.points, len(job.mesh.times)
    if points is None or len(points) > count:
        return np.arange(count, dtype=np.int32), points
    slots = first_users(points, count)
    in_order = not is_traced(points) and np.array_equal(slots[points], np.arange(len(points)))
    return slots, None if in_order else slots[points]
