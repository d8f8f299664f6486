"""The walk on a mesh of a member with events, which are located by trying parts of the step."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from ..backend import Entry, Flag, Scalar, Vector, select
from .conditions import PathPoint
from .event_tracking import EventState, EventTracker
from .walk_state import Trial, Verdict, WalkState
from .walk_with_events import EventWalker


@dataclass(frozen=True)
class ProbingWalker(EventWalker):
    """One member's loop on a fixed mesh, which locates events by trying parts of a step."""

    tracker: EventTracker

    def attempt(self, state: WalkState) -> tuple[Trial, Verdict]:
        event_state = _event_state(state)
        search, reviews = event_state.search, event_state.must_review
        is_saving = self._is_saving(state) & ~(search.is_on | reviews)
        part = jnp.where(search.is_on, search.probe, self._part(state, is_saving))
        part = jnp.where(reviews, 0, part)
        trial, verdict = self._tried(state, part, is_saving, ~(is_saving | search.is_on | reviews))

        def tangent(t: Scalar, y: Vector) -> PathPoint:
            t, y = lax.stop_gradient((t, y))
            return PathPoint(t, y, self._slope(state.point, t, y))

        start = tangent(state.t, state.y)
        trial, verdict = self._with_readings(state, trial, verdict, start.slope)
        readings = verdict.readings
        assert readings is not None
        ends = event_state.values, readings.end_values - event_state.levels
        suspect = self.tracker.conditions.suspect(
            start, tangent(state.t + part, trial.y), event_state.levels, ends, readings.sides
        )
        return trial, verdict._replace(readings=readings._replace(suspect=suspect))

    def settle(
        self, state: WalkState, trial: Trial, verdict: Verdict
    ) -> tuple[WalkState, list[Entry]]:
        is_going, event_state = self.is_going(state), _event_state(state)
        reviews, is_probed = (
            is_going & event_state.must_review,
            verdict.is_used & event_state.search.is_on,
        )
        is_accepted = verdict.is_used & ~(verdict.is_saving | event_state.search.is_on | reviews)
        is_saved = self._is_saved(state, verdict)
        is_refused = is_going & ~(is_saved | is_accepted | is_probed | reviews)

        state = self._judged(state, trial, verdict, is_accepted, is_refused)
        state = self._searched(state, trial, verdict, is_accepted, is_probed)
        state, fired = self._reviewed(state, trial, verdict, reviews)
        search = _event_state(state).search
        end, limit, lands = self._pending_step(state, search.reach, search.is_cut)
        is_ready = state.has_pending_step & ~search.is_on
        is_final = is_accepted & is_ready
        state, entry, waits = self._saved(state, trial, verdict, is_saved, is_final, limit)
        moves = is_ready & ~waits
        state = self._moved(state, trial, end, moves, moves & lands)
        return self._planned(state, moves | is_refused | reviews, is_refused), [entry, *fired]

    def _searched(
        self, state: WalkState, trial: Trial, verdict: Verdict, is_accepted: Flag, is_probed: Flag
    ) -> WalkState:
        event_state, readings, end_values = _event_state(state), verdict.readings, trial.end_values
        assert readings is not None and end_values is not None
        t, length = lax.stop_gradient(state.t), state.pace.length
        probed, is_kept = self.tracker.probed(event_state, readings, end_values, t, length)
        search = select(is_probed, probed, event_state.search)
        search = select(is_accepted, self.tracker.opened(event_state, readings, t, length), search)
        return state._replace(
            pending_y=select(is_probed & is_kept, trial.y, state.pending_y),
            event_state=event_state._replace(
                search=search._replace(is_on=search.is_on & state.has_pending_step)
            ),
        )


def _event_state(state: WalkState) -> EventState:
    assert state.event_state is not None
    return state.event_state
