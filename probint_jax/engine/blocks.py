"""Members in lockstep on a GPU, where a step's cost is the memory that it moves.

A block of a few steps is one piece of work that also makes its own normals, so the state stays in
registers throughout. Every point that is saved starts a block.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..backend import Vector, each_member, is_finite, only_where, select
from ..backend.fusion import WIDEST_UNROLLED
from ..model.members import fill_rows
from ..noise import Memory
from ..stepping.course import Course
from .draws import draw_counts
from .guard import guarded
from .job import course_of
from .lockstep import Carry, LockstepTile, Marks
from .schedule import Point


@dataclass(frozen=True)
class BlockTile(LockstepTile):
    """A tile in lockstep that takes its steps in blocks, as suits a GPU.

    Its carry holds a state that has already arrived at its point.
    """

    def begin(self) -> Carry:
        carry = super().begin()
        return carry._replace(y=self.arrived(course_of(self.job), 0, carry.y))

    def through(self, carry: Carry, segments: Point) -> Carry:
        """In the loop each short vector is a tuple of its entries, since XLA fuses those best."""
        if not self.plan.checkpoint_segments:
            segments = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[None], segments)
        start = Carry(*_parted(carry[:-1], 2), carry.saved)  # type: ignore[call-arg]
        return _joined(super().through(start, segments))

    def turn_for(self, course: Course, points: Point) -> Callable[[Carry, Point], Carry]:
        return functools.partial(self._turn_of_block, course)

    def _turn_of_block(self, course: Course, carry: Carry, block: Point) -> Carry:
        z = None
        if self.job.saves.offsets is not None and self.job.scheme.noise is not None:

            def variate(memory: Memory, number: Array) -> Vector | None:
                return self.job.scheme.variate(
                    memory, self._normals(number, block.counter[:1], False)[0]
                )[0]

            z = each_member(variate)(_joined(carry.memory), self.ids)
        saved = self.with_save(carry.saved, block.slot[0], _joined(carry.y), z)
        steps, width = functools.partial(self._steps, course, block), self.job.scheme.structure.size
        (y, memory), marks = guarded(steps, (carry[:-1], self.ids, self.members.rows), width)
        return Carry(y, memory, marks, saved)

    def _steps(
        self, course: Course, block: Point, member: PyTree, number: Array, rows: tuple[Array, ...]
    ) -> PyTree:
        scheme, args = self.job.scheme, fill_rows(self.job.args, rows)

        def turn(state: tuple[Vector, Memory, Marks], inputs: PyTree) -> tuple[PyTree, None]:
            (y, memory, marks), (point, normals) = state, inputs
            if normals is None:
                normals = self._normals(number, point.counter[None], False)[0]
            z, remembered = scheme.variate(memory, normals)
            is_step = (point.number >= 0) & (point.number < course.last)

            def moved(y: Vector, z: Vector | None) -> PyTree:
                end, report = self.step(course, point, y, z, marks.runaway, marks.lost, rows)
                return course.arrived(scheme, args, point.number + 1, end), report

            end, report = only_where(is_step, moved, y, z)
            after = marks.after(point.number, is_finite(y), y, report)
            memory, marks = select(point.moves, remembered, memory), lax.stop_gradient(after)
            return (select(is_step, end, y), memory, marks), None

        # Two steps share their random bits, but a wide state's would have to wait in memory.
        normals = None
        if scheme.structure.size <= WIDEST_UNROLLED:
            normals = self._normals(number, block.counter, self.schedule.is_aligned)
        # With two steps a turn, the second writes where the first has read, and nothing is copied.
        unroll = 2 if normals is None else 1
        (y, memory, marks), _ = lax.scan(turn, _joined(member), (block, normals), unroll=unroll)
        return _parted(((y, memory), marks), 1)

    def _normals(self, number: Array, counters: Array, is_aligned: bool) -> Array:
        count = draw_counts(self.job.scheme).step
        if not count:
            return jnp.zeros((len(counters), 0))
        return self.job.draws.of_block(number, count, counters, is_aligned)


@jax.tree_util.register_pytree_node_class
class _Parts(tuple):
    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return tuple(self), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: list[Array]) -> "_Parts":
        return cls(parts)


def _parted(tree: PyTree, vector_axes: int) -> PyTree:
    def parted(x: Array) -> Array | _Parts:
        return _Parts(jnp.unstack(x)) if x.ndim == vector_axes and len(x) <= WIDEST_UNROLLED else x

    return jax.tree.map(parted, tree)


def _joined(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: jnp.stack(list(x)) if isinstance(x, _Parts) else x,
        tree,
        is_leaf=lambda x: isinstance(x, _Parts),
    )
