"""A tile whose members each go their own way through time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend import Count, Flag, Scalar, as_kernel, each_member, run_to_end, run_turns
from ..backend.staging import Result
from ..stepping.saves import Queue
from ..stepping.status import Status
from ..stepping.walk import Place, Walker, needs_stiff_method
from .collectors import Paths
from .draws import draw_counts
from .job import Batch, Job, course_of, fill_rows, start_of
from .output import reader


class Walks(NamedTuple):
    """Where the members are, and the states that they have saved, in the order of the queue."""

    places: Place
    saved: Float[Array, "saves size tile"]


@dataclass(frozen=True)
class WalkingTile:
    job: Job
    queue: Queue
    members: Batch

    def begin(self) -> Walks:
        places, structure = self._first_places(), self.job.scheme.structure
        shape = self.queue.count + 1, structure.size, len(self.members.ids)
        return Walks(places, jnp.zeros(shape, structure.dtype))

    def advance(self, walks: Walks, most_turns: Count) -> tuple[Walks, Scalar]:
        """Also the share of the span that the last member has crossed, which is 1 at the end."""

        def advance(walker: Walker, walks: Walks) -> tuple[Walks, Scalar]:
            turns, width = functools.partial(run_turns, walker), walks.places.y.size
            place, tables = as_kernel(turns, walks.places, (walks.saved,), most_turns, width=width)
            crossed = jnp.nan_to_num((place.t - walker.course.time(0)) / walker.control.span)
            done = jnp.where(walker.is_going(place), jnp.minimum(crossed, 0.999), 1)
            return Walks(place, *tables), done

        walks, done = self._for_each(advance, walks)
        return walks, done.min()

    def cross(self) -> Walks:
        """From start to end, with derivatives."""

        def cross(walker: Walker, place: Place) -> Walks:
            place, tables = run_to_end(walker, place, [self.queue.count])
            return Walks(place, *tables)

        return self._for_each(cross, self._first_places())

    def paths(self, walks: Walks) -> Paths:
        job, (places, saved), order = self.job, walks, jnp.asarray(self.queue.places)
        is_saved = (order[:, None] < places.saves[None, :]) & job.saves.valid[:, None]
        ys = jnp.where(is_saved[:, None, :], saved[order], jnp.nan)
        failed_at = jnp.where(places.status == Status.OK, jnp.nan, job.mesh.sign * places.t)
        deferred = needs_stiff_method(places)
        return Paths(
            ys=ys,
            status=places.status,
            failed_at=failed_at,
            steps=places.steps,
            real=~deferred & self.members.real,
            deferred=deferred if job.scheme.detects_stiffness else None,
            noise_share=jnp.full_like(failed_at, jnp.nan),
            read=reader(job, self.members.rows, ys),
        )

    def _first_places(self) -> Place:
        job, count = self.job, draw_counts(self.job.scheme).run
        ids = jnp.asarray(self.members.ids)
        memory = job.scheme.vectors(job.draws.run(ids, count)) if count else ()

        def begin(walker: Walker, memory: tuple, rows: tuple[Array, ...], real: Flag) -> Place:
            return walker.begin(job.scheme.vector(start_of(job, rows)), memory, real)

        return self._for_each(begin, memory, self.members.rows, self.members.real)

    def _for_each(self, function: Callable[..., Result], *arguments: object) -> Result:
        job, course, count = self.job, course_of(self.job), draw_counts(self.job.scheme).step
        assert job.control is not None
        control = job.control

        def of_member(number: Array, rows: tuple[Array, ...], *own: object) -> Result:
            normals, args = job.draws.of_member(number, count), fill_rows(job.args, rows)
            return function(Walker(job.scheme, args, course, self.queue, control, normals), *own)

        return each_member(of_member)(self.members.ids, self.members.rows, *arguments)
