"""The solve of a member that takes the same steps as all the others."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..backend import Count, Scalar, Vector, heartbeat, is_finite, select
from ..model.members import fill_rows
from ..stepping.course import Course
from ..stepping.oversight import passes_switch
from ..stepping.runaway import Runaway
from .draws import Stream, draw_counts
from .health import noise_share
from .job import Batch, course_of, memory_of, start_of
from .output import Saved, arrival_of, guarded
from .route import Arrivals, Route
from .schedule import Point, saved_rows


class Report(NamedTuple):
    """The diagnostics of one step. `amplitude` is the size of its noise, if that is watched."""

    rootless: Array
    amplitude: Vector | None
    runaway: Runaway | None
    passed: Scalar | None
    lost: Vector | None


class Marks(NamedTuple):
    """The diagnostics that a member gathers over its steps. None of them has a derivative.

    Attributes:
        reached: The number of mesh points at which its state was finite.
        peaks: The largest size so far of each component and of its noise, if those are watched.
        passed: The start of the first step with a switch inside it, or NaN.
        lost: In float32, what rounding has taken from the state.
    """

    reached: Array
    rootless: Array
    peaks: tuple[Vector, Vector] | None
    runaway: Runaway | None
    passed: Array | None
    lost: Vector | None

    def after(self, point: Count, is_finite: Array, y: Vector, report: Report) -> "Marks":
        """The marks updated for the step from `point`, where the state was `y`."""
        alive = is_finite & (self.reached == point)
        peaks = self.peaks and jax.tree.map(_higher, self.peaks, (y, report.amplitude))
        rootless = self.rootless | (report.rootless & alive)
        runaway, passed = lax.stop_gradient(report.runaway), self.passed
        if passed is not None and report.passed is not None:
            passed = jnp.where(alive & jnp.isnan(passed), report.passed, passed)
        return Marks(self.reached + alive, rootless, peaks, runaway, passed, report.lost)


class Carry(NamedTuple):
    """The state of the loop.

    Attributes:
        memory: What the noise remembers from step to step.
        stream: The state of the source of normals.
        saved: For each slot, the state and, for times off the mesh, the step's random variable.
    """

    y: Vector
    memory: PyTree
    stream: PyTree
    marks: Marks
    saved: tuple[Vector, Vector | None]


def stepped(
    route: Route, member: Batch, cell: Count | None
) -> tuple[Float[Array, "saves size"], Arrivals]:
    """Takes a member across the mesh. It reports to the host's `cell`."""
    job, schedule, count = route.job, route.schedule, draw_counts(route.job.scheme).step
    assert schedule is not None
    stream = Stream(None, None, lambda *_: (None, jnp.zeros(0)))
    if count:
        stream = job.draws.stream(
            jnp.asarray(member.ids), count, jnp.asarray(schedule.points.counter)
        )
    loop = _Loop(route, course_of(job), fill_rows(job.args, member.rows), stream, cell)
    turn = loop.turn
    if schedule.points.number.ndim > 1:
        turn = jax.checkpoint(functools.partial(lax.scan, turn), prevent_cse=False)
    carry = lax.scan(turn, loop.begin(member), (schedule.points, stream.inputs))[0]
    reached, rootless, peaks, runaway, passed, _ = carry.marks
    if runaway is not None:
        reached = runaway.trusted(reached, reached < len(job.mesh.times))
    return arrival_of(
        route, member, Saved(*carry.saved, reached, rootless, peaks and noise_share(*peaks), passed)
    )


