"""One member's loop through time, in steps of its own.

Each iteration makes one trial, and then commits to what that has shown. It is one of three kinds:

- A step. Its error is tested, its path is searched for roots, and its saves are read from the path.
- One save, by the part of the step that leads up to it. That serves a save at the member's own
  time, and any other if the method has no interpolant. Either way saves never change the path.
- A review of the events, which fires one.

All kinds run the same code, which lets members that are at different stages run side by side.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend import Count, Entry, Flag, Scalar, Table, Vector, is_finite, select, when_any
from ..backend.jaxprs.staging import without_derivatives
from ..methods.dense_output import DenseOutput
from ..noise import Interpolant, Memory
from .breakpoints import Advance, Breakpoints, Position
from .error_test import StepStats, tangent_tested, tested, with_floors, with_seeds
from .monitors import MeshMonitor
from .past.delays import Delays, DelayState, DelayVerdict
from .past.history import SMOOTH
from .roots.finder import RootFinder, RootState
from .roots.search import Root, Segment
from .saver import Saver, SaveState
from .scheme import Estimates, Scheme
from .status import Status
from .step_control import ControlState, StepControl


class IntegratorState(NamedTuple):
    """The state between two iterations.

    Attributes:
        memory: What the noise remembers.
        lost: In float32, what rounding has taken from the state.
    """

    at: Position
    memory: Memory
    lost: Vector | None
    steps: Count
    status: Count
    control: ControlState
    saves: SaveState
    roots: RootState | None
    monitor: MeshMonitor | None
    delays: DelayState | None = None


class Trial(NamedTuple):
    """The result of trying the first `part` of a step, or of a reset, which ends at `y`.

    Attributes:
        path: The way there: the method's dense output, or else any curve in which to search.
    """

    y: Vector
    memory: Memory
    lost: Vector | None
    part: Scalar
    path: Interpolant | None
    estimates: Estimates | None


class Verdict(NamedTuple):
    """What is decided from a trial. None of it has a derivative."""

    is_step: Flag
    is_saving: Flag
    stats: StepStats
    root: Root | None = None
    delays: DelayVerdict | None = None

    @property
    def is_used(self) -> Flag:
        return self.stats.is_sound


@dataclass(frozen=True)
class Integrator:
    """One member's loop.

    Attributes:
        normals, bridge: For a step's number, its normals, and any for the path inside it.
        recorded_steps: The length of a table of the steps' ends, which may be zero.
    """

    scheme: Scheme
    args: PyTree
    breakpoints: Breakpoints
    control: StepControl
    saver: Saver
    roots: RootFinder | None
    normals: Callable[[Count], Array]
    bridge: Callable[[Count], Array] | None
    recorded_steps: int = 0
    delays: Delays | None = None

    @property
    def tables(self) -> list[Table]:
        """Those of the saves, of any events' times, and of any steps' ends."""
        lengths = sum(self.scheme.event_capacities), self.recorded_steps
        return [self.saver.table, *(Table(x) for x in lengths if x)]

    @property
    def finds_roots(self) -> bool:
        return self.roots is not None and self.roots.has_roots

    def init(
        self, y: Vector, memory: Memory, monitor: MeshMonitor | None, is_wanted: Flag
    ) -> IntegratorState:
        zero, t = jnp.int32(0), self.breakpoints.time(0)
        past = self.delays.init(Position(zero, t, y)) if self.delays else None
        first = self._reading(past, Position(zero, t, y), 0 * t)._first(
            y, memory, monitor, is_wanted
        )
        if self.delays is None:
            return first
        return self._among_delays(first._replace(delays=self.delays.init(first.at)))

    def _first(
        self, y: Vector, memory: Memory, monitor: MeshMonitor | None, is_wanted: Flag
    ) -> IntegratorState:
        zero, t = jnp.int32(0), self.breakpoints.time(0)
        at = Position(zero, t, self.breakpoints.arrived(self.scheme, self.args, zero, y))
        status = jnp.where(is_finite(at.y), Status.OK, Status.NOT_FINITE)
        status = jnp.where(is_wanted & self.breakpoints.mesh.valid, status, Status.INVALID_INPUT)
        lost = jnp.zeros_like(y) if self.scheme.structure.is_single else None
        control = self.control.init(at, functools.partial(self._slope, None))
        parts = control, self.saver.init(t), self.roots.init(at, y) if self.roots else None, monitor
        return IntegratorState(at, memory, lost, zero, status.astype(np.int32), *parts)

    def is_going(self, state: IntegratorState) -> Flag:
        goes_on = (state.at.point < self.breakpoints.last) | self.saver.has_more(state.saves)
        if state.roots is not None and state.roots.events is not None:
            goes_on = state.roots.must_review | (goes_on & ~state.roots.events.has_stopped)
        if state.control.scales is not None:
            goes_on &= ~state.control.scales.is_refuted
        return (state.status == Status.OK) & goes_on

    def attempt(self, state: IntegratorState) -> tuple[Trial, Verdict]:
        return self._in_step(state)._attempt(state)

    def commit(
        self, state: IntegratorState, trial: Trial, verdict: Verdict
    ) -> tuple[IntegratorState, list[Entry]]:
        return self._in_step(state)._commit(state, trial, verdict)

    def _attempt(self, state: IntegratorState) -> tuple[Trial, Verdict]:
        at, roots, is_going = state.at, state.roots, self.is_going(state)
        length = self.control.end_and_length(state.control, at)[1]
        reviews = jnp.array(False) if roots is None else roots.must_review
        is_saving, offset = self.saver.next_save(state.saves, at, length)
        is_saving, is_step = is_going & is_saving & ~reviews, is_going & ~(is_saving | reviews)
        part = jnp.where(reviews, 0, jnp.where(is_saving, offset, length))
        trial, stats, scheme = self._attempt_step(state, length, part, is_step)
        root = None
        if self.roots and roots:
            trial = trial._replace(
                path=trial.path or self.roots.curve(roots, self._segment(state, trial))
            )
            may_retry = self.control.can_shorten(state.control, at)
            inputs = roots, scheme, self._segment(state, trial), stats, is_step, may_retry
            stats, root = without_derivatives(functools.partial(self.roots.search, *inputs))
        if self.roots and roots and roots.events:
            reset = self.breakpoints.consistent(
                scheme, self.args, at.point, self.roots.reset(roots, at), at.t
            )
            trial = trial._replace(y=jnp.where(reviews, reset, trial.y))
            stats = stats._replace(is_sound=jnp.where(reviews, is_finite(trial.y), stats.is_sound))
        delays = None
        if self.delays and state.delays and trial.path:
            reach = length if root is None else jnp.where(root.is_early, root.reach, length)
            known = state.delays, scheme, at, trial.path, length, reach, stats, is_step
            stats, delays = without_derivatives(functools.partial(self.delays.judged, *known))
        stats = stats._replace(is_sound=stats.is_sound & is_going)
        return trial, Verdict(is_step, is_saving, stats, root, delays)

    def _commit(
        self, state: IntegratorState, trial: Trial, verdict: Verdict
    ) -> tuple[IntegratorState, list[Entry]]:
        at, roots, (is_step, is_saving, stats, root, again) = state.at, state.roots, verdict
        end = self.control.end_and_length(state.control, at)[0]
        hits, entries = state.control.proposal.hits_breakpoint, list[Entry]()
        step = Advance(is_step & stats.is_sound, hits, end, trial.y, jnp.where(hits, np.inf, end))
        if self.roots and roots and root:
            segment = self._segment(state, trial)
            step = self.roots.cut(roots, segment, root, step, self.saver.is_dense)
            step = step._replace(y=self._with_hidden_seeds(state, step.y, trial))
        if again is not None:
            step = step._replace(
                passes=step.passes & ~again.repeats & (again.aim == 0), aim=again.aim
            )
        source = self.saver.source(at, trial.y, trial.path, trial.part, is_saving, stats.is_sound)
        saves, waits, fails = self.saver.commit(state.saves, at, step, is_saving, stats.is_sound)
        step = step._replace(passes=step.passes & ~waits)
        rejected = (is_step & ~stats.is_sound) | fails
        has_jumped = step.passes & step.hits_breakpoint
        new = self._advance(state, trial, stats, step, rejected)._replace(saves=saves)
        if self.roots and roots and root:
            reviews = self.is_going(state) & roots.must_review
            fires = reviews & stats.is_sound
            after = select(fires, at._replace(y=trial.y), new.at)
            has_jumped |= fires | (step.passes & root.is_early)
            speed = functools.partial(self.control.speed, state.control.scales)
            roots, entries = self.roots.reviewed(roots, at, trial.y, fires)
            roots = self.roots.advanced(roots, segment, root, step, after, has_jumped, speed)
            roots = self.roots.unlocked(roots, stats.error_ratio, rejected, step.passes)
            status = jnp.where(
                self.is_going(state), self.roots.status(roots, new.status), new.status
            )
            status = jnp.where(reviews & ~fires, Status.NOT_FINITE, status).astype(np.int32)
            new = new._replace(at=after, roots=roots, status=status)
        new = self._update_control(state, new, stats, step, rejected, has_jumped)
        if self.delays and state.delays and again and trial.path:
            is_stop = step.passes & step.hits_breakpoint & self.breakpoints.is_stop(new.at.point)
            is_kink = is_stop | (root is not None and step.passes & root.is_early)
            is_jump = (new.at.y != select(step.passes, step.y, at.y)).any()
            level = jnp.where(
                is_jump | (is_kink & self.scheme.has_constraints), 0, jnp.where(is_kink, 1, SMOOTH)
            ).astype(np.int32)
            moved = at, new.at, trial.path, trial.part, step.passes, again.repeats & stats.is_sound
            new = self._among_delays(
                new._replace(delays=self.delays.advanced(state.delays, *moved, level))
            )
        if self.recorded_steps:
            is_kept = (new.steps > state.steps) & (state.steps < self.recorded_steps)
            time = self.breakpoints.problem_time(step.end)
            entries.append(Entry(state.steps, state.steps + is_kept, time))
        return new, [Entry(state.saves.count, saves.count, source), *entries]

    @property
    def may_restart(self) -> bool:
        return self.control.has_scales

    def restart(
        self, first: IntegratorState, last: IntegratorState
    ) -> tuple[IntegratorState, Flag]:
        """The start of a new pass, if the one that is over at `last` has had the wrong floors."""
        assert last.control.scales is not None and self.scheme.tolerance is not None
        has_failed = (last.status == Status.NOT_FINITE) | (last.status == Status.STEP_TOO_SMALL)
        outcome = self.scheme.tolerance.rtol, last.status == Status.OK, has_failed
        scales, is_needed = last.control.scales.for_next_pass(*outcome)
        is_needed &= ~self.is_going(last)
        again = first._replace(control=first.control._replace(scales=scales))
        return select(is_needed, again, last), is_needed

    def probed(self, state: IntegratorState) -> PyTree:
        tolerance = self.scheme.tolerance
        if tolerance is None or (tolerance.only_steers and self.scheme.method.is_implicit):
            return ()
        is_aimed = self.delays or (self.finds_roots and not self.saver.is_dense)
        aim = state.control.proposal.length if is_aimed else None
        return state.at.t, state.at.y, aim, state.roots and state.roots.triggered

    def overrule(
        self,
        state: IntegratorState,
        trial: Trial,
        verdict: Verdict,
        of_state: IntegratorState,
        of_trial: Trial,
    ) -> Verdict:
        """The verdict, once the error and the stiffness of a tangent count too."""
        slope = functools.partial(self._in_step(state)._slope, None)
        scaled = self.control.scaled_step(state.control, state.at, slope)
        ends = (state.at.y, trial.y), (of_state.at.y, of_trial.y), of_trial.estimates
        # A derivative that is singular is no reason for the member to fail.
        counts = verdict.is_step & self.control.can_shorten(state.control, state.at)
        stats = tangent_tested(with_floors(self.scheme, scaled), verdict.stats, *ends, counts)
        return verdict._replace(stats=stats)

    def _in_step(self, state: IntegratorState) -> "Integrator":
        if state.delays is None:
            return self
        return self._reading(state.delays, state.at, state.control.proposal.length)

    def _reading(self, state: DelayState | None, at: Position, length: Scalar) -> "Integrator":
        """This loop with a field that reads the past, during a step of this `length` from `at`."""
        if self.delays is None or state is None:
            return self
        scheme, roots = replace(self.scheme, past=self.delays.reader(state, at, length)), self.roots
        if roots is not None:
            switches = scheme.with_own_past(roots.field.switches)
            roots = replace(roots, field=replace(roots.field, switches=switches, scheme=scheme))
        return replace(self, scheme=scheme, roots=roots)

    def _among_delays(self, state: IntegratorState) -> IntegratorState:
        """The state with its windows moved on, and a step that goes no further than a break."""
        assert self.delays is not None and state.delays is not None
        at, is_going = state.at, self.is_going(state)

        def slope(delays: DelayState) -> Vector:
            return self._reading(delays, at, 0 * at.t)._slope(state.roots, at)

        delays, y, wait, status = self.delays.arrived(state.delays, at, slope, is_going)
        is_sooner = wait < state.control.proposal.length - self.delays.slack_at(at.t + wait) / 2
        control = self.control.aimed(state.control, at.t, jnp.where(is_sooner, wait, 0))
        status = jnp.where(is_going, status, state.status)
        if self.scheme.has_constraints:  # A jump in the past may have moved the constraint.
            pairs = zip(state.delays.windows, delays.windows, strict=True)
            moves = is_going & jnp.stack([a.low.piece != b.low.piece for a, b in pairs]).any()
            scheme = self._reading(delays, at, 0 * at.t)._locked(state.roots, at.point)
            inputs = scheme, self.args, at.point, y, at.t
            y = select(moves, when_any(moves, lambda: self.breakpoints.consistent(*inputs), y), y)
            if state.roots is not None and (events := state.roots.events) is not None:
                events = events._replace(must_review=events.must_review | moves)
                state = state._replace(roots=state.roots._replace(events=events))
        return state._replace(at=at._replace(y=y), delays=delays, control=control, status=status)

    def _attempt_step(
        self, state: IntegratorState, length: Scalar, part: Scalar, is_step: Flag
    ) -> tuple[Trial, StepStats, Scheme]:
        (point, t, y), sign, bridge = state.at, self.breakpoints.sign, None
        slope = functools.partial(self._slope, state.roots)
        scaled = self.control.scaled_step(state.control, state.at, slope)
        scheme = with_floors(self._locked(state.roots, point), scaled)
        z, memory = scheme.variate(state.memory, self.normals(state.steps))
        if self.bridge is not None:  # A whole step does not depend on it.
            draw = functools.partial(self.bridge, state.steps)
            bridge = when_any(~is_step, draw, jnp.zeros_like(jax.eval_shape(draw)))
        step = self.breakpoints.step(point, self.breakpoints.problem_time(t), sign * length)
        outcome = scheme.advance(self.args, step, y, z, sign * part, bridge, self.saver.is_dense)
        flow, end, lost = outcome.flow, outcome.y, None
        if state.lost is not None:
            end, lost = scheme.compensated(self.args, step, y, z, outcome, state.lost, state.memory)
            end = self.breakpoints.consistent(scheme, self.args, point, end, t + part)
        if scaled is not None and scheme.positive:
            end = with_seeds(scaled, y, end, flow.y)
        stats = without_derivatives(lambda: tested(scheme, scaled, y, end, outcome, is_step))
        estimates = None if scheme.tolerance is None else Estimates(flow.errors, outcome.amplitude)
        return Trial(end, memory, lost, part, outcome.path, estimates), stats, scheme

    def _advance(
        self, state: IntegratorState, trial: Trial, stats: StepStats, step: Advance, rejected: Flag
    ) -> IntegratorState:
        """The state at the end of the `step` if that passes, and after any doses there."""
        breakpoints, at, arrives = self.breakpoints, state.at, step.passes & step.hits_breakpoint
        counts, monitor = step.passes & breakpoints.has_length(at.point), state.monitor
        dosed = select(
            arrives, breakpoints.arrived(self.scheme, self.args, at.point + 1, step.y), step.y
        )
        # Only a trial that ends where the member moves to knows what rounding has lost.
        lost = None if trial.lost is None else jnp.where(step.y == trial.y, trial.lost, 0)
        if monitor is not None:
            times = breakpoints.problem_time(at.t), breakpoints.problem_time(step.end), step.end
            record = times, (at.y, step.y), stats.amplitude, counts | rejected
            monitor = monitor.after(self.scheme, self.args, *record)
        return state._replace(
            at=select(step.passes, Position(at.point + arrives, step.end, dosed), at),
            memory=select(counts, trial.memory, state.memory),
            lost=select(step.passes, lost, state.lost),
            steps=state.steps + counts,
            monitor=monitor,
        )

    def _update_control(
        self,
        old: IntegratorState,
        new: IntegratorState,
        stats: StepStats,
        step: Advance,
        rejected: Flag,
        has_jumped: Flag,
    ) -> IntegratorState:
        """`new` with its next step proposed, or with a status that says why there is none."""

        def change() -> Vector:
            before = Position(old.at.point, new.at.t, select(step.passes, step.y, old.at.y))
            return self._slope(new.roots, new.at) - self._slope(old.roots, before)

        may_jump = self.control.limits_after_jumps and (
            self.breakpoints.last > 1 or self.finds_roots
        )
        jump = (has_jumped, change) if may_jump else None
        control = self.control.updated(old.control, stats, step.passes, rejected, new.at, jump)
        if step.aim is not None:
            control = self.control.aimed(control, old.at.t, step.aim)
        is_stuck, timed = rejected & ~self.control.can_shorten(old.control, old.at), 0
        needs_step = self.breakpoints.has_length(new.at.point)
        if new.roots is not None:
            is_stuck, timed = is_stuck & ~new.roots.modes.is_unlocked, new.roots.modes.timed  # type: ignore[assignment]
            needs_step &= ~new.roots.must_review
        new = new._replace(control=control, status=jnp.where(is_stuck, stats.fault, new.status))
        is_spent = self.control.is_spent(control, new.at.t, new.steps, timed) & needs_step
        status = jnp.where(is_spent & self.is_going(new), np.int32(Status.OUT_OF_STEPS), new.status)
        return new._replace(status=status)

    def _with_hidden_seeds(self, state: IntegratorState, y: Vector, trial: Trial) -> Vector:
        """`y` inside a step, with no zero in a component that is hidden under its floor."""
        if (scales := state.control.scales) is None or not self.scheme.positive:
            return y
        return jnp.where((y == 0) & scales.is_hidden, jnp.minimum(trial.y, state.at.y), y)

    def _segment(self, state: IntegratorState, trial: Trial) -> Segment:
        step = self.control.end_and_length(state.control, state.at)
        path = trial.path or DenseOutput(state.at.y, trial.y - state.at.y, [])
        return Segment(*state.at[:2], *step, path, trial.y, state.control.proposal.allowed)

    def _locked(self, roots: RootState | None, point: Count) -> Scheme:
        return (
            self.roots.field.scheme_at(roots.modes, point) if self.roots and roots else self.scheme
        )

    def _slope(self, roots: RootState | None, at: Position) -> Vector:
        return self.breakpoints.slope(self._locked(roots, at.point), self.args, at)
