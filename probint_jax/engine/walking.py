"""A tile whose members each go their own way through time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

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
from ..stepping.saves import Queue
from ..stepping.status import Status
from ..stepping.walk import Place, Walker, needs_stiff_method
from .collectors import Paths
from .draws import draw_counts
from .health import Endings
from .job import Batch, Job, course_of, fill_rows, start_of
from .output import reader


class Walks(NamedTuple):
    """Where the members are, and the states that they have saved, in the order of the queue."""

    has_begun: Bool[Array, " tile"]
    places: Place
    saved: Float[Array, "saves size tile"]


@dataclass(frozen=True)
class WalkingTile:
    job: Job
    queue: Queue
    members: Batch

    def blank(self) -> Walks:
        def blank(_: Walker, place: Place) -> Walks:
            return Walks(jnp.array(False), place, empty_table(self.queue.count, place.y))

        return jax.tree.map(jnp.zeros_like, self._for_each(blank))

    def advance(self, walks: Walks, most_turns: Count) -> tuple[Walks, Array]:
        """Also the share of the span that each member has crossed, which is 1 at its end."""

        def advance(walker: Walker, first: Place, walks: Walks) -> tuple[Walks, Scalar]:
            place = select(walks.has_begun, walks.places, first)
            place, saved = run_turns(walker, place, (walks.saved,), most_turns)
            crossed = (place.t - walker.course.time(0)) / walker.control.span
            done = jnp.where(walker.is_going(place), jnp.where(crossed < 0.999, crossed, 0.999), 1)
            return Walks(jnp.array(True), place, *saved), done

        return self._for_each(advance, walks, is_fused=True)

    def cross(self) -> Walks:
        """From start to end, with derivatives."""

        def cross(walker: Walker, place: Place) -> Walks:
            place, saved = run_to_end(walker, place, [self.queue.count])
            return Walks(jnp.array(True), place, *saved)

        return self._for_each(cross)

    def paths(self, walks: Walks) -> Paths:
        job, places, order = self.job, walks.places, jnp.asarray(self.queue.places)
        is_saved = (order[:, None] < places.saves[None, :]) & job.saves.valid[:, None]
        ys = jnp.where(is_saved[:, None, :], walks.saved[order], jnp.nan)
        failed_at = jnp.where(places.status == Status.OK, jnp.nan, job.mesh.sign * places.t)
        stiff = needs_stiff_method(places)
        flags = stiff if job.scheme.detects_stiffness else None
        endings = Endings(places.status, failed_at, places.steps, None, flags)
        return Paths(ys, endings, ~stiff & self.members.real, reader(job, self.members.rows, ys))

    def _for_each(
        self, function: Callable[..., Result], *arguments: PyTree, is_fused: bool = False
    ) -> Result:
        """`function(walker, first place, *arguments)` for each member."""
        job, course, counts = self.job, course_of(self.job), draw_counts(self.job.scheme)
        control, width = job.control, job.scheme.structure.size
        assert control is not None

        def of_member(member: Batch, *own: PyTree) -> Result:
            number, args = jnp.asarray(member.ids), fill_rows(job.args, member.rows)
            normals = job.draws.of_member(number, counts.step)
            walker = Walker(job.scheme, args, course, self.queue, control, normals)
            memory = (
                job.scheme.vectors(job.draws.run_of_member(number, counts.run))
                if counts.run
                else ()
            )
            return function(
                walker,
                walker.begin(start_of(job, member.rows), memory, jnp.asarray(member.real)),
                *own,
            )

        if not is_fused:
            return each_member(of_member)(self.members, *arguments)
        tile = len(self.members.ids)
        on_tile = each_member(functools.partial(fused, of_member, width=width, members=tile))
        return as_kernel(on_tile, self.members, *arguments, width=width * tile)
