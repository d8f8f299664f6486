"""A tile whose members each go their own way through time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..backend import (
    Count,
    Scalar,
    as_kernel,
    each_member,
    empty_table,
    fused,
    run_to_end,
    run_turns,
    select,
)
from ..backend.staging import Result
from ..model.members import fill_rows, has_rows
from ..stepping.conditions import Conditions
from ..stepping.course import Course
from ..stepping.place import Place
from ..stepping.saves import Queue
from ..stepping.status import Status
from ..stepping.walk import Walker
from ..stepping.walk_with_events import EventWalker
from ..stepping.watch import Watcher
from .collectors import Paths
from .draws import draw_counts
from .health import Endings, noise_share
from .job import Batch, Job, course_of, start_of
from .output import reader


class Walks(NamedTuple):
    """Where the members are, and their tables: the saved states, and the times of any events."""

    has_begun: Bool[Array, " tile"]
    places: Place
    tables: tuple[Array, ...]


@dataclass(frozen=True)
class WalkingTile:
    job: Job
    queue: Queue
    members: Batch

    def blank(self) -> Walks:
        def blank(walker: Walker, place: Place) -> Walks:
            tables = map(empty_table, walker.lengths, (place.y, place.t))
            return Walks(jnp.array(False), place, tuple(tables))

        return jax.tree.map(jnp.zeros_like, self._for_each(blank))

    def advance(self, walks: Walks, most_turns: Count) -> tuple[Walks, Array]:
        """Also the share of the span that each member has crossed, which is 1 at its end."""

        def advance(walker: Walker, first: Place, walks: Walks) -> tuple[Walks, Scalar]:
            place = select(walks.has_begun, walks.places, first)
            place, tables = run_turns(walker, place, walks.tables, most_turns)
            crossed = (place.t - walker.course.time(0)) / walker.control.span
            done = jnp.where(walker.is_going(place), jnp.where(crossed < 0.999, crossed, 0.999), 1)
            return Walks(jnp.array(True), place, tables), done

        return self._for_each(advance, walks, is_fused=True)

    def cross(self) -> Walks:
        """From start to end, with derivatives."""

        def cross(walker: Walker, place: Place) -> Walks:
            return Walks(jnp.array(True), *run_to_end(walker, place, walker.lengths))

        return self._for_each(cross)

    def paths(self, walks: Walks) -> Paths:
        job, places, order = self.job, walks.places, jnp.asarray(self.queue.places)
        is_ok, is_saved = places.status == Status.OK, order[:, None] < places.saves[None, :]
        # Only a member that an event has stopped is well with saves left to make.
        rest = jnp.where(is_ok[None], places.y, jnp.nan)[None] if places.watch else jnp.nan
        ys = jnp.where(is_saved[:, None, :], walks.tables[0][order], rest)
        ys = jnp.where(jnp.asarray(job.saves.valid)[:, None, None], ys, jnp.nan)
        stiff = places.needs_stiff_method
        endings = Endings(
            places.status,
            jnp.where(is_ok, jnp.nan, job.mesh.sign * places.t),
            places.steps,
            places.peaks and noise_share(*places.peaks),
            stiff if job.scheme.detects_stiffness else None,
            *self._events(walks),
        )
        return Paths(ys, endings, ~stiff & self.members.real, reader(job, self.members.rows, ys))

    def _events(self, walks: Walks) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        if walks.places.watch is None:
            return (), ()
        counts = jnp.unstack(walks.places.watch.counts)
        tables = jnp.split(walks.tables[1], np.cumsum([x.most for x in self.job.scheme.events]))
        return tuple(
            jnp.where(np.arange(len(table))[None, :] < count[:, None], table.T, jnp.nan)
            for table, count in zip(tables, counts, strict=False)
        ), counts

    def _for_each(
        self, function: Callable[..., Result], *arguments: PyTree, is_fused: bool = False
    ) -> Result:
        """`function(walker, first place, *arguments)` for each member."""
        job, shared, own = self.job, None, None
        if has_rows(job.stops):
            own = each_member(functools.partial(course_of, job))(self.members.rows)
        else:
            shared = course_of(job)

        def of_member(member: Batch, course: Course | None, *arguments: PyTree) -> Result:
            walker = self._walker(member, course or shared, polishes=not is_fused)
            count = draw_counts(job.scheme).run
            normals = job.draws.run_of_member(jnp.asarray(member.ids), count) if count else None
            memory = () if normals is None else job.scheme.vectors(normals)
            first = walker.begin(start_of(job, member.rows), memory, jnp.asarray(member.real))
            return function(walker, first, *arguments)

        if not is_fused:
            return each_member(of_member)(self.members, own, *arguments)
        tile, width = len(self.members.ids), job.scheme.structure.size
        on_tile = each_member(functools.partial(fused, of_member, width=width, members=tile))
        return as_kernel(on_tile, self.members, own, *arguments, width=width * tile)

    def _walker(self, member: Batch, course: Course | None, polishes: bool) -> Walker:
        job = self.job
        assert job.control is not None and course is not None
        args, normals = (
            fill_rows(job.args, member.rows),
            job.draws.of_member(jnp.asarray(member.ids), job.scheme),
        )
        parts = job.scheme, args, course, self.queue, job.control, normals
        if not job.scheme.events:
            return Walker(*parts)
        return EventWalker(*parts, Watcher(Conditions(job.scheme, args, course.sign), polishes))
