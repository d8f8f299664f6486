"""The solve of a member that takes steps of its own."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend import Count, Flag, heartbeat, rows_before, run_passes, run_to_end
from ...model.members import fill_rows
from ...stepping.control import Lockstep
from ...stepping.integrator import Integrator, IntegratorState
from ...stepping.monitors import MeshMonitor
from ...stepping.past.delays import Delays
from ...stepping.roots.finder import RootFinder
from ...stepping.roots.modes import LockedField
from ...stepping.roots.search import HIGHEST_ORDER
from ...stepping.saver import Saver
from ...stepping.status import Status
from ...stepping.step_control import StepControl
from .health import MemberStats
from .job import Batch, Job, breakpoints_of, memory_of, start_of
from .loop_inputs import LoopInputs, MemberResults


def integrated(
    inputs: LoopInputs, member: Batch, cell: Count | None
) -> tuple[Float[Array, "saves size"], MemberResults]:
    """Takes a member from the span's start to its end. It reports to the host's `cell`."""
    job, scheme, loop = inputs.job, inputs.job.scheme, _integrator(inputs, member)
    monitor = None
    if scheme.tolerance is None:
        notes_switches = inputs.notes_switches and not scheme.searches_paths
        monitor = MeshMonitor.first(scheme, inputs.records_noise, notes_switches)
    first = loop.init(
        start_of(job, member.rows), memory_of(job, member), monitor, jnp.asarray(member.real)
    )

    def reported(is_going: Flag, state: IntegratorState, _: Count) -> Flag:
        return heartbeat(is_going, cell, state.at.t / loop.control.controller.span)

    if inputs.is_traced:
        order = HIGHEST_ORDER if loop.finds_roots or job.is_order_limited or loop.delays else None
        state, (rows, *times) = run_to_end(loop, first, job.most_columns, order)
    else:
        state, (rows, *times) = run_passes(
            loop, first, (first.at.y, first.at.t, first.at.t), reported
        )
    return rows, _results(job, loop, state, times)


def _integrator(inputs: LoopInputs, member: Batch) -> Integrator:
    job, scheme, roots = inputs.job, inputs.job.scheme, None
    assert not isinstance(job.controller, Lockstep)
    args, breakpoints = fill_rows(job.args, member.rows), breakpoints_of(job, member.rows)
    if scheme.searches_paths:
        if scheme.has_switches:  # The locked switches see to ties.
            breakpoints = breakpoints._replace(ties=None)
        field = LockedField(scheme.switches(args), scheme, args, breakpoints)
        roots = RootFinder(field, with_derivatives=inputs.is_traced)
    saver = Saver(scheme, breakpoints, inputs.queue, job.is_dense, args)
    normals = job.draws.of_member(jnp.asarray(member.ids), scheme)
    parts = (
        scheme,
        args,
        breakpoints,
        StepControl(scheme, breakpoints, job.controller),
        saver,
        roots,
    )
    delays = None
    if scheme.delays:
        lags, y0 = fill_rows(job.stops.lags, member.rows), start_of(job, member.rows)
        delays = Delays(scheme, args, breakpoints, lags, y0, inputs.is_traced)
    return Integrator(*parts, *normals, job.recorded_steps, delays)


def _results(
    job: Job, loop: Integrator, state: IntegratorState, tables: Sequence[Array]
) -> MemberResults:
    status, t, saves, monitor = state.status, state.at.t, state.saves.count, state.monitor
    scales, stiffness = state.control.scales, state.control.stiffness
    if monitor is not None and monitor.runaway is not None:
        lost, queue = monitor.runaway.lost_from(status == Status.NOT_FINITE), loop.saver.queue
        status, t = jnp.where(lost <= t, jnp.int32(Status.NOT_FINITE), status), jnp.minimum(lost, t)
        limit = lost * (1 - jnp.sign(lost) * queue.rounding)
        saves = jnp.minimum(saves, rows_before(queue.times, queue.count, jnp.int32(0), limit))
    is_ok = status == Status.OK
    stats = MemberStats(
        status,
        jnp.where(is_ok, jnp.nan, loop.breakpoints.problem_time(t)),
        state.steps,
        monitor and monitor.noise_share,
        stiffness and stiffness.needs_other_method(status, state.steps),
        passed=monitor and monitor.passed,
        scales=scales.scale(state.at.y) if scales and job.keeps_scales else None,
        step_ends=tables[-1] if job.recorded_steps else None,
    )
    if state.roots is None or state.roots.events is None:
        return MemberResults(stats, saves, None)
    counts = jnp.unstack(state.roots.events.counts)
    times = tuple(
        jnp.where(np.arange(len(table)) < count, table, jnp.nan)
        for table, count in zip(
            jnp.split(tables[0], np.cumsum(job.scheme.event_capacities)[:-1]), counts, strict=True
        )
    )
    # Only a member that an event has stopped is well with saves left to make.
    rest = jnp.where(is_ok, state.at.y, jnp.nan)
    return MemberResults(stats._replace(event_times=times, event_counts=counts), saves, rest)
