"""One member's loop through time, in steps of its own.

Each iteration makes one trial, and then commits to what that has shown. It is one of three kinds:

- A step. Its error is tested, its path is searched for roots, and its saves are read from that path.
- One save, by the part of the step that leads up to it. That serves a save at the member's own time,
  and any other if the method has no interpolant. Either way saves never change the path.
- A review of the events, which fires one.

All kinds run the same code, which lets members that are at different stages run side by side. Times
are those of the `Breakpoints`, which rise.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..backend import Count, Entry, Flag, Scalar, Table, Vector, is_finite, select, when_any
from ..backend.jaxprs.staging import without_derivatives
from ..methods.dense_output import DenseOutput
from ..noise import Interpolant, Memory
from .breakpoints import Breakpoints
from .control import AdaptiveSteps, Controller, StepProposal, limited_after_jump
from .error_test import StepStats, speed_of, tangent_tested, tested, with_floors, with_seeds
from .monitors import MeshMonitor
from .roots.bracketing import time_tolerance
from .roots.finder import RootFinder, RootState
from .roots.modes import Cut
from .roots.search import Root, Segment
from .saver import Saver, SaveState
from .scales import ScaledStep, Scales, after_trial
from .scheme import Estimates, Scheme
from .status import Status
from .stiffness import ProofOfStiffness, SignsOfStiffness

# Without an interpolant, a step is tried again until its root is within this share of its end.
NEAR_THE_END = 1e-4
# A step that passes over a narrow feature is cut to this share of its length.
PULSE_RATIO = 0.3


class IntegratorState(NamedTuple):
    """The state of one member's loop between two iterations.

    Attributes:
        memory: What the noise remembers.
        lost: In float32, what rounding has taken from `y`.
        point: The last breakpoint that it has reached.
        ideal: The length that would have suited the last accepted step.
        scales: The sizes that set the components' floors, if `atol` does not.
    """

    t: Scalar
    y: Vector
    memory: Memory
    lost: Vector | None
    point: Count
    steps: Count
    status: Count
    proposal: StepProposal
    ideal: Scalar
    scales: Scales | None
    saves: SaveState
    roots: RootState | None
    stiffness: SignsOfStiffness | ProofOfStiffness | None
    monitor: MeshMonitor | None


class Trial(NamedTuple):
    """The result of trying the first `part` of a step, or of a reset, which ends at `y`.

    Attributes:
        path: The way there: the method's dense output, or else a curve in which to search.
    """

    y: Vector
    memory: Memory
    lost: Vector | None
    part: Scalar
    path: Interpolant | None
    estimates: Estimates | None


class Verdict(NamedTuple):
    """What is decided from a trial. None of it has a derivative.

    Attributes:
        is_used: Whether it has a value, and if it is a step, has passed all tests.
        fault: The status that its failure would give.
        steps_over: Whether it has passed over a narrow feature.
        amplitude: The size of its noise, on a mesh.
    """

    is_used: Flag
    is_step: Flag
    is_saving: Flag
    stats: StepStats
    fault: Count
    steps_over: Flag
    amplitude: Vector | None
    root: Root | None = None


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
    controller: Controller
    saver: Saver
    roots: RootFinder | None
    normals: Callable[[Count], Array]
    bridge: Callable[[Count], Array] | None
    recorded_steps: int = 0

    @property
    def tables(self) -> list[Table]:
        """Those of the saves, of any events' times, and of any steps' ends."""
        lengths = sum(self.scheme.event_capacities), self.recorded_steps
        return [self.saver.table, *(Table(x) for x in lengths if x)]

    @property
    def finds_roots(self) -> bool:
        return self.roots is not None and self.roots.has_roots

    def init(
        self, undosed: Vector, memory: Memory, monitor: MeshMonitor | None, is_wanted: Flag
    ) -> IntegratorState:
        scheme, zero, t = self.scheme, jnp.int32(0), self.breakpoints.time(0)
        y = self.breakpoints.arrived(scheme, self.args, zero, undosed)
        scales, allowed = Scales.first(y) if self.may_restart else None, self.controller.first()
        if self._limits_after_jumps:
            slope = self.breakpoints.slope(scheme, self.args, zero, t, y)
            allowed = limited_after_jump(allowed, self._speed(scales, slope, y))
        status = jnp.where(is_finite(y), Status.OK, Status.NOT_FINITE)
        status = jnp.where(is_wanted & self.breakpoints.mesh.valid, status, Status.INVALID_INPUT)
        return IntegratorState(
            t, y, memory, jnp.zeros_like(y) if scheme.structure.is_single else None, zero, zero,
            status.astype(jnp.int32), self._propose(zero, t, allowed, jnp.array(False)),
            self.controller.shortest(t), scales, self.saver.init(t),
            self.roots and self.roots.init(t, undosed, y), self._first_stiffness(t), monitor,
        )  # fmt: skip

    def is_going(self, state: IntegratorState) -> Flag:
        goes_on = (state.point < self.breakpoints.last) | self.saver.has_more(state.saves)
        if state.roots is not None and state.roots.events is not None:
            goes_on = state.roots.must_review | (goes_on & ~state.roots.events.has_stopped)
        if state.scales is not None:
            goes_on &= ~state.scales.is_refuted
        return (state.status == Status.OK) & goes_on

    def attempt(self, state: IntegratorState) -> tuple[Trial, Verdict]:
        is_going, (_, length) = self.is_going(state), self._end_and_length(state)
        reviews = jnp.array(False) if state.roots is None else state.roots.must_review
        is_saving, offset = self.saver.next_save(state.saves, state.point, state.t, length)
        is_saving, is_step = is_going & is_saving & ~reviews, is_going & ~(is_saving | reviews)
        part = jnp.where(reviews, 0, jnp.where(is_saving, offset, length))
        scheme = with_floors(self._locked(state), self._scaled_step(state))
        trial, verdict = self._attempt_step(scheme, state, part, is_step)
        verdict = verdict._replace(is_used=verdict.is_used & is_going, is_saving=is_saving)
        if self.roots is None or state.roots is None:
            return trial, verdict
        if trial.path is None:
            line = self._segment(state, DenseOutput(state.y, trial.y - state.y, []))
            trial = trial._replace(path=self.roots.curve(scheme, line, trial.y))
        verdict = without_derivatives(
            functools.partial(self._search, scheme, state, trial, verdict)
        )
        if state.roots.events is None:
            return trial, verdict
        reset = self.roots.reset(state.roots, state.t, state.y)
        is_used = jnp.where(reviews, is_going & is_finite(reset), verdict.is_used)
        return trial._replace(y=jnp.where(reviews, reset, trial.y)), verdict._replace(
            is_used=is_used
        )

    def commit(
        self, state: IntegratorState, trial: Trial, verdict: Verdict
    ) -> tuple[IntegratorState, list[Entry]]:
        passes, (end, length) = verdict.is_step & verdict.is_used, self._end_and_length(state)
        y, arrives, limit, aim = trial.y, state.proposal.hits_breakpoint, end, None
        if (root := verdict.root) is not None:
            assert self.roots is not None and state.roots is not None and trial.path is not None
            is_cut, resolution = passes & root.is_early, time_tolerance(state.t, length)
            reach, at_root = self.roots.located(
                state.roots, self._segment(state, trial.path), root, is_cut
            )
            early = state.t + reach
            end = jnp.where(is_cut, early - lax.stop_gradient(jnp.maximum(early - end, 0)), end)
            y, arrives = (
                select(is_cut, self._with_hidden_seeds(state, at_root, trial), y),
                arrives & ~is_cut,
            )
            # A save at the time of an event, as far as that is known, comes after it.
            limit = end - jnp.where(root.has_event, 4 * resolution, 0)
            if not self.saver.is_dense:
                is_inside = (root.reach > 64 * resolution) & (
                    root.reach < (1 - NEAR_THE_END) * length
                )
                aim, passes = (
                    jnp.where(is_cut & is_inside, reach, 0),
                    passes & ~(is_cut & is_inside),
                )
        saves, entry, waits, fails = self.saver.commit(
            state.saves, state.point, state.t, jnp.where(arrives, np.inf, limit), passes,
            verdict.is_saving, verdict.is_used, self.saver.source(state.y, trial.y, trial.path, state.t, trial.part, verdict.is_saving, verdict.is_used),
        )  # fmt: skip
        moves, rejected = passes & ~waits, (verdict.is_step & ~verdict.is_used) | fails
        new = self._advance(state, trial, verdict, end, y, moves, moves & arrives)._replace(
            saves=saves
        )
        new, entries, has_jumped = self._fire(state, new, trial, verdict, y, moves)
        new = self._update_controller(state, new, verdict, y, moves, rejected, has_jumped)
        if aim is not None:
            aim = aim * (1 + NEAR_THE_END / 2)
            aim += lax.stop_gradient((state.t + aim) - state.t - aim)
            aimed = state.proposal._replace(length=aim, hits_breakpoint=jnp.array(False))
            new = new._replace(proposal=select(aim > 0, aimed, new.proposal))
        if self.recorded_steps:
            is_kept = (new.steps > state.steps) & (state.steps < self.recorded_steps)
            entries.append(
                Entry(state.steps, state.steps + is_kept, self.breakpoints.problem_time(end))
            )
        return new, [entry, *entries]

    @property
    def may_restart(self) -> bool:
        return self.scheme.tolerance is not None and self.scheme.tolerance.atol is None

    def restart(
        self, first: IntegratorState, last: IntegratorState
    ) -> tuple[IntegratorState, Flag]:
        """The start of a new pass, if the one that is over at `last` has had the wrong floors."""
        assert last.scales is not None and self.scheme.tolerance is not None
        is_over, is_ok = ~self.is_going(last), last.status == Status.OK
        has_failed = (last.status == Status.NOT_FINITE) | (last.status == Status.STEP_TOO_SMALL)
        scales, is_needed = last.scales.for_next_pass(self.scheme.tolerance.rtol, is_ok, has_failed)
        is_needed &= is_over
        return select(is_needed, first._replace(scales=scales), last), is_needed

    def probed(self, state: IntegratorState) -> PyTree:
        if self.scheme.tolerance is None:
            return ()
        aim = state.proposal.length if self.finds_roots and not self.saver.is_dense else None
        return state.t, state.y, aim, state.roots and state.roots.triggered

    def overrule(
        self,
        state: IntegratorState,
        trial: Trial,
        verdict: Verdict,
        of_state: IntegratorState,
        of_trial: Trial,
    ) -> Verdict:
        """The verdict, once the error and the stiffness of a tangent count too."""
        assert of_trial.estimates is not None
        scheme, stats = with_floors(self.scheme, self._scaled_step(state)), verdict.stats
        own = tangent_tested(
            scheme, (state.y, trial.y), (of_state.y, of_trial.y), of_trial.estimates
        )
        # A derivative that is singular is no reason for the member to fail.
        counts = verdict.is_step & self.controller.can_shorten(state.t, state.proposal)
        ratio = jnp.where(counts & (own.error_ratio >= 0), own.error_ratio, 0)
        stats = stats._replace(
            error_ratio=jnp.maximum(stats.error_ratio, ratio),
            looks_stiff=stats.looks_stiff | (counts & (own.error_ratio >= 0) & own.looks_stiff),
        )
        return verdict._replace(is_used=verdict.is_used & (ratio <= 1), stats=stats)

    def _attempt_step(
        self, scheme: Scheme, state: IntegratorState, part: Scalar, is_step: Flag
    ) -> tuple[Trial, Verdict]:
        z, memory = scheme.variate(state.memory, self.normals(state.steps))
        bridge, sign = None, self.breakpoints.sign
        if self.bridge is not None:  # A whole step does not depend on it.
            draw = functools.partial(self.bridge, state.steps)
            bridge = when_any(~is_step, draw, jnp.zeros_like(jax.eval_shape(draw)))
        start, size = self.breakpoints.problem_time(state.t), sign * self._end_and_length(state)[1]
        step, scaled = self.breakpoints.step(state.point, start, size), self._scaled_step(state)
        outcome = scheme.advance(
            self.args, step, state.y, z, sign * part, bridge, self.saver.is_dense
        )
        flow, y, lost = outcome.flow, outcome.y, None
        if state.lost is not None:
            y, lost = scheme.compensated(
                self.args, step, state.y, z, outcome, state.lost, state.memory
            )
        if scaled is not None and scheme.positive:
            y = with_seeds(scaled, state.y, y, flow.y)
        stats = without_derivatives(lambda: tested(scheme, scaled, state.y, outcome, is_step))
        has_value = is_finite(y) & ~jnp.isnan(stats.error_ratio)
        is_sound = has_value & ~flow.rootless
        fault = jnp.where(has_value, Status.STEP_TOO_SMALL, Status.NOT_FINITE)
        stats = stats._replace(
            error_ratio=jnp.where(is_sound, stats.error_ratio, jnp.inf),
            looks_stiff=~has_value | stats.looks_stiff,
        )
        estimates = None if scheme.tolerance is None else Estimates(flow.errors, outcome.amplitude)
        return Trial(y, memory, lost, part, outcome.path, estimates), Verdict(
            is_used=is_sound & (~is_step | (stats.error_ratio <= 1)),
            is_step=is_step,
            is_saving=~is_step,
            stats=stats,
            fault=jnp.where(flow.rootless, Status.NO_ROOT, fault).astype(jnp.int32),
            steps_over=jnp.array(False),
            amplitude=state.monitor and lax.stop_gradient(outcome.amplitude),
        )

    def _search(
        self, scheme: Scheme, state: IntegratorState, trial: Trial, verdict: Verdict
    ) -> Verdict:
        """The verdict with the path's first root, or with a narrow feature that it has missed."""
        assert self.roots is not None and state.roots is not None and trial.path is not None
        segment, is_wanted = self._segment(state, trial.path), verdict.is_step & verdict.is_used
        may_retry = is_wanted & self.controller.can_shorten(state.t, state.proposal)
        steps_over = self.roots.steps_over(
            state.roots, scheme, segment, self.controller.span, may_retry
        )
        verdict = verdict._replace(is_used=verdict.is_used & ~steps_over, steps_over=steps_over)
        if not self.roots.has_roots:
            return verdict
        root = self.roots.first_root(state.roots, segment, is_wanted & ~steps_over)
        has_failed = is_wanted & jnp.isnan(root.events.bracket.far).any()
        return verdict._replace(
            is_used=verdict.is_used & ~has_failed,
            stats=verdict.stats._replace(
                error_ratio=jnp.where(has_failed, np.inf, verdict.stats.error_ratio)
            ),
            fault=jnp.where(has_failed, jnp.int32(Status.NOT_FINITE), verdict.fault),
            root=root,
        )

    def _advance(
        self,
        state: IntegratorState,
        trial: Trial,
        verdict: Verdict,
        end: Scalar,
        y: Vector,
        moves: Flag,
        arrives: Flag,
    ) -> IntegratorState:
        """The state at `end` and `y` if the member `moves`, after any doses if it `arrives`."""
        breakpoints, point = self.breakpoints, state.point + arrives
        counts = moves & breakpoints.has_length(state.point)
        # Only a trial that ends where the member moves to knows what rounding has lost.
        lost = None if trial.lost is None else jnp.where(y == trial.y, trial.lost, 0)
        if self.roots is not None and state.roots is not None and (root := verdict.root):
            may_tie = moves & (root.is_early | (arrives & (point < breakpoints.last)))
            y = self.roots.with_ties(state.roots, root, (state.point, point), end, y, may_tie)
        dosed = select(arrives, breakpoints.arrived(self.scheme, self.args, point, y), y)
        times = breakpoints.problem_time(state.t), breakpoints.problem_time(end), end
        return state._replace(
            t=jnp.where(moves, end, state.t),
            y=select(moves, dosed, state.y),
            memory=select(counts, trial.memory, state.memory),
            lost=select(moves, lost, state.lost),
            point=point,
            steps=state.steps + counts,
            monitor=state.monitor
            and state.monitor.after(
                self.scheme,
                self.args,
                times,
                (state.y, y),
                verdict.amplitude,
                counts | verdict.is_step & ~verdict.is_used,
            ),
        )

    def _fire(
        self,
        old: IntegratorState,
        new: IntegratorState,
        trial: Trial,
        verdict: Verdict,
        y: Vector,
        moves: Flag,
    ) -> tuple[IntegratorState, list[Entry], Flag]:
        """`new` after any review or cut, the events' entries, and whether its slope may have jumped.

        `y` is the state before any dose.
        """
        arrives, finder, root = new.point > old.point, self.roots, verdict.root
        if finder is None or old.roots is None or root is None or trial.path is None:
            return new, [], arrives
        reviews = self.is_going(old) & old.roots.must_review
        fires, segment = reviews & verdict.is_used, self._segment(old, trial.path)
        roots, entries = finder.reviewed(old.roots, old.t, (old.y, trial.y), fires)
        roots = finder.advanced(
            roots, root, segment, moves, arrives & (self.breakpoints.boluses is not None)
        )
        new = new._replace(y=select(fires, trial.y, new.y))
        has_jumped = arrives | fires | (moves & root.is_early)
        moment = functools.partial(self.breakpoints.moment, self.scheme)
        cut = Cut(
            root.crossed & moves, jnp.where(moves, root.reach, 0), self._natural_length(old),
            moment(old.point, new.t, select(moves, y, old.y)), moment(new.point, new.t, new.y),
            moment(old.point, segment.end, trial.y), has_jumped,
        )  # fmt: skip
        roots = finder.turned(
            roots, new.point, cut, moves | fires, functools.partial(self._speed, old.scales)
        )
        roots = finder.unlocked(
            roots, verdict.stats.error_ratio, verdict.is_step & ~verdict.is_used, moves
        )
        status = jnp.where((new.status == Status.OK) & roots.chatters, Status.CHATTER, new.status)
        status = jnp.where(reviews & ~fires, Status.NOT_FINITE, status).astype(np.int32)
        return new._replace(roots=roots, status=status), entries, has_jumped

    def _update_controller(
        self,
        old: IntegratorState,
        new: IntegratorState,
        verdict: Verdict,
        y: Vector,
        moves: Flag,
        rejected: Flag,
        has_jumped: Flag,
    ) -> IntegratorState:
        """`new` with its next step proposed, or with a status that says why there is none."""
        controller, stats, tried = self.controller, verdict.stats, lax.stop_gradient(old.proposal)
        ideal, allowed = controller.adapt(
            tried, stats.error_ratio, self.scheme.error_power, old.ideal
        )
        shorter = jnp.where(verdict.steps_over, PULSE_RATIO * tried.length, ideal)
        allowed = jnp.where(moves, allowed, jnp.where(rejected, shorter, tried.allowed))
        if old.scales is not None and stats.scales is not None:
            new = new._replace(scales=after_trial(old.scales, stats.scales, moves, rejected))
        if self._limits_after_jumps and (self.breakpoints.last > 1 or self.finds_roots):

            def limited() -> Scalar:
                sides = old._replace(y=select(moves, y, old.y)), new
                before, after = (
                    self.breakpoints.slope(self._locked(x), self.args, x.point, new.t, x.y)
                    for x in sides
                )
                return limited_after_jump(allowed, self._speed(new.scales, after - before, new.y))

            allowed = without_derivatives(lambda: when_any(has_jumped, limited, allowed))
        proposal = self._propose(new.point, new.t, allowed, rejected)
        is_stuck = rejected & ~controller.can_shorten(old.t, tried) & ~self._retries_unlocked(new)
        new = new._replace(
            proposal=select(moves | rejected | has_jumped, proposal, old.proposal),
            ideal=jnp.where(moves, ideal, old.ideal),
            stiffness=old.stiffness and old.stiffness.after(stats, moves, rejected),
            status=jnp.where(is_stuck, verdict.fault, new.status),
        )
        is_spent = self._is_spent(new) & self.is_going(new) & self.breakpoints.has_length(new.point)
        return new._replace(status=jnp.where(is_spent, jnp.int32(Status.OUT_OF_STEPS), new.status))

    def _retries_unlocked(self, state: IntegratorState) -> Flag:
        has_switches = self.roots is not None and bool(self.roots.field.switches.all)
        return state.roots.modes.is_unlocked if state.roots and has_switches else jnp.array(False)

    def _is_spent(self, state: IntegratorState) -> Flag:
        """Whether the member has no steps left, or should leave them to the stiff method."""
        timed = (
            0
            if state.roots is None
            else jnp.minimum(state.roots.modes.timed, self.controller.max_timed)
        )
        is_spent = state.steps >= self.controller.max_steps + timed
        if state.stiffness is not None:
            left = self.breakpoints.time(self.breakpoints.last) - state.t
            # After a rejection, the next trial is shorter than the steps to come.
            is_spent |= state.stiffness.gives_up(
                state.steps, left, jnp.maximum(state.proposal.allowed, state.ideal)
            )
        return is_spent if state.roots is None else is_spent & ~state.roots.must_review

    def _first_stiffness(self, t: Scalar) -> SignsOfStiffness | ProofOfStiffness | None:
        if not (self.scheme.detects_stiffness and isinstance(self.controller, AdaptiveSteps)):
            return None
        if not self.scheme.method.is_implicit:
            return SignsOfStiffness(jnp.int32(0))
        return ProofOfStiffness(
            jnp.where(self.controller.is_last_resort, np.inf, jnp.zeros_like(t))
        )

    def _with_hidden_seeds(self, state: IntegratorState, y: Vector, trial: Trial) -> Vector:
        """`y` inside a step, with no zero in a component that is hidden under its floor."""
        if state.scales is None or not self.scheme.positive:
            return y
        return jnp.where((y == 0) & state.scales.is_hidden, jnp.minimum(trial.y, state.y), y)

    def _scaled_step(self, state: IntegratorState) -> ScaledStep | None:
        if state.scales is None or self.scheme.tolerance is None:
            return None
        t, y, length = lax.stop_gradient((state.t, state.y, state.proposal.length))

        def rate(shift: Scalar, y: Vector) -> Vector:
            return self.breakpoints.slope(
                self._locked(state), self.args, state.point, t + length + shift, y
            )

        elapsed = t + length - lax.stop_gradient(self.breakpoints.time(state.point))
        clock, is_shortest = (
            abs(self.breakpoints.problem_time(t)),
            length < 64 * self.controller.shortest(t),
        )
        return ScaledStep(
            state.scales, self.scheme.tolerance, y, length, rate, elapsed, clock, is_shortest
        )

    def _locked(self, state: IntegratorState) -> Scheme:
        if self.roots is None or state.roots is None:
            return self.scheme
        return self.roots.field.scheme_at(state.roots.modes, state.point)

    def _segment(self, state: IntegratorState, path: Interpolant) -> Segment:
        return Segment(state.point, state.t, *self._end_and_length(state), path)

    def _end_and_length(self, state: IntegratorState) -> tuple[Scalar, Scalar]:
        """The end time and the length of the proposed step.

        Only a step that hits a breakpoint or aims at a root has a derivative in its length.
        """
        stop, (length, hits, *_) = self.breakpoints.time(state.point + 1), state.proposal
        return jnp.where(hits, stop, state.t + length), jnp.where(hits, stop - state.t, length)

    def _natural_length(self, state: IntegratorState) -> Scalar:
        """The length of the proposed step, had it not been aimed at a root."""
        return jnp.minimum(
            state.proposal.allowed,
            self.breakpoints.time(state.point + 1) - self.breakpoints.time(state.point),
        )

    def _propose(self, point: Count, t: Scalar, allowed: Scalar, is_retry: Flag) -> StepProposal:
        t, left, allowed = lax.stop_gradient((t, self.breakpoints.time(point + 1) - t, allowed))
        return self.controller.propose(t, left, allowed, is_retry)

    @property
    def _limits_after_jumps(self) -> bool:
        return self.scheme.method.is_implicit and self.scheme.tolerance is not None

    def _speed(self, scales: Scales | None, slope: Vector, y: Vector) -> Scalar:
        return speed_of(self.scheme.tolerance, scales, self.controller.span, slope, y)
