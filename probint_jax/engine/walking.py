"""A tile whose members each go their own way through time."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..backend import (
    Count,
    Flag,
    Scalar,
    each_member,
    fused,
    run_to_end,
    run_turns,
    select,
)
from ..backend.jaxprs.staging import Result
from ..backend.loops.tables import empty, finished
from ..checks import array_module
from ..model.members import fill_rows, has_rows
from ..stepping.bracketing import HIGHEST_ORDER
from ..stepping.conditions import Conditions
from ..stepping.course import Course
from ..stepping.event_tracking import EventTracker
from ..stepping.hold import Holder
from ..stepping.saves import Queue
from ..stepping.status import Status
from ..stepping.walk import Walker
from ..stepping.walk_state import WalkState
from ..stepping.walk_with_probes import ProbingWalker
from ..stepping.walk_with_switches import SwitchWalker
from .collectors import Paths
from .draws import draw_counts
from .health import Endings, noise_share
from .job import Batch, Job, course_of, start_of
from .output import reader


class Walks(NamedTuple):
    """Where the members are, and their tables: the saved states, and the times of any events."""

    states: WalkState
    tables: tuple[Array, ...]


class Arrivals(NamedTuple):
    """How members have ended, how many saves each has made, and its `rest` after any last event."""

    endings: Endings
    saves: Int[Array, " members"]
    rest: Float[Array, "members size"] | None

    def completed(self, queue: Queue, rows: Float[Array, "members saves size"]) -> Array:
        """The saved `rows`, with `rest` or NaN for each save that a member has not made."""
        xp = array_module(rows, self, queue)
        is_saved = xp.asarray(queue.places)[None, :] < self.saves[:, None]
        return xp.where(
            is_saved[..., None], rows, np.nan if self.rest is None else self.rest[:, None]
        )


class Stint(NamedTuple):
    """The result of advancing a tile by some `turns`.

    `crossed` is the share of the span that each member has covered, and is 1 only at the end.
    """

    walks: Walks
    arrivals: Arrivals
    crossed: Scalar
    turns: Count


@dataclass(frozen=True)
class WalkingTile:
    """A tile of members that each take their own steps.

    If they pool their tables of saves, `first_rows` are where each one's begins.
    """

    job: Job
    queue: Queue
    members: Batch
    first_rows: Int[Array, " tile"] | None = None

    def blank(self) -> tuple[Walks, Arrivals]:
        """Placeholder walks and arrivals, in the shapes in which `advance` gives them."""

        def blank(walker: Walker, state: WalkState) -> tuple[Walks, Arrivals]:
            tables = tuple(map(empty, walker.tables, (state.y, state.t)))
            return Walks(state, tables), self._arrival(walker, state, tables[1:])

        return self._for_each(blank)

    def advance(self, walks: Walks, is_begun: Flag, most_turns: Count) -> Stint:
        """Advances the members by up to `most_turns`, from `walks` if the tile `is_begun`.

        Every array of the result ends in the axis of members.
        """

        def advance(walker: Walker, first: WalkState, walks: Walks) -> Stint:
            before = select(is_begun, walks.states, first)
            state, tables, turns = run_turns(walker, before, walks.tables, most_turns)
            state = walker.restart(first, state)[0] if walker.may_restart else state
            crossed = (state.t - walker.course.time(0)) / walker.control.span
            done = jnp.where(walker.is_going(state), jnp.where(crossed < 0.999, crossed, 0.999), 1)
            arrival = self._arrival(walker, state, tuple(map(finished, tables[1:])))
            return Stint(Walks(state, tables), arrival, done, turns)

        return self._for_each(advance, walks, is_fused=True)

    def cross(self) -> tuple[Arrivals, Float[Array, "tile saves size"]]:
        """Takes the members from the span's start to its end, with derivatives."""

        def cross(walker: Walker, state: WalkState) -> tuple[Arrivals, Array]:
            order = HIGHEST_ORDER if walker.finds_roots or self.job.is_order_limited else None
            state, (rows, *events) = run_to_end(walker, state, self.job.most_columns, order)
            return self._arrival(walker, state, events), rows

        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), self._for_each(cross, is_traced=True))

    def paths(self, crossed: tuple[Arrivals, Float[Array, "tile saves size"]]) -> Paths:
        (arrivals, rows), is_valid = crossed, jnp.asarray(self.job.saves.valid)

        def completed(rows: Array) -> Array:
            return jnp.where(is_valid[None, :, None], arrivals.completed(self.queue, rows), jnp.nan)

        has_gaps = (arrivals.saves < self.queue.count).any() | ~is_valid.all()
        ys = jnp.moveaxis(lax.cond(has_gaps, completed, lambda rows: rows, rows), 0, -1)
        endings, real = arrivals.endings, jnp.asarray(self.members.real)
        real = real if endings.stiff is None else real & ~endings.stiff
        return Paths(ys, endings, real, reader(self.job, self.members.rows, ys))

    def _arrival(self, walker: Walker, state: WalkState, event_tables: Sequence[Array]) -> Arrivals:
        job, is_ok = self.job, state.status == Status.OK
        endings = Endings(
            state.status,
            jnp.where(is_ok, jnp.nan, walker.course.problem_time(state.t)),
            state.steps,
            state.peaks and noise_share(*state.peaks),
            state.needs_other_method if job.scheme.detects_stiffness else None,
            passed=state.passed,
            scales=state.scales.scale(state.y) if state.scales and job.keeps_scales else None,
        )
        if state.event_state is None:
            return Arrivals(endings, state.saves, None)
        counts = jnp.unstack(state.event_state.counts)
        tables = jnp.split(event_tables[0], np.cumsum([x.most for x in job.scheme.events]))
        times = tuple(
            jnp.where(np.arange(len(table)) < count, table, jnp.nan)
            for table, count in zip(tables, counts, strict=False)
        )
        # Only a member that an event has stopped is well with saves left to make.
        rest = jnp.where(is_ok, state.y, jnp.nan)
        return Arrivals(endings._replace(event_times=times, event_counts=counts), state.saves, rest)

    def _for_each(
        self,
        function: Callable[..., Result],
        *arguments: PyTree,
        is_fused: bool = False,
        is_traced: bool = False,
    ) -> Result:
        """`function(walker, first state, *arguments)` for each member."""
        job, shared, own = self.job, None, None
        if has_rows(job.stops):
            own = each_member(functools.partial(course_of, job))(self.members.rows)
        else:
            shared = course_of(job)

        def of_member(
            member: Batch, course: Course | None, first_row: Count | None, *arguments: PyTree
        ) -> Result:
            walker = self._walker(member, course or shared, first_row, is_traced)
            count = draw_counts(job.scheme).run
            normals = job.draws.run_of_member(jnp.asarray(member.ids), count) if count else None
            memory = () if normals is None else job.scheme.vectors(normals)
            first = walker.begin(start_of(job, member.rows), memory, jnp.asarray(member.real))
            return function(walker, first, *arguments)

        inputs = self.members, own, self.first_rows, *arguments
        if not is_fused:
            return each_member(of_member)(*inputs)
        tile, width = len(self.members.ids), job.scheme.structure.size
        return each_member(functools.partial(fused, of_member, width=width, members=tile))(*inputs)

    def _walker(
        self, member: Batch, course: Course | None, first_row: Count | None, is_traced: bool
    ) -> Walker:
        job = self.job
        assert job.control is not None and course is not None
        args, normals = (
            fill_rows(job.args, member.rows),
            job.draws.of_member(jnp.asarray(member.ids), job.scheme),
        )
        scheme = job.scheme
        if scheme.finds_switches and scheme.tolerance is not None:
            course = course._replace(ties=None)  # The held switches see to those.
        inputs = scheme, args, course, self.queue, job.control, normals
        parts = *inputs, job.is_dense, not is_traced, first_row
        tracker = (
            EventTracker(Conditions(scheme, args, course.problem_time), is_traced)
            if scheme.events
            else None
        )
        if job.searches_paths:
            holder = Holder(scheme.switches(args), scheme, args, course)
            return SwitchWalker(*parts, tracker, holder)  # type: ignore[arg-type]
        return Walker(*parts) if tracker is None else ProbingWalker(*parts, tracker)
