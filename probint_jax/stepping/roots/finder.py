"""All that can end a member's step before its planned end, behind one interface.

A step is taken with every switch locked, so it is smooth, and its whole length is tested. Its path is
then searched, and the member moves along it as far as the first root. An event ends its step, so no
error estimate or noise ever spans a reset.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...backend import Count, Entry, Flag, Scalar, Vector, only_where, select, when_any
from ...backend.jaxprs.staging import without_derivatives
from ...methods.dense_output import DenseOutput, hermite
from ...model.events import Event, Trigger
from ...model.system import call_user
from ...noise import Interpolant
from ...switching.pulses import hides_pulse
from ...switching.survey import Roughness
from ..scheme import Scheme
from ..ties import missed_change, turning
from .bracketing import time_tolerance
from .events import EventLogic, EventState, firing_entry
from .modes import Cut, LockedField, ModeState
from .sampling import misses_feature
from .search import PathSearch, Root, Segment

# A pulse is followed down to this share of the span.
NARROWEST_PULSE = 1e-9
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


@dataclass(frozen=True)
class RootFinder:
    """Finds, locates and fires one member's roots. Only a trace can ask for their derivatives."""

    field: LockedField
    with_derivatives: bool

    @property
    def has_roots(self) -> bool:
        return bool(self.field.scheme.events or self.field.switches.all)

    def init(self, t: Scalar, undosed: Vector, y: Vector) -> RootState:
        scheme, events = self.field.scheme, self.field.scheme.events
        values = lax.stop_gradient(self._conditions(t, undosed))
        has_triggers = any(isinstance(x, Trigger) for x in events)
        return RootState(
            self.field.init(self.field.breakpoints.moment(scheme, jnp.int32(0), t, y)),
            EventLogic(events).init(values) if events else None,
            jnp.zeros((len(events), len(y)), y.dtype) if has_triggers else None,
        )

    def curve(self, scheme: Scheme, segment: Segment, end: Vector) -> Interpolant:
        """A cubic Hermite interpolant of a trial to `end`, for a method without dense output.

        A method of first order gets a line, since its ends are too rough for more.
        """
        (point, *times, length, path), field = segment, self.field
        if scheme.method.order == 1:
            return DenseOutput(path.start, end - path.start, [])
        slope = functools.partial(field.breakpoints.slope, scheme, field.args, point)
        first, last = lax.map(
            lambda x: slope(*x) * length, (jnp.stack(times), jnp.stack([path.start, end]))
        )
        return hermite(path.start, end - path.start, first, last)

    def steps_over(
        self, state: RootState, scheme: Scheme, segment: Segment, span: Scalar, is_wanted: Flag
    ) -> Flag:
        """Whether a trial with this `scheme` has passed over a narrow feature of the field."""
        (point, t, end, length, path), field = segment, self.field
        found, last = jnp.array(False), segment.at(length)
        if scheme.tolerance is not None and Roughness.PULSES in scheme.roughness:

            def rate(t: Scalar, y: Vector) -> Vector:
                t = field.breakpoints.problem_time(t)
                if any(x.in_field for x in field.switches.all):
                    return field.switches.rate(t, y, state.modes.modes)
                return field.scheme.plain_rate(field.args, t, y)

            found = hides_pulse(rate, (t, end), (path.start, last), path.bulge())
        if scheme.tolerance is not None and Roughness.UNREAD in scheme.roughness:
            slope = functools.partial(field.breakpoints.slope, scheme, field.args, point)
            weights = scheme.tolerance.weights(path.start, last)
            found |= misses_feature(slope, path, (t, length), span, weights, is_wanted & ~found)
        return found & is_wanted & (length > NARROWEST_PULSE * span)

    def first_root(self, state: RootState, segment: Segment, is_wanted: Flag) -> Root:
        return self._search(state, segment).first_root(is_wanted, self.with_derivatives)

    def located(
        self, state: RootState, segment: Segment, root: Root, is_wanted: Flag
    ) -> tuple[Scalar, Vector]:
        """The position of a root in its step and the state there, with their derivatives."""
        return self._search(state, segment).located(root, is_wanted)

    def with_ties(
        self,
        state: RootState,
        root: Root,
        points: tuple[Count, Count],
        t: Scalar,
        y: Vector,
        is_wanted: Flag,
    ) -> Vector:
        """The state `y` at the end of a step, with its tangent corrected for coinciding switches.

        That adds the derivative in the times of switches that turn along with the one that is met.
        """
        field, (modes, spells, *_) = self.field, state.modes
        if not (self.with_derivatives and any(x.in_field for x in field.switches.all)):
            return y
        after = field.breakpoints.moment(field.scheme, points[1], t, y)

        turns = turning(field.switches, modes, after) & (spells == 0) & ~field.sliding(state.modes)
        is_alone = (turns.sum() == 1) & (turns == root.crossed).all() & ~root.has_event
        is_tied = is_wanted & turns.any() & ~is_alone

        def missed() -> Vector:
            locked, sign = field.scheme_at(state.modes, points[0]), field.breakpoints.sign
            slope = functools.partial(field.breakpoints.slope, locked, field.args, points[0], t, y)
            return missed_change(
                field.switches, modes, turns, after, sign * without_derivatives(slope)
            )

        return y + when_any(
            is_tied, functools.partial(only_where, is_tied, missed), jnp.zeros_like(y)
        )

    def reset(self, state: RootState, t: Scalar, y: Vector) -> Vector:
        """The state after the one event that is firing, if any is."""
        assert state.events is not None
        after, triggered = y, self._triggered(state, y)
        for index, event in enumerate(self.field.scheme.events):
            if event.reset is not None:
                is_firing = state.events.firing[index]
                then = (
                    [triggered[index]]
                    if isinstance(event, Trigger) and triggered is not None
                    else []
                )
                reset = only_where(is_firing, functools.partial(self._reset, event), t, y, *then)
                after = jnp.where(is_firing, reset, after)
        return self.field.scheme.clamped(after)

    def reviewed(
        self, state: RootState, t: Scalar, ys: tuple[Vector, Vector], is_wanted: Flag
    ) -> tuple[RootState, list[Entry]]:
        """The state after a review that took the member between two states, and any table entry."""
        if (events := state.events) is None:
            return state, []
        scheme, at = self.field.scheme, lax.stop_gradient((t, jnp.stack(ys)))

        def review() -> EventState:
            before, after = lax.map(functools.partial(self._conditions, at[0]), at[1])
            return EventLogic(scheme.events).reviewed(events, before, after)

        entry = firing_entry(
            events, scheme.event_capacities, is_wanted, self.field.breakpoints.problem_time(t)
        )
        reviewed = without_derivatives(lambda: when_any(is_wanted, review, events))
        triggered = select(is_wanted, self._triggered(state, ys[0]), state.triggered)
        return state._replace(events=reviewed, triggered=triggered), [entry]

    def advanced(
        self, state: RootState, root: Root, segment: Segment, moves: Flag, is_dosed: Flag
    ) -> RootState:
        """The state of the events once the member has moved to the `root`, if it `moves`."""
        if state.events is None:
            return state
        resolution, logic = (
            time_tolerance(segment.t, segment.length),
            EventLogic(self.field.scheme.events),
        )
        events = logic.advanced(state.events, root.events, root.rates, resolution, is_dosed)
        return state._replace(events=select(moves, events, state.events))

    def turned(
        self,
        state: RootState,
        point: Count,
        cut: Cut,
        is_wanted: Flag,
        speed: Callable[[Vector, Vector], Scalar],
    ) -> RootState:
        """The state with its switches in their modes for the next step."""
        if not self.field.switches.all:
            return state
        old = state.modes
        quiet = old._replace(repeats=jnp.where(is_wanted, 0, old.repeats))
        is_needed = is_wanted & (cut.is_whole | (old.spells > 0).any())
        update = functools.partial(self.field.updated, old, point, cut, speed)
        return state._replace(modes=without_derivatives(lambda: when_any(is_needed, update, quiet)))

    def unlocked(
        self, state: RootState, error_ratio: Scalar, rejected: Flag, moves: Flag
    ) -> RootState:
        """The state with all switches free for the next trial, if this one erred wildly.

        A locked field may have no value past a switch.
        """
        was = state.modes.is_unlocked
        is_unlocked = jnp.where(rejected, ~(error_ratio < WILD) & ~was, was & ~moves)
        return state._replace(modes=state.modes._replace(is_unlocked=is_unlocked))

    def _search(self, state: RootState, segment: Segment) -> PathSearch:
        return PathSearch(self.field, state.events, state.modes, segment)

    def _conditions(self, t: Scalar, y: Vector) -> Vector:
        field = self.field
        return field.scheme.conditions(field.args, field.breakpoints.problem_time(t), y)

    def _triggered(self, state: RootState, y: Vector) -> Array | None:
        if state.triggered is None or state.events is None:
            return None
        return jnp.where(state.events.is_new[:, None], y[None], state.triggered)

    def _reset(self, event: Event, t: Scalar, y: Vector, *then: Vector) -> Vector:
        structure, t = self.field.scheme.structure, self.field.breakpoints.problem_time(t)
        assert event.reset is not None
        extra = {"then": structure.unflatten(then[0])} if then else {}
        state = call_user(
            event.reset, "reset", t=t, y=structure.unflatten(y), args=self.field.args, **extra
        )
        return structure.flatten(structure.conform(state, "The value of `reset(t, y, args)`"))
