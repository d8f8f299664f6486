"""Which of a member's events fire, and in what order. None of it has a derivative.

A *review* fires one pending event, if there is one, and reads the conditions again, since a reset
or a dose may have carried others across zero. Reviews follow each other until nothing is pending.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ...backend import Count, Entry, Flag, Scalar
from ...model.events import Event, Trigger
from ...switching.switches import Flags, Values
from .bracketing import Crossing, fires, first_of, signs_or

# This many crossings in a row without headway, and two more an event, are endless chatter. So are
# this many events that set each other off at one time.
MAX_STALLED, MAX_CASCADE = 25, 1000


class EventState(NamedTuple):
    """The state of a member's events.

    Attributes:
        values: Each condition less its level, where the member is.
        levels: What rounding left of each condition when it last fired. Taking that as its zero
            keeps a ball that has just bounced from being below the floor.
        sides: The side from which a condition that is now zero came.
        is_new: Whether it has become pending since the last review.
        is_spent: Whether it has fired since the member last moved.
        stalled, cascade: The crossings in a row without headway, and the reviews at this time.
        next: During a review of events with priorities, the one whose turn it is.
    """

    values: Values
    levels: Values
    sides: Values
    pending: Flags
    is_new: Flags
    is_spent: Flags
    counts: Int[Array, " events"]
    stalled: Count
    cascade: Count
    must_review: Flag
    has_stopped: Flag
    next: Flags | None = None

    @property
    def firing(self) -> Flags:
        return self.must_review & (first_of(self.pending) if self.next is None else self.next)

    @property
    def chatters(self) -> Flag:
        return (self.stalled > MAX_STALLED + 2 * len(self.values)) | (self.cascade > MAX_CASCADE)


@dataclass(frozen=True)
class EventLogic:
    """The transitions of an `EventState`, from the values of the conditions alone."""

    events: Sequence[Event]

    @functools.cached_property
    def directions(self) -> np.ndarray:
        return self._each(lambda event: event.direction)

    def init(self, values: Values) -> EventState:
        """The state before any dose at the start, which the first review will see."""
        zeros, no, count = jnp.zeros_like(values), jnp.zeros(len(values), bool), jnp.int32(0)
        sides = signs_or(values, jnp.asarray(-self.directions, values.dtype))
        flags = jnp.array(True), jnp.array(False)
        return EventState(values, zeros, sides, no, no, ~no, no * count, count, count, *flags)

    def headings(self, state: EventState, rates: Values) -> Values:
        """The sign of each condition, or if it is zero, of where these `rates` take it."""
        # At rest on its zero, a condition with a reset must fire if it sinks any further.
        resting = jnp.where(self._has_reset, state.sides, 0)
        return signs_or(state.values, signs_or(jnp.where(jnp.isnan(rates), 0, rates), resting))

    def advanced(
        self,
        state: EventState,
        crossing: Crossing,
        rates: Values,
        resolution: Scalar,
        is_dosed: Flag,
    ) -> EventState:
        """The state once the member has moved to the end of the `crossing`'s bracket."""
        bracket = crossing.bracket
        firing = fires(self.directions, bracket.sides, bracket.near, bracket.far)
        gaps = abs(bracket.far - bracket.near)
        # A condition that jumps across zero is never on it.
        is_on_zero = firing & (gaps <= 0.01 * crossing.sizes)
        excursions = jnp.maximum(abs(state.values), abs(rates) * bracket.high)
        is_stalled = (bracket.high <= 64 * resolution) | (
            is_on_zero & (excursions <= 16 * gaps)
        ).any()
        has_come = firing & ~self._is_trigger  # A trigger that has fired stays true.
        return state._replace(
            values=jnp.where(is_on_zero, 0, bracket.far),
            levels=state.levels + jnp.where(is_on_zero, bracket.far, 0),
            sides=jnp.where(has_come, bracket.sides, signs_or(bracket.far, state.sides)),
            pending=firing,
            is_new=firing,
            is_spent=state.is_spent & (bracket.high == 0),
            stalled=jnp.where(is_stalled, state.stalled + firing.any(), 0),
            cascade=jnp.zeros_like(state.cascade),
            must_review=firing.any() | is_dosed,
        )

    def reviewed(self, state: EventState, before: Values, after: Values) -> EventState:
        """The state after a review, from the conditions `before` and `after` its reset."""
        fired, was_on_zero = state.firing, state.values == 0
        # A trigger's sign is its truth, so even a change by a rounding counts.
        is_kept = (abs(after) <= 2 * abs(state.levels)) & (~self._is_trigger | (before == after))
        levels = jnp.where(was_on_zero, jnp.where(is_kept, after, 0), state.levels)
        values = after - levels
        is_armed = ~was_on_zero | (self._has_reset & ~state.is_spent & ~state.pending)
        sides = signs_or(state.values, state.sides)
        carried = fires(self.directions, sides, state.values, values) & is_armed & ~fired
        is_fleeting = self._each(lambda x: isinstance(x, Trigger) and not x.is_persistent)
        pending = (state.pending & ~fired & ~(is_fleeting & (values < 0))) | carried
        if (repeats := self._each(lambda x: isinstance(x, Trigger) and x.repeats)).any():
            pending |= repeats & fired & (after > 0)
        return state._replace(
            values=values,
            levels=levels,
            sides=signs_or(values, state.sides),
            pending=pending,
            is_new=carried & ~state.pending,
            is_spent=state.is_spent | fired,
            counts=state.counts + fired,
            cascade=state.cascade + (carried | (pending & fired)).any(),
            must_review=pending.any(),
            next=None,
            has_stopped=state.has_stopped | (fired & self._each(lambda x: x.stop)).any(),
        )

    def has_overflowed(self, state: EventState) -> Flag | bool:
        overflows = self._each(lambda x: isinstance(x, Trigger) and x.overflows)
        return bool(overflows.any()) and jnp.any(overflows & (state.counts > 0))

    @property
    def _has_reset(self) -> np.ndarray:
        return self._each(lambda event: event.reset is not None)

    @property
    def _is_trigger(self) -> np.ndarray:
        return self._each(lambda event: isinstance(event, Trigger))

    def _each(self, read: Callable[[Event], object]) -> np.ndarray:
        return np.array(list(map(read, self.events)))


def firing_entry(state: EventState, capacities: Sequence[int], is_wanted: Flag, t: Scalar) -> Entry:
    """The entry that records `t` as the time of the event that is firing, if any is.

    The table holds each event's times, one event after the other.
    """
    most = np.array(capacities, np.int32)
    is_kept = is_wanted & state.firing & (state.counts < most)
    firsts = np.cumsum(most, dtype=np.int32) - most
    row = jnp.where(is_kept, firsts + state.counts, most.sum(dtype=np.int32)).min()
    return Entry(row, row + is_kept.any(), t)
