"""The walk to a tolerance of a member with switches, events or pulses.

A step is taken with every switch held, so it is smooth, and its whole length is tested. Its path is
then searched, and the member moves along it as far as the first crossing.
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend import Count, Entry, Flag, Scalar, Vector, only_where, select, when_any
from ..backend.derivatives.singular import with_unknown_slope
from ..backend.jaxprs.staging import without_derivatives
from ..methods.dense_output import DenseOutput, hermite
from ..noise import Interpolant, Memory
from ..switching.pulses import hides_pulse, pulse_makers
from ..switching.switches import Moment
from .control import Control
from .hold import Cut, Hold, Holder
from .path_search import PathSearch
from .scheme import Scheme
from .status import Status
from .ties import missed_change, turning
from .walk_state import Trial, Verdict, WalkState
from .walk_with_events import EventWalker

# Without an interpolant, a step is tried again until its crossing is within this share of an end.
NEAR_AN_END = 1e-3
# A step that hides a pulse is cut to this share of its length, down to this share of the span.
PULSE_RATIO, NARROWEST_PULSE = 0.3, 1e-9
# A held field has gone wild if its step errs by this many tolerances.
WILD = 1e4
# A member gives up once it has chattered to this score, at a pace that would take this many times
# the steps that it has left.
LONG_CHATTER, HOPELESS = 8000, 1000


@dataclass(frozen=True)
class SwitchWalker(EventWalker):
    """One member's adaptive loop, which ends each step at its first switch or event."""

    control: Control
    holder: Holder

    @property
    def polishes(self) -> bool:
        """Whether the times of crossings get their derivatives, which only a trace can ask for."""
        return not self.warns

    @property
    def finds_roots(self) -> bool:
        return self._searches

    def begin(self, y: Vector, memory: Memory, is_wanted: Flag) -> WalkState:
        state, holder = super().begin(y, memory, is_wanted), self.holder
        crossed, exits = (jnp.zeros(x, bool) for x in (len(holder.switches.owners), 2))
        return state._replace(
            hold=holder.begin(holder.moment(state.point, state.t, state.y)),
            cut=Cut(
                jnp.zeros_like(state.t), jnp.array(False), crossed, exits if holder.slider else None
            ),
        )

    def attempt(self, state: WalkState) -> tuple[Trial, Verdict]:
        reviews = self._reviews(state)
        is_saving = self._is_saving(state) & ~reviews
        is_whole, part = ~(is_saving | reviews), jnp.where(reviews, 0, self._part(state, is_saving))
        trial, verdict = self._tried(state, part, is_saving, is_whole)
        if self._searches and trial.path is None:
            trial = trial._replace(curve=self._curve(state, trial))
        if self.tracker is not None:
            slope = lax.stop_gradient(self._held_slope(state, state.t, state.y))
            trial, verdict = self._with_readings(state, trial, verdict, slope)
            if self._limits_after_jumps:
                change = self._slope(state.point, state.t, trial.y) - slope
                verdict = verdict._replace(speed=self._speed(state.scales, change, trial.y))
        return trial, without_derivatives(lambda: self._searched(state, trial, verdict, is_whole))

    def settle(
        self, state: WalkState, trial: Trial, verdict: Verdict
    ) -> tuple[WalkState, list[Entry]]:
        is_going, is_saved = self.is_going(state), self._is_saved(state, verdict)
        reviews = is_going & self._reviews(state)
        is_accepted = verdict.is_used & ~(verdict.is_saving | reviews)
        is_refused = is_going & ~(is_saved | is_accepted | reviews)

        state = self._judged(state, trial, verdict, is_accepted, is_refused)
        state = self._with_cut(state, trial, verdict, is_accepted)
        state, fired = self._reviewed(state, trial, verdict, reviews)
        state = state._replace(next_dt=self._next_dt(state, verdict, is_refused, reviews))
        end, limit, lands = self._pending_step(state, *_cut(state)[:2])
        state, entry, waits = self._saved(state, trial, verdict, is_saved, is_accepted, limit)
        moves = state.has_pending_step & ~waits
        if not self.holder.switches.all:
            state = self._moved(state, trial, end, moves, moves & lands)
        else:
            state = self._with_ties(state, end, moves, lands)
            moved = self._moved(state, trial, end, moves, moves & lands)
            state = self._turned(state, moved, moves, moves & lands | reviews)
            state = self._loosened(state, verdict, is_refused, moves)
        return self._planned(state, moves | is_refused | reviews, is_refused), [entry, *fired]

    @property
    def _searches(self) -> bool:
        return bool(self.scheme.events or self.holder.switches.all)

    def _scheme_at(self, state: WalkState) -> Scheme:
        return self.holder.held_scheme(_hold(state), state.point)

    def _held_slope(self, state: WalkState, t: Scalar, y: Vector) -> Vector:
        return self._slope_of(self._scheme_at(state), state.point, t, y)

    def _curve(self, state: WalkState, trial: Trial) -> Interpolant:
        """A cubic Hermite interpolant of the trial, for a method without dense output.

        A method of first order gets a line, since its ends are too rough for more.
        """
        if self.scheme.method.order == 1:
            return DenseOutput(state.y, trial.y - state.y, [])
        ends = (state.t, state.y), (state.t + trial.part, trial.y)
        first, last = (self._held_slope(state, t, y) * trial.part for t, y in ends)
        return hermite(state.y, trial.y - state.y, first, last)

    def _path_search(self, state: WalkState, trial: Trial) -> PathSearch:
        path, (end, length) = trial.path or trial.curve, self._end_and_length(state)
        assert path is not None
        return PathSearch(self.holder, state, path, length, end)

    def _searched(
        self, state: WalkState, trial: Trial, verdict: Verdict, is_whole: Flag
    ) -> Verdict:
        """The verdict with the path's first crossing, or with a step size at which to retry."""
        (end, length), aim = self._end_and_length(state), jnp.zeros_like(state.t)
        may_retry = is_whole & verdict.is_used & self.control.can_shorten(state.t, state.pace)
        if pulse_makers(switches := self.holder.switches):
            times = self.course.problem_time(state.t), self.course.problem_time(end)
            is_hidden = hides_pulse(switches, _hold(state).outcomes, *times, state.y)
            is_hidden &= may_retry & (length > NARROWEST_PULSE * self.control.span)
            aim = jnp.where(is_hidden, PULSE_RATIO * length, aim)
        if not self._searches:
            return verdict._replace(is_used=verdict.is_used & (aim == 0), aim=aim)
        is_wanted = is_whole & verdict.is_used & (aim == 0)
        finding = self._path_search(state, trial).finding(
            verdict.readings, is_wanted, self.polishes
        )
        if trial.path is None:
            reach = finding.cut.reach
            is_inside = (reach > NEAR_AN_END * length) & (reach < (1 - NEAR_AN_END) * length)
            aim = jnp.where(is_wanted & may_retry & is_inside, reach * (1 + NEAR_AN_END / 2), aim)
        has_failed = is_wanted & jnp.isnan(finding.bracket.far).any()
        return verdict._replace(
            is_used=verdict.is_used & (aim == 0) & ~has_failed,
            error_ratio=jnp.where(has_failed, jnp.inf, verdict.error_ratio),
            fault=jnp.where(has_failed, jnp.int32(Status.NOT_FINITE), verdict.fault),
            aim=aim,
            finding=finding,
        )

    def _with_cut(
        self, state: WalkState, trial: Trial, verdict: Verdict, is_accepted: Flag
    ) -> WalkState:
        if (finding := verdict.finding) is None:
            return state
        is_cut, event_state = is_accepted & finding.cut.is_early, state.event_state
        reach, y = self._path_search(state, trial).cut_at(finding, is_cut)
        if event_state is not None and verdict.readings is not None:
            search = event_state.search._replace(
                bracket=finding.bracket, scales=finding.sizes, rates=verdict.readings.rates
            )
            event_state = event_state._replace(
                search=select(is_accepted, search, event_state.search)
            )
        cut = select(is_accepted, finding.cut._replace(reach=reach), state.cut)
        return state._replace(
            pending_y=select(is_cut, y, state.pending_y), cut=cut, event_state=event_state
        )

    def _next_dt(
        self, state: WalkState, verdict: Verdict, is_refused: Flag, reviews: Flag
    ) -> Scalar:
        assert verdict.aim is not None
        next_dt = jnp.where(is_refused & (verdict.aim > 0), verdict.aim, state.next_dt)
        if verdict.speed is None:
            return next_dt
        return jnp.where(reviews, self.control.limit_after_jump(next_dt, verdict.speed), next_dt)

    def _with_ties(self, state: WalkState, end: Scalar, moves: Flag, lands: Flag) -> WalkState:
        """The state with its pending end's tangent corrected for coinciding switches.

        That adds the derivative in the times of switches that turn along with the one that is met.
        """
        switches, hold, y = self.holder.switches, _hold(state), state.pending_y
        if not (self.polishes and switches.in_field) or y is None:
            return state
        after = self.holder.moment(state.point + lands, end, y)
        turns = turning(switches, hold.outcomes, lax.stop_gradient(after))
        turns &= ~self.holder.unwatched(hold)
        is_alone = (turns.sum() == 1) & (turns == _cut(state).crossed).all()
        if self.tracker is not None and state.event_state is not None:
            is_alone &= ~self.tracker.has_found(state.event_state)
        is_inside = lands & (state.point + 1 < self.course.last)
        is_tied = moves & (is_inside | _cut(state).is_early) & turns.any() & ~is_alone

        def change() -> Vector:
            slope = without_derivatives(lambda: self.course.sign * self._held_slope(state, end, y))
            return missed_change(switches, hold.outcomes, turns, after, slope)

        guarded = functools.partial(only_where, is_tied, change)
        return state._replace(pending_y=y + when_any(is_tied, guarded, jnp.zeros_like(y)))

    def _turned(
        self, state: WalkState, moved: WalkState, moves: Flag, has_jumped: Flag
    ) -> WalkState:
        """`moved` with its switches set to their outcomes for the next step.

        If its state or clock `has_jumped`, no old outcome stays held.
        """
        holder, old, cut = self.holder, _hold(state), lax.stop_gradient(_cut(state))
        at, is_cut = holder.moment(moved.point, moved.t, moved.y), moves & cut.is_early
        new = holder.refreshed(old, at, is_cut | has_jumped)

        def at_cut() -> tuple[Hold, Scalar]:
            slid = holder.slid(old, new, cut, moved.point, at) if holder.slider else new
            return slid, self._speed(moved.scales, holder.jump(old, new, at), at.y)

        otherwise = new, jnp.zeros_like(moved.t)
        new, speed = when_any(is_cut, functools.partial(without_derivatives, at_cut), otherwise)
        counted = holder.counted(old, new, cut, state.pace.length, speed * state.pace.length)
        next_dt = (
            self.control.limit_after_jump(moved.next_dt, speed)
            if self._limits_after_jumps
            else moved.next_dt
        )
        moved = moved._replace(hold=select(moves, counted, new), next_dt=next_dt)
        return self._with_chatter(moved, at, moves)

    def _with_chatter(self, state: WalkState, at: Moment, moves: Flag) -> WalkState:
        """The state with its derivative in a switch's place made NaN, if it chatters there.

        Steps that chatter know nothing of how the switch's place moves the state.
        """
        switches, hold = self.holder.switches, _hold(state)
        numbers = [i for i in switches.in_field if switches.all[i].is_of_state]
        if not (self.polishes and numbers):
            return state
        chatters = moves & hold.chatters
        margins = only_where(chatters, lambda: switches.margins(at, hold.outcomes, numbers).sum())
        return state._replace(y=state.y + with_unknown_slope(chatters, margins))

    def _loosened(
        self, state: WalkState, verdict: Verdict, is_refused: Flag, moves: Flag
    ) -> WalkState:
        """The state with all switches free for the next trial, if this one erred wildly.

        A held field may have no value past a switch.
        """
        hold = _hold(state)
        is_wild = ~(verdict.error_ratio < WILD) & ~hold.is_loose
        is_wild &= True if hold.slide is None else ~hold.slide.is_on
        is_loose = jnp.where(is_refused, is_wild, hold.is_loose & ~moves)
        return state._replace(hold=hold._replace(is_loose=is_loose))

    def _steps_left(self, state: WalkState) -> Count:
        return super()._steps_left(state) + jnp.minimum(_hold(state).timed, self.control.most_timed)

    def _planned(self, state: WalkState, is_new: Flag, is_retry: Flag) -> WalkState:
        state, hold = super()._planned(state, is_new, is_retry), _hold(state)
        if not any(x.is_of_state for x in self.holder.switches.all):
            return state
        steps, left = self._steps_left(state), self.course.time(self.course.last) - state.t
        reach = HOPELESS * steps.astype(left.dtype) * jnp.maximum(state.ideal, state.pace.allowed)
        is_hopeless = (state.status == Status.OK) & (hold.chatter > LONG_CHATTER) & (left > reach)
        is_spent = (state.status == Status.OUT_OF_STEPS) & (steps <= 0) & hold.chatters
        status = jnp.where(is_hopeless | is_spent, np.int32(Status.CHATTER), state.status)
        return state._replace(status=status)


def _hold(state: WalkState) -> Hold:
    assert state.hold is not None
    return state.hold


def _cut(state: WalkState) -> Cut:
    assert state.cut is not None
    return state.cut
