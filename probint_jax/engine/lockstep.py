"""A tile whose members all take the same steps. They lie along the last axis of every array."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..backend import Count, Scalar, Vector, as_kernel, each_member, is_finite
from ..backend.vector import select
from ..model.members import fill_rows
from ..stepping.course import Course
from ..stepping.oversight import passes_switch
from ..stepping.runaway import Runaway
from .collectors import Paths
from .draws import draw_counts
from .guard import finite_members, guarded
from .health import noise_share
from .job import Batch, Job, course_of, start_of
from .output import Saved, paths_of
from .plan import Plan
from .schedule import Point, Schedule, saved_rows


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
        saved: For each slot, the state and, for times off the mesh, the step's random variable.
    """

    y: Vector
    memory: PyTree
    marks: Marks
    saved: tuple[Vector, Vector | None]


@dataclass(frozen=True)
class LockstepTile:
    job: Job
    plan: Plan
    schedule: Schedule
    members: Batch

    @property
    def ids(self) -> Array:
        return jnp.asarray(self.members.ids)

    def begin(self) -> Carry:
        job, counts = self.job, draw_counts(self.job.scheme)

        def start(_: Array, rows: tuple[Array, ...]) -> Vector:
            return start_of(job, rows)

        y = each_member(start)(self.ids, self.members.rows)
        memory = self.job.scheme.vectors(job.draws.run(self.ids, counts.run)) if counts.run else ()
        zeros = jax.tree.map(jnp.zeros_like, y)
        z, _ = self._variate(memory, jnp.zeros((counts.step, len(self.ids))))
        saved = jax.tree.map(
            lambda x: jnp.zeros((saved_rows(job) + 1, *x.shape), x.dtype), self._to_save(y, z)
        )
        none = jnp.zeros(len(self.ids), jnp.int32)
        runaway = (
            Runaway.none(y[0]) if job.scheme.noise and job.scheme.noise.follows_error else None
        )
        peaks = (zeros, zeros) if self.plan.records_noise else None
        passed = jnp.full_like(y[0], jnp.nan) if job.scheme.finds_switches else None
        lost = zeros if job.scheme.structure.is_single else None
        return Carry(y, memory, Marks(none, none > 0, peaks, runaway, passed, lost), saved)

    def blank(self) -> Carry:
        return jax.tree.map(jnp.zeros_like, self.begin())

    def advance(self, carry: Carry, piece: Count) -> Carry:
        """The state after one more piece of the mesh."""
        count = self.plan.segments
        segments = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, piece * count, count), self.schedule.points
        )
        return self.through(select(piece == 0, self.begin(), carry), segments)

    def cross(self) -> Carry:
        return self.through(self.begin(), self.schedule.points)

    def paths(self, carry: Carry) -> Paths:
        reached, rootless, peaks, runaway, passed, _ = carry.marks
        if runaway is not None:
            reached = runaway.trusted(reached, reached < len(self.job.mesh.times))
        share = peaks and noise_share(*peaks)
        saved = Saved(*carry.saved, self.schedule.save_slots, reached, rootless, share)
        paths = paths_of(self.job, self.members, saved)
        return paths._replace(endings=paths.endings._replace(passed=passed))

    def through(self, carry: Carry, segments: Point) -> Carry:
        """The loop over a mesh: the `carry` after a turn for each point of these `segments`."""
        course = course_of(self.job)

        def segment(carry: Carry, points: Point) -> tuple[Carry, None]:
            turn = self.turn_for(course, points)
            return lax.scan(lambda carry, point: (turn(carry, point), None), carry, points)

        width = len(self.ids) * self.job.scheme.structure.size
        body: Callable[..., tuple[Carry, None]] = functools.partial(as_kernel, segment, width=width)
        if self.plan.checkpoint_segments:
            body = jax.checkpoint(body, prevent_cse=False)
        return lax.scan(body, carry, segments)[0]

    def turn_for(self, course: Course, points: Point) -> Callable[[Carry, Point], Carry]:
        """The turn for a segment's `points`, whose normals are made at once, which vectorises."""
        count = draw_counts(self.job.scheme).step
        draw = self.job.draws.steps(self.ids, count, points.counter) if count else None
        return lambda carry, point: self._turn(carry, point, course, draw and draw(point.counter))

    def _turn(self, carry: Carry, point: Point, course: Course, normals: Array | None) -> Carry:
        """Dose, check and save the state at a point, then take the step from it.

        Saving the state that a turn receives, not the one it computes, keeps XLA from computing
        the step once for the save and again for the carry.
        """
        y = self.arrived(course, point.number, carry.y)
        z, memory = self._variate(carry.memory, normals)
        saved = self.with_save(carry.saved, point.slot, y, z)
        inputs = y, z, carry.marks.runaway, carry.marks.lost
        step, wanted = functools.partial(self.step, course, point), point.number < course.last
        moved, report = guarded(step, (*inputs, self.members.rows), len(y), wanted)
        marks = carry.marks.after(point.number, finite_members(y), y, report)
        return Carry(moved, select(point.moves, memory, carry.memory), marks, saved)

    def arrived(self, course: Course, point: Count | int, y: Vector) -> Vector:
        def of_member(y: Vector, rows: tuple[Array, ...]) -> Vector:
            return course.arrived(self.job.scheme, fill_rows(self.job.args, rows), point, y)

        return each_member(of_member)(y, self.members.rows)

    def step(
        self,
        course: Course,
        point: Point,
        y: Vector,
        z: Vector | None,
        runaway: Runaway | None,
        lost: Vector | None,
        rows: tuple[Array, ...],
    ) -> tuple[Vector, Report]:
        """One member's step from `point`."""
        interval = course.step(point.number, point.start, point.size)
        scheme, args, passed = self.job.scheme, fill_rows(self.job.args, rows), None
        outcome = scheme.advance(args, interval, y, z)
        counts = (point.number >= 0) & (point.number < course.last) & is_finite(y)
        if scheme.finds_switches:
            times = jnp.asarray(point.start), jnp.asarray(point.start + point.size)
            passes = counts & passes_switch(scheme, args, times, (y, outcome.y))
            passed = jnp.where(passes, point.start, jnp.nan)
        if runaway is not None and outcome.amplitude is not None:
            runaway = runaway.after(point.number, y, outcome.amplitude, counts)
        amplitude = outcome.amplitude if self.plan.records_noise else None
        end = outcome.y
        if lost is not None:
            end, after = scheme.compensated(args, interval, y, z, outcome, lost)
            lost = jnp.where(counts, after, lost)
        return end, Report(jnp.asarray(outcome.flow.rootless), amplitude, runaway, passed, lost)

    def with_save(self, saved: PyTree, slot: Count, y: Vector, z: Vector | None) -> PyTree:
        return jax.tree.map(functools.partial(_written, slot), saved, self._to_save(y, z))

    def _to_save(self, y: Vector, z: Vector | None) -> tuple[Vector, Vector | None]:
        return y, None if self.job.saves.offsets is None else z

    def _variate(self, memory: PyTree, normals: Array | None) -> tuple[Vector | None, PyTree]:
        if self.job.scheme.noise is None:
            return None, memory
        return each_member(self.job.scheme.variate)(memory, normals)


@jax.custom_jvp
def _written(slot: Array, table: Array, row: Array) -> Array:
    """`table` with `row` in `slot`, which must be either still zero or never read."""
    return lax.dynamic_update_index_in_dim(table, row, slot, 0, allow_negative_indices=False)


@_written.defjvp
def _written_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Reversing an overwrite would copy the whole table at each step. An addition only reads it.
    place = tangents[1].at[primals[0]]
    change = place.add(tangents[2], mode="promise_in_bounds", wrap_negative_indices=False)
    return _written(*primals), change


def _higher(peak: Array, value: Array) -> Array:
    return jnp.where(abs(value) > peak, abs(value), peak)
