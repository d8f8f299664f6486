"""All that can end a member's step before its planned end, behind one interface.

A step is taken with every switch locked, so it is smooth, and its whole length is tested. Its path
is then searched, and the member moves along it as far as the first root. An event ends its step, so
no error estimate or noise ever spans a reset.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend import Count, Entry, Flag, Scalar, Vector, only_where, select, when_any
from ...backend.jaxprs.staging import without_derivatives
from ...methods.dense_output import hermite
from ...model.events import Trigger, next_to_fire
from ...noise import Interpolant
from ...switching.ties import missed_change, turning
from ..breakpoints import Advance, Position
from ..error_test import StepStats
from ..scheme import Scheme
from ..status import Status
from .bracketing import time_tolerance
from .events import EventLogic, EventState, firing_entry
from .modes import Cut, LockedField, ModeState, Speed
from .narrow import steps_over
from .search import PathSearch, Root, Segment

# Without an interpolant, a step is tried again until its root is within this share of its end.
NEAR_THE_END = 1e-5
# A locked field has gone wild if its step errs by this many tolerances.
WILD = 1e4


class RootState(NamedTuple):
    """The state of a member's switches and events.

    Attributes:
        triggered: For each event, the state in which it was last set off, if any reads that.
    """

    modes: ModeState
    events: EventState | None
    triggered: Float[Array, "events size"] | None

    @property
    def must_review(self) -> Flag:
        return jnp.array(False) if self.events is None else self.events.must_review

    @property
    def chatters(self) -> Flag:
        return self.modes.chatters | (self.events is not None and self.events.chatters)

    def triggered_at(self, y: Vector) -> Array | None:
        if self.triggered is None or self.events is None:
            return None
        return jnp.where(self.events.is_new[:, None], y[None], self.triggered)


@dataclass(frozen=True)
class RootFinder:
    """Finds, locates and fires one member's roots. Only a trace can ask for their derivatives."""

    field: LockedField
    with_derivatives: bool

    @property
    def has_roots(self) -> bool:
        return bool(self.field.scheme.events or self.field.switches.all)

    def init(self, at: Position, undosed: Vector) -> RootState:
        events, values = self.field.scheme.events, self.field.conditions(at.t, undosed)
        has_triggers = any(isinstance(x, Trigger) for x in events)
        return RootState(
            self.field.init(at),
            EventLogic(events).init(lax.stop_gradient(values)) if events else None,
            jnp.zeros((len(events), len(at.y)), at.y.dtype) if has_triggers else None,
        )

    def curve(self, state: RootState, line: Segment) -> Interpolant:
        """A cubic Hermite interpolant in place of a `line`, for a method without dense output.

        A method of first order keeps the line, since its ends are too rough for more.
        """
        point, t, end, length, path, y, _ = line
        if self.field.scheme.method.order == 1:
            return path
        ends = Position(jnp.stack([point] * 2), jnp.stack([t, end]), jnp.stack([path.start, y]))
        first, last = lax.map(functools.partial(self.field.slope, state.modes), ends) * length
        return hermite(path.start, y - path.start, first, last)

    def search(
        self,
        state: RootState,
        scheme: Scheme,
        segment: Segment,
        stats: StepStats,
        is_step: Flag,
        may_retry: Flag,
    ) -> tuple[StepStats, Root | None]:
        """The first root of a trial, and its `stats` should it have missed a feature or met NaN."""
        is_wanted = is_step & stats.is_sound
        misses = steps_over(self.field, state.modes, scheme, segment, is_wanted & may_retry)
        stats = stats._replace(is_sound=stats.is_sound & ~misses, steps_over=misses)
        if not self.has_roots:
            return stats, None
        search = PathSearch(self.field, state.events, state.modes, segment)
        root = search.first_root(is_wanted & ~misses, self.with_derivatives)
        return stats.unless(is_wanted & jnp.isnan(root.events.bracket.far).any()), root

    def cut(
        self, state: RootState, segment: Segment, root: Root, step: Advance, is_dense: bool
    ) -> Advance:
        """The `step` as far as its root, with that one's derivatives."""
        is_cut, t, length = step.passes & root.is_early, segment.t, segment.length
        reach, y = PathSearch(self.field, state.events, state.modes, segment).located(root, is_cut)
        end = t + reach - lax.stop_gradient(jnp.maximum(t + reach - step.end, 0))
        # A save at the time of an event, as far as that is known, comes after it.
        limit = end - jnp.where(root.has_event, 4 * time_tolerance(t, length), 0)
        step = select(is_cut, Advance(step.passes, jnp.array(False), end, y, limit), step)
        if not is_dense:
            is_inside = is_cut & (root.reach > 64 * time_tolerance(t, length))
            is_inside &= root.reach < (1 - NEAR_THE_END) * length
            aim = jnp.where(is_inside, reach * (1 + NEAR_THE_END / 2), 0)
            step = step._replace(passes=step.passes & ~is_inside, aim=aim)
        if self.with_derivatives and self.field.is_locked:
            step = step._replace(y=step.y + self._tied_change(state.modes, segment, root, step))
        return step

    def reset(self, state: RootState, at: Position) -> Vector:
        """The state after the one event that is firing, if any is."""
        assert state.events is not None
        field, after, triggered = self.field, at.y, state.triggered_at(at.y)
        firing = self._ranked(state.events, at).firing
        for index, event in enumerate(field.scheme.events):
            if event.reset is not None:
                then = (
                    triggered[index]
                    if triggered is not None and isinstance(event, Trigger)
                    else None
                )
                reset = functools.partial(field.scheme.reset, event, field.args)
                is_firing, t = firing[index], field.breakpoints.problem_time(at.t)
                after = jnp.where(is_firing, only_where(is_firing, reset, t, at.y, then), after)
        return field.scheme.clamped(after)

    def reviewed(
        self, state: RootState, at: Position, y: Vector, is_wanted: Flag
    ) -> tuple[RootState, list[Entry]]:
        """The state after a review that has taken the member to `y`, and any entry of its time."""
        if (events := state.events) is None:
            return state, []
        scheme, t = self.field.scheme, self.field.breakpoints.problem_time(at.t)

        ranked = self._ranked(events, at)

        def review() -> EventState:
            values = lax.map(functools.partial(self.field.conditions, at.t), jnp.stack([at.y, y]))
            return EventLogic(scheme.events).reviewed(ranked, *values)

        return state._replace(
            events=without_derivatives(lambda: when_any(is_wanted, review, events)),
            triggered=select(is_wanted, state.triggered_at(at.y), state.triggered),
        ), [firing_entry(ranked, scheme.event_capacities, is_wanted, t)]

    def advanced(
        self,
        state: RootState,
        segment: Segment,
        root: Root,
        step: Advance,
        at: Position,
        has_jumped: Flag,
        speed: Speed,
    ) -> RootState:
        """The state for the next step, from `at`, if the last `step` passes or the state jumps."""
        field = self.field
        (point, t, end, length, path, y, allowed) = segment
        (old, events, _) = state
        if events is not None:
            is_dosed = step.hits_breakpoint & (field.breakpoints.boluses is not None)
            inputs = root.events, root.rates, time_tolerance(t, length), is_dosed
            events = select(
                step.passes, EventLogic(field.scheme.events).advanced(events, *inputs), events
            )
        if not field.switches.all:
            return state._replace(events=events)

        def update() -> ModeState:
            before = Position(point, at.t, select(step.passes, step.y, path.start))
            first, second, third = map(field.moment, (before, at, Position(point, end, y)))
            reach, crossed = jnp.where(step.passes, root.reach, 0), root.crossed & step.passes
            cut = Cut(crossed, reach, allowed, first, second, third, has_jumped)
            return field.updated(old, at.point, cut, speed)

        quiet = old._replace(repeats=jnp.where(step.passes, 0, old.repeats))
        is_needed = has_jumped | (step.passes & (old.spells > 0).any())
        modes = without_derivatives(lambda: when_any(is_needed, update, quiet))
        return state._replace(modes=modes, events=events)

    def unlocked(
        self, state: RootState, error_ratio: Scalar, rejected: Flag, moves: Flag
    ) -> RootState:
        """The state with all switches free for the next trial, if this one has erred wildly.

        A locked field may have no value past a switch.
        """
        was = state.modes.is_unlocked
        is_wild = ~(error_ratio < WILD) & self.field.is_locked
        modes = state.modes._replace(is_unlocked=jnp.where(rejected, is_wild & ~was, was & ~moves))
        return state._replace(modes=modes)

    def status(self, state: RootState, otherwise: Count) -> Count:
        logic = EventLogic(self.field.scheme.events)
        if (
            state.events is not None
            and (is_full := logic.has_overflowed(state.events)) is not False
        ):
            otherwise = jnp.where(is_full, Status.QUEUE_FULL, otherwise)
        return jnp.where(state.chatters, Status.CHATTER, otherwise)

    def _ranked(self, state: EventState, at: Position) -> EventState:
        scheme, t = self.field.scheme, self.field.breakpoints.problem_time(at.t)
        if not any(isinstance(x, Trigger) and x.priority for x in scheme.events):
            return state
        inputs = t, scheme.structure.unflatten(at.y), self.field.args
        priorities = without_derivatives(
            lambda: jnp.stack([x.priority_at(*inputs) for x in scheme.events])
        )
        return state._replace(next=next_to_fire(state.pending, priorities, state.counts.sum()))

    def _tied_change(self, state: ModeState, segment: Segment, root: Root, step: Advance) -> Vector:
        """Zeros, with the derivative in the times of switches that turn along with the one met."""
        field, before = self.field, Position(segment.point, step.end, step.y)
        point = segment.point + step.hits_breakpoint.astype(np.int32)
        after = field.moment(before._replace(point=point))
        turns = (
            turning(field.switches, state.modes, after)
            & (state.spells == 0)
            & ~field.sliding(state)
        )
        is_alone = (turns.sum() == 1) & (turns == root.crossed).all() & ~root.has_event
        is_tied = step.passes & turns.any() & ~is_alone
        is_tied &= root.is_early | (step.hits_breakpoint & (point < field.breakpoints.last))

        def missed() -> Vector:
            slope = field.breakpoints.sign * without_derivatives(lambda: field.slope(state, before))
            return missed_change(field.switches, state.modes, turns, after, slope)

        return when_any(
            is_tied, functools.partial(only_where, is_tied, missed), jnp.zeros_like(step.y)
        )
