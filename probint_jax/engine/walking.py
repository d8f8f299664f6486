"""The solve of a member that goes its own way through time."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend import Count, Flag, heartbeat, run_passes, run_to_end
from ..model.members import fill_rows
from ..stepping.bracketing import HIGHEST_ORDER
from ..stepping.conditions import Conditions
from ..stepping.event_tracking import EventTracker
from ..stepping.hold import Holder
from ..stepping.status import Status
from ..stepping.walk import Walker
from ..stepping.walk_state import WalkState
from ..stepping.walk_with_probes import ProbingWalker
from ..stepping.walk_with_switches import SwitchWalker
from .health import Endings, noise_share
from .job import Batch, Job, course_of, memory_of, start_of
from .route import Arrivals, Route


def walked(
    route: Route, member: Batch, cell: Count | None
) -> tuple[Float[Array, "saves size"], Arrivals]:
    """Takes a member from the span's start to its end. It reports to the host's `cell`."""
    job, walker = route.job, _walker(route, member)
    first = walker.begin(
        start_of(job, member.rows), memory_of(job, member), jnp.asarray(member.real)
    )

    def reported(is_going: Flag, state: WalkState, _: Count) -> Flag:
        return heartbeat(is_going, cell, state.t / walker.control.span)

    if route.is_traced:
        order = HIGHEST_ORDER if walker.finds_roots or job.is_order_limited else None
        state, (rows, *events) = run_to_end(walker, first, job.most_columns, order)
    else:
        state, (rows, *events) = run_passes(walker, first, (first.y, first.t), reported)
    return rows, _arrival(job, walker, state, events)


def _walker(route: Route, member: Batch) -> Walker:
    job, scheme = route.job, route.job.scheme
    assert job.control is not None
    args, course = fill_rows(job.args, member.rows), course_of(job, member.rows)
    if scheme.finds_switches and scheme.tolerance is not None:
        course = course._replace(ties=None)  # The held switches see to those.
    normals = job.draws.of_member(jnp.asarray(member.ids), scheme)
    parts = (
        scheme,
        args,
        course,
        route.queue,
        job.control,
        *normals,
        job.is_dense,
        not route.is_traced,
    )
    tracker = None
    if scheme.events:
        tracker = EventTracker(Conditions(scheme, args, course.problem_time), route.is_traced)
    if job.searches_paths:
        holder = Holder(scheme.switches(args), scheme, args, course)
        return SwitchWalker(*parts, tracker, holder)  # type: ignore[arg-type]
    return Walker(*parts) if tracker is None else ProbingWalker(*parts, tracker)


def _arrival(job: Job, walker: Walker, state: WalkState, event_tables: Sequence[Array]) -> Arrivals:
    is_ok = state.status == Status.OK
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
