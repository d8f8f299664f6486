"""One member's way from point to point of its mesh, in steps of its own.

A turn tries a step, and reads the saves that lie in it from its interpolant. A save that cannot be
read so takes a turn of its own, while the step stays pending. Without an interpolant, that turn
takes the part of the step up to the save. Either way saves never change the path. All turns run the
same code, which lets members that are at different stages run side by side.

Times are those of the `Course`, which rise.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..backend import (
    Count,
    Entry,
    Flag,
    Scalar,
    Table,
    Vector,
    eps_of,
    finite_or_zero,
    is_finite,
    row_of,
    rows_before,
    select,
    when_any,
)
from ..backend.jaxprs.staging import without_derivatives
from ..noise import Memory, Outcome
from .control import Control, FixedSteps, Pace
from .course import Course
from .mesh import Step
from .oversight import passes_switch
from .reading import Reading, clipped
from .saves import Queue
from .scales import ScaledStep, Scales, after_trial
from .scheme import Estimates, Scheme
from .sensitivity import tangent_weights
from .status import Status
from .stiffness import scored, should_give_up
from .walk_state import Trial, Verdict, WalkState

# After a jump, a component counts as no smaller than this share of the size that it may reach.
UNKNOWN_REACH = 1e-2


@dataclass(frozen=True)
class Walker:
    """One member's loop, for a problem without events or switches.

    Attributes:
        normals, bridge: For a step's number, its normals, and any for the path inside it.
        is_dense: Whether saves are read from the method's interpolant.
        warns: Whether to note what the host's warnings need.
    """

    scheme: Scheme
    args: PyTree
    course: Course
    queue: Queue
    control: Control | FixedSteps
    normals: Callable[[Count], Array]
    bridge: Callable[[Count], Array] | None
    is_dense: bool
    warns: bool

    @property
    def tables(self) -> list[Table]:
        return [Table(len(self.queue.order), self._read, self.is_dense)]

    def begin(self, y: Vector, memory: Memory, is_wanted: Flag) -> WalkState:
        zero, no, t = jnp.int32(0), jnp.array(False), self.course.time(0)
        y, allowed = self.course.arrived(self.scheme, self.args, zero, y), self.control.first()
        scales = Scales.first(y) if self.may_restart else None
        if self._limits_after_jumps:
            speed = self._speed(scales, self._slope(zero, t, y), y)
            allowed = self.control.limit_after_jump(allowed, speed)
        status = jnp.where(is_finite(y), Status.OK, Status.NOT_FINITE)
        status = jnp.where(is_wanted & self.course.mesh.valid, status, Status.INVALID_INPUT)
        is_fixed = self.scheme.tolerance is None
        return WalkState(
            t=t, y=y, memory=memory, point=zero, steps=zero, saves=zero,
            pace=self._pace(zero, t, allowed, no), has_pending_step=no,
            pending_y=y if self._keeps_end else None,
            next_dt=allowed, ideal=self.control.shortest(t), stiffness=zero,
            status=status.astype(jnp.int32), event_state=None,
            peaks=(jnp.zeros_like(y),) * 2 if is_fixed and self.scheme.noise else None,
            passed=t * jnp.nan if is_fixed and self.scheme.finds_switches else None,
            scales=scales, lost=jnp.zeros_like(y) if self.scheme.structure.is_single else None,
            decays=self._first_decays(t),
        )  # fmt: skip

    def is_going(self, state: WalkState) -> Flag:
        is_unfinished = (state.point < self.course.last) | (state.saves < self.queue.count)
        if state.scales is not None:
            is_unfinished &= ~state.scales.is_refuted
        return (state.status == Status.OK) & is_unfinished

    def attempt(self, state: WalkState) -> tuple[Trial, Verdict]:
        is_saving = self._is_saving(state)
        return self._tried(state, self._part(state, is_saving), is_saving, is_whole=~is_saving)

    def settle(
        self, state: WalkState, trial: Trial, verdict: Verdict
    ) -> tuple[WalkState, list[Entry]]:
        is_accepted = verdict.is_used & ~verdict.is_saving
        is_saved = self._is_saved(state, verdict)
        is_refused = self.is_going(state) & ~is_saved & ~is_accepted
        end = self._end_and_length(state)[0]
        limit = jnp.where(state.pace.lands, jnp.inf, end)
        state, entry, waits = self._saved(state, trial, verdict, is_saved, is_accepted, limit)
        state = self._judged(state, trial, verdict, is_accepted, is_refused)
        moves = state.has_pending_step & ~waits
        state = self._moved(state, trial, end, moves, moves & state.pace.lands)
        return self._planned(state, moves | is_refused, is_refused), [entry]

    @property
    def may_restart(self) -> bool:
        return self.scheme.tolerance is not None and self.scheme.tolerance.atol is None

    def restart(self, first: WalkState, last: WalkState) -> tuple[WalkState, Flag]:
        """The start of a new pass, if the one that is over at `last` has had the wrong floors."""
        assert last.scales is not None and self.scheme.tolerance is not None
        is_over, is_ok = ~self.is_going(last), last.status == Status.OK
        has_failed = (last.status == Status.NOT_FINITE) | (last.status == Status.STEP_TOO_SMALL)
        scales, is_needed = last.scales.for_next_pass(self.scheme.tolerance.rtol, is_ok, has_failed)
        is_needed &= is_over
        return select(is_needed, first._replace(scales=scales), last), is_needed

    @property
    def finds_roots(self) -> bool:
        return bool(self.scheme.events)

    def probed(self, state: WalkState) -> PyTree:
        if self.scheme.tolerance is None:
            return ()
        return state.t, state.y, state.pending_y, state.cut and state.cut.reach

    def overrule(
        self, state: WalkState, trial: Trial, verdict: Verdict, of_state: WalkState, of_trial: Trial
    ) -> Verdict:
        """The verdict, once the error and the stiffness of a tangent count too."""
        tolerance, method, estimates = self.scheme.tolerance, self.scheme.method, of_trial.estimates
        assert tolerance is not None and estimates is not None
        if state.scales is not None:
            tolerance = self._scaled_step(state, state.scales).for_method()
        size, change = (
            jnp.maximum(abs(a.y), abs(finite_or_zero(b.y)))
            for a, b in ((state, trial), (of_state, of_trial))
        )
        weights = tangent_weights(tolerance.rtol, tolerance.floor(size), size, change)
        estimates = jax.tree.map(finite_or_zero, estimates)
        ratio = (estimates.sizes(method, weights) * weights).max()
        # A derivative that is singular is no reason for the member to fail.
        counts = verdict.is_tested & self.control.can_shorten(state.t, state.pace) & (ratio >= 0)
        ratio = jnp.where(counts, ratio, 0)
        return verdict._replace(
            is_used=verdict.is_used & (ratio <= 1),
            error_ratio=jnp.maximum(verdict.error_ratio, ratio),
            looks_stiff=verdict.looks_stiff | (counts & method.looks_stiff(estimates.own, weights)),
        )

    def _first_decays(self, t: Scalar) -> Scalar | None:
        if self._may_give_up or not self.scheme.detects_stiffness:
            return None
        assert isinstance(self.control, Control)
        return jnp.where(self.control.is_last_resort, jnp.inf, jnp.zeros_like(t))

    @property
    def _may_give_up(self) -> bool:
        return self.scheme.detects_stiffness and not self.scheme.method.is_implicit

    @property
    def _keeps_end(self) -> bool:
        """Whether a member may move on in a turn that has not taken its whole step."""
        return not self.is_dense

    def _is_saving(self, state: WalkState) -> Flag:
        """Whether this turn is for a save: in the pending step, or at the member's own time."""
        is_reached = row_of(self.queue.times, state.saves) <= state.t
        if self.course.troughs is not None:  # No path leads to a tied point.
            is_reached |= ~self.course.has_length(state.point) & self.is_dense
        is_due = is_reached & self._has_save_before(state, state.saves, jnp.inf)
        return state.has_pending_step | (state.point == self.course.last) | is_due

    def _part(self, state: WalkState, is_saving: Flag) -> Scalar:
        """How much of the step this turn takes."""
        length = self._end_and_length(state)[1]
        # Rounding may put a save just outside its step.
        offset = clipped(row_of(self.queue.times, state.saves) - state.t, length)
        return jnp.where(is_saving & ~(state.has_pending_step & self.is_dense), offset, length)

    def _tried(
        self, state: WalkState, part: Scalar, is_saving: Flag, is_whole: Flag
    ) -> tuple[Trial, Verdict]:
        z, memory = self.scheme.variate(state.memory, self.normals(state.steps))
        bridge = None
        if self.bridge is not None:  # A whole step does not depend on it.
            draw = functools.partial(self.bridge, state.steps)
            bridge = when_any(~is_whole, draw, jnp.zeros_like(jax.eval_shape(draw)))
        step = self._step(state.point, state.t, self._end_and_length(state)[1])
        offset = self.course.sign * part
        scheme = self._scheme_at(state)
        if state.scales is not None:
            tolerance = self._scaled_step(state, state.scales).for_method()
            scheme = dataclasses.replace(scheme, tolerance=tolerance)
        outcome = scheme.advance(self.args, step, state.y, z, offset, bridge, self.is_dense)
        flow, y, lost, is_going = outcome.flow, outcome.y, None, self.is_going(state)
        if state.lost is not None:
            y, lost = scheme.compensated(
                self.args, step, state.y, z, outcome, state.lost, state.memory
            )
        if state.scales is not None and scheme.positive:
            y = self._with_seeds(state, y, flow.y)
        estimates = None if scheme.tolerance is None else Estimates(flow.errors, outcome.amplitude)
        error_ratio, looks_stiff, scales = without_derivatives(
            lambda: self._error_test(scheme, state, outcome, estimates, is_going & is_whole)
        )
        has_value = is_finite(y) & ~jnp.isnan(error_ratio)
        is_sound = has_value & ~flow.rootless
        fault = jnp.where(has_value, Status.STEP_TOO_SMALL, Status.NOT_FINITE)
        verdict = Verdict(
            is_used=is_going & is_sound & (~is_whole | (error_ratio <= 1)),
            is_saving=is_saving,
            is_tested=is_whole,
            error_ratio=jnp.where(is_sound, error_ratio, jnp.inf),
            fault=jnp.where(flow.rootless, Status.NO_ROOT, fault).astype(jnp.int32),
            looks_stiff=~has_value | looks_stiff,
            amplitude=state.peaks and lax.stop_gradient(outcome.amplitude),
            decay=flow.decay,
            scales=scales,
        )
        return Trial(y, memory, part, outcome.path, estimates, lost), verdict

    def _with_seeds(self, state: WalkState, y: Vector, unclamped: Vector) -> Vector:
        """`y`, with no zero in a component that only an error under its floor has taken there.

        That would be its end. One that the field drives through zero keeps less at each step, the
        further it overshoots, and so still gets there.
        """
        is_seed = (y == 0) & (abs(unclamped) * eps_of(y) ** 0.75 < state.y)

        def is_rising() -> Array:
            return self._slope(state.point, state.t, state.y) > 0

        overshoot = jnp.where(is_seed, abs(unclamped), 1)
        kept = jnp.minimum(overshoot, state.y * (state.y / jnp.maximum(overshoot, state.y)))
        rises = when_any(is_seed.any(), is_rising, jnp.zeros_like(is_seed))
        return jnp.where(is_seed, jnp.where(rises, jnp.maximum(overshoot, state.y), kept), y)

    def _error_test(
        self,
        scheme: Scheme,
        state: WalkState,
        outcome: Outcome,
        estimates: Estimates | None,
        is_wanted: Flag,
    ) -> tuple[Scalar, Flag | bool, Scales | None]:
        """A trial's error ratio, whether it looks stiff, and the scales to which it leads."""
        if scheme.tolerance is None or estimates is None:
            return jnp.zeros_like(state.t), False, None
        start, end, scales = state.y, outcome.flow.y, None
        weights = scheme.tolerance.weights(start, end)
        errors = estimates.sizes(scheme.method, weights)
        step = state.scales and self._scaled_step(state, state.scales)
        if scheme.positive:
            overshoots = (end < 0) & (start > (step.floor if step else 0))
            errors = jnp.maximum(errors, jnp.where(overshoots, -end, 0))
        if step:
            ratio, scales = step.judged(end, errors, is_wanted)
        else:
            ratio = (errors * weights).max()
        if outcome.flow.error_ratio is not None:
            ratio = jnp.maximum(ratio, outcome.flow.error_ratio)
        return ratio, scheme.method.looks_stiff(estimates.own, weights), scales

    def _scaled_step(self, state: WalkState, scales: Scales) -> ScaledStep:
        assert self.scheme.tolerance is not None
        t, y, length = lax.stop_gradient((state.t, state.y, state.pace.length))

        def rate(shift: Scalar, y: Vector) -> Vector:
            return self._slope_of(self._scheme_at(state), state.point, t + length + shift, y)

        clock, is_shortest = (
            abs(self.course.problem_time(t)),
            length < 64 * self.control.shortest(t),
        )
        elapsed = t + length - lax.stop_gradient(self.course.time(state.point))
        tolerance = self.scheme.tolerance
        return ScaledStep(scales, tolerance, y, length, rate, elapsed, clock, is_shortest)

    def _scheme_at(self, state: WalkState) -> Scheme:
        return self.scheme

    def _is_saved(self, state: WalkState, verdict: Verdict) -> Flag:
        """Whether this was a turn for a save, and has given its value."""
        # A save at the very start of a step needs no value of the field, so it cannot fail.
        return (
            self.is_going(state) & verdict.is_saving & (verdict.is_used | ~state.has_pending_step)
        )

    def _saved(
        self,
        state: WalkState,
        trial: Trial,
        verdict: Verdict,
        is_saved: Flag,
        is_final: Flag,
        end: Scalar,
    ) -> tuple[WalkState, Entry, Flag]:
        """Makes the turn's saves: the new state, their entry, and whether more lie before `end`.

        A new step that `is_final` gives its saves at once, if it has an interpolant.
        """
        first, stop = state.saves, state.saves + is_saved
        if trial.path is None:
            entry = Entry(first, stop, select(verdict.is_used, trial.y, state.y))
            return state._replace(saves=stop), entry, self._has_save_before(state, stop, end)
        is_read = is_final | (is_saved & state.has_pending_step)
        limit = self._save_limit(state, end)
        found = rows_before(self.queue.times, self.queue.count, first, limit)
        stop = jnp.where(is_read, found, stop)
        reading = Reading.of(trial.path, state.t, trial.part, ~is_read, ~verdict.is_used)
        entry = Entry(first, stop, reading)
        return state._replace(saves=stop), entry, stop < found

    def _read(self, source: Reading | Vector, row: Count) -> tuple[Count, Vector]:
        """The number of the save at this `row` of the queue, and its value."""
        if isinstance(source, Reading):
            source = self.scheme.clamped(source.at(row_of(self.queue.times, row)))
        return row_of(self.queue.order, row), source

    def _judged(
        self, state: WalkState, trial: Trial, verdict: Verdict, is_accepted: Flag, is_refused: Flag
    ) -> WalkState:
        """The state after a trial is accepted or refused, with the controller's next step size.

        A part of a step that fails makes the whole fail.
        """
        is_judged, pace = is_accepted | is_refused, state.pace
        ideal = self.control.ideal(pace, verdict.error_ratio, self.scheme.error_power)
        next_dt = jnp.where(is_accepted, self.control.after(pace, ideal, state.ideal), ideal)
        is_stuck = is_refused & ~self.control.can_shorten(state.t, pace)
        stiffness = state.stiffness
        if state.decays is not None and verdict.decay is not None:
            state = state._replace(decays=state.decays + jnp.where(is_accepted, verdict.decay, 0))
        if self._may_give_up:
            stiffness = scored(stiffness, verdict.looks_stiff, is_accepted)
        if state.scales is not None and verdict.scales is not None:
            scales = after_trial(state.scales, verdict.scales, is_accepted, is_refused)
            state = state._replace(scales=scales)
        sizes = abs(lax.stop_gradient(state.y)), verdict.amplitude
        peaks = state.peaks and jax.tree.map(jnp.maximum, state.peaks, sizes)
        return state._replace(
            has_pending_step=is_accepted | (state.has_pending_step & ~is_refused),
            pending_y=select(is_accepted, trial.y, state.pending_y) if self._keeps_end else None,
            next_dt=jnp.where(is_judged, next_dt, state.next_dt),
            ideal=jnp.where(is_accepted, ideal, state.ideal),
            stiffness=jnp.where(is_judged, stiffness, state.stiffness),
            status=jnp.where(is_stuck, verdict.fault, state.status),
            peaks=select(is_accepted, peaks, state.peaks),
        )

    def _moved(
        self, state: WalkState, trial: Trial, end: Scalar, moves: Flag, arrives: Flag
    ) -> WalkState:
        """The state at the `end` of the member's pending step, if it `moves`."""
        counts = moves & self.course.has_length(state.point)
        t, point = jnp.where(moves, end, state.t), state.point + arrives
        y = select(moves, trial.y if state.pending_y is None else state.pending_y, state.y)
        if state.scales is not None and self.scheme.positive:  # A cut must keep a seed too.
            y = jnp.where((y == 0) & state.scales.is_hidden, jnp.minimum(trial.y, state.y), y)
        dosed = select(arrives, self.course.arrived(self.scheme, self.args, point, y), y)

        def limit_after_jump() -> Scalar:
            change = self._slope(point, t, dosed) - self._slope(state.point, t, y)
            speed = self._speed(state.scales, change, dosed)
            return self.control.limit_after_jump(state.next_dt, speed)

        has_stops = self._limits_after_jumps and self.course.last > 1
        # Only a turn that ends where the member moves to knows what rounding has lost.
        lost = state.lost if trial.lost is None else jnp.where(y == trial.y, trial.lost, 0)
        return self._noted(state, t, y, counts)._replace(
            lost=select(moves, lost, state.lost),
            t=t,
            y=dosed,
            memory=select(counts, trial.memory, state.memory),
            point=point,
            steps=state.steps + counts,
            has_pending_step=state.has_pending_step & ~moves,
            next_dt=when_any(arrives, limit_after_jump, state.next_dt)
            if has_stops
            else state.next_dt,
        )

    def _noted(self, state: WalkState, t: Scalar, y: Vector, counts: Flag) -> WalkState:
        """The state with any switch noted that lies inside a fixed step to `t` and `y`.

        It is noted only if the step `counts`.
        """
        if state.passed is None:
            return state
        times = self.course.problem_time(state.t), self.course.problem_time(t)
        passes = counts & passes_switch(self.scheme, self.args, times, (state.y, y))
        is_first = passes & jnp.isnan(state.passed)
        return state._replace(passed=jnp.where(is_first, times[0], state.passed))

    def _planned(self, state: WalkState, is_new: Flag, is_retry: Flag) -> WalkState:
        """The state with its next step planned if that `is_new`, or flagged as out of steps."""
        pace = select(is_new, self._pace(state.point, state.t, state.next_dt, is_retry), state.pace)
        state = state._replace(pace=pace)
        is_spent = self._steps_left(state) <= 0
        if self._may_give_up:
            left = self.course.time(self.course.last) - state.t
            # After a refusal, the next trial is shorter than the steps to come.
            length = jnp.maximum(pace.allowed, state.ideal)
            is_spent |= should_give_up(state.stiffness, state.steps, left, length)
        is_spent &= self._needs_step(state) & self.course.has_length(state.point)
        return state._replace(
            status=jnp.where(is_spent, jnp.int32(Status.OUT_OF_STEPS), state.status)
        )

    def _steps_left(self, state: WalkState) -> Count:
        return self.control.most_steps - state.steps

    def _needs_step(self, state: WalkState) -> Flag:
        return self.is_going(state) & ~state.has_pending_step

    def _has_save_before(self, state: WalkState, row: Count, end: Scalar | float) -> Flag:
        """Whether the queue has a save at this `row`, before both `end` and the next point."""
        is_before = row_of(self.queue.times, row) < self._save_limit(state, end)
        return (row < self.queue.count) & is_before

    def _save_limit(self, state: WalkState, end: Scalar | float) -> Scalar:
        limit = self.course.save_limit(state.point, self.queue.rounding, self.queue.slack)
        return jnp.minimum(limit, end)

    def _end_and_length(self, state: WalkState) -> tuple[Scalar, Scalar]:
        """The end time and the length of the planned step.

        Only a step that lands on a point has a derivative in its length. The others shift with `t`.
        """
        stop, pace = self.course.time(state.point + 1), state.pace
        end = jnp.where(pace.lands, stop, state.t + pace.length)
        return end, jnp.where(pace.lands, stop - state.t, pace.length)

    def _pace(self, point: Count, t: Scalar, allowed: Scalar, is_retry: Flag) -> Pace:
        t, left, allowed = lax.stop_gradient((t, self.course.time(point + 1) - t, allowed))
        return self.control.pace(t, left, allowed, is_retry)

    def _step(self, point: Count, t: Scalar, length: Scalar) -> Step:
        return self.course.step(point, self.course.problem_time(t), self.course.sign * length)

    def _slope(self, point: Count, t: Scalar, y: Vector) -> Vector:
        """The field at `t` and `y`, signed for the direction of the run, with no derivative."""
        return lax.stop_gradient(self._slope_of(self.scheme, point, t, y))

    def _slope_of(self, scheme: Scheme, point: Count, t: Scalar, y: Vector) -> Vector:
        step = self._step(point, t, jnp.zeros_like(t))
        return self.course.sign * scheme.system(self.args, step).rate(step.start, y)

    @property
    def _limits_after_jumps(self) -> bool:
        return self.scheme.method.is_implicit and self.scheme.tolerance is not None

    def _speed(self, scales: Scales | None, slope: Vector, y: Vector) -> Scalar:
        """The size of a jump in the `slope` at `y`, in tolerances for each unit of time."""
        tolerance = self.scheme.tolerance
        assert tolerance is not None
        if scales is None:
            return lax.stop_gradient(tolerance.error_ratio(slope, y, y))
        scale, slope = scales.scale(y), lax.stop_gradient(slope)
        # A component that has not left zero has no size yet, but for how far the slope would go.
        size = jnp.where(scale > 0, scale, UNKNOWN_REACH * abs(slope) * self.control.span)
        size = jnp.maximum(abs(lax.stop_gradient(y)), UNKNOWN_REACH * size)
        return tolerance.error_ratio(slope, size, size)
