"""Which saves a member makes in each iteration, and from what."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend import Count, Entry, Flag, Scalar, Table, Vector, row_of, rows_before, select
from ..noise import Interpolant
from .breakpoints import Breakpoints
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

    @property
    def table(self) -> Table:
        return Table(len(self.queue.order), self._read, self.is_dense)

    def init(self, t: Scalar) -> SaveState:
        return SaveState(jnp.int32(0), None if self.is_dense else jnp.full_like(t, self._untested))

    def has_more(self, state: SaveState) -> Flag:
        return state.count < self.queue.count

    def next_save(
        self, state: SaveState, point: Count, t: Scalar, length: Scalar
    ) -> tuple[Flag, Scalar]:
        """Whether this iteration is for a save, and how far into the step that one lies."""
        time = row_of(self.queue.times, state.count)
        is_due = self._is_here(state, point, t) | (state.tested is not None and time < state.tested)
        is_due &= self._has_save_before(state, point, np.inf)
        # Rounding may put a save just outside its step.
        return is_due | (point == self.breakpoints.last), clipped(time - t, length)

    def source(
        self,
        start: Vector,
        end: Vector,
        path: Interpolant | None,
        t: Scalar,
        part: Scalar,
        is_saving: Flag,
        is_used: Flag,
    ) -> Reading | Vector:
        if not self.is_dense or path is None:
            return select(is_used, end, start)
        return Reading.of(path, t, part, is_saving, ~is_used)

    def commit(
        self,
        state: SaveState,
        point: Count,
        t: Scalar,
        end: Scalar,
        passes: Flag,
        is_saving: Flag,
        is_used: Flag,
        source: Reading | Vector,
    ) -> tuple[SaveState, Entry, Flag, Flag]:
        """The state after an iteration, its entry, whether its step must wait, and if a save fails.

        A step that `passes` gives the saves before `end`.
        """
        # A save at the very start of a step needs no value of the field, so it cannot fail.
        fails = is_saving & ~is_used & ~self._is_here(state, point, t)
        stop = state.count + (is_saving & ~fails)
        if state.tested is None:
            found = rows_before(self.queue.times, self.queue.count, stop, self._limit(point, end))
            stop = jnp.where(passes, found, stop)
            return SaveState(stop, None), Entry(state.count, stop, source), jnp.array(False), fails
        waits = passes & self._has_save_before(state, point, end)
        tested = jnp.where(is_saving & ~fails, state.tested, self._untested)
        tested = jnp.where(waits, lax.stop_gradient(end), tested)
        return SaveState(stop, tested), Entry(state.count, stop, source), waits, fails

    @property
    def _untested(self) -> float:
        """On a mesh without roots, every step is known to pass."""
        return (
            np.inf if self.scheme.tolerance is None and not self.scheme.searches_paths else -np.inf
        )

    def _is_here(self, state: SaveState, point: Count, t: Scalar) -> Flag:
        return (row_of(self.queue.times, state.count) <= t) | ~self.breakpoints.has_length(point)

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
            source = self.scheme.clamped(source.at(row_of(self.queue.times, row)))
        return row_of(self.queue.order, row), source
