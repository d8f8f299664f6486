"""The solve of a member that takes the same steps as all the others."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ...backend import Count, Flag, Vector, heartbeat, is_finite, select
from ...model.members import fill_rows
from ...stepping.breakpoints import Breakpoints
from ...stepping.monitors import MeshMonitor
from .draws import Stream, draw_counts
from .job import Batch, breakpoints_of, memory_of, start_of
from .loop_inputs import LoopInputs, MemberResults
from .output import Saved, guarded, results_of
from .schedule import Point, saved_rows


class Marks(NamedTuple):
    """What a member gathers over its steps. None of it has a derivative.

    Attributes:
        reached: The number of mesh points at which its state was finite.
        lost: In float32, what rounding has taken from the state.
    """

    reached: Count
    rootless: Flag
    monitor: MeshMonitor
    lost: Vector | None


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
    inputs: LoopInputs, member: Batch, cell: Count | None
) -> tuple[Float[Array, "saves size"], MemberResults]:
    """Takes a member across the mesh. It reports to the host's `cell`."""
    job, schedule, count = inputs.job, inputs.schedule, draw_counts(inputs.job.scheme).step
    assert schedule is not None
    stream = Stream(None, None, lambda *_: (None, jnp.zeros(0)))
    if count:
        stream = job.draws.stream(
            jnp.asarray(member.ids), count, jnp.asarray(schedule.points.counter)
        )
    loop = _Loop(inputs, breakpoints_of(job), fill_rows(job.args, member.rows), stream, cell)
    turn = loop.turn
    if schedule.points.number.ndim > 1:
        turn = jax.checkpoint(functools.partial(lax.scan, turn), prevent_cse=False)
    carry = lax.scan(turn, loop.begin(member), (schedule.points, stream.inputs))[0]
    reached, rootless, monitor, _ = carry.marks
    if monitor.runaway is not None:
        lost = monitor.runaway.lost_from(reached < len(job.mesh.times))
        reached = jnp.minimum(
            reached, (jnp.asarray(loop.breakpoints.times) < lost).sum(dtype=np.int32)
        )
    saved = Saved(*carry.saved, reached, rootless, monitor.noise_share, monitor.passed)
    return results_of(inputs, member, saved)


@dataclass(frozen=True, eq=False)
class _Loop:
    inputs: LoopInputs
    breakpoints: Breakpoints
    args: PyTree
    stream: Stream
    cell: Count | None

    def begin(self, member: Batch) -> Carry:
        job, scheme = self.inputs.job, self.inputs.job.scheme
        y, memory = start_of(job, member.rows), memory_of(job, member)
        z = self._variate(memory, jnp.zeros(draw_counts(scheme).step))[0]
        saved = jax.tree.map(
            lambda x: jnp.zeros((saved_rows(job), *x.shape), x.dtype), self._to_save(y, z)
        )
        monitor = MeshMonitor.first(scheme, self.inputs.records_noise, self.inputs.notes_switches)
        lost = jnp.zeros_like(y) if scheme.structure.is_single else None
        marks = Marks(jnp.int32(0), jnp.array(False), monitor, lost)
        return Carry(y, memory, self.stream.state, marks, saved)

    def turn(self, carry: Carry, inputs: tuple[Point, PyTree]) -> tuple[Carry, None]:
        """Dose, check and save the state at a point, then take the step from it."""
        (point, row), breakpoints, marks = inputs, self.breakpoints, carry.marks
        share = point.number.astype(np.float32) * (1 / max(breakpoints.last, 1))
        point = point._replace(number=heartbeat(point.number, self.cell, share))
        y = breakpoints.arrived(self.inputs.job.scheme, self.args, point.number, carry.y)
        stream, normals = self.stream.draw(carry.stream, point.counter, row)
        z, memory = self._variate(carry.memory, normals)
        saved = jax.tree.map(
            functools.partial(_written, point.slot), carry.saved, self._to_save(y, z)
        )
        step = functools.partial(self._step, point, carry.memory)
        wanted = point.number < breakpoints.last
        moved, marks = guarded(self.inputs, step, y, z, marks, wanted=wanted)
        marks = lax.stop_gradient(marks)
        return Carry(moved, select(point.moves, memory, carry.memory), stream, marks, saved), None

    def _step(
        self,
        point: Point,
        memory: PyTree,
        y: Vector,
        z: Vector | None,
        marks: Marks,
    ) -> tuple[Vector, Marks]:
        scheme, breakpoints, lost = self.inputs.job.scheme, self.breakpoints, marks.lost
        interval = breakpoints.step(point.number, point.start, point.size)
        outcome = scheme.advance(self.args, interval, y, z)
        is_alive = is_finite(y) & (marks.reached == point.number)
        counts, end = is_alive & (point.number < breakpoints.last), outcome.y
        times = point.start, point.start + point.size, breakpoints.time(point.number + 1)
        monitor = marks.monitor.after(scheme, self.args, times, (y, end), outcome.amplitude, counts)
        if lost is not None:
            end, after = scheme.compensated(self.args, interval, y, z, outcome, lost, memory)
            lost = jnp.where(counts, after, lost)
        rootless = marks.rootless | (outcome.flow.rootless & is_alive)
        return end, Marks(marks.reached + is_alive, rootless, monitor, lost)

    def _to_save(self, y: Vector, z: Vector | None) -> tuple[Vector, Vector | None]:
        return y, None if self.inputs.job.saves.offsets is None else z

    def _variate(self, memory: PyTree, normals: Array) -> tuple[Vector | None, PyTree]:
        scheme = self.inputs.job.scheme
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
