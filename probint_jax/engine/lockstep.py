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
from ..stepping.runaway import Runaway
from .collectors import Paths
from .draws import draw_counts
from .guard import finite_members, guarded
from .health import noise_share
from .job import Batch, Job, course_of, start_of
from .output import Saved, paths_of
from .plan import Plan
from .schedule import Point, Schedule, saved_rows


class Carry(NamedTuple):
    """The state of the loop.

    Attributes:
        memory: What the noise remembers from step to step.
        reached: The number of mesh points at which a member's state was finite.
        peaks: The largest size so far of each component and of its noise, if those are watched.
        saved: For each slot, the state and, for times off the mesh, the step's random variable.
    """

    y: Vector
    memory: PyTree
    reached: Array
    rootless: Array
    peaks: tuple[Vector, Vector] | None
    runaway: Runaway | None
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
        peaks = (zeros, zeros) if self.plan.watch else None
        return Carry(y, memory, none, none > 0, peaks, runaway, saved)

    def blank(self) -> Carry:
        return jax.tree.map(jnp.zeros_like, self.begin())

    def advance(self, carry: Carry, piece: Count) -> tuple[Carry, Scalar]:
        """Cross one piece of the mesh. Also the share of the pieces that are then done."""
        count = self.plan.segments
        segments = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, piece * count, count), self.schedule.points
        )
        done = 1 - (self.plan.pieces - 1 - piece).astype(jnp.float32) / self.plan.pieces
        return self._through(select(piece == 0, self.begin(), carry), segments), done

    def cross(self) -> Carry:
        return self._through(self.begin(), self.schedule.points)

    def paths(self, carry: Carry) -> Paths:
        share = carry.peaks and noise_share(*carry.peaks)
        reached = carry.reached
        if carry.runaway is not None:
            reached = carry.runaway.trusted(reached, reached < len(self.job.mesh.times))
        saved = Saved(*carry.saved, self.schedule.save_slots, reached, carry.rootless, share)
        return paths_of(self.job, self.members, saved)

    def _through(self, carry: Carry, segments: Point) -> Carry:
        """Run through `segments`. Each makes its random numbers at once, which vectorises well."""
        course, count = course_of(self.job), draw_counts(self.job.scheme).step

        def segment(carry: Carry, points: Point) -> tuple[Carry, None]:
            draw = self.job.draws.steps(self.ids, count, points.counter) if count else None

            def turn(carry: Carry, point: Point) -> tuple[Carry, None]:
                return self._turn(carry, point, course, draw and draw(point.counter)), None

            return lax.scan(turn, carry, points)

        width = len(self.ids) * self.job.scheme.structure.size
        body: Callable[..., tuple[Carry, None]] = functools.partial(as_kernel, segment, width=width)
        if self.plan.checkpoint_segments:
            body = jax.checkpoint(body, prevent_cse=False)
        return lax.scan(body, carry, segments)[0]

    def _turn(self, carry: Carry, point: Point, course: Course, normals: Array | None) -> Carry:
        """Dose, check and save the state at a point, then take the step from it.

        Saving the state that a turn receives, not the one it computes, keeps XLA from computing
        the step once for the save and again for the carry.
        """
        job = self.job

        def arrived(y: Vector, rows: tuple[Array, ...]) -> Vector:
            return course.arrived(job.scheme, fill_rows(job.args, rows), point.number, y)

        y = each_member(arrived)(carry.y, self.members.rows)
        alive = finite_members(y) & (carry.reached == point.number)
        z, memory = self._variate(carry.memory, normals)
        saved = jax.tree.map(
            functools.partial(_written, point.slot), carry.saved, self._to_save(y, z)
        )

        interval = course.step(point.number, point.start, point.size)

        wanted = point.number < len(job.mesh.times) - 1

        def step(y: Vector, z: Vector | None, runaway: Runaway | None, rows: PyTree) -> PyTree:
            outcome = job.scheme.advance(fill_rows(job.args, rows), interval, y, z)
            if runaway is not None and outcome.amplitude is not None:
                runaway = runaway.after(point.number, y, outcome.amplitude, wanted & is_finite(y))
            amplitude = outcome.amplitude if self.plan.watch else None
            return outcome.y, (outcome.flow.rootless, amplitude, runaway)

        inputs = y, z, carry.runaway, self.members.rows
        moved, (rootless, amplitude, runaway) = guarded(step, inputs, len(y), wanted)
        peaks = carry.peaks and jax.tree.map(_higher, carry.peaks, (y, amplitude))
        return Carry(
            moved,
            select(point.moves, memory, carry.memory),
            carry.reached + alive,
            carry.rootless | (rootless & alive),
            peaks,
            lax.stop_gradient(runaway),
            saved,
        )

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