@dataclass(frozen=True, eq=False)
class _Loop:
    route: Route
    course: Course
    args: PyTree
    stream: Stream
    cell: Count | None

    def begin(self, member: Batch) -> Carry:
        job, scheme = self.route.job, self.route.job.scheme
        y, memory = start_of(job, member.rows), memory_of(job, member)
        z = self._variate(memory, jnp.zeros(draw_counts(scheme).step))[0]
        saved = jax.tree.map(
            lambda x: jnp.zeros((saved_rows(job), *x.shape), x.dtype), self._to_save(y, z)
        )
        zeros, none = jnp.zeros_like(y), jnp.int32(0)
        runaway = Runaway.none(y[0]) if scheme.noise and scheme.noise.follows_error else None
        peaks = (zeros, zeros) if self.route.records_noise else None
        passed = jnp.full_like(y[0], jnp.nan) if scheme.finds_switches else None
        lost = zeros if scheme.structure.is_single else None
        marks = Marks(none, none > 0, peaks, runaway, passed, lost)
        return Carry(y, memory, self.stream.state, marks, saved)

    def turn(self, carry: Carry, inputs: tuple[Point, PyTree]) -> tuple[Carry, None]:
        """Dose, check and save the state at a point, then take the step from it."""
        (point, row), course, marks = inputs, self.course, carry.marks
        share = point.number.astype(np.float32) * (1 / max(course.last, 1))
        point = point._replace(number=heartbeat(point.number, self.cell, share))
        y = course.arrived(self.route.job.scheme, self.args, point.number, carry.y)
        stream, normals = self.stream.draw(carry.stream, point.counter, row)
        z, memory = self._variate(carry.memory, normals)
        saved = jax.tree.map(
            functools.partial(_written, point.slot), carry.saved, self._to_save(y, z)
        )
        step, wanted = (
            functools.partial(self._step, point, carry.memory),
            point.number < course.last,
        )
        moved, report = guarded(self.route, step, y, z, marks.runaway, marks.lost, wanted=wanted)
        marks = marks.after(point.number, is_finite(y), y, report)
        return Carry(moved, select(point.moves, memory, carry.memory), stream, marks, saved), None

    def _step(
        self,
        point: Point,
        memory: PyTree,
        y: Vector,
        z: Vector | None,
        runaway: Runaway | None,
        lost: Vector | None,
    ) -> tuple[Vector, Report]:
        scheme, args, passed = self.route.job.scheme, self.args, None
        interval = self.course.step(point.number, point.start, point.size)
        outcome = scheme.advance(args, interval, y, z)
        counts = (point.number < self.course.last) & is_finite(y)
        if scheme.finds_switches:
            times = jnp.asarray(point.start), jnp.asarray(point.start + point.size)
            passes = counts & passes_switch(scheme, args, times, (y, outcome.y))
            passed = jnp.where(passes, point.start, jnp.nan)
        if runaway is not None and outcome.amplitude is not None:
            runaway = runaway.after(point.number, y, outcome.amplitude, counts)
        amplitude = outcome.amplitude if self.route.records_noise else None
        end = outcome.y
        if lost is not None:
            end, after = scheme.compensated(args, interval, y, z, outcome, lost, memory)
            lost = jnp.where(counts, after, lost)
        return end, Report(jnp.asarray(outcome.flow.rootless), amplitude, runaway, passed, lost)

    def _to_save(self, y: Vector, z: Vector | None) -> tuple[Vector, Vector | None]:
        return y, None if self.route.job.saves.offsets is None else z

    def _variate(self, memory: PyTree, normals: Array) -> tuple[Vector | None, PyTree]:
        scheme = self.route.job.scheme
        return (None, memory) if scheme.noise is None else scheme.variate(memory, normals)


_IN_PLACE: dict = {"mode": "drop", "unique_indices": True, "wrap_negative_indices": False}


@jax.custom_jvp
def _written(slot: Array, table: Array, row: Array) -> Array:
    """`table` with `row` in `slot`, which must still be zero. A slot past the end drops the row."""
    return table.at[slot].set(row, **_IN_PLACE)


@_written.defjvp
def _written_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Reversing an overwrite would copy the whole table at each step. An addition only reads it.
    return _written(*primals), tangents[1].at[primals[0]].add(tangents[2], **_IN_PLACE)


def _higher(peak: Array, value: Array) -> Array:
    return jnp.where(abs(value) > peak, abs(value), peak)
