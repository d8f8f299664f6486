"""Which saves a member makes in each iteration, and from what."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ..backend import Count, Flag, Scalar, Table, Vector, row_of, rows_before, select
from ..noise import Interpolant
from .breakpoints import Advance, Breakpoints, Position
from .saves import Queue, Reading, clipped
from .scheme import Scheme


class SaveState(NamedTuple):
    """How many saves a member has made.

    Attributes:
        tested: Without an interpolant, the time up to which its next step is known to pass. The
            saves before that are made first, and then the step is taken again.
    """

    count: Count  # type: ignore[assignment]
    tested: Scalar | None


@dataclass(frozen=True)
class Saver:
    """Makes the saves of a `queue`, from each step's interpolant if it `is_dense`."""

    scheme: Scheme
    breakpoints: Breakpoints
    queue: Queue
    is_dense: bool
    args: PyTree = None

    @property
    def table(self) -> Table:
        return Table(len(self.queue.order), self._read, self.is_dense)

    def init(self, t: Scalar) -> SaveState:
        return SaveState(jnp.int32(0), None if self.is_dense else jnp.full_like(t, self._untested))

    def has_more(self, state: SaveState) -> Flag:
        return state.count < self.queue.count

    def next_save(self, state: SaveState, at: Position, length: Scalar) -> tuple[Flag, Scalar]:
        """Whether this iteration is for a save, and how far into the step that one lies."""
        time = row_of(self.queue.times, state.count)
        is_due = self._is_here(state, at) | (state.tested is not None and time < state.tested)
        is_due &= self._has_save_before(state, at.point, np.inf)
        # Rounding may put a save just outside its step.
        return is_due | (at.point == self.breakpoints.last), clipped(time - at.t, length)

    def source(
        self, at: Position, y: Vector, path: Interpolant | None, part: Scalar, *flags: Flag
    ) -> Reading | Vector:
        """What a trial's saves are read from. The `flags` are those that `commit` takes."""
        is_saving, is_sound = flags
        if self.is_dense and path is not None:
            return Reading.of(path, at.t, part, is_saving, ~is_sound)
        return select(is_sound, y, at.y)

    def commit(
        self, state: SaveState, at: Position, step: Advance, is_saving: Flag, is_sound: Flag
    ) -> tuple[SaveState, Flag, Flag]:
        """The state after an iteration, whether its step must wait, and whether its save fails."""
        # A save at the very start of a step needs no value of the field, so it cannot fail.
        fails = is_saving & ~is_sound & ~self._is_here(state, at)
        count, limit = state.count + (is_saving & ~fails), self._limit(at.point, step.save_limit)
        if state.tested is None:
            found = rows_before(self.queue.times, self.queue.count, count, limit)
            return SaveState(jnp.where(step.passes, found, count), None), jnp.array(False), fails
        waits = step.passes & self._has_save_before(state, at.point, limit)
        tested = jnp.where(is_saving & ~fails, state.tested, self._untested)
        return SaveState(count, jnp.where(waits, lax.stop_gradient(limit), tested)), waits, fails

    @property
    def _untested(self) -> float:
        """On a mesh without roots, every step is known to pass."""
        return (
            np.inf if self.scheme.tolerance is None and not self.scheme.searches_paths else -np.inf
        )

    def _is_here(self, state: SaveState, at: Position) -> Flag:
        is_reached = row_of(self.queue.times, state.count) <= at.t
        return is_reached | ~self.breakpoints.has_length(at.point)

    def _has_save_before(self, state: SaveState, point: Count, end: Scalar | float) -> Flag:
        return self.has_more(state) & (
            row_of(self.queue.times, state.count) < self._limit(point, end)
        )

    def _limit(self, point: Count, end: Scalar | float) -> Scalar:
        limit = self.breakpoints.save_limit(point, self.queue.rounding, self.queue.slack)
        return jnp.minimum(limit, end)

    def _read(self, source: Reading | Vector, row: Count) -> tuple[Count, Vector]:
        """The number of the save at this `row` of the queue, and its value."""
        if isinstance(source, Reading):
            t = row_of(self.queue.times, row)
            source = self._on_constraints(t, self.scheme.clamped(source.at(t)))
        return row_of(self.queue.order, row), source

    def _on_constraints(self, t: Scalar, y: Vector) -> Vector:
        """An interpolated state after one Newton step. A long one means that a constraint jumps."""
        scheme, time = self.scheme, self.breakpoints.problem_time(t)
        if not (scheme.has_constraints and scheme.mass and scheme.tolerance) or scheme.delays:
            return y
        own = scheme.mass.algebraic
        step = scheme.mass.correction(lambda y: scheme.plain_rate(self.args, time, y)[own], y)[0]
        is_slight = (abs(step) <= 100 * scheme.tolerance.rtol * abs(y).max()).all()
        return scheme.mass.moved(y, jnp.where(is_slight, step, 0))
