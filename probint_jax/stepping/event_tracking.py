"""Tracks one member's events: notices a crossing, has it located, and fires it.

Besides trying steps and saving values, a member with events spends turns on two more tasks. A
probe tries part of its pending step. A review fires one pending event, if there is one, and
reads the conditions again, since a reset or a dose may have carried others across zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..backend import Count, Entry, Flag, Scalar, Vector, eps_of, select
from .bracketing import (
    POLISHING_PROBES,
    Bracket,
    Flags,
    Polish,
    Values,
    fires,
    first_of,
    narrowed,
    newest,
    next_probe,
    signs_or,
)
from .conditions import Conditions, PathPoint

# This many firings in a row without headway, and two more an event, are endless chatter.
MOST_STALLED = 25


class Search(NamedTuple):
    """The state of the search for an event in a member's pending step.

    Attributes:
        probe: The position to try next, if the search `is_on`.
        reach: The position of the pending state. It ends the step early if that `is_cut`.
        scales, rates: How much each condition changes in the step, and how fast at its start.
    """

    is_on: Flag
    is_cut: Flag
    probe: Scalar
    reach: Scalar
    bracket: Bracket
    polish: Polish
    scales: Values
    rates: Values


class EventState(NamedTuple):
    """The state of a member's events.

    Attributes:
        values: Each condition less its level, where the member is.
        levels: What rounding left of each condition when it last fired. Taking that as its zero
            keeps a ball that has just bounced from being below the floor.
        sides: The side from which a condition that is now zero came.
        stalled: The number of firings in a row that have made no headway.
    """

    values: Values
    levels: Values
    sides: Values
    pending: Flags
    counts: Int[Array, " events"]
    stalled: Count
    must_review: Flag
    has_stopped: Flag
    search: Search


class EventReadings(NamedTuple):
    """The events' conditions as a turn reads them: `end_values` at its end, the rest at its start.

    Attributes:
        suspect: On a mesh, the first share of the step that is worth a probe, or else 1.
    """

    end_values: Values
    rates: Values
    sides: Values
    suspect: Scalar | None = None


@dataclass(frozen=True)
class EventTracker:
    """Detects, locates and fires one member's events.

    If it `polishes`, the times of events get their derivatives.
    """

    conditions: Conditions
    polishes: bool

    def begin(self, t: Scalar, y: Vector) -> EventState:
        """The initial event state, from `y` before any dose at the start.

        The first review will see such a dose.
        """
        values = lax.stop_gradient(self.conditions.values(t, y))
        zeros, zero, no, count = (
            jnp.zeros_like(values),
            jnp.zeros_like(t),
            jnp.array(False),
            jnp.int32(0),
        )
        bracket = Bracket(zero, zero, zeros, zeros, zeros, no, count)
        search = Search(no, no, zero, zero, bracket, Polish(count, zero), zeros, zeros)
        sides = signs_or(values, jnp.asarray(-self.conditions.directions, values.dtype))
        return EventState(
            values, zeros, sides, zeros > 0, zeros.astype(np.int32), count, ~no, no, search
        )

    def firing(self, event_state: EventState) -> Flags:
        return event_state.must_review & first_of(event_state.pending)

    def readings(
        self, event_state: EventState, start: PathPoint, end_values: Values
    ) -> EventReadings:
        rates = self.conditions.rates(start)
        # At rest on its zero, a condition with a reset must fire if it sinks any further.
        has_reset = np.array([event.reset is not None for event in self.conditions.events])
        going = signs_or(
            jnp.where(jnp.isnan(rates), 0, rates), jnp.where(has_reset, event_state.sides, 0)
        )
        return EventReadings(end_values, rates, signs_or(event_state.values, going))

    def opened(
        self, event_state: EventState, readings: EventReadings, t: Scalar, length: Scalar
    ) -> Search:
        """Starts the search for an event in a step that has just been accepted."""
        assert readings.suspect is not None
        zero, far = jnp.zeros_like(t), readings.end_values - event_state.levels
        bracket = Bracket(
            zero, length, event_state.values, far, readings.sides, jnp.array(True), jnp.int32(0)
        )
        firing, is_suspect = self._firing_in(bracket), readings.suspect < 1
        secant = next_probe(
            bracket, (zero, event_state.values), firing, time_tolerance(t, length) / 2
        )
        probe = jnp.minimum(jnp.where(is_suspect, readings.suspect * length, secant), length)
        is_on = firing.any() | (is_suspect & (length > time_tolerance(t, length)))
        polish, scales = Polish(jnp.int32(0), zero), abs(event_state.values) + abs(far)
        return Search(
            is_on, jnp.array(False), probe, length, bracket, polish, scales, readings.rates
        )

    def probed(
        self,
        event_state: EventState,
        readings: EventReadings,
        end_values: Values,
        t: Scalar,
        length: Scalar,
    ) -> tuple[Search, Flag]:
        """The search after a probe, and whether that probe's state becomes the pending one."""
        search, values = event_state.search, readings.end_values - event_state.levels
        old, position = search.bracket, lax.stop_gradient(search.probe)
        is_past = fires(self.conditions.directions, old.sides, old.near, values).any()
        bracket = narrowed(old, position, values, is_past)
        firing, least = self._firing_in(bracket), time_tolerance(t, length)
        # A suspicion that came to nothing ends the step, and the next looks at the rest afresh.
        is_empty = ~firing.any()
        bracket = select(is_empty, bracket._replace(high=position, far=values), bracket)
        is_open = ~is_empty & (bracket.high - bracket.low > least)
        probe = next_probe(bracket, newest(old), firing, least / 2)
        after = search._replace(
            is_on=is_open, is_cut=jnp.array(True), probe=probe, reach=bracket.high, bracket=bracket
        )
        if not self.polishes:
            return after, is_past | is_empty
        first = after._replace(
            is_on=jnp.array(True),
            probe=Polish.first_probe(bracket.high, length),
            polish=after.polish._replace(left=jnp.int32(POLISHING_PROBES)),
        )
        located = select(is_open | is_empty, after, first), is_past | is_empty
        return select(search.polish.left > 0, self._polished(event_state, end_values), located)

    def _polished(self, event_state: EventState, end_values: Values) -> tuple[Search, Flag]:
        search = event_state.search
        leader = first_of(self._firing_in(search.bracket))
        at_root, value = (
            jnp.where(leader, x, 0).sum()
            for x in (search.bracket.far, end_values - event_state.levels)
        )
        polish, probe = search.polish.after(search.bracket.high, at_root, search.probe, value)
        is_last = polish.left == 0
        return search._replace(
            is_on=~is_last, probe=probe, reach=search.probe, polish=polish
        ), is_last

    def has_found(self, event_state: EventState) -> Flag:
        return self._firing_in(event_state.search.bracket).any()

    def moved(
        self, event_state: EventState, t: Scalar, length: Scalar, is_dosed: Flag
    ) -> EventState:
        """The event state once the member has moved to the end of its pending step."""
        search, bracket = event_state.search, event_state.search.bracket
        firing, gaps = self._firing_in(bracket), abs(bracket.far - bracket.near)
        # A condition that jumps across zero is never on it.
        is_on_zero = firing & (gaps <= 0.01 * search.scales)
        excursions = jnp.maximum(abs(event_state.values), abs(search.rates) * bracket.high)
        is_brief = bracket.high <= 64 * time_tolerance(t, length)
        is_stalled = is_brief | (is_on_zero & (excursions <= 16 * gaps)).any()
        return event_state._replace(
            values=jnp.where(is_on_zero, 0, bracket.far),
            levels=event_state.levels + jnp.where(is_on_zero, bracket.far, 0),
            sides=jnp.where(firing, bracket.sides, signs_or(bracket.far, event_state.sides)),
            pending=firing,
            stalled=jnp.where(is_stalled, event_state.stalled + firing.any(), 0),
            must_review=firing.any() | is_dosed,
            search=search._replace(is_cut=jnp.array(False)),
        )

    def reviewed(self, event_state: EventState, readings: EventReadings) -> EventState:
        fired, end_values = self.firing(event_state), readings.end_values
        was_on_zero = event_state.values == 0
        stays_on_zero = was_on_zero & (abs(end_values) <= 2 * abs(event_state.levels))
        levels = jnp.where(stays_on_zero, end_values, jnp.where(was_on_zero, 0, event_state.levels))
        values, sides = end_values - levels, jnp.sign(event_state.values)
        carried = (
            fires(self.conditions.directions, sides, event_state.values, values)
            & ~was_on_zero
            & ~fired
        )
        pending = (event_state.pending & ~fired) | carried
        stops = np.array([event.stop for event in self.conditions.events])
        return event_state._replace(
            values=values,
            levels=levels,
            sides=signs_or(values, event_state.sides),
            pending=pending,
            counts=event_state.counts + fired,
            stalled=event_state.stalled + carried.any(),
            must_review=pending.any(),
            has_stopped=event_state.has_stopped | (fired & stops).any(),
        )

    def entry(self, event_state: EventState, is_reviewed: Flag, t: Scalar) -> Entry:
        """The table entry that records `t` as the time of the event that is firing, if any is.

        The table holds each event's times, one event after the other.
        """
        most = np.array([event.most for event in self.conditions.events], np.int32)
        is_kept, total = (
            is_reviewed & self.firing(event_state) & (event_state.counts < most),
            most.sum(dtype=np.int32),
        )
        row = jnp.where(
            is_kept, np.cumsum(most, dtype=np.int32) - most + event_state.counts, total
        ).min()
        return Entry(row, row + is_kept.any(), self.conditions.problem_time(t))

    def chatters(self, event_state: EventState) -> Flag:
        return event_state.stalled > MOST_STALLED + 2 * len(event_state.values)

    def _firing_in(self, bracket: Bracket) -> Flags:
        return fires(self.conditions.directions, bracket.sides, bracket.near, bracket.far)


def time_tolerance(t: Scalar, length: Scalar) -> Scalar:
    """How closely an event is located, in a step of this `length` from `t`."""
    return 2 * eps_of(t) * lax.stop_gradient(abs(t) + length)
