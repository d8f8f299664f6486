"""The walk of a member that also watches for events."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from ..backend import Entry, Flag, Vector, is_finite, select
from ..noise import Memory
from .conditions import Tangent
from .place import Place, Trial, Verdict
from .status import Status
from .walk import Walker
from .watch import Watch, Watcher, resolution


@dataclass(frozen=True)
class EventWalker(Walker):
    """An event ends its step, so no error estimate or noise ever spans a reset."""

    watcher: Watcher

    @property
    def lengths(self) -> list[int]:
        return [*super().lengths, sum(event.most for event in self.scheme.events)]

    def begin(self, y: Vector, memory: Memory, is_wanted: Flag) -> Place:
        place = super().begin(y, memory, is_wanted)
        return place._replace(watch=self.watcher.begin(place.t, y), is_saving=jnp.array(False))

    def is_going(self, place: Place) -> Flag:
        watch = _watch(place)
        is_reviewing = (place.status == Status.OK) & watch.must_review
        return is_reviewing | (super().is_going(place) & ~watch.has_stopped)

    def attempt(self, place: Place) -> tuple[Trial, Verdict]:
        watch, conditions = _watch(place), self.watcher.conditions
        search, reviews = watch.search, watch.must_review
        part = jnp.where(reviews, 0, jnp.where(search.is_on, search.probe, self._part(place)))
        trial, verdict = self._tried(place, part, ~(place.is_saving | search.is_on | reviews))
        y = jnp.where(
            reviews, conditions.reset(self.watcher.firing(watch), place.t, place.y), trial.y
        )
        readings = conditions.values(place.t + part, y)

        ends = lax.stop_gradient([(place.t, place.y), (place.t + part, y)])
        start, end = (Tangent(t, y, self._slope(place.point, t, y)) for t, y in ends)
        has_value = is_finite(y) & ~jnp.isnan(readings).any()
        is_used = has_value & jnp.where(reviews, self.is_going(place), verdict.is_used)
        verdict = verdict._replace(
            is_used=is_used,
            excess=jnp.where(has_value, verdict.excess, jnp.inf),
            fault=jnp.where(
                has_value | ~is_finite(trial.y), verdict.fault, jnp.int32(Status.NOT_FINITE)
            ),
            sight=lax.stop_gradient(self.watcher.sight(watch, start, end, readings)),
            speed=self._speed(end.slope - start.slope, end.y) if self._is_cautious else None,
        )
        return Trial(y, trial.memory, readings), verdict

    def settle(self, place: Place, trial: Trial, verdict: Verdict) -> tuple[Place, list[Entry]]:
        is_going, watch = self.is_going(place), _watch(place)
        reviews, is_probed = is_going & watch.must_review, verdict.is_used & watch.search.is_on
        is_accepted = verdict.is_used & ~(place.is_saving | watch.search.is_on | reviews)
        place, entry, is_saved = self._saved(place, trial, verdict, is_going)
        is_refused = is_going & ~(is_saved | is_accepted | is_probed | reviews)
        fired = self.watcher.entry(watch, reviews, place.t)

        place = self._judged(place, trial, verdict, is_accepted, is_refused)
        place = self._searched(place, trial, verdict, is_accepted, is_probed)
        place = self._reviewed(place, trial, verdict, reviews)
        place, moves, waits = self._moved_if_ready(place, trial)
        place = self._planned(place, moves | is_refused | reviews, is_refused, waits)
        watch = _watch(place)
        chatters = (place.status == Status.OK) & self.watcher.chatters(watch)
        return place._replace(
            is_saving=place.is_saving & ~(watch.must_review | watch.search.is_on),
            status=jnp.where(chatters, jnp.int32(Status.CHATTER), place.status),
        ), [entry, fired]

    def _searched(
        self, place: Place, trial: Trial, verdict: Verdict, is_accepted: Flag, is_probed: Flag
    ) -> Place:
        watch, sight, readings = _watch(place), verdict.sight, trial.readings
        assert sight is not None and readings is not None
        t, length = lax.stop_gradient(place.t), place.pace.length
        probed, is_held = self.watcher.probed(watch, sight, readings, t, length)
        search = select(is_probed, probed, watch.search)
        search = select(is_accepted, self.watcher.opened(watch, sight, t, length), search)
        return place._replace(
            ahead=select(is_probed & is_held, trial.y, place.ahead),
            watch=watch._replace(search=search._replace(is_on=search.is_on & place.holds)),
        )

    def _reviewed(self, place: Place, trial: Trial, verdict: Verdict, reviews: Flag) -> Place:
        watch, onward, is_done = _watch(place), place.onward, reviews & verdict.is_used
        assert verdict.sight is not None
        if verdict.speed is not None:
            onward = jnp.where(is_done, self.control.cautious(onward, verdict.speed), onward)
        return place._replace(
            y=select(is_done, trial.y, place.y),
            onward=onward,
            status=jnp.where(reviews & ~is_done, jnp.int32(Status.NOT_FINITE), place.status),
            watch=select(is_done, self.watcher.reviewed(watch, verdict.sight), watch),
        )

    def _moved_if_ready(self, place: Place, trial: Trial) -> tuple[Place, Flag, Flag]:
        """Also whether it moved, and whether it waits for a save."""
        watch, whole_end = _watch(place), self._end_and_length(place)[0]
        search, t, length = watch.search, lax.stop_gradient(place.t), place.pace.length
        early = place.t + search.reach
        early -= lax.stop_gradient(jnp.maximum(early - whole_end, 0))
        end, lands = jnp.where(search.is_cut, early, whole_end), place.pace.lands & ~search.is_cut
        # A save at the time of an event, as far as that is known, comes after it.
        margin = jnp.where(self.watcher.has_found(watch), 2 * resolution(t, length), 0)
        is_ready = place.holds & ~search.is_on
        waits = is_ready & self._has_save_before(place, jnp.where(lands, jnp.inf, end - margin))
        moves = is_ready & ~waits
        is_dosed = lands & (self.course.boluses is not None)
        place = place._replace(
            watch=select(moves, self.watcher.moved(watch, t, length, is_dosed), watch)
        )
        return self._moved(place, trial, end, moves, moves & lands), moves, waits

    def _needs_step(self, place: Place) -> Flag:
        return super()._needs_step(place) & ~_watch(place).must_review


def _watch(place: Place) -> Watch:
    assert place.watch is not None
    return place.watch
